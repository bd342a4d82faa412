"""The Bellman problem of a stage, decomposed into small simplex solves.

The master chooses the action: it minimises theta over rows, each a lower bound on the expected
cost. For the master's action, the recourse program settles each hidden outcome in turn, asking
the next stage's envelope for cuts as it needs them. Its mean bound is the master's next row.
"""

import numpy as np

from ace_gym._kernel.envelope import Cursor, new_cursor, rewind_cuts, rewind_hull
from ace_gym._kernel.records import DenseFuture, DenseStage, Search
from ace_gym._kernel.recourse import load_late, sweep
from ace_gym._kernel.simplex import lower_bound, solve
from ace_gym._kernel.tableau import HAS_CUT, Simplex, add_row, load, new_simplex, rebase, restart
from ace_gym._kernel.types import FAILED, SOLVED, Floats1, Floats2, Floats3, Floats4, Ints2

# Up to this many cuts, asking the envelope costs no more than trying without it first.
FEW_CUTS = 48
# The columns of a row of results. The cut's slopes follow, then the action.
STATUS, VALUE, UPPER, INTERCEPT = 0, 1, 2, 3


def _minimise(
    master: Simplex,
    late: Simplex,
    stage: DenseStage,
    search: Search,
    cursor: Cursor,
    seen: int,
    sweeps: int,
    action: Floats1,
    reached: Floats2,
) -> tuple[int, float]:
    """Run Kelley's method. Return the status and the cost of the best action found.

    That cost is the action's own, so it bounds the optimum from above whatever the status.
    """
    last = len(master.v) - 1
    for j in range(stage.hidden_start):
        master.v[j] = stage.known[seen % len(stage.known), 0, j]
    rebase(master)
    cuts = 0
    for mode in range(len(search.weights)):
        cuts += search.counts[mode] if search.weights[mode] > 0.0 else 0
    always = stage.varies_hidden or (cuts <= FEW_CUTS and not search.hull)
    best, exact, status = np.inf, True, FAILED
    for turn in range(200 + 40 * len(master.own)):
        status, miss = solve(master, search.tolerated)
        if status != SOLVED:
            return status, best
        status, cost, late_miss = sweep(
            master, late, stage, search, cursor, seen, exact, turn % 2 == 1
        )
        if status == FAILED:
            break
        if status == SOLVED:
            cost += (stage.steepness + search.steepness) * (miss + late_miss)
            if exact and cost < best:
                best = cost
                start = stage.state_start + len(search.state) - 1
                for j in range(len(action)):
                    action[j] = master.v[start + j]
                for k in range(len(reached)):
                    for i in range(reached.shape[1]):
                        reached[k, i] = search.reached[k, i]
            rise, size = 0.0, 0.0
            for j in range(last + 1):
                rise -= master.row[j] * master.v[j]
                size += abs(master.row[j] * master.v[j])
            allowed = stage.precision * abs(master.v[last]) + 1e-14 * size
            sweeps -= exact
            if master.counts[HAS_CUT]:
                if (exact and rise <= allowed) or best - master.v[last] <= allowed:
                    return SOLVED, best
                exact = always or rise <= allowed
            if sweeps == 0:
                return SOLVED, best
        add_row(master)
    return FAILED, best


def _load(master: Simplex, late: Simplex, stage: DenseStage, seen: int, state: Floats1) -> None:
    """Start from cold. Until its first row arrives, the master minimises the cost of the moment."""
    rows, squares = stage.early_rows, stage.early_squares
    load(master, rows[seen % len(rows)], squares[seen % len(squares)])
    last = len(master.v) - 1
    master.cost[last] = 1.0
    for j in master.own:
        if j < last:
            master.row[j] = -stage.cost[seen % len(stage.cost), 0, j]
    restart(master)
    for j in range(len(state)):
        master.v[stage.state_start + j] = state[j]
    load_late(late, stage, seen, 0)


