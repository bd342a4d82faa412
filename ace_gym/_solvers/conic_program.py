"""A sparse conic program, as HiGHS and Clarabel take it, and what they give back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ace_gym._arrays import Bools, Floats, Ints


class NoSolution(Exception):
    """A program is infeasible or unbounded. Callers explain which, in the user's terms."""

    def __init__(
        self, maybe_unbounded: bool = False, fence: Floats | None = None, doubtful: bool = False
    ) -> None:
        self.maybe_unbounded = maybe_unbounded
        self.fence = fence  # if a checked one is at hand; see `PlainBellman.fence`
        self.doubtful = doubtful  # whether the solver's proof of it failed our check


def carry_on() -> None:
    """Let a solve go on. Being Python, this still lets Ctrl-C in."""


@dataclass
class Conic:
    """Minimise `cost @ v` with `linear @ v >= 0` (or `== 0`), `curved @ v` in cones, and bounds.

    v[0] is 1. Other columns with equal bounds are parameters.
    """

    cost: Floats
    low: Floats
    high: Floats
    linear: Any  # sparse, by rows
    equal: Bools
    curved: Any
    cones: list[tuple[str, int, tuple[float, ...]]] = field(default_factory=list)
    least_miss: float = 1e-7  # a miss below this is rounding, however small the row's terms
    least_cost: float = np.inf  # of a unit of an unbounded variable, before any probability
    least_error: float = 0.0  # an error in the cost below this is not worth another solve
    refusals: int = 2  # how many solves must find no solution, before that is believed
    poll: Callable[[], None] = carry_on  # called during a long solve, which it may end by raising

    def copy(self, poll: Callable[[], None]) -> "Conic":
        """Return a program whose bounds can be changed, and rows and columns added, apart."""
        return replace(self, low=self.low.copy(), high=self.high.copy(), poll=poll)

    def divide_cost(self, unit: float) -> None:
        self.cost, self.least_cost = self.cost / unit, self.least_cost / unit

    def add_columns(self, cost: Floats, low: float) -> None:
        self.cost = np.concatenate([self.cost, cost])
        self.low = np.concatenate([self.low, np.full(len(cost), low)])
        self.high = np.concatenate([self.high, np.full(len(cost), np.inf)])
        self.linear, self.curved = (widened(m, len(self.cost)) for m in (self.linear, self.curved))

    def add_rows(self, rows: Any, equal: bool = False) -> None:
        old, new = self.linear, rows.tocsr()
        parts = (
            np.concatenate([old.data, new.data]),
            np.concatenate([old.indices, new.indices]),
            np.concatenate([old.indptr, old.indptr[-1] + new.indptr[1:]]),
        )
        self.linear = sparse.csr_array(parts, shape=(len(parts[2]) - 1, old.shape[1]))
        self.equal = np.concatenate([self.equal, np.full(len(new.indptr) - 1, equal)])


def widened(matrix: Any, width: int) -> Any:
    """Return a matrix by rows with empty columns added."""
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return sparse.csr_array(parts, shape=(matrix.shape[0], width))


class Entries(NamedTuple):
    """A sparse matrix as plain arrays, for SciPy's own cost more to handle than to solve."""

    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, *matrices: Any) -> "Entries":
        """Stack matrices that are stored by rows."""
        counts = np.concatenate([m.indptr[1:] - m.indptr[:-1] for m in matrices])
        columns = np.concatenate([m.indices for m in matrices], dtype=np.int64)
        values = np.concatenate([m.data for m in matrices])
        rows = np.arange(len(counts)).repeat(counts)
        return cls(rows, columns, values, (len(counts), matrices[0].shape[1]))

    def times(self, v: Floats) -> Floats:
        return self.by_row(self.values * v[self.columns])

    def terms(self, v: Floats) -> Floats:
        """Return the sum of the sizes of each row's terms."""
        return self.by_row(abs(self.values * v[self.columns]))

    def by_row(self, values: Floats) -> Floats:
        return np.bincount(self.rows, values, self.shape[0]).astype(float, copy=False)

    def by_column(self, values: Floats) -> Floats:
        return np.bincount(self.columns, values, self.shape[1]).astype(float, copy=False)

    def largest(self, scale: Floats) -> Floats:
        """Return the size of each row's largest entry, once the columns are scaled."""
        sizes = np.zeros(self.shape[0])
        np.maximum.at(sizes, self.rows, abs(self.values * scale[self.columns]))
        return sizes


class Solution(NamedTuple):
    v: Floats
    miss: float  # the most by which v breaks a row or a bound
    gain: float  # about what that takes off the cost, by the multipliers
    bound: Floats  # `bound @ v` is at most the optimum, for any values of the parameters
    duals: Floats  # the multipliers of the linear rows, then of the curved ones
