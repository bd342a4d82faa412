"""Lays a program out for the simplex kernels."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._jit import Packed
from ace_gym._kernel import kernels
from ace_gym._kernel.linear import solve_programs
from ace_gym._kernel.records import DenseFuture, DenseStage
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Program
from ace_gym._solvers.tables import Future

# A pivot costs the square of the number of variables, so past these sizes sparse HiGHS wins.
MOST_VARIABLES = 250
MOST_ROWS = 2_000


def suits_kernel(program: Program) -> bool:
    early = program.edges[Kind.LATE] - program.edges[Kind.ACTION]
    late, outcomes = program.width - program.edges[Kind.LATE], len(program.probabilities)
    small = early <= MOST_VARIABLES and len(program.late) <= MOST_ROWS
    if late:  # every outcome's recourse is solved many times, the more so with many actions
        small = small and early <= 64 and late <= 64 and outcomes * late**2 <= 200_000
    return small and program.dense_solvable


def dense_rows(program: Program, keep: Bools) -> tuple[Floats, Floats]:
    """Return the kept linear rows, all as inequalities, and the kept squares' pairs of rows."""
    linear, keep_linear = program.rows[:, :, : program.linear], keep[: program.linear]
    mirrored = -linear[:, :, keep_linear & program.equal[: program.linear]]
    rows = np.concatenate([linear[:, :, keep_linear], mirrored], axis=2)
    squares = program.rows[:, :, program.linear :][:, :, keep[program.linear :]]
    return np.ascontiguousarray(squeezed(rows)), np.ascontiguousarray(squeezed(squares))


def dense_stage(program: Program) -> Packed:
    edges, width = program.edges, program.width
    early_rows, early_squares = dense_rows(program, ~program.late)
    late_rows, late_squares = dense_rows(program, program.late)
    cost = np.ascontiguousarray(program.cost + program.terminal)
    late_own = np.arange(edges[Kind.LATE], width + 1)
    # A basis stays dual feasible for as long as the rows and its own costs stay the same.
    shaping = [late_rows, late_squares, program.next, squeezed(cost[..., edges[Kind.LATE] :])]
    hidden = squeezed(program.known[..., program.columns(Kind.HIDDEN)])
    stage = DenseStage(
        known=np.ascontiguousarray(program.known),
        probabilities=program.probabilities,
        low=program.low,
        high=program.high,
        cost=cost,
        next=np.ascontiguousarray(program.next),
        early_rows=np.ascontiguousarray(early_rows[:, 0]),
        early_squares=np.ascontiguousarray(early_squares[:, 0]),
        late_rows=late_rows,
        late_squares=late_squares,
        early_own=np.append(np.arange(edges[Kind.ACTION], edges[Kind.LATE]), width),
        late_own=late_own,
        late_moving=np.concatenate([np.arange(edges[Kind.HIDDEN], edges[Kind.STATE]), late_own]),
        hidden_start=edges[Kind.HIDDEN],
        state_start=edges[Kind.STATE],
        varies_seen=any(len(a) > 1 for a in [*shaping, cost, hidden, early_rows, early_squares]),
        varies_hidden=any(array.shape[1] > 1 for array in shaping),
        steepness=float(abs(cost[..., edges[Kind.STATE] :]).sum(axis=2).max()),
        precision=1e-9 if late_squares.size else 1e-11,
    )
    return Packed(stage)


def dense_future(future: Future) -> Packed:
    return Packed(DenseFuture(future.weights, *future.cuts, *future.points, future.steepness))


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
