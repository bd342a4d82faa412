"""HiGHS and Clarabel behind one interface, and the check that turns their duals into a bound."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import clarabel
import highspy
import numpy as np
from scipy import sparse

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import SolverError


class NoSolution(Exception):
    """A program is infeasible or unbounded. Callers explain which, in the user's terms."""

    def __init__(self, maybe_unbounded: bool = False) -> None:
        self.maybe_unbounded = maybe_unbounded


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

    def divide_cost(self, unit: float) -> None:
        self.cost, self.least_cost = self.cost / unit, self.least_cost / unit

    def allowed(self, rows: Any, v: Floats) -> Floats:
        """Return by how much each of these rows may miss at v."""
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        terms = np.bincount(owners, abs(rows.data * v[rows.indices]), rows.shape[0])
        return 1e-7 * terms + self.least_miss

    def add_columns(self, cost: Floats, low: float) -> None:
        self.cost = np.concatenate([self.cost, cost])
        self.low = np.concatenate([self.low, np.full(len(cost), low)])
        self.high = np.concatenate([self.high, np.full(len(cost), np.inf)])
        self.linear, self.curved = (widened(m, len(self.cost)) for m in (self.linear, self.curved))

    def add_rows(self, rows: Any, equal: bool = False) -> None:
        self.linear = sparse.vstack([self.linear, rows], format="csr")
        self.equal = np.concatenate([self.equal, np.full(rows.shape[0], equal)])


def widened(matrix: Any, width: int) -> Any:
    """Return a matrix by rows with empty columns added."""
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return sparse.csr_array(parts, shape=(matrix.shape[0], width))


class Solution(NamedTuple):
    v: Floats
    miss: float  # the most by which v breaks a row or a bound
    gain: float  # about what that takes off the cost, by the multipliers
    bound: Floats  # `bound @ v` is at most the optimum, for any values of the parameters


def solve(program: Conic) -> Solution:
    """Solve from cold."""
    return (Clarabel(program) if program.cones else Highs(program)).solve()


