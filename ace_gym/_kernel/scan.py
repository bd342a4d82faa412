"""Finds the highest of many cuts at each of a sweep's next states.

    chosen[k] = argmax over i of  cuts[0, i] + cuts[1:, i] @ states[1:, k]

The states differ only in their `moving` entries, so the rest of each cut is summed once, into its
score. The cuts that have won before form a pool, which is tried first. It gives a rough answer by
itself, and for an exact one it sets a bar that few other cuts pass.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.effort import Effort, exhausted
from ace_gym._kernel.types import Floats1, Floats2, Ints1, Ints2
from ace_gym._kernel.vectors import combine

POOL = 128
FEW_CUTS = 16  # so few are all tried, with neither pool nor scores
# A scan counts a block's cuts that pass the bar: that loop vectorises, and most blocks have none.
# Blocks start short, while the bar is low, and end as long as the fastest cache allows.
SHORTEST_BLOCK, LONGEST_BLOCK = 32, 256
LEAPS = 4  # searches for a higher cut in a block, before it is read cut by cut
FEW_MOVING = 2  # with so few, a box around neighbouring states is nearly as tight as the states


class Scan(NamedTuple):
    effort: Effort
    moving: Ints1  # entries of (1, state)
    still: Ints1
    scores: Floats2  # [mode, cut]: its value at `at`
    at: Floats2  # [mode, 1 + state], zero in the moving entries; the first is 0 before any scan
    pool: Ints2  # [mode, place]: a ring of cuts
    pooled: Ints1  # [mode]: how many have joined it
    best: Floats1  # [outcome]
    chosen: Ints1  # [outcome]
    runs: Ints1  # where each run of outcomes with one chosen cut starts
    boxes: Floats2  # [run, (least, most) of each moving entry]
    lines: Ints1  # scratch
    steps: Floats1
    values: Floats1
    heights: Floats1


def new_scan(
    moving: Ints1, still: Ints1, modes: int, cuts: int, outcomes: int, effort: Effort
) -> Scan:
    width = 1 + len(moving) + len(still)
    return Scan(
        effort=effort,
        moving=moving,
        still=still,
        scores=np.empty((modes, cuts)),
        at=np.empty((modes, width)),
        pool=np.empty((modes, POOL if len(moving) else 1), np.int64),
        pooled=np.empty(modes, np.int64),
        best=np.empty(outcomes),
        chosen=np.empty(outcomes, np.int64),
        runs=np.empty(outcomes + 1, np.int64),
        boxes=np.empty((outcomes, 2 * FEW_MOVING)),
        lines=np.empty(width, np.int64),
        steps=np.empty(width),
        values=np.empty(max(outcomes, LONGEST_BLOCK)),
        heights=np.empty(LONGEST_BLOCK),
    )


def rewind(scan: Scan) -> None:
    """Forget all earlier states, so that no answer depends on them."""
    for mode in range(len(scan.pooled)):
        scan.pooled[mode], scan.at[mode, 0] = 0, 0.0


def choose_cuts(
    scan: Scan,
    cuts: Floats2,
    mode: int,
    count: int,
    states: Floats2,
    first: int,
    end: int,
    exact: bool,
) -> None:
    """Fill in `scan.chosen[first:end]`, from the pool alone unless `exact`."""
    for k in range(first, end):
        scan.best[k], scan.chosen[k] = -np.inf, count - 1
    pool, pooled = scan.pool[mode], scan.pooled[mode]
    few = count <= FEW_CUTS and len(scan.moving) > 0
    for place in range(count if few else min(pooled, len(pool))):
        i = place if few else pool[place]
        score = cuts[0, i]
        for j in scan.still:
            score += cuts[j, i] * states[j, first]
        _offer(scan, cuts, i, score, states, first, end)
    if few or (pooled > 0 and not exact):
        return
    _update_scores(scan, cuts, mode, count, states, first)
    moving = len(scan.moving)
    in_runs = 0 < moving <= FEW_MOVING and end - first > 1
    stop, length = count, SHORTEST_BLOCK if pooled == 0 else LONGEST_BLOCK
    runs = _find_runs(scan, states, first, end) if in_runs else 0
    each = len(scan.still) + (1 + moving) * (runs if in_runs and pooled else end - first)
    # The newest cuts come first, as they tend to be the highest.
    while stop > 0 and not exhausted(scan.effort, min(length, stop) * each):
        start = max(stop - length, 0)
        scores = scan.scores[mode][start:stop]
        if not in_runs:
            _scan_each(scan, cuts, scores, start, states, first, end)
        elif _scan_runs(scan, cuts, scan.scores[mode], start, stop, states, runs):
            runs = _find_runs(scan, states, first, end)
        stop, length = start, min(2 * length, LONGEST_BLOCK)
    for k in range(first, end):
        if k == first or scan.chosen[k] != scan.chosen[k - 1]:
            there = 0
            for place in range(min(pooled, len(pool))):
                there += pool[place] == scan.chosen[k]
            if not there:
                pool[pooled % len(pool)] = scan.chosen[k]
                pooled += 1
    scan.pooled[mode] = pooled


def _offer(
    scan: Scan, cuts: Floats2, i: int, score: float, states: Floats2, first: int, end: int
) -> None:
    """Choose cut i wherever it is the highest so far."""
    best, chosen, values = scan.best[first:end], scan.chosen[first:end], scan.values
    if len(scan.moving) == 1:
        slope, entries = cuts[scan.moving[0], i], states[scan.moving[0]][first:end]
        for k in range(len(best)):
            value = score + slope * entries[k]
            if value > best[k]:
                best[k], chosen[k] = value, i
        return
    for k in range(len(best)):
        values[k] = score
    for j in scan.moving:
        slope, entries = cuts[j, i], states[j][first:end]
        for k in range(len(best)):
            values[k] += slope * entries[k]
    for k in range(len(best)):
        if values[k] > best[k]:
            best[k], chosen[k] = values[k], i


def _update_scores(
    scan: Scan, cuts: Floats2, mode: int, count: int, states: Floats2, k: int
) -> None:
    """Bring the scores to outcome k's still entries: by their changes, if those are few."""
    at, scores, changed = scan.at[mode], scan.scores[mode][:count], 0
    for j in scan.still:
        changed += at[0] == 0.0 or states[j, k] != at[j]
    afresh, lines = at[0] == 0.0 or 2 * changed > len(scan.still), 0
    for j in scan.still:
        scan.lines[lines], scan.steps[lines] = j, states[j, k] - (0.0 if afresh else at[j])
        lines += scan.steps[lines] != 0.0
        at[j] = states[j, k]
    at[0] = 1.0
    if afresh:
        combine(scores, cuts[0], cuts, 0, scan.lines[:lines], scan.steps)
    else:
        for line in range(lines):
            slopes, step = cuts[scan.lines[line]], scan.steps[line]
            for i in range(count):
                scores[i] += step * slopes[i]


