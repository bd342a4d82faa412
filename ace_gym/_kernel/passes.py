"""The loops around the solves: paths forward through the stages, and cuts backward along them.

    forward    x[step + 1] = the greedy action's next state at x[step], in a drawn outcome
    backward   for each step, last first, and each of its states and modes:
               add the mean over observed outcomes of the solves' cuts and upper values

Both stop at a solve that is not SOLVED and leave that step to Python, which has other solvers. It
calls `advance_paths` or `average_states`, so that the arithmetic is the same either way.

    results    [state, seen outcome, (status, value, upper, intercept, slopes..., action...)]
    reached    [state, seen outcome, hidden outcome, entry of the next state]
    means      [state, (status, value, upper, intercept, slopes...)]
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ace_gym._jit import atomic_add, yield_thread
from ace_gym._kernel.bellman import INTERCEPT, STATUS, UPPER, VALUE, solve_states
from ace_gym._kernel.envelope import highest_cut, lowest_mix, new_cursor, rewind_cuts, rewind_hull
from ace_gym._kernel.growth import append_cuts, append_points
from ace_gym._kernel.records import DenseFuture, DenseStage
from ace_gym._kernel.types import SOLVED, Floats1, Floats2, Floats3, Floats4, Ints1, Ints2

# The entries of `Descent.signals`.
OPENED, SOLVES_DONE, ENDED, STEP, ADDED = 0, 1, 2, 3, 4


class Known(NamedTuple):
    """A stage's `Envelopes`. Each table is [mode, 1 + state, column]."""

    cuts: Floats3
    cut_counts: Ints1
    points: Floats3
    point_counts: Ints1
    retired: Floats3
    retired_counts: Ints1
    origins: Floats3
    origin_counts: Ints1
    fences: Floats3
    fence_counts: Ints1
    steepest: Floats1  # one entry
    cornered: bool
    error: float  # the most that the scanned cuts are off


class Chances(NamedTuple):
    """What follows a stage, and how likely."""

    following: int  # -1 after the last stage
    discount: float
    observed: Floats2  # [mode, observed outcome]
    hidden: Floats2  # [mode, hidden outcome]
    transition: Floats2  # [mode, next mode]
    weights: Floats2  # the same times the discount, or one column of zeros after the last stage
    low: Floats1  # the box of the next state
    high: Floats1


class Leg(NamedTuple):
    """A stage that the kernel can solve."""

    stage: DenseStage
    chances: Chances
    tolerated: float
    actions: int


class Walk(NamedTuple):
    """Some paths under way. Step 0 is in stage `first`."""

    first: int
    guided: int  # so many leading paths draw by the gaps ahead
    whole: int  # and so many solve every observed outcome
    proving: bool  # whether upper envelopes may guide
    states: Floats3  # [path, step, entry]
    modes: Ints2  # [path, step]
    draws: Floats2  # [path, step], in (0, 1]
    residuals: Floats2  # [path, step]: the Bellman value less the lower envelope
    steps: Ints1  # [path]: how many it has taken


class Descent(NamedTuple):
    """A backward pass under way. Step 0 is in stage `first`."""

    first: int
    proving: bool  # whether to add points
    visited: Floats3  # [step, path, entry]; NaN for none
    sweeps: Ints1  # [stage]
    states: Floats2  # [solve, entry]: the open step's distinct states, once for each mode
    means: Floats2  # [solve, ...]
    distinct: Ints1  # [step]: how many states it has
    claims: Ints1  # [step * len(states) + solve]: how many threads have reached for it
    signals: Ints1


def walk_paths(
    legs: Sequence[Leg], known: Sequence[Known], walk: Walk, start: int, stop: int, most: int
) -> None:
    """Take each path from `start` to `stop` on by up to `most` steps."""
    for path in range(start, stop):
        for _ in range(min(most, walk.draws.shape[1] - walk.steps[path])):
            if not _take_step(legs, known, walk, path):
                break