def solve_states(
    stage: DenseStage,
    future: DenseFuture,
    states: Floats2,
    requests: Ints2,
    upper_sweeps: int,
    tolerated: float,
    results: Floats3,
    reached: Floats4,
) -> None:
    """Solve the stage at each state, for `results.shape[1]` seen outcomes in a row.

    `requests[b]` is the mode and the first seen outcome. With `upper_sweeps`, go on to minimise
    against the upper envelope, for which every row found so far is still valid. `reached` gets
    each outcome's next state, unless its hidden axis is empty. The states are solved independently.
    """
    size, width = states.shape[1], len(stage.low) + 1
    modes, longest = len(future.cuts), 1
    for mode in range(modes):
        longest = max(longest, future.cut_counts[mode], future.point_counts[mode])
    ring = 64 + 8 * min(len(stage.early_own), 24)
    rows, squares = stage.early_rows.shape[1] + ring, stage.early_squares.shape[1]
    master = new_simplex(stage.early_own, stage.early_own, stage.low, stage.high, rows, squares)
    rows, squares = stage.late_rows.shape[2] + 384, stage.late_squares.shape[2]
    late = new_simplex(stage.late_own, stage.late_moving, stage.low, stage.high, rows, squares)
    cursor = new_cursor(modes, size, longest)
    vectors, next_states = np.zeros((3, width)), np.empty((len(stage.probabilities), size))
    planes = np.zeros((3, size + 1))
    planes[0, 0] = 1.0
    for b in range(len(states)):
        weights, first = future.weights[requests[b, 0]], requests[b, 1]
        for hull in range(2 if upper_sweeps else 1):
            table = future.points if hull else future.cuts
            counts = future.point_counts if hull else future.cut_counts
            covered = True
            for mode in range(modes):
                if weights[mode] > 0.0 and hull:
                    covered = covered and counts[mode] > 0
                    rewind_hull(cursor, table, counts[mode], mode)
                elif weights[mode] > 0.0:
                    rewind_cuts(cursor, table, counts[mode], mode)
            cold = not hull or results[b, results.shape[1] - 1, STATUS] != SOLVED
            for o in range(results.shape[1] if covered else 0):
                search = Search(
                    table,
                    counts,
                    weights,
                    hull == 1,
                    future.steepness,
                    tolerated,
                    planes[0],
                    planes[1],
                    planes[2],
                    vectors[0],
                    vectors[1],
                    vectors[2],
                    next_states,
                )
                cold = cold or (stage.varies_seen and results.shape[1] > 1)
                cold = not _answer(
                    master,
                    late,
                    stage,
                    search,
                    cursor,
                    first + o,
                    states[b],
                    cold,
                    upper_sweeps,
                    results[b, o],
                    reached[b, o],
                )


def _answer(
    master: Simplex,
    late: Simplex,
    stage: DenseStage,
    search: Search,
    cursor: Cursor,
    seen: int,
    state: Floats1,
    cold: bool,
    upper_sweeps: int,
    result: Floats1,
    reached: Floats2,
) -> bool:
    """Fill in one row of results. Return whether the next solve may start from this one."""
    size = len(state)
    action = result[INTERCEPT + size + 1 :]
    if search.hull:
        if result[STATUS] != SOLVED:
            return False
        if cold:
            _load(master, late, stage, seen, state)
        status, result[UPPER] = _minimise(
            master, late, stage, search, cursor, seen, upper_sweeps, action[:0], reached[:0]
        )
        return status == SOLVED
    result[UPPER] = np.inf
    for attempt in range(1 if cold else 0, 2):
        if attempt:
            _load(master, late, stage, seen, state)
        status, result[VALUE] = _minimise(
            master, late, stage, search, cursor, seen, -1, action, reached
        )
        if status == SOLVED and not lower_bound(master):
            status = FAILED
        result[STATUS] = status
        if status == SOLVED:
            result[INTERCEPT] = 0.0
            for j in range(stage.hidden_start):
                result[INTERCEPT] += master.row[j] * master.v[j]
            for j in range(size):
                result[INTERCEPT + 1 + j] = master.row[stage.state_start + j]
            return True
    return False
