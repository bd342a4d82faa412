"""HiGHS for linear programs and Clarabel for the rest, behind one interface."""

from typing import Any

import highspy
import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import SolverError
from ace_gym._solvers.certificate import ROUNDING, linear_misses, rebuilt_bound
from ace_gym._solvers.conic_program import Conic, Entries, NoSolution, Solution, widened
from ace_gym._solvers.interior import Clarabel

__all__ = ["Clarabel", "Conic", "Highs", "NoSolution", "Solution", "solve", "widened"]

_SPELL = 100_000_000  # pivots times entries: a few tenths of a second
_PIVOTS_PER_ROW = 200  # and per column; beyond that the simplex is going round in circles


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
        self._pass_rows(rows.tocsr(), np.zeros(rows.shape[0], dtype=bool))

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
            seen.append(self._run())
            if seen[-1] == statuses.kOptimal:
                found = highs.getSolution()
                v, duals = np.array(found.col_value), np.array(found.row_dual)
                if checked := _checked(program, v, duals):
                    return checked
            elif sum(status in refusals for status in seen) == 2:
                raise NoSolution(seen[-1] != statuses.kInfeasible)
            highs.clearSolver()
        raise SolverError(
            f"HiGHS gave no answer that passed our check (last: {seen[-1].name[1:]})."
        )

    def _run(self) -> Any:
        """Run the simplex in spells of so many pivots, with a poll after each."""
        program, highs = self.program, self._highs
        spell = max(_SPELL // (program.linear.nnz + 1), 50)
        highs.setOptionValue("simplex_iteration_limit", spell)
        for _ in range(2 + _PIVOTS_PER_ROW * sum(program.linear.shape) // spell):
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
                break
            program.poll()
        return highs.getModelStatus()

    def _pass_rows(self, rows: Any, equal: Bools) -> None:
        # The constant becomes the row's bound, where HiGHS does not round small numbers to zero.
        entries = Entries.of(rows)
        low = -entries.by_row(np.where(entries.columns == 0, entries.values, 0.0))
        values = np.where(rows.indices == 0, 0.0, rows.data)
        starts, places = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        high = np.where(equal, low, np.inf)
        status = self._highs.addRows(len(low), low, high, len(values), starts, places, values)
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused coefficients that differ by too many powers of ten.")


def _checked(program: Conic, v: Floats, duals: Floats) -> Solution | None:
    """Accept a vertex that is feasible, and whose cost meets the bound from its multipliers."""
    rows, duals = Entries.of(program.linear), np.where(program.equal, duals, np.maximum(duals, 0))
    bound = rebuilt_bound(program, rows, v, duals)
    misses, allowed = linear_misses(program, rows, v)
    outside = np.maximum(program.low - v, v - program.high)
    if (
        bound is None
        or not abs((program.cost - bound.row) @ v) <= 1e-6 * (1 + bound.size)
        or (misses > allowed).any()
        or (outside > ROUNDING * abs(v) + program.least_miss).any()
    ):
        return None
    miss = max(misses.max(initial=0), outside.max(initial=0))
    return Solution(v, miss, float(2 * abs(duals) @ misses), bound.row, duals)