def _take_step(legs: Sequence[Leg], known: Sequence[Known], walk: Walk, path: int) -> bool:
    step, size = walk.steps[path], walk.states.shape[2]
    t, mode = (walk.first + step) % len(legs), walk.modes[path, step]
    leg, requests = legs[t], np.empty((1, 2), np.int64)
    chances, count = leg.chances, leg.chances.observed.shape[1]
    requests[0, 0], requests[0, 1] = mode, mode * count
    if path >= walk.whole:
        outcome, _ = pick(chances.observed[mode], walk.draws[path, step])
        requests[0, 1], count = mode * count + outcome, 1
    results = np.zeros((1, count, INTERCEPT + 1 + size + leg.actions))
    reached = np.empty((1, count, chances.hidden.shape[1] if chances.following >= 0 else 0, size))
    ahead, state = known[max(chances.following, 0)], walk.states[path][step : step + 1]
    solve_states(
        leg.stage, _future(chances, ahead), state, requests, 0, leg.tolerated, results, reached
    )
    for outcome in range(count):
        if results[0, outcome, STATUS] != SOLVED:
            return False
    _advance(chances, known[t], ahead, walk, path, results[0], reached[0])
    return True


def _future(chances: Chances, ahead: Known) -> DenseFuture:
    last = chances.following < 0
    modes, none = chances.weights.shape[1], np.zeros(1, np.int64)
    return DenseFuture(
        weights=chances.weights,
        cuts=ahead.cuts[:modes],
        cut_counts=none if last else ahead.cut_counts,
        points=ahead.points[:modes],
        point_counts=none if last else ahead.point_counts,
        fences=ahead.fences[:modes],
        fence_counts=none if last else ahead.fence_counts,
        steepness=0.0 if last else ahead.steepest[0],
    )


def pick(weights: Floats1, draw: float) -> tuple[int, float]:
    """Return the entry that a draw in (0, 1] falls on, and where in that entry it falls."""
    total, chosen = 0.0, 0
    for weight in weights:
        total += weight
    left = draw * total
    for i in range(len(weights)):
        if weights[i] > 0.0:
            if left <= weights[i]:
                return i, left / weights[i]
            chosen, left = i, left - weights[i]
    return chosen, 1.0


def advance_paths(
    chances: Chances,
    own: Known,
    ahead: Known,
    walk: Walk,
    paths: Ints1,
    results: Floats3,
    reached: Floats4,
) -> None:
    """Take one step of some paths, whose solves have been done."""
    for b in range(len(paths)):
        _advance(chances, own, ahead, walk, paths[b], results[b], reached[b])


