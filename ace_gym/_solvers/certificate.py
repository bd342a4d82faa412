"""The checks that a solver's answer must pass. Its own objective value is never used."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._solvers.conic_program import Conic, Entries

_EPSILON = float(np.finfo(float).eps)
_BALANCED = 1e-9  # of the forces on a variable: a remainder this small is an error in the data
_UNBALANCED = 1e-3  # and one this large proves nothing of a variable that has no bound
ROUNDING = 1e-7  # of a row's terms: by so much it may be missed


class Bound(NamedTuple):
    row: Floats  # `row @ v` is at most the optimum, for any values of the parameters
    size: float  # of the terms that it was summed from


def rebuilt_bound(
    program: Conic, rows: Entries, v: Floats, duals: Floats, steps: Floats | float = 1.0
) -> Bound | None:
    """Rebuild a lower bound from multipliers in the dual cone and the program's own `rows`.

    For such multipliers y, cost @ v >= (cost - y @ rows) @ v at every feasible v. Each variable's
    term is then minimised over its bounds, so errors in y weaken the bound but do not falsify it.
    A variable that lacks the bound it needs must be all but balanced, or the answer is None. It is
    taken to move by its size plus 1; or plus its entry of `steps`, if it is balanced to rounding.
    """
    forces = rows.values * duals[rows.rows]
    rest = program.cost - rows.by_column(forces)
    pulls = abs(program.cost) + rows.by_column(abs(forces))
    size, free = float(pulls @ abs(v)), program.low != program.high
    cheaper = np.where(rest > 0, program.low, program.high)
    loose = np.isinf(cheaper)
    if (abs(rest) > _UNBALANCED * np.maximum(pulls, program.least_cost))[loose].any():
        return None
    moves = abs(v) + np.where(abs(rest) <= _BALANCED * pulls, steps, np.maximum(steps, 1.0))
    cheaper = np.where(loose, v - np.sign(rest) * moves, cheaper)
    row = np.where(free, 0.0, rest)
    row[0] += rest[free] @ cheaper[free] - 4 * _EPSILON * size
    return Bound(row, size) if np.isfinite(row).all() else None


def linear_misses(program: Conic, rows: Entries, v: Floats) -> tuple[Floats, Floats]:
    """Return by how much v breaks each linear row, and by how much rounding may."""
    count = len(program.equal)
    slack = rows.times(v)[:count]
    misses = np.where(program.equal, abs(slack), np.maximum(-slack, 0))
    return misses, ROUNDING * rows.terms(v)[:count] + program.least_miss
