"""A stage written out over its hidden outcomes, as one sparse program."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._model.forms import Kind
from ace_gym._model.program import Cone, Program, at, over_hidden
from ace_gym._solvers.conic_program import Conic

# t >= s**2 is the second-order cone (t + 1, t - 1, 2 s).
_SQUARE_AS_CONE = np.array([[1.0, 0], [1, 0], [0, 2]]), np.array([1.0, -1, 0])
_PARALLEL = 1e-15  # rows whose directions differ by this much differ by rounding


class Extensive:
    """The program's columns up to the late ones, then the late ones once per hidden outcome.

    Args:
        seen: The seen outcome.
        outcomes: The hidden outcomes to write out; all by default.
        keep: The program's rows to write out; all by default.
    """

    def __init__(
        self, program: Program, seen: int, outcomes: Ints | None = None, keep: Bools | None = None
    ) -> None:
        self.program, self.seen = program, seen
        self.outcomes = np.arange(len(program.probabilities)) if outcomes is None else outcomes
        self.chances = program.chances[seen % len(program.chances)][self.outcomes]
        self._keep = np.ones(len(program.late), dtype=bool) if keep is None else keep
        self._shared = program.edges[Kind.LATE]
        self._each = program.width - self._shared
        self.width = self._shared + len(self.outcomes) * self._each

    def conic(self, cost: Floats | None = None) -> Conic:
        """Return the program with the mean of `cost`, which is laid out like `program.cost`.

        Afterwards, `rows` and `cones` say which of the stage's own each linear row and cone is.
        """
        program, count = self.program, len(self.outcomes)
        rows, first = self._sliced(program.rows), at(program.rows, self.seen)[None]
        plain = np.flatnonzero(self._keep[: program.linear])
        early, late = plain[~program.late[plain]], plain[program.late[plain]]
        needed = ~self._implied(rows[:, late], program.equal[late]).ravel()
        linear = [self._spread(first[:, early]), self._spread(rows[:, late])[needed]]
        self.rows = np.concatenate([early, np.tile(late, count)[needed]])
        curved, cones = [], []
        self.cones: list[Cone] = []
        for repeated, table in [(False, first), (True, rows)]:
            chosen = [
                cone
                for cone in program.cones
                if self._keep[cone.rows.start] and program.late[cone.rows.start] == repeated
            ]
            blocks = [table[:, :0], *(_entries(cone.kind, table[:, cone.rows]) for cone in chosen)]
            curved.append(self._spread(np.concatenate(blocks, axis=1)))
            self.cones += len(table) * chosen
            cones += len(table) * [
                ("pow", 3, (0.5,))
                if cone.kind == "square"
                else (cone.kind, block.shape[1], cone.data)
                for cone, block in zip(chosen, blocks[1:], strict=True)
            ]
        objective, least_cost = np.zeros(self.width), np.inf
        if cost is not None:
            prices = abs(cost[..., np.isinf(program.high - program.low)]).max(axis=(0, 1))
            least_cost = prices[prices > 0].min(initial=np.inf)
            objective = self.spread(cost[:, :, None]).T @ self.chances
        low, high = (self.columns(side) for side in (program.low, program.high))
        known = program.edges[Kind.STATE]
        low[:known] = high[:known] = at(program.known, self.seen)
        return Conic(
            objective,
            low,
            high,
            sparse.vstack(linear, format="csr"),
            program.equal[self.rows],
            sparse.vstack(curved, format="csr"),
            cones,
            min(1e-7, 1e-5 * program.grain),
            least_cost,
        )

    def columns(self, per_column: np.ndarray) -> np.ndarray:
        """Return one entry per column here, from one per column of the program."""
        late = np.tile(per_column[self._shared :], len(self.outcomes))
        return np.concatenate([per_column[: self._shared], late])

    def spread(self, table: Floats) -> Any:
        """Return an array laid out like `program.rows` as sparse rows, outcome after outcome."""
        return self._spread(self._sliced(table))

    def vectors(self, v: Floats) -> Floats:
        """Return the program's own vector in each outcome, from the variables here."""
        program, vectors = self.program, v[self._places]
        known = over_hidden(program.known, self.seen, len(program.probabilities))
        vectors[:, : known.shape[1]] = known[self.outcomes]
        return vectors

    def joined(self, vectors: Floats) -> Floats:
        """Return the variables here, from the program's own vector in each outcome."""
        return np.concatenate([vectors[0, : self._shared], vectors[:, self._shared :].ravel()])

    def reached(self, v: Floats) -> Floats:
        """Return the next state in each outcome; or those of each row of `v`, on a first axis."""
        return (self._moves @ v[..., self._places, None])[..., 0]

    def at_next_states(self, planes: Floats) -> Floats:
        """Return each outcome's (intercept, slopes) at its next state, in the program's columns."""
        rows = (planes[..., None, 1:] @ self._moves)[..., 0, :]
        rows[..., 0] += planes[..., 0]
        return rows

    def placed(self, rows: Floats, outcomes: Ints, width: int) -> Any:
        """Return rows in the program's columns, each of one outcome, as sparse rows here.

        Any entries beyond the program's columns go in the outcome's own column after ours.
        """
        row, column = np.nonzero(rows)
        places = np.column_stack([self._places, self.width + np.arange(len(self.outcomes))])
        parts = (
            rows[row, column],
            places[outcomes[row], column],
            row.searchsorted(range(len(rows) + 1)),
        )
        return sparse.csr_array(parts, shape=(len(rows), width))

    @cached_property
    def _places(self) -> Ints:
        """[outcome, column of the program]: that variable's column here."""
        columns = np.arange(self.program.width)
        return columns + self._each * np.outer(range(len(self.outcomes)), columns >= self._shared)

    @cached_property
    def _moves(self) -> Floats:
        return self._sliced(self.program.next)

    def _implied(self, rows: Floats, equal: Bools) -> Bools:
        """Mark each outcome's inequalities that are another outcome's with more room.

        A next state's bounds are the usual case: only the extreme outcomes can break them.
        """
        sizes = abs(rows[..., 1:]).max(axis=2, keepdims=True, initial=0)
        unit = rows / np.where(sizes > 0, sizes, 1.0)
        parallel = (abs(unit - unit[:1])[..., 1:] <= _PARALLEL * abs(unit[:1, :, 1:])).all(
            axis=(0, 2)
        )
        parallel &= ~equal & ~rows[..., self._shared :].any(axis=(0, 2))
        return np.asarray(parallel & (np.arange(len(rows))[:, None] != unit[..., 0].argmin(axis=0)))

    def _sliced(self, table: Floats) -> Floats:
        """Return each outcome's slice, with its hidden noise folded into the constant."""
        program, count = self.program, len(self.program.probabilities)
        hidden = program.columns(Kind.HIDDEN)
        slices = over_hidden(table, self.seen, count)[self.outcomes]
        noise = over_hidden(program.known, self.seen, count)[self.outcomes][:, None, hidden]
        slices[..., 0] += (slices[..., hidden] * noise).sum(axis=2)
        slices[..., hidden] = 0
        return slices

    def _spread(self, slices: Floats) -> Any:
        outcome, row, column = np.nonzero(slices)
        places = (
            outcome * slices.shape[1] + row,
            column + outcome * self._each * (column >= self._shared),
        )
        shape = (len(slices) * slices.shape[1], self.width)
        return sparse.csr_array((slices[outcome, row, column], places), shape=shape)


def _entries(kind: str, rows: Floats) -> Floats:
    """Return a cone's rows. t >= s**2 is the power cone sqrt(t * 1) >= |s|."""
    if kind != "square":
        return rows
    rows = np.insert(rows, 1, 0.0, axis=-2)
    rows[..., 1, 0] = 1.0
    return rows


def as_second_order(kind: str, rows: Floats) -> Floats:
    """Return a cone's rows, with a square as a second-order cone."""
    if kind != "square":
        return rows
    matrix, constant = _SQUARE_AS_CONE
    rows = matrix @ rows
    rows[..., 0] += constant
    return rows


def fix(conic: Conic, columns: slice | Ints, values: Floats) -> None:
    """Make some columns parameters with these values."""
    conic.low[columns] = conic.high[columns] = values
