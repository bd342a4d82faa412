"""The dual simplex on a `Dictionary`, with a ratio test that takes long steps.

Each step picks a basic variable that is out of bounds, and moves nonbasic ones to bring it back,
cheapest first. One that reaches its other bound just stays there, so a whole merit order passes in
a single pivot. The one that need not go all the way enters the basis.
"""

import numpy as np

from ace_gym._kernel.certificates import certify_clash, certify_line
from ace_gym._kernel.cones import add_tangents
from ace_gym._kernel.dictionary import (
    ROUNDING,
    ROWS,
    SMALLEST_PIVOT,
    STATIC,
    TOLERANCE,
    TOLERATED,
    WIDENED,
    Dictionary,
    activity,
    known_part,
    move,
    pivot,
    reseat,
    restart,
)
from ace_gym._kernel.effort import STEP, exhausted
from ace_gym._kernel.records import Block
from ace_gym._kernel.types import FAILED, INFEASIBLE, SOLVED, Floats1
from ace_gym._kernel.vectors import dot

LONG_STEP = 1e3  # a step this long loses digits, so the vertex is then found afresh
DRIFT = 25  # an added row may drift from its bound by this many times its leeway
TANGENT_ROUNDS = 200  # each round halves a square's error at least


def set_limits(lp: Dictionary, block: Block, limits: Floats1, cold: bool) -> tuple[int, float]:
    """Take in new limits and known entries. If two clash, return INFEASIBLE and by how much.

    Pass `cold` after `load`. After a clash, `load` must come next.
    """
    widened = lp.reals[WIDENED] > 0.0
    lp.reals[WIDENED] = 0.0
    for j in range(lp.known, lp.width - 1 if widened else 0):
        lp.low[j], lp.high[j] = block.low[j], block.high[j]
    for j in block.targets:
        lp.low[j], lp.high[j], lp.low_by[j], lp.high_by[j] = block.low[j], block.high[j], -1, -1
    for i in range(len(limits)):
        j = block.targets[i]
        if block.sides[i] > 0.0 and -limits[i] > lp.low[j]:
            lp.low[j], lp.low_by[j] = -limits[i], i
        elif block.sides[i] < 0.0 and limits[i] < lp.high[j]:
            lp.high[j], lp.high_by[j] = limits[i], i
    for j in block.targets:
        if lp.low[j] > lp.high[j]:
            # The model's row that is broken least gives way, and never a variable's own bound.
            low_unit = block.units[lp.low_by[j]] if lp.low_by[j] >= 0 else np.inf
            high_unit = block.units[lp.high_by[j]] if lp.high_by[j] >= 0 else np.inf
            clash = (lp.low[j] - lp.high[j]) * min(low_unit, high_unit)
            if clash > lp.reals[TOLERATED]:
                certify_clash(lp, j)
                return INFEASIBLE, clash
            lp.reals[WIDENED] += clash
            lp.low[j] = lp.high[j] if low_unit < high_unit else lp.low[j]
            lp.high[j] = lp.low[j]
    if cold:
        restart(lp, -1)
        return SOLVED, 0.0
    for j in range(lp.known, lp.width - 1 if widened else 0):
        reseat(lp, j)
    for j in block.targets:
        reseat(lp, j)
    for r in range(lp.counts[STATIC], lp.counts[ROWS]):
        lp.low[lp.width + r], _ = known_part(lp, r)
        reseat(lp, lp.width + r)
    return SOLVED, 0.0


def solve(lp: Dictionary, block: Block, seen: int, hidden: int, rough: float) -> tuple[int, float]:
    """Pivot to the optimum, following the cones by tangents to within `rough` or to rounding.

    Return the status and what a cone is still missed by; or for INFEASIBLE, the rows' clash.
    """
    for _ in range(TANGENT_ROUNDS + 10 * len(block.cones)):
        status, clash = _pivot_to_optimum(lp)
        if status != SOLVED or len(block.cones) == 0:
            return status, clash
        added, miss = add_tangents(lp, block, seen, hidden, rough)
        if added <= 0:
            return SOLVED if added == 0 else FAILED, miss
    return FAILED, 0.0


def _pivot_to_optimum(lp: Dictionary) -> tuple[int, float]:
    fresh = False
    for _ in range(200 + 30 * lp.counts[ROWS]):
        r = _leaving(lp)
        if r < 0:
            return SOLVED, 0.0
        if exhausted(lp.effort, STEP + len(lp.way) * (lp.counts[ROWS] + 16)):
            break
        j = lp.basic[r]
        sign = 1.0 if lp.v[j] < lp.low[j] else -1.0
        bound = lp.low[j] if sign > 0.0 else lp.high[j]
        c, clash = _entering(lp, r, sign, abs(bound - lp.v[j]), lp.reals[SMALLEST_PIVOT])
        if c >= 0:
            step = (bound - lp.v[j]) / lp.table[r, c]
            long = lp.nonbasic[c] < lp.width and abs(step) > LONG_STEP
            move(lp, c, lp.v[lp.nonbasic[c]] + step)
            lp.v[j] = bound
            pivot(lp, r, c)
            lp.way[c], lp.free[c] = 0.0 if lp.low[j] == lp.high[j] else sign, 0.0
            for i in range(len(lp.way)):
                lp.reduced[i] = 0.0 if lp.reduced[i] * lp.way[i] < 0.0 else lp.reduced[i]
            fresh = long
            if long:
                refine(lp)
        elif not fresh:
            fresh = True
            refine(lp)
        elif clash > lp.reals[TOLERATED]:
            return INFEASIBLE if certify_line(lp, r, sign) else FAILED, clash
        else:
            lp.reals[WIDENED] += clash
            lp.low[j] -= clash if sign > 0.0 else 0.0
            lp.high[j] += clash if sign < 0.0 else 0.0
    return FAILED, 0.0


