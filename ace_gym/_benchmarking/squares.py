"""Moves squared costs out of their cones and into a quadratic objective.

As a cone, a square near zero leaves the minimiser with half the digits, or stalls the solver.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind
from ace_gym._model.program import Cone, Program
from ace_gym._solvers.backends import Conic


class Square(NamedTuple):
    """A cone `constant + slope * v[column] >= s**2`, whose column serves only the cost."""

    cone: int
    column: int
    slope: float


def cost_square(
    program: Program, cone: Cone, rows: Floats, cost: Floats
) -> tuple[int, float] | None:
    """Return the column and the slope of a cone that is a `Square`."""
    top = rows[cone.rows.start]
    columns = np.flatnonzero(top[1:]) + 1
    if cone.kind != "square" or program.role[cone.rows.start] < Role.COST or len(columns) != 1:
        return None
    column = int(columns[0])
    alone = column >= program.edges[Kind.EARLY] and np.count_nonzero(rows[:, column]) == 1
    return (column, float(top[column])) if alone and top[column] > 0 <= cost[column] else None


def with_squares_as_cost(conic: Conic, squares: list[Square]) -> tuple[Conic, Floats]:
    """Return a program and the weights of `v**2` that have the same minimiser as `conic`.

    Each square's column now holds s itself, which is half of its cone's last row.
    """
    cones = np.array([square.cone for square in squares], dtype=np.int64)
    columns = np.array([square.column for square in squares], dtype=np.int64)
    sizes = [size for _, size, _ in conic.cones]
    cost, low, high = conic.cost.copy(), conic.low.copy(), conic.high.copy()
    weights = np.zeros(len(cost))
    weights[columns] = cost[columns] / [square.slope for square in squares]
    cost[columns], low[columns], high[columns] = 0.0, -np.inf, np.inf
    kept = ~np.isin(np.arange(len(sizes)), cones)
    curved = conic.curved[np.flatnonzero(kept.repeat(sizes))]
    others = [cone for cone, keep in zip(conic.cones, kept, strict=True) if keep]
    moved = Conic(cost, low, high, conic.linear, conic.equal, curved, others)
    own = sparse.eye_array(len(cost), format="csr")[columns]
    moved.add_rows(conic.curved[np.cumsum(sizes)[cones] - 1] / 2 - own, equal=True)
    return moved, weights
