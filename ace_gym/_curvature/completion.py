"""One step of the Riccati recursion, by completing a stage's squares.

With z = (1, seen noise, state), on the stage's equality constraints,

    E[the cost's squares + discount * q(next state)] = E|late v|^2 + |early v|^2 + |left z|^2.

The recourse can bring `late v` to zero and the action `early v`, were it not for the inequalities.
So |left z|^2 is the least that the squares can cost, and no decision changes it.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._curvature.roots import averaged, compressed, split, stacked
from ace_gym._curvature.squares import add_squares, take_squares
from ace_gym._model.forms import Kind, check_size, product, squeezed
from ace_gym._model.program import Program


class Completed(NamedTuple):
    """The roots above."""

    late: Floats  # [seen, hidden, row, column]
    early: Floats  # [seen, row, column]
    left: Floats  # [seen, row, column up to the state's last]


class Squares:
    """A program, as the squares of its cost and the `rest` of it."""

    def __init__(self, program: Program) -> None:
        self.rest, self._root = take_squares(program)
        rest = self.rest
        self.any = bool(self._root.any())
        linear, equal = rest.rows[:, :, : rest.linear], rest.equal[: rest.linear]
        late = rest.late[: rest.linear]
        self._late_equalities = self._pinned(squeezed(linear[:, :, equal & late]))
        self._early_equalities = self._pinned(squeezed(linear[:, :1, equal & ~late]))[:, 0]
        one = np.eye(1, rest.width)[None, None]
        self._moves = stacked(one, rest.next)  # (1, next state) = moves @ v

    def completed(self, ahead: Floats) -> Completed:
        """`ahead[seen]` is the root, in (1, next state), of the discounted mean of the next q."""
        rest, hidden = self.rest, self.rest.columns(Kind.HIDDEN)
        outcomes = np.broadcast_shapes((len(ahead), 1), self._moves.shape[:2])
        check_size((*outcomes, ahead.shape[1], rest.width))
        root = self._pinned(stacked(self._root, product(ahead[:, None], self._moves)))
        late, root = split(root, rest.columns(Kind.LATE), self._late_equalities)
        root = averaged(root, hidden, rest.known[..., hidden], rest.chances)
        early, left = split(root, rest.columns(Kind.ACTION, Kind.EARLY), self._early_equalities)
        return Completed(late, early, compressed(left[..., : rest.edges[Kind.ACTION]]))

    def program(self, completed: Completed) -> Program:
        """Return the program whose cost is the stage's, plus the next q, less |left z|^2."""
        program = add_squares(self.rest, completed.late, late=True)
        early = completed.early[:, None, :, : self.rest.edges[Kind.LATE]]
        return add_squares(program, early, late=False)

    def _pinned(self, rows: Floats) -> Floats:
        """Move each decision that its bounds fix into the constant."""
        rest = self.rest
        fixed = (rest.low == rest.high) & (np.arange(rest.width) >= rest.edges[Kind.ACTION])
        if fixed.any():
            rows = rows.copy()
            rows[..., 0] += rows[..., fixed] @ rest.low[fixed]
            rows[..., fixed] = 0
        return rows


def mean_ahead(roots: Floats, weights: Floats) -> Floats:
    """Return, for each row of `weights`, the root of that mix of the next modes' quadratics."""
    if (roots == roots[:1]).all():  # each row sums to the discount
        return np.sqrt(weights[0].sum()) * roots[:1]
    check_size((len(weights), *roots.shape))
    mixed = np.sqrt(weights)[:, :, None, None] * roots
    return compressed(mixed.reshape(len(weights), -1, roots.shape[2]))
