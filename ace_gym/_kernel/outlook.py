"""The expected cost-to-go at a sweep's next states, by the lower or the upper envelope.

    ahead[k] = sum over next modes m of  weights[m] * envelope[m](states[:, k])

Each answer comes with a plane that touches that sum there and lies below it elsewhere. A state
beyond a fence or outside the points' hull gets a plane that is positive only at such states.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.effort import STEP, Effort, exhausted
from ace_gym._kernel.envelope import Cursor, lowest_mix, new_cursor, rewind_hull
from ace_gym._kernel.records import DenseFuture, DenseStage
from ace_gym._kernel.scan import Scan, choose_cuts, new_scan, rewind
from ace_gym._kernel.types import FAILED, INFEASIBLE, SOLVED, Floats1, Floats2, Ints1
from ace_gym._kernel.vectors import combine, fill

MODE, UPPER = 0, 1  # entries of `Outlook.facing`


class Outlook(NamedTuple):
    future: DenseFuture
    facing: Ints1  # this stage's mode, and whether the envelope is the upper one
    scan: Scan
    cursor: Cursor
    states: Floats2  # [1 + state, outcome]; the first line is 1
    planes: Floats2  # [1 + state, outcome]
    ahead: Floats1  # [outcome]
    statuses: Ints1  # [outcome]
    state: Floats1  # [1 + state], scratch
    entries: Ints1  # 1, 2, ... up to the state's size
    heights: Floats1  # [fence], scratch


def new_outlook(stage: DenseStage, future: DenseFuture, upper: bool, effort: Effort) -> Outlook:
    modes, size = future.weights.shape[1], len(stage.moves.starts) - 1
    outcomes, cuts, points, fences = stage.chances.shape[1], 0, 0, 0
    for mode in range(modes):
        cuts = max(cuts, future.cut_counts[mode])
        points = max(points, future.point_counts[mode] if upper else 0)
        fences = max(fences, future.fence_counts[mode] if mode < len(future.fences) else 0)
    states, entries = np.empty((size + 1, outcomes)), np.empty(size, np.int64)
    fill(states[0], 1.0)
    for j in range(size):
        entries[j] = j + 1
    return Outlook(
        future=future,
        facing=np.zeros(2, np.int64),
        scan=new_scan(stage.moving, stage.still, modes, cuts, outcomes, effort),
        cursor=new_cursor(modes, size if upper else 0, points),
        states=states,
        planes=np.empty((size + 1, outcomes)),
        ahead=np.empty(outcomes),
        statuses=np.empty(outcomes, np.int64),
        state=np.empty(size + 1),
        entries=entries,
        heights=np.empty(fences),
    )


def face(outlook: Outlook, mode: int, upper: bool) -> bool:
    """Start afresh on one envelope. Return whether it has something in every next mode."""
    future = outlook.future
    outlook.facing[MODE], outlook.facing[UPPER] = mode, upper
    rewind(outlook.scan)
    for following in range(future.weights.shape[1]):
        if future.weights[mode, following] > 0.0:
            count = future.point_counts[following] if upper else future.cut_counts[following]
            if count == 0:
                return False
            if upper:
                rewind_hull(outlook.cursor, future.points, count, following)
    return True


def look_ahead(outlook: Outlook, first: int, end: int, exact: bool, leeway: float) -> float:
    """Answer for each outcome from `first` to `end` whose status is SOLVED.

    Return the most by which one of them crosses a fence, though by no more than `leeway`.
    """
    future, planes, states = outlook.future, outlook.planes, outlook.states
    weights = future.weights[outlook.facing[MODE]]
    ahead, chosen, filled = outlook.ahead[first:end], outlook.scan.chosen[first:end], False
    for mode in range(0 if outlook.facing[UPPER] else len(weights)):
        if weights[mode] > 0.0:
            cuts, count, weight = future.cuts[mode], future.cut_counts[mode], weights[mode]
            choose_cuts(outlook.scan, cuts, mode, count, states, first, end, exact)
            for j in range(len(planes)):
                plane, slopes = planes[j][first:end], cuts[j]
                for k in range(len(plane) if filled else 0):
                    plane[k] += weight * slopes[chosen[k]]
                for k in range(0 if filled else len(plane)):
                    plane[k] = weight * slopes[chosen[k]]
            filled = True
    fill(ahead, 0.0)
    for j in range(len(planes)):
        plane, state = planes[j][first:end], states[j][first:end]
        for k in range(len(plane) if filled else 0):
            ahead[k] += plane[k] * state[k]
        if not filled:
            fill(plane, 0.0)
    miss = 0.0
    for k in range(first, end if len(outlook.heights) else 0):
        if outlook.statuses[k] == SOLVED:
            miss = max(miss, _check_fences(outlook, weights, k, leeway))
    for k in range(first, end if outlook.facing[UPPER] else 0):
        if outlook.statuses[k] == SOLVED:
            _mix_points(outlook, weights, k)
    return miss


def _check_fences(outlook: Outlook, weights: Floats1, k: int, leeway: float) -> float:
    future, worst = outlook.future, 0.0
    for j in outlook.entries:
        outlook.state[j - 1] = outlook.states[j, k]
    for mode in range(min(len(weights), len(future.fences))):
        fences = future.fences[mode]
        heights = outlook.heights[: future.fence_counts[mode] if weights[mode] > 0.0 else 0]
        combine(heights, fences[0], fences, 0, outlook.entries, outlook.state)
        for i in range(len(heights)):
            if heights[i] > worst:
                worst = heights[i]
                for j in range(len(fences) if worst > leeway else 0):
                    outlook.planes[j, k], outlook.statuses[k] = fences[j, i], INFEASIBLE
    return 0.0 if worst > leeway else worst


def _mix_points(outlook: Outlook, weights: Floats1, k: int) -> None:
    future, cursor, state, planes = outlook.future, outlook.cursor, outlook.state, outlook.planes
    for j in range(len(state)):
        state[j] = outlook.states[j, k]
    for mode in range(len(weights)):
        if weights[mode] > 0.0:
            count = future.point_counts[mode]
            if exhausted(outlook.scan.effort, STEP + count * len(state) * len(state)):
                outlook.statuses[k] = FAILED
                return
            status, value = lowest_mix(cursor, future.points, count, mode, state, future.steepness)
            if status != SOLVED:
                outlook.statuses[k] = status
                for j in range(len(state)):
                    planes[j, k] = cursor.answer[j]
                return
            outlook.ahead[k] += weights[mode] * value
            for j in range(len(state)):
                planes[j, k] += weights[mode] * cursor.answer[j]
