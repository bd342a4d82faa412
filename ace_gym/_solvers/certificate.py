"""The checks that a solver's answer must pass. Its own objective value is never used."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._solvers.conic_program import Conic, Entries

_EPSILON = float(np.finfo(float).eps)
_BALANCED = 1e-9  # of the forces on a variable: a remainder this small is an error in the data
_UNBALANCED = 1e-3  # and one this large proves nothing of a variable that has no bound
_NESTING = 3  # atoms within atoms that a scaling is followed through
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
    rest, pulls, unbalanced = _balance(program, rows, duals)
    if unbalanced.any():
        return None
    size, free = float(pulls @ abs(v)), program.low != program.high
    cheaper = np.where(rest > 0, program.low, program.high)
    loose = np.isinf(cheaper)
    moves = abs(v) + np.where(abs(rest) <= _BALANCED * pulls, steps, np.maximum(steps, 1.0))
    cheaper = np.where(loose, v - np.sign(rest) * moves, cheaper)
    row = np.where(free, 0.0, rest)
    row[0] += rest[free] @ cheaper[free] - 4 * _EPSILON * size
    return Bound(row, size) if np.isfinite(row).all() else None


def rebalanced(program: Conic, rows: Entries, duals: Floats, owner: Ints) -> Floats:
    """Return multipliers that are scaled to suit the variables that they left unbalanced.

    A term that costs next to nothing beside the others gets multipliers that are only noise. A
    row's, or all of a cone's, may be scaled at will. `owner` gives each curved row's cone.
    """
    groups = np.concatenate([np.arange(len(program.equal)), len(program.equal) + owner])
    for _ in range(_NESTING):
        rest, _, unbalanced = _balance(program, rows, duals)
        entries = np.flatnonzero((unbalanced & (rest != program.cost))[rows.columns])
        columns, factors = rows.columns[entries], np.full(len(groups), np.inf)
        wanted = program.cost[columns] / (program.cost - rest)[columns]
        np.minimum.at(factors, groups[rows.rows[entries]], wanted.clip(0))
        duals = duals * np.where(np.isinf(factors), 1.0, factors)[groups]
    return duals


def _balance(program: Conic, rows: Entries, duals: Floats) -> tuple[Floats, Floats, Bools]:
    """Return what is left of each cost, its terms' size, and where no bound can absorb it."""
    forces = rows.values * duals[rows.rows]
    rest = program.cost - rows.by_column(forces)
    pulls = abs(program.cost) + rows.by_column(abs(forces))
    loose = np.isinf(np.where(rest > 0, program.low, program.high))
    return rest, pulls, loose & (abs(rest) > _UNBALANCED * np.maximum(pulls, program.least_cost))


def linear_misses(program: Conic, rows: Entries, v: Floats) -> tuple[Floats, Floats]:
    """Return by how much v breaks each linear row, and by how much rounding may."""
    count = len(program.equal)
    slack = rows.times(v)[:count]
    misses = np.where(program.equal, abs(slack), np.maximum(-slack, 0))
    return misses, ROUNDING * rows.terms(v)[:count] + program.least_miss