def _leaving(lp: Dictionary) -> int:
    """Return the line that is broken most for its length (steepest edge), or -1 if none is."""
    best, worst, length = -1, 0.0, 0.0
    for r in range(lp.counts[ROWS]):
        j = lp.basic[r]
        broken = max(lp.low[j] - lp.v[j], lp.v[j] - lp.high[j])
        if broken > lp.leeway[j]:
            if best < 0:
                best, worst = r, broken * broken
                continue
            if length == 0.0:
                length = 1.0 + dot(lp.table[best], lp.table[best])
            if broken * broken * length > worst:
                own_length = 1.0 + dot(lp.table[r], lp.table[r])
                if broken * broken * length > worst * own_length:
                    best, worst, length = r, broken * broken, own_length
    return best


def _entering(
    lp: Dictionary, r: int, sign: float, broken: float, smallest: float
) -> tuple[int, float]:
    """Flip the cheaper columns that mend line r, and return the one that enters.

    If all together fall short, change nothing, and return -1 and what is left.
    """
    line, candidates, ratios, count = lp.table[r], lp.candidates, lp.ratios, 0
    mends = lp.line
    for c in range(len(line)):
        mends[c] = sign * line[c] * lp.way[c] + abs(line[c]) * lp.free[c]
    for c in range(len(line)):
        candidates[count] = c
        count += mends[c] > 0.0
    largest = 0.0
    for i in range(count):
        size = mends[candidates[i]]
        largest = max(largest, size)
        # Among columns that cost nothing, the largest pivot comes first.
        ratios[i] = (abs(lp.reduced[candidates[i]]) + 1e-100) / size
    leeway = lp.leeway[lp.basic[r]]
    for passed in range(count):
        first, least = passed, ratios[passed]
        for i in range(passed + 1, count):
            if ratios[i] < least:
                first, least = i, ratios[i]
        c = candidates[first]
        candidates[first], ratios[first] = candidates[passed], ratios[passed]
        candidates[passed] = c
        j, size = lp.nonbasic[c], abs(line[c])
        mended = size * (lp.high[j] - lp.low[j])
        if mended == np.inf and size <= smallest * largest:
            candidates[passed] = -1
        elif broken - mended > leeway:
            broken -= mended
        else:
            for flipped in candidates[:passed]:
                if flipped >= 0:
                    j = lp.nonbasic[flipped]
                    move(lp, flipped, lp.high[j] if lp.way[flipped] > 0.0 else lp.low[j])
                    lp.way[flipped] = -lp.way[flipped]
            return c, 0.0
    return -1, broken


def refine(lp: Dictionary) -> None:
    """Remove from v the rounding that the table has put there, by the rows as they were given."""
    for _ in range(2):
        for r in range(lp.counts[ROWS]):
            j = lp.width + r
            if lp.place[j] < 0:
                bound = lp.v[j]
                lp.v[j] = activity(lp, r)
                move(lp, -1 - lp.place[j], bound)
    for r in range(lp.counts[ROWS]):
        if lp.place[lp.width + r] >= 0:
            lp.v[lp.width + r] = activity(lp, r)


def measure(lp: Dictionary) -> tuple[float, bool]:
    """Return the most by which v breaks a given row or bound, and whether it has drifted.

    This reads the rows as they were given, and nothing of the table.
    """
    miss, drifted = 0.0, not np.isfinite(lp.v[lp.width - 1])
    for r in range(lp.counts[ROWS]):
        j = lp.basic[r]
        if j < lp.width:
            miss = max(miss, lp.low[j] - lp.v[j], lp.v[j] - lp.high[j])
        j = lp.width + r
        if r < lp.counts[STATIC]:
            total = activity(lp, r)
            miss = max(miss, lp.low[j] - total, total - lp.high[j])
            drifted = drifted or not abs(total - lp.v[j]) <= lp.reals[TOLERANCE]
        elif lp.place[j] < 0:
            leeway = max(lp.leeway[j], ROUNDING * abs(lp.v[j]))
            drifted = drifted or not abs(activity(lp, r) - lp.v[j]) <= DRIFT * leeway
    return miss + lp.reals[WIDENED], drifted
