"""Evaluating envelopes. Each keeps its last answer, so a nearby point is cheap.

lower(x) = max over cuts i of  intercept[i] + slopes[i] @ x
upper(x) = min of  w @ values  over w >= 0,  with  sum(w) = 1  and  w @ states = x

cuts     [mode, (intercept, slopes...), column]
points   [mode, (value, state...), column]
state    (1, x)
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
    INFEASIBLE,
    SOLVED,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
)

# Searches count a block's candidates first: that loop vectorises, and most blocks have none.
BLOCK = 64
OUTSIDE = 1e-12  # the distance from the hull, in scaled states, that still counts as rounding


class Cursor(NamedTuple):
    """Where the search stands in each mode's envelope."""

    scores: Floats2  # each cut's value at `at`, or each point's height above `plane`
    at: Floats2
    members: Ints2  # the best cut; or the facet's points, with -1 for a missing one
    inverse: Floats3  # takes (1, state) to the weights of the facet's points
    plane: Floats2
    weights: Floats1
    residual: Floats1
    change: Floats1
    answer: Floats1  # (intercept, slopes) of the last answer


def new_cursor(modes: int, size: int, count: int) -> Cursor:
    return Cursor(
        scores=np.empty((modes, count)),
        at=np.empty((modes, size + 1)),
        members=np.empty((modes, size + 1), np.int64),
        inverse=np.empty((modes, size + 1, size + 1)),
        plane=np.empty((modes, size + 1)),
        weights=np.zeros(size + 1),
        residual=np.zeros(size + 1),
        change=np.zeros(count),
        answer=np.zeros(size + 1),
    )


def rewind_cuts(cursor: Cursor, cuts: Floats3, count: int, mode: int) -> None:
    for i in range(count):
        cursor.scores[mode, i] = cuts[mode, 0, i]
    for j in range(cuts.shape[1]):
        cursor.at[mode, j] = 0.0
    cursor.members[mode, 0] = 0


def highest_cut(cursor: Cursor, cuts: Floats3, count: int, mode: int, state: Floats1) -> float:
    """Return the lower envelope at (1, state), and leave the cut that attains it in `answer`."""
    scores = cursor.scores[mode]
    for j in range(1, len(state)):
        step = state[j] - cursor.at[mode, j]
        if step != 0.0:
            cursor.at[mode, j] = state[j]
            slopes = cuts[mode, j]
            for i in range(count):
                scores[i] += step * slopes[i]
    best = cursor.members[mode, 0]
    top = scores[best]
    for start in range(0, count, BLOCK):
        block = scores[start : min(start + BLOCK, count)]
        higher = 0
        for i in range(len(block)):
            higher += block[i] > top
        if higher:
            for i in range(len(block)):
                if block[i] > top:
                    best, top = start + i, block[i]
    cursor.members[mode, 0] = best
    value = 0.0
    for j in range(len(state)):
        cursor.answer[j] = cuts[mode, j, best]
        value += cursor.answer[j] * state[j]
    return value


def rewind_hull(cursor: Cursor, points: Floats3, count: int, mode: int) -> None:
    """Start from the level plane under all points, with no point in the facet."""
    lowest = np.inf
    for i in range(count):
        lowest = min(lowest, points[mode, 0, i])
    for i in range(count):
        # A tiny patternless lift keeps the walk from circling where many points share a plane.
        height = points[mode, 0, i] - lowest
        lift = ((i * i + 1) * 40503 % 65521 + 1) / 65521
        cursor.scores[mode, i] = height + 1e-11 * lift * (height + abs(lowest) + 1e-200)
    for i in range(points.shape[1]):
        cursor.members[mode, i] = -1
        cursor.plane[mode, i] = lowest if i == 0 else 0.0
        for j in range(points.shape[1]):
            cursor.inverse[mode, i, j] = 1.0 if i == j else 0.0


def lowest_mix(
    cursor: Cursor, points: Floats3, count: int, mode: int, state: Floats1, steepness: float
) -> tuple[int, float]:
    """Return the least value of a convex combination of the points that gives (1, state).

    The value is recomputed from the combination itself, plus `steepness` times its miss, so it is
    an upper bound however the search went. `answer` gets the facet; if the state is outside the
    hull, it gets a plane that is positive there and at no point.
    """
    for _ in range(2):
        status = _walk(cursor, points, count, mode, state)
        if status == INFEASIBLE:
            return INFEASIBLE, np.inf
        if status == SOLVED:
            total, value, size = 0.0, 0.0, 0.0
            for i in range(len(state)):
                if cursor.members[mode, i] < 0 or cursor.weights[i] < 0.0:
                    cursor.weights[i] = 0.0
                total += cursor.weights[i]
            for i in range(len(state)):
                if cursor.weights[i] > 0.0:
                    cursor.weights[i] /= total
                    term = cursor.weights[i] * points[mode, 0, cursor.members[mode, i]]
                    value += term
                    size += abs(term)
            miss = _residual(cursor, points, mode, state)
            if miss <= 10 * OUTSIDE:
                value += steepness * miss + 2 * EPSILON * size
                cursor.answer[0] = value
                for j in range(1, len(state)):
                    cursor.answer[j] = cursor.plane[mode, j]
                    cursor.answer[0] -= cursor.plane[mode, j] * state[j]
                return SOLVED, value
        rewind_hull(cursor, points, count, mode)
    return FAILED, np.inf


