"""A stage as matrices: all that the solvers know of a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._model.forms import Kind
from ace_gym._model.tape import Tape


class Cone(NamedTuple):
    """Rows that lie in one nonlinear cone; see `Membership` for the kinds."""

    kind: str
    rows: slice
    data: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the mean of `(cost + terminal) @ v` with `rows @ v` in cones and v within bounds.

    v = (1, seen noise, hidden noise, state, action, early auxiliaries, late variables), scaled so
    that physical = `offset + scale * v`. The next state is `next @ v`, in the next stage's scale.
    Each array starts with a seen and a hidden outcome axis, of length 1 where it does not vary.
    With one hidden outcome there is nothing to wait for, and no variable or row is late.
    """

    edges: tuple[int, ...]  # the columns of kind k run from edges[k] to edges[k + 1]
    known: Floats  # (seen, hidden, edges[STATE]): the leading entries of v in each outcome
    probabilities: Floats  # of the hidden outcomes, in the first mode: see `chances`
    low: Floats
    high: Floats
    offset: Floats
    scale: Floats
    cost: Floats
    terminal: Floats  # discounted to this stage; zero before the last
    next: Floats
    rows: Floats
    linear: int  # the first so many rows are each >= 0, or == 0 where `equal`
    cones: tuple[Cone, ...]
    equal: Bools
    late: Bools
    role: Ints
    limits: Bools  # the rows that can rule out an action
    origin: Ints  # each row's index into `sources`
    sources: tuple[object, ...]
    names: tuple[str | None, ...] = ()  # the name that `require` gave each of `sources`
    by_seen: Floats | None = None  # (seen, hidden) chances, where they depend on the mode
    tape: Tape | None = None  # the user's atoms; None if the columns or rows have been rewritten
    # For each named source, (size, shift) of each of its rows: scaled, the row is the user's own
    # less shift times the next, over size.
    divisors: tuple[Floats | None, ...] = ()

    def __post_init__(self) -> None:
        if self.tape and (len(self.tape.inner), len(self.tape.auxiliary)) != self.rows.shape[2:]:
            raise ValueError("The tape is that of a program with other rows or columns.")

    @property
    def width(self) -> int:
        return self.edges[-1]

    @property
    def chances(self) -> Floats:
        """The hidden outcomes' probabilities, with a seen outcome axis like the other arrays'."""
        return self.probabilities[None] if self.by_seen is None else self.by_seen

    @property
    def dense_solvable(self) -> bool:
        """Whether the only curvature is squares, which the simplex kernel can follow."""
        return all(cone.kind == "square" for cone in self.cones)

    @cached_property
    def steep(self) -> bool:
        """Whether some term's slope is infinite at the edge of its domain, as that of a root."""
        return bool(self.tape and any(step.steep for step in self.tape.steps))

    @cached_property
    def grain(self) -> float:
        """The smallest constant that a limiting row holds, at most 1.

        Under very wide bounds, a demand of 1 is a tiny scaled number. What solvers may pass off as
        rounding must be tinier still, or they would call an infeasible action feasible.
        """
        rows = abs(self.rows[:, :, self.limits, : self.edges[Kind.STATE]])
        constants = rows.max(axis=(0, 1, 3), initial=0)
        return max(float(constants[constants > 0].min(initial=1)), 1e-9)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in vars(self).values() if isinstance(a, np.ndarray))

    def columns(self, first: Kind, last: Kind | None = None) -> slice:
        return slice(self.edges[first], self.edges[(first if last is None else last) + 1])

    def recourse_columns(self, size: int) -> slice:
        """Return the columns of the `size` declared recourse variables."""
        start = self.edges[Kind.LATE if len(self.probabilities) > 1 else Kind.EARLY]
        return slice(start, start + size)

    def scaled(self, kind: Kind, physical: Floats) -> Floats:
        columns = self.columns(kind)
        return (physical - self.offset[columns]) / self.scale[columns]

    def physical(self, kind: Kind, scaled: Floats) -> Floats:
        columns = self.columns(kind)
        return self.offset[columns] + self.scale[columns] * scaled


def at(table: Floats, seen: int, hidden: int = 0) -> Floats:
    """Return one outcome's slice of a program's array."""
    return table[seen if len(table) > 1 else 0, hidden if table.shape[1] > 1 else 0]


def over_hidden(table: Floats, seen: int, count: int) -> Floats:
    """Return a view of a program's array with one slice for each of `count` hidden outcomes."""
    return np.broadcast_to(table[seen if len(table) > 1 else 0], (count, *table.shape[2:]))