def _advance(
    chances: Chances,
    own: Known,
    ahead: Known,
    walk: Walk,
    path: int,
    results: Floats2,
    reached: Floats3,
) -> None:
    step, size = walk.steps[path], walk.states.shape[2]
    mode, draw, state = walk.modes[path, step], walk.draws[path, step], walk.states[path, step]
    observed, whole = chances.observed[mode], path < walk.whole
    if whole:
        # The regret is over the reported bound, and from there on over what solves see.
        lower = _highest(own.cuts, own.cut_counts, mode, state)
        if step == 0:
            lower = max(lower, _highest(own.retired, own.retired_counts, mode, state))
        for outcome in range(len(results)):
            if observed[outcome] > 0.0:
                walk.residuals[path, step] += observed[outcome] * (results[outcome, VALUE] - lower)
    else:
        _, draw = pick(observed, draw)
    if chances.following >= 0:
        hidden, modes = reached.shape[1], chances.transition.shape[1]
        ends, weights = (
            np.empty((len(results) * hidden, size)),
            np.empty(len(results) * hidden * modes),
        )
        for end in range(len(ends)):
            outcome, k = end // hidden, end % hidden
            for j in range(size):
                ends[end, j] = min(max(reached[outcome, k, j], chances.low[j]), chances.high[j])
            chance = (observed[outcome] if whole else 1.0) * chances.hidden[mode, k]
            for after in range(modes):
                weights[end * modes + after] = chance * chances.transition[mode, after]
        if path < walk.guided:
            guide(ahead, walk.proving, ends, weights)
        drawn, _ = pick(weights, draw)
        walk.modes[path, step + 1] = drawn % modes
        for j in range(size):
            walk.states[path, step + 1, j] = ends[drawn // modes, j]
    walk.steps[path] += 1


def _highest(table: Floats3, counts: Ints1, mode: int, state: Floats1) -> float:
    if counts[mode] == 0:
        return -np.inf
    cursor, point = new_cursor(len(table), len(state), counts[mode]), np.empty(len(state) + 1)
    for j in range(len(point)):
        point[j] = state[j - 1] if j else 1.0
    rewind_cuts(cursor, table, counts[mode], mode)
    return highest_cut(cursor, table, counts[mode], mode, point)


def guide(known: Known, proving: bool, states: Floats2, weights: Floats1) -> None:
    """Turn the probabilities `weights[state * modes + mode]` into those of a guided draw.

    Each is multiplied by the gap there, and a state outside the upper envelope comes before all
    others. Without an upper envelope, each becomes its square root.
    """
    if not (proving and known.cornered):
        for i in range(len(weights)):
            weights[i] = np.sqrt(weights[i])
        return
    modes, size = len(known.cuts), states.shape[1]
    gaps, point, widest = np.zeros(len(weights)), np.zeros(size + 1), 0.0
    point[0] = 1.0
    for mode in range(modes):
        cuts, points = known.cut_counts[mode], known.point_counts[mode]
        below, above = new_cursor(modes, size, cuts), new_cursor(modes, size, points)
        rewind_cuts(below, known.cuts, cuts, mode)
        rewind_hull(above, known.points, points, mode)
        for b in range(len(states)):
            if weights[b * modes + mode] > 0.0:
                for j in range(size):
                    point[j + 1] = states[b, j]
                gap = np.inf
                if points:
                    _, gap = lowest_mix(above, known.points, points, mode, point, known.steepest[0])
                gap = max(gap - highest_cut(below, known.cuts, cuts, mode, point), 0.0)
                gaps[b * modes + mode], widest = gap, max(widest, gap)
    for i in range(len(weights) if widest > 0.0 else 0):
        weights[i] *= gaps[i] / widest if widest < np.inf else float(gaps[i] == widest)


def descend(legs: Sequence[Leg], known: Sequence[Known], descent: Descent, most: int) -> None:
    """Go on backward from step `signals[STEP]`, by up to `most` steps.

    Other threads may `assist`. This one never waits for them, but for a solve that they have begun.
    """
    signals, solves = descent.signals, 0
    for _ in range(min(most, signals[STEP] + 1)):
        if atomic_add(signals, ENDED, 0):
            return
        step = signals[STEP]
        own = known[(descent.first + step) % len(legs)]
        solves += _open_step(descent, step, len(own.cuts))
        atomic_add(signals, OPENED, step + 1 - atomic_add(signals, OPENED, 0))
        _solve_unclaimed(legs, known, descent, step)
        while atomic_add(signals, SOLVES_DONE, 0) < solves:
            if atomic_add(signals, ENDED, 0):  # a helper has failed
                return
            yield_thread()
        if not _absorb(own, descent, step):
            break
        signals[STEP] -= 1
    atomic_add(signals, ENDED, 1)


def assist(legs: Sequence[Leg], known: Sequence[Known], descent: Descent) -> None:
    """Share the solves of each step that `descend` opens, until it ends."""
    seen = 0
    while not atomic_add(descent.signals, ENDED, 0):
        opened = atomic_add(descent.signals, OPENED, 0)
        if opened == seen:
            yield_thread()
        else:
            seen = opened
            _solve_unclaimed(legs, known, descent, opened - 1)


def _open_step(descent: Descent, step: int, modes: int) -> int:
    """List a step's distinct states, and return the number of solves."""
    count, size = 0, descent.states.shape[1]
    for path in range(descent.visited.shape[1]):
        state = descent.visited[step, path]
        fresh = not np.isnan(state[0])
        for b in range(count):
            same = 0
            while same < size and descent.states[b, same] == state[same]:
                same += 1
            fresh = fresh and same < size
        if fresh:
            for j in range(size):
                descent.states[count, j] = state[j]
            count += 1
    descent.distinct[step] = count
    return count * modes


def _solve_unclaimed(
    legs: Sequence[Leg], known: Sequence[Known], descent: Descent, step: int
) -> None:
    t = (descent.first + step) % len(legs)
    for solve in range(descent.distinct[step] * len(known[t].cuts)):
        if atomic_add(descent.claims, step * len(descent.means) + solve, 1) == 0:
            ahead = known[max(legs[t].chances.following, 0)]
            _back_up(legs[t], ahead, descent, solve, descent.distinct[step], descent.sweeps[t])
            atomic_add(descent.signals, SOLVES_DONE, 1)


def _back_up(
    leg: Leg, ahead: Known, descent: Descent, solve: int, distinct: int, sweeps: int
) -> None:
    mode, b, size = solve // distinct, solve % distinct, descent.states.shape[1]
    chances, requests = leg.chances, np.empty((1, 2), np.int64)
    count = chances.observed.shape[1]
    requests[0, 0], requests[0, 1] = mode, mode * count
    results = np.zeros((1, count, INTERCEPT + 1 + size + leg.actions))
    future, state, nowhere = (
        _future(chances, ahead),
        descent.states[b : b + 1],
        np.empty((1, count, 0, size)),
    )
    solve_states(leg.stage, future, state, requests, sweeps, leg.tolerated, results, nowhere)
    error = chances.discount * ahead.error if chances.following >= 0 else 0.0
    _average(results[0], chances.observed[mode], error, descent.means[solve])


def average_states(results: Floats3, chances: Floats2, error: float, means: Floats2) -> None:
    for b in range(len(results)):
        _average(results[b], chances[b], error, means[b])


def _average(results: Floats2, chances: Floats1, error: float, mean: Floats1) -> None:
    """An upper value is at most the value plus the discounted `error` ahead: the paper's sum."""
    for j in range(len(mean)):
        mean[j] = 0.0
    for outcome in range(len(results)):
        result, chance = results[outcome], chances[outcome]
        mean[STATUS] = max(mean[STATUS], result[STATUS])
        if chance > 0.0:
            mean[VALUE] += chance * result[VALUE]
            mean[UPPER] += chance * min(result[UPPER], result[VALUE] + error)
            for j in range(INTERCEPT, len(mean)):
                mean[j] += chance * result[j]


def _absorb(own: Known, descent: Descent, step: int) -> bool:
    """Add the open step's cuts and points; or nothing, and return False, if a solve fell short."""
    count, modes, size = descent.distinct[step], len(own.cuts), descent.states.shape[1]
    for solve in range(count * modes):
        if descent.means[solve, STATUS] != SOLVED:
            return False
    states, cuts, uppers = descent.states[:count], np.empty((count, size + 1)), np.empty(count)
    for mode in range(modes):
        for b in range(count):
            uppers[b] = descent.means[mode * count + b, UPPER]
            for j in range(size + 1):
                cuts[b, j] = descent.means[mode * count + b, INTERCEPT + j]
        before = own.cut_counts[mode] + own.point_counts[mode]
        append_cuts(
            table=own.cuts,
            counts=own.cut_counts,
            origins=own.origins,
            origin_counts=own.origin_counts,
            steepest=own.steepest,
            mode=mode,
            states=states,
            cuts=cuts,
            gain=0.0,
            most=own.cuts.shape[2],
        )
        if descent.proving:
            append_points(own.points, own.point_counts, mode, states, uppers)
        descent.signals[ADDED] += own.cut_counts[mode] + own.point_counts[mode] - before
    return True