def _residual(cursor: Cursor, points: Floats3, mode: int, state: Floats1) -> float:
    """Store what the weighted facet lacks of (1, state), and return its size."""
    miss = 0.0
    for j in range(len(state)):
        rest = state[j]
        for i in range(len(state)):
            member = cursor.members[mode, i]
            if member >= 0:
                rest -= cursor.weights[i] * (points[mode, j, member] if j else 1.0)
            elif i == j:
                rest -= cursor.weights[i]
        cursor.residual[j] = rest
        miss += abs(rest)
    return miss


def _walk(cursor: Cursor, points: Floats3, count: int, mode: int, state: Floats1) -> int:
    """Roll the plane from facet to facet until the state lies under it (a dual simplex)."""
    d = len(state)
    inverse, members = cursor.inverse[mode], cursor.members[mode]
    tolerance = 0.1 * OUTSIDE
    for _ in range(100 + 40 * d):
        for i in range(d):
            cursor.weights[i] = 0.0
            cursor.residual[i] = state[i]
        for _ in range(2):
            for i in range(d):
                for j in range(d):
                    cursor.weights[i] += inverse[i, j] * cursor.residual[j]
            if _residual(cursor, points, mode, state) < 1e-15:
                break
        leaving, distance, length = -1, 0.0, 1.0
        for i in range(d):
            excess = abs(cursor.weights[i]) if members[i] < 0 else -cursor.weights[i]
            if excess > tolerance:
                norm = 0.0
                for j in range(d):
                    norm += inverse[i, j] * inverse[i, j]
                norm = np.sqrt(norm)
                if excess > distance * norm:
                    leaving, distance, length = i, excess / norm, norm
        if leaving < 0:
            return SOLVED
        scale = (1.0 if cursor.weights[leaving] > 0 else -1.0) / length
        for j in range(d):
            cursor.answer[j] = scale * inverse[leaving, j]
        entering = _tilt(cursor, points, count, mode)
        if entering < 0:
            if distance > OUTSIDE:
                return INFEASIBLE
            tolerance = 2 * abs(cursor.weights[leaving])
            continue
        for i in range(d):
            total = inverse[i, 0]
            for j in range(1, d):
                total += inverse[i, j] * points[mode, j, entering]
            cursor.residual[i] = total
        for j in range(d):
            inverse[leaving, j] /= cursor.residual[leaving]
        for i in range(d):
            if i != leaving:
                for j in range(d):
                    inverse[i, j] -= cursor.residual[i] * inverse[leaving, j]
        members[leaving] = entering
    return FAILED


def _tilt(cursor: Cursor, points: Floats3, count: int, mode: int) -> int:
    """Add multiples of `answer` to the plane until it meets a point, and return that point."""
    scores, change = cursor.scores[mode], cursor.change
    level = cursor.answer[0]
    for i in range(count):
        change[i] = level
    for j in range(1, len(cursor.answer)):
        slope, states = cursor.answer[j], points[mode, j]
        if slope != 0.0:
            for i in range(count):
                change[i] += slope * states[i]
    entering, step = -1, 1e300
    for start in range(0, count, BLOCK):
        stop = min(start + BLOCK, count)
        heights, rises = scores[start:stop], change[start:stop]
        sooner = 0
        for i in range(len(heights)):
            sooner += (rises[i] > 0.1 * OUTSIDE) & (heights[i] < step * rises[i])
        if sooner:
            for i in range(len(heights)):
                if rises[i] > 0.1 * OUTSIDE and heights[i] < step * rises[i]:
                    entering, step = start + i, max(heights[i], 0.0) / rises[i]
    if entering >= 0:
        for i in range(count):
            scores[i] -= step * change[i]
        for j in range(len(cursor.answer)):
            cursor.plane[mode, j] += step * cursor.answer[j]
    return entering


def evaluate_envelope(
    table: Floats3,
    count: int,
    mode: int,
    hull: bool,
    steepness: float,
    states: Floats2,
    values: Floats1,
    planes: Floats2,
    members: Ints2,
    statuses: Ints1,
) -> None:
    """Evaluate one mode's lower envelope, or with `hull` its upper one, at each state."""
    size = states.shape[1]
    cursor = new_cursor(len(table), size, count)
    state = np.zeros(size + 1)
    state[0] = 1.0
    for b in range(len(states)):
        for j in range(size):
            state[j + 1] = states[b, j]
        if hull:
            if b == 0:
                rewind_hull(cursor, table, count, mode)
            statuses[b], values[b] = lowest_mix(cursor, table, count, mode, state, steepness)
        else:
            rewind_cuts(cursor, table, count, mode)
            statuses[b], values[b] = SOLVED, highest_cut(cursor, table, count, mode, state)
        for j in range(size + 1):
            planes[b, j] = cursor.answer[j]
            members[b, j] = cursor.members[mode, j if hull else 0]
