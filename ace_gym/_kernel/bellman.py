"""The Bellman problem of a stage, decomposed into small simplex solves.

The master chooses the action: it minimises theta over rows, each a lower bound on the expected
cost. For the master's action, the recourse program settles each hidden outcome in turn, asking
the next stage's envelope for cuts as it needs them. Its mean bound is the master's next row.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.envelope import (
    Cursor,
    highest_cut,
    lowest_mix,
    new_cursor,
    rewind_cuts,
    rewind_hull,
)
from ace_gym._kernel.simplex import (
    CHANGES,
    HAS_CUT,
    Simplex,
    add_row,
    load,
    lower_bound,
    new_simplex,
    rebase,
    restart,
    solve,
)
from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
    INFEASIBLE,
    SOLVED,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
)

# Up to this many cuts, asking the envelope costs no more than trying without it first.
FEW_CUTS = 48
# The columns of a row of results. The cut's slopes follow, then the action.
STATUS, VALUE, UPPER, INTERCEPT = 0, 1, 2, 3


class DenseStage(NamedTuple):
    """A `Program` split between the master and the recourse program."""

    known: Floats3
    probabilities: Floats1
    low: Floats1
    high: Floats1
    cost: Floats3
    next: Floats4
    early_rows: Floats3
    early_squares: Floats3
    late_rows: Floats4
    late_squares: Floats4
    early_own: Ints1
    late_own: Ints1
    late_moving: Ints1
    hidden_start: int
    state_start: int
    varies_seen: bool  # whether rows or late costs differ between seen outcomes
    varies_hidden: bool
    steepness: float  # of the cost, in scaled variables
    precision: float


class DenseFuture(NamedTuple):
    """The next stage's envelopes, and each mode's discounted chances of the next modes."""

    weights: Floats2
    cuts: Floats3
    cut_counts: Ints1
    points: Floats3
    point_counts: Ints1
    steepness: float


class Search(NamedTuple):
    """The envelope that one solve looks ahead to, and its scratch space."""

    table: Floats3
    counts: Ints1
    weights: Floats1
    hull: bool
    steepness: float
    tolerated: float
    state: Floats1  # (1, next state)
    origin: Floats1  # the same, with the recourse program's moving entries at zero
    plane: Floats1
    bound: Floats1  # the recourse program's latest lower bound
    mean: Floats1  # the master's next row
    barrier: Floats1  # the same, when some outcome has no recourse
    reached: Floats2  # each outcome's next state


def _look_ahead(search: Search, cursor: Cursor) -> tuple[int, float]:
    """Return the expected envelope at `search.state`, with its plane in `search.plane`."""
    value = 0.0
    for j in range(len(search.plane)):
        search.plane[j] = 0.0
    for mode in range(len(search.weights)):
        weight, count = search.weights[mode], search.counts[mode]
        if weight == 0.0:
            continue
        if search.hull:
            status, part = lowest_mix(
                cursor, search.table, count, mode, search.state, search.steepness
            )
            if status != SOLVED:
                for j in range(len(search.plane)):
                    search.plane[j] = cursor.answer[j]
                return status, np.inf
        else:
            part = highest_cut(cursor, search.table, count, mode, search.state)
        value += weight * part
        for j in range(len(search.plane)):
            search.plane[j] += weight * cursor.answer[j]
    return SOLVED, value


def _settle(
    late: Simplex, moves: Floats2, search: Search, cursor: Cursor, exact: bool
) -> tuple[int, float, float]:
    """Solve one outcome's recourse. Return the status, the cost-to-go there, and the miss.

    Unless `exact`, make do with the cuts that earlier outcomes asked for.
    """
    last = len(late.v) - 1
    for _ in range(200):
        status, miss = solve(late, search.tolerated)
        if status != SOLVED or (late.counts[HAS_CUT] and not exact):
            return status, 0.0, miss
        for i in range(len(moves)):
            search.state[i + 1] = search.origin[i + 1]
        for j in late.moving[: len(late.moving) - 1]:
            for i in range(len(moves)):
                search.state[i + 1] += moves[i, j] * late.v[j]
        status, value = _look_ahead(search, cursor)
        if status == FAILED:
            break
        if status == SOLVED and late.counts[HAS_CUT]:
            size = 0.0
            for i in range(len(search.plane)):
                size += abs(search.plane[i])
            if value - late.v[last] <= 1e-14 * size:
                return SOLVED, value, miss
        # theta >= plane @ (1, moves @ v), or without theta where the hull ends.
        for j in range(last):
            late.row[j] = 0.0
        for i in range(len(moves)):
            for j in range(last):
                late.row[j] -= search.plane[i + 1] * moves[i, j]
        late.row[0] -= search.plane[0]
        late.row[last] = 1.0 if status == SOLVED else 0.0
        add_row(late)
    return FAILED, 0.0, 0.0


def _load_late(late: Simplex, stage: DenseStage, seen: int, hidden: int) -> None:
    rows, squares = stage.late_rows, stage.late_squares
    load(
        late,
        rows[seen % len(rows), hidden % rows.shape[1]],
        squares[seen % len(squares), hidden % squares.shape[1]],
    )
    cost = stage.cost[seen % len(stage.cost), hidden % stage.cost.shape[1]]
    for j in range(len(cost)):
        late.cost[j] = cost[j]
    late.cost[len(cost)] = 1.0
    restart(late)


def _take_action(late: Simplex, master: Simplex, moves: Floats2, search: Search) -> None:
    for j in late.fixed:
        late.v[j] = master.v[j]
    rebase(late)
    for i in range(len(moves)):
        search.origin[i + 1] = 0.0
    for j in late.fixed:
        if late.v[j] != 0.0:
            for i in range(len(moves)):
                search.origin[i + 1] += moves[i, j] * late.v[j]


def _sweep(
    master: Simplex,
    late: Simplex,
    stage: DenseStage,
    search: Search,
    cursor: Cursor,
    seen: int,
    exact: bool,
    backwards: bool,
) -> tuple[int, float, float]:
    """Settle every hidden outcome at the master's action, and put its next row in `master.row`.

    Return the status, the action's expected cost (if `exact`), and the largest miss.
    """
    last, count = len(master.v) - 1, len(stage.probabilities)
    known, costs = stage.known[seen % len(stage.known)], stage.cost[seen % len(stage.cost)]
    moves = stage.next[seen % len(stage.next)]
    for j in range(last + 1):
        search.mean[j] = 0.0
    expected, size, worst_miss, clash = 0.0, 0.0, 0.0, 0.0
    fixed_cost, fixed_size, changes, share = 0.0, 0.0, -1, 0.0
    for turn in range(count):
        k = count - 1 - turn if backwards else turn
        move = moves[k if len(moves) > 1 else 0]
        if stage.varies_hidden:
            _load_late(late, stage, seen, k)
        if stage.varies_hidden or turn == 0:
            _take_action(late, master, move, search)
        if turn == 0 or len(costs) > 1:
            fixed_cost, fixed_size, changes = 0.0, 0.0, -1
            for j in range(last):
                late.cost[j] = costs[k if len(costs) > 1 else 0, j]
            for j in late.fixed:
                fixed_cost += late.cost[j] * late.v[j]
                fixed_size += abs(late.cost[j] * late.v[j])
        for j in range(stage.hidden_start, stage.state_start):
            late.v[j] = known[k if len(known) > 1 else 0, j]
        status, ahead, miss = _settle(late, move, search, cursor, exact)
        if status == FAILED:
            return FAILED, np.inf, 0.0
        if status == INFEASIBLE:
            if miss > clash:
                clash = miss
                for j in range(last + 1):
                    search.barrier[j] = late.row[j]
                for j in range(stage.hidden_start, stage.state_start):
                    search.barrier[0] += late.row[j] * late.v[j]
                    search.barrier[j] = 0.0
            continue
        # Outcomes in a row with one basis have one bound, so its `share` is added in one go.
        if late.counts[CHANGES] != changes:
            if not lower_bound(late):
                return FAILED, np.inf, 0.0
            for j in range(last):
                search.mean[j] -= share * search.bound[j]
                search.bound[j] = late.row[j]
            changes, share = late.counts[CHANGES], 0.0
        chance = stage.probabilities[k]
        share += chance
        for j in range(stage.hidden_start, stage.state_start):
            search.mean[0] -= chance * search.bound[j] * late.v[j]
        if exact:
            total, terms = fixed_cost + ahead, fixed_size + abs(ahead)
            for j in late.moving[: len(late.moving) - 1]:
                total += late.cost[j] * late.v[j]
                terms += abs(late.cost[j] * late.v[j])
            expected += chance * total
            size += chance * terms
            worst_miss = max(worst_miss, miss)
            for i in range(len(move)):
                search.reached[k, i] = search.state[i + 1]
    for j in range(last):
        search.mean[j] -= share * search.bound[j]
    for j in range(stage.hidden_start, stage.state_start):
        search.mean[j] = 0.0
    search.mean[last] = 1.0
    for j in range(last + 1):
        master.row[j] = search.barrier[j] if clash > 0.0 else search.mean[j]
    if clash > 0.0:
        return INFEASIBLE, np.inf, 0.0
    return SOLVED, expected + 4 * EPSILON * size, worst_miss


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
        status, cost, late_miss = _sweep(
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
    _load_late(late, stage, seen, 0)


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