def _scan_each(
    scan: Scan, cuts: Floats2, scores: Floats1, start: int, states: Floats2, first: int, end: int
) -> None:
    """Try a block of cuts at each state in turn."""
    for k in range(first, end):
        values = scores
        if len(scan.moving):
            values = scan.values[: len(scores)]
            for j in range(len(scan.moving)):
                scan.steps[j] = states[scan.moving[j], k]
            combine(values, scores, cuts, start, scan.moving, scan.steps)
        best = scan.best[k]
        if start <= scan.chosen[k] < start + len(values):  # rounding may lift it over itself
            best = max(best, values[scan.chosen[k] - start])
        i = _last_above(values, best)
        for _ in range(LEAPS):
            if i < 0:
                break
            best, scan.chosen[k] = values[i], start + i
            i = _last_above(values[:i], best)
        for j in range(i + 1):
            if values[j] > best:
                best, scan.chosen[k] = values[j], start + j
        scan.best[k] = best


def _last_above(values: Floats1, bar: float) -> int:
    """Return the last place where a value is above the bar, or -1. This loop vectorises."""
    last = -1
    for i in range(len(values)):
        last = max(last, i if values[i] > bar else -1)
    return last


def _find_runs(scan: Scan, states: Floats2, first: int, end: int) -> int:
    """Group neighbouring outcomes that have chosen one cut, and box their states."""
    count = 0
    one, other = states[scan.moving[0]], states[scan.moving[len(scan.moving) - 1]]
    for k in range(first, end):
        if k == first or scan.chosen[k] != scan.chosen[k - 1]:
            box = scan.boxes[count]
            box[0], box[1], box[2], box[3] = one[k], one[k], other[k], other[k]
            scan.runs[count] = k
            count += 1
        box = scan.boxes[count - 1]
        box[0], box[1] = min(box[0], one[k]), max(box[1], one[k])
        box[2], box[3] = min(box[2], other[k]), max(box[3], other[k])
    scan.runs[count] = end
    return count


def _scan_runs(
    scan: Scan,
    cuts: Floats2,
    all_scores: Floats1,
    start: int,
    stop: int,
    states: Floats2,
    runs: int,
) -> bool:
    """Offer each cut of a block that passes a run's cut somewhere in its box. Say if any did."""
    one, other = scan.moving[0], scan.moving[len(scan.moving) - 1]
    scores, ones, others = all_scores[start:stop], cuts[one][start:stop], cuts[other][start:stop]
    offered = False
    for run in range(runs):
        first, end, box = scan.runs[run], scan.runs[run + 1], scan.boxes[run]
        bar = scan.chosen[first]
        score, slope, second = all_scores[bar], cuts[one, bar], cuts[other, bar]
        a, b, c, d = box[0], box[1], box[2], box[3]
        heights, passing = scan.heights[: len(scores)], 0
        if one == other:
            for i in range(len(scores)):
                tilt = ones[i] - slope
                heights[i] = scores[i] + max(tilt * a, tilt * b)
                passing += heights[i] > score
        else:
            for i in range(len(scores)):
                tilt, roll = ones[i] - slope, others[i] - second
                heights[i] = scores[i] + max(tilt * a, tilt * b) + max(roll * c, roll * d)
                passing += heights[i] > score
        if scan.best[first] == -np.inf:
            _offer(scan, cuts, bar, score, states, first, end)
        i = len(scores)
        for _ in range(passing):
            i = i - 1 if heights[i - 1] > score else _last_above(heights[:i], score)
            _offer(scan, cuts, start + i, scores[i], states, first, end)
        offered = offered or passing > 0
    return offered