class Highs:
    """A linear program kept inside HiGHS, so that each dual simplex starts from the last basis."""

    def __init__(self, program: Conic) -> None:
        self.program = program
        self._highs = highspy.Highs()
        # `threads` is left alone: setting it after another user of HiGHS makes `run` fail.
        options = {
            "output_flag": False,
            "presolve": "off",
            "solver": "simplex",
            "simplex_strategy": 1,
            "small_matrix_value": 1e-12,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        count = len(program.cost)
        self._highs.addVars(count, program.low, program.high)
        self._highs.changeColsCost(count, np.arange(count, dtype=np.int32), program.cost)
        self._pass_rows(program.linear, program.equal)

    def add_rows(self, rows: Any) -> None:
        self.program.add_rows(rows)
        self._pass_rows(sparse.csr_array(rows), np.zeros(rows.shape[0], dtype=bool))

    def drop_rows(self, dropped: Bools) -> None:
        places = np.flatnonzero(dropped).astype(np.int32)
        self._highs.deleteRows(len(places), places)
        self.program.linear = self.program.linear[np.flatnonzero(~dropped)]
        self.program.equal = self.program.equal[~dropped]

    def solve(self) -> Solution:
        """Solve for the program's present bounds, and retry from cold if that fails its check."""
        program, highs, statuses = self.program, self._highs, highspy.HighsModelStatus
        columns = np.arange(len(program.cost), dtype=np.int32)
        highs.changeColsBounds(len(columns), columns, program.low, program.high)
        refusals = (statuses.kInfeasible, statuses.kUnbounded, statuses.kUnboundedOrInfeasible)
        seen = []
        for presolve in ("off", "off", "on"):
            highs.setOptionValue("presolve", presolve)
            highs.run()
            seen.append(highs.getModelStatus())
            if seen[-1] == statuses.kOptimal:
                found = highs.getSolution()
                v, duals = np.array(found.col_value), np.array(found.row_dual)
                if checked := _checked(program, v, duals, np.empty(0), np.empty(0)):
                    return checked
            elif sum(status in refusals for status in seen) == 2:
                raise NoSolution(seen[-1] != statuses.kInfeasible)
            highs.clearSolver()
        raise SolverError(
            f"HiGHS gave no answer that passed our check (last: {seen[-1].name[1:]})."
        )

    def _pass_rows(self, rows: Any, equal: Bools) -> None:
        # The constant becomes the row's bound, where HiGHS does not round small numbers to zero.
        low = -rows[:, [0]].toarray().ravel()
        values = np.where(rows.indices == 0, 0.0, rows.data)
        starts, places = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        high = np.where(equal, low, np.inf)
        status = self._highs.addRows(len(low), low, high, len(values), starts, places, values)
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused coefficients that differ by too many powers of ten.")


_CONES = {
    "soc": lambda size, data: clarabel.SecondOrderConeT(size),
    "exp": lambda size, data: clarabel.ExponentialConeT(),
    "pow": lambda size, data: clarabel.PowerConeT(data[0]),
    "genpow": lambda size, data: clarabel.GenPowerConeT(list(data), 1),
    "psd": lambda size, data: clarabel.PSDTriangleConeT(int(data[0])),
}
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    {},
    {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
    {"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7, "tol_feas": 1e-7, "max_step_fraction": 0.8},
)


class Clarabel:
    """A program laid out for Clarabel. Its cost and its parameters' values may change later.

    With `distance`, the cost gains `distance @ v**2`, and a solution carries no bound.
    """

    def __init__(self, program: Conic, distance: Floats | None = None) -> None:
        self.program, self._checks = program, distance is None
        movable = program.low != program.high
        free = self._free = np.flatnonzero(movable)
        linear, curved = program.linear.tocoo(), program.curved.tocoo()
        # A row on parameters alone would leave no interior, so `solve` checks it instead.
        self._live = np.zeros(linear.shape[0], dtype=bool)
        self._live[linear.row[movable[linear.col]]] = True
        groups = [np.flatnonzero(self._live & mask) for mask in (program.equal, ~program.equal)]
        order = self._order = np.concatenate(groups)
        lows, highs = (free[np.isfinite(side[free])] for side in (program.low, program.high))
        self._bounds = np.concatenate([-program.low[lows], program.high[highs]])
        start = self._cone_start = len(order) + len(self._bounds)
        places = np.zeros(linear.shape[0], dtype=int)
        places[order] = np.arange(len(order))
        rows = np.concatenate(
            [places[linear.row], np.arange(len(order), start), start + curved.row]
        )
        columns = np.concatenate([linear.col, lows, highs, curved.col])
        values = np.concatenate(
            [-linear.data, -np.ones(len(lows)), np.ones(len(highs)), -curved.data]
        )
        kept, size = movable[columns], len(free)
        entries = values[kept], (rows[kept], (movable.cumsum() - 1)[columns[kept]])
        self._matrix = sparse.csc_matrix(entries, shape=(start + curved.shape[0], size))
        diagonal = np.zeros(size) if distance is None else 2 * distance[free]
        self._hessian = sparse.csc_matrix(
            (diagonal, np.arange(size), np.arange(size + 1)), (size, size)
        )
        self._cones = [
            clarabel.ZeroConeT(len(groups[0])),
            clarabel.NonnegativeConeT(start - len(groups[0])),
            *(_CONES[kind](length, data) for kind, length, data in program.cones),
        ]

    def solve(self) -> Solution:
        """Solve, and retry with more cautious settings until an answer passes its check."""
        program, order, start = self.program, self._order, self._cone_start
        fixed = program.low.copy()
        fixed[self._free] = 0
        slack = program.linear @ fixed
        broken = np.where(program.equal, abs(slack), -slack) > program.allowed(
            program.linear, fixed
        )
        if broken[~self._live].any():
            raise NoSolution
        offsets = np.concatenate([slack[order], self._bounds, program.curved @ fixed])
        data = (self._hessian, program.cost[self._free], self._matrix, offsets, self._cones)
        for changes in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            for name, value in {"verbose": False, "max_threads": 1, **changes}.items():
                setattr(settings, name, value)
            found = clarabel.DefaultSolver(*data, settings).solve()
            status = str(found.status)
            if status in ("PrimalInfeasible", "DualInfeasible"):
                break
            if status != "Solved":
                continue
            v, z, duals = fixed.copy(), np.array(found.z), np.zeros(len(slack))
            v[self._free], duals[order] = found.x, z[: len(order)]
            if not self._checks:
                return Solution(v, 0.0, 0.0, np.full(len(v), np.nan))
            misses = abs(program.curved @ v - np.array(found.s)[start:])
            if checked := _checked(program, v, duals, z[start:], misses):
                return checked
        if "Infeasible" in status:
            raise NoSolution("Dual" in status)
        raise SolverError(f"Clarabel gave no answer that passed our check (last: {status}).")


def _checked(
    program: Conic, v: Floats, duals: Floats, cone_duals: Floats, cone_misses: Floats
) -> Solution | None:
    """Rebuild the bound from the multipliers alone, and accept it if it meets the primal value.

    For multipliers y in the dual cone, cost @ v >= (cost - y @ rows) @ v at every feasible v. Each
    variable's term is then minimised over its bounds, so errors in y weaken the bound but do not
    falsify it. A variable that lacks the bound it needs must be all but balanced, and is taken
    to move by 1 + its size.
    """
    duals = np.where(program.equal, duals, np.maximum(duals, 0))
    linear, curved = (
        rows.data * np.repeat(weights, np.diff(rows.indptr))
        for rows, weights in [(program.linear, duals), (program.curved, cone_duals)]
    )
    by_cones = np.bincount(program.curved.indices, curved, len(v))
    rest = program.cost - np.bincount(program.linear.indices, linear, len(v)) - by_cones
    pulls = abs(program.cost) + abs(by_cones)
    pulls += np.bincount(program.linear.indices, abs(linear), len(v))
    size = pulls @ abs(v) + abs(curved) @ abs(v[program.curved.indices])
    free = program.low != program.high
    cheaper = np.where(rest > 0, program.low, program.high)
    loose = np.isinf(cheaper)
    cheaper = np.where(~loose, cheaper, v - np.sign(rest) * (1 + abs(v)))
    bound = np.where(free, 0.0, rest)
    bound[0] += rest[free] @ cheaper[free] - 4 * np.finfo(float).eps * size
    slack = program.linear @ v
    misses = np.where(program.equal, abs(slack), -slack)
    outside = np.maximum(program.low - v, v - program.high)
    passed = (
        abs((program.cost - bound) @ v) <= 1e-6 * (1 + size)
        and (abs(rest[loose]) <= 1e-3 * np.maximum(pulls[loose], program.least_cost)).all()
        and (misses <= program.allowed(program.linear, v)).all()
        and (cone_misses <= program.allowed(program.curved, v)).all()
        and (outside <= 1e-7 * abs(v) + program.least_miss).all()
    )
    miss = max(part.max(initial=0) for part in (misses, cone_misses, outside))
    gain = 2 * (abs(duals) @ np.maximum(misses, 0) + abs(cone_duals) @ cone_misses)
    return Solution(v, miss, gain, bound) if passed else None
