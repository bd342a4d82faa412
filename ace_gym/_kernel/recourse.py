"""For one action: each hidden outcome's recourse, against the next stage's envelope."""

import numpy as np

from ace_gym._kernel.envelope import Cursor, highest_cut, lowest_mix
from ace_gym._kernel.records import DenseStage, Search
from ace_gym._kernel.simplex import lower_bound, solve
from ace_gym._kernel.tableau import CHANGES, HAS_CUT, Simplex, add_row, load, rebase, restart
from ace_gym._kernel.types import EPSILON, FAILED, INFEASIBLE, SOLVED, Floats2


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


def load_late(late: Simplex, stage: DenseStage, seen: int, hidden: int) -> None:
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


def sweep(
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
            load_late(late, stage, seen, k)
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
