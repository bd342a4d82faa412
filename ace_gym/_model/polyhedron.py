"""Proven limits on linear functions over a convex set.

    maximise c @ v   with   rows @ v >= 0 (or == 0),  cones of rows,  low <= v <= high,  v[0] = 1

HiGHS only suggests multipliers y. For any y >= 0, c @ v <= (c + y @ rows) @ v, and the right side
has its maximum at a corner of the box. That is the limit, so a wrong answer cannot falsify it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ace_gym._arrays import Bools, Floats
from ace_gym._model.program import Cone
from ace_gym._model.tangents import broken_tangents, first_tangents

_ROUNDS = 30  # of tangents, for one limit
_PATIENCE, _STALLED = 4, 1e-5  # so many rounds that gain under this share of a limit are the last
_CANCELLED = 1e-11  # a sum this far below its terms is zero
_EMPTY = 1e-7  # a clash that is smaller than this share of its terms is left to the solvers
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


class Limit(NamedTuple):
    """`value` is inf if none is proven, and -inf if the set is proven empty."""

    value: float
    slopes: Floats  # the limit's change with each variable's upper bound if > 0, or its lower


class Polyhedron:
    """The linear rows, and ever more tangents of the cones. `typical` only guides scaling."""

    def __init__(
        self,
        rows: Floats,
        equal: Bools,
        cones: Sequence[tuple[Cone, Floats]],
        box: tuple[Floats, Floats],
        typical: tuple[Floats, Floats],
    ) -> None:
        self._cones, (self._low, self._high) = cones, box
        self._size = _sizes(np.vstack([rows, *(entries for _, entries in cones)]), *typical)
        self._rows, self._equal = rows[:0], equal[:0]
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(self._size), self._low / self._size, self._high / self._size)
        self._add(rows, equal)
        self._add_tangents(
            [first_tangents(cone, abs(entries) @ self._size) for cone, entries in cones]
        )

    def most(self, objective: Floats) -> Limit:
        best, point = self._solve(objective)
        values = [best.value]
        for _ in range(_ROUNDS):
            gain = values[-_PATIENCE] - best.value if len(values) >= _PATIENCE else np.inf
            if point is None or gain <= _STALLED * (abs(objective[1:]) @ abs(point[1:])):
                break
            if not self._add_tangents(
                [broken_tangents(cone, entries @ point) for cone, entries in self._cones]
            ):
                break
            limit, point = self._solve(objective)
            best = min(best, limit, key=lambda each: each.value)
            values.append(best.value)
        return best

    def _add_tangents(self, tangents: list[Floats]) -> bool:
        rows = [self._rows[:0]]
        for tangent, (_, entries) in zip(tangents, self._cones, strict=True):
            rows.append(tangent[:, 1:] @ entries)
            rows[-1][:, 0] += tangent[:, 0]
        joined = np.vstack(rows)
        self._add(joined, np.zeros(len(joined), dtype=bool))
        return len(joined) > 0

    def _add(self, rows: Floats, equal: Bools) -> None:
        """Keep the rows with a largest coefficient of about 1, once the variables are scaled."""
        if not len(rows):
            return
        scaled = abs(rows * self._size)
        largest = np.where(rows[:, 1:].any(axis=1), scaled[:, 1:].max(axis=1), scaled[:, 0])
        rows = np.ldexp(rows, -np.frexp(largest)[1][:, None])
        self._rows, self._equal = np.vstack([self._rows, rows]), np.append(self._equal, equal)
        matrix = sparse.csr_array(rows * np.append(0, self._size[1:]))
        low, high = -rows[:, 0], np.where(equal, -rows[:, 0], np.inf)
        self._highs.addRows(
            len(rows), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def _solve(self, objective: Floats) -> tuple[Limit, Floats | None]:
        """Return a limit, and the point at which the linear program reaches it."""
        highs, cost = self._highs, objective * np.append(0, self._size[1:])
        unit = abs(cost).max() or 1.0
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), -cost / unit)
        limit = self._proven(objective, np.zeros(len(self._rows)))
        if highs.getNumRow() != len(self._rows):  # HiGHS has refused some
            return limit, None
        for _ in range(2):
            highs.run()
            status = highs.getModelStatus()
            if status == highspy.HighsModelStatus.kOptimal:
                found = highs.getSolution()
                dual = self._proven(objective, unit * np.array(found.row_dual))
                limit = min(limit, dual, key=lambda each: each.value)
                if limit.value < np.inf:
                    return limit, np.array(found.col_value) * self._size
            elif status == highspy.HighsModelStatus.kInfeasible and self._is_empty():
                return Limit(-np.inf, np.zeros(len(cost))), None
            highs.clearSolver()
        return limit, None

    def _is_empty(self) -> bool:
        """Whether HiGHS's ray proves that 0 < 0, by more than rounding."""
        ray = np.array(self._highs.getDualRay()[2])
        for weights in (ray, -ray):
            limit = self._proven(np.zeros(len(self._size)), weights)
            if limit.value < -_EMPTY * (abs(weights) @ abs(self._rows) @ self._size):
                return True
        return False

    def _proven(self, objective: Floats, weights: Floats) -> Limit:
        weights = np.where(self._equal, weights, np.maximum(weights, 0))
        weights[abs(weights) < 1e-14 * abs(weights).max(initial=0)] = 0
        slopes = objective + weights @ self._rows
        slopes[abs(slopes) < _CANCELLED * (abs(objective) + abs(weights) @ abs(self._rows))] = 0
        corner = np.where(slopes > 0, self._high, np.where(slopes < 0, self._low, 0))
        return Limit(float(slopes @ corner), slopes)


def _sizes(rows: Floats, low: Floats, high: Floats) -> Floats:
    """Guess each variable's size from its bounds, or else from the terms that share its rows."""
    ends = abs(np.array([low, high]))
    size = np.where(np.isfinite(ends), ends, 0).max(axis=0)
    known = np.isfinite(ends).all(axis=0) & (size > 0)
    while True:
        terms = (abs(rows) * np.where(known, size, 0)).max(axis=1, initial=0)
        telling = (rows != 0) & (terms > 0)[:, None] & ~known
        if not telling.any():
            return np.ldexp(0.5, np.frexp(np.where(size > 0, size, 1))[1])
        logs = np.log(np.divide(terms[:, None], abs(rows), np.ones(rows.shape), where=telling))
        found = telling.any(axis=0)
        size[found] = np.exp(logs.sum(axis=0)[found] / telling.sum(axis=0)[found])
        known |= found
