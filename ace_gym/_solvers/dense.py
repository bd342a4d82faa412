"""Lays a program out for the simplex kernels."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._kernel import kernels
from ace_gym._kernel.linear import solve_programs
from ace_gym._model.forms import squeezed
from ace_gym._model.program import Program

# A pivot costs the square of the number of variables, so past these sizes sparse HiGHS wins.
MOST_VARIABLES = 250
MOST_ROWS = 2_000


def dense_rows(program: Program, keep: Bools) -> tuple[Floats, Floats]:
    """Return the kept linear rows, all as inequalities, and the kept squares' pairs of rows."""
    linear, keep_linear = program.rows[:, :, : program.linear], keep[: program.linear]
    mirrored = -linear[:, :, keep_linear & program.equal[: program.linear]]
    rows = np.concatenate([linear[:, :, keep_linear], mirrored], axis=2)
    squares = program.rows[:, :, program.linear :][:, :, keep[program.linear :]]
    return np.ascontiguousarray(squeezed(rows)), np.ascontiguousarray(squeezed(squares))


class Programs(NamedTuple):
    """The results of `solve_programs`."""

    vectors: Floats
    bounds: Floats
    statuses: Ints


def solve_dense(
    rows: Floats,
    costs: Floats,
    low: Floats,
    high: Floats,
    own: Ints,
    vectors: Floats,
    squares: Floats | None = None,
    tolerated: float = 1e-9,
) -> Programs:
    """Minimise over the `own` entries of each vector; see `solve_programs`."""
    width = len(low)
    squares = np.empty((1, 0, width)) if squares is None else squares
    statuses = np.empty(len(vectors), dtype=np.int64)
    found = Programs(np.array(vectors, order="C"), np.empty(vectors.shape), statuses)
    arrays = (np.ascontiguousarray(array) for array in (rows, squares, costs, low, high))
    kernels(solve_programs, *arrays, np.append(own, width), tolerated, *found)
    return found
