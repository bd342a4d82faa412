"""The cost of a stage against the upper envelope, by HiGHS or Clarabel."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import SolverError
from ace_gym._model.forms import Kind
from ace_gym._solvers import backends
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.extensive import fix
from ace_gym._solvers.plain_model import Answer, WrittenOut, ahead
from ace_gym._solvers.tables import Evaluation, Future, lowest_mixes

_ALL_COLUMNS = 50_000  # the most convex weights that one upper program may have
_NO_ROOM = 1e-7  # of the cost: with so little between the envelopes, no other action is sought


def least_upper(
    stage: WrittenOut, future: Future, mode: int, answer: Answer, poll: Callable[[], None]
) -> float:
    """Return the lesser of two actions' costs: that of `answer`, and the best near it."""
    modes = np.flatnonzero(future.weights[mode]).tolist()
    if not len(modes) or np.isinf(answer.value):
        return answer.value
    if not future.points.counts[modes].all():
        return np.inf
    shares = {m: future.weights[mode, m] * stage.chances for m in modes}
    hulls = {m: lowest_mixes(future.points, m, answer.reached, future.steepness) for m in modes}
    below = stage.chances @ ahead(future, mode, answer.reached)[0]
    above = sum(_mean(shares[m], hulls[m].values) for m in modes)
    greedy = answer.value + max(above - below, 0.0) + 1e-15 * abs(below)
    near = {m: _nearby(future.points.of(m), hulls[m]) for m in modes}
    if greedy - answer.value <= _NO_ROOM * abs(answer.value) or any(
        sum(map(len, chosen)) > _ALL_COLUMNS for chosen in near.values()
    ):
        return float(greedy)
    try:
        return float(min(greedy, _best(stage, future, answer, shares, near, poll)))
    except (NoSolution, SolverError):
        return float(greedy)


def _best(
    stage: WrittenOut,
    future: Future,
    answer: Answer,
    shares: dict[int, Floats],
    near: dict[int, list[Ints]],
    poll: Callable[[], None],
) -> float:
    """Let each next state be a convex combination of the points `near` it, by mode and outcome."""
    conic, extensive, (count, size) = stage.conic.copy(poll), stage.extensive, answer.reached.shape
    fix(conic, stage.program.columns(Kind.STATE), answer.state)
    # For each outcome: the weights' sum is 1, and their mix of the points is the next state.
    units = np.broadcast_to(np.eye(size + 1)[:, None], (size + 1, count, size + 1))
    targets = extensive.at_next_states(units).swapaxes(0, 1).reshape(count * (size + 1), -1)
    parts, largest = {}, stage.slopes.max()
    for m, chosen in near.items():
        points, start = future.points.of(m)[np.concatenate(chosen)], len(conic.cost)
        owners = np.arange(count).repeat([len(each) for each in chosen])
        # Values count from each outcome's lowest, so that a large common part costs no digits.
        lowest = np.minimum.reduceat(points[:, 0], owners.searchsorted(range(count)))
        conic.add_columns(costs := shares[m][owners] * (points[:, 0] - lowest[owners]), low=0.0)
        conic.cost[0] += shares[m] @ lowest
        mixes = np.column_stack([np.ones(len(points)), points[:, 1:]])
        rows = (owners[:, None] * (size + 1) + np.arange(size + 1)).ravel()
        places = rows, np.arange(start, len(conic.cost)).repeat(size + 1)
        moved = extensive.placed(targets, np.arange(count).repeat(size + 1), len(conic.cost))
        conic.add_rows(sparse.csr_array((mixes.ravel(), places), moved.shape) - moved, equal=True)
        parts[m], largest = (
            (slice(start, len(conic.cost)), owners, points),
            max(largest, costs.max()),
        )
    conic.divide_cost(unit := 1e-2 * largest or 1.0)
    solution = backends.solve(conic)
    v, reached = solution.v, extensive.reached(solution.v)
    value = stage.true_cost(v) + unit * solution.gain
    if not conic.cones:  # a vertex has no multiplier on a row that it breaks
        value += (stage.slopes.sum() + future.steepness) * solution.miss
    for m, (columns, owners, points) in parts.items():
        starts, weights = owners.searchsorted(range(count)), v[columns].clip(0)[:, None]
        mixed = np.add.reduceat(weights * points, starts) / np.add.reduceat(weights, starts)
        by_weights = mixed[:, 0] + future.steepness * abs(mixed[:, 1:] - reached).sum(axis=1)
        by_hull = lowest_mixes(future.points, m, reached, future.steepness, persist=False).values
        value += _mean(shares[m], np.minimum(by_weights + 1e-15 * abs(by_weights), by_hull))
    return value


def _mean(shares: Floats, values: Floats) -> float:
    return float(shares[shares > 0] @ values[shares > 0])


def _nearby(points: Floats, hull: Evaluation) -> list[Ints]:
    """Return each state's facet and the points just above it; all points, if it has no facet."""
    chosen, extra = [], 4 * points.shape[1]
    for value, plane, members in zip(*hull, strict=True):
        if np.isfinite(value + plane[0]) and len(points) > 2 * extra:
            height = points[:, 0] - points[:, 1:] @ plane[1:]
            chosen.append(np.union1d(np.argpartition(height, extra)[:extra], members[members >= 0]))
        else:
            chosen.append(np.arange(len(points)))
    return chosen
