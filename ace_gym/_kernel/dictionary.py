"""A linear program in dictionary form, to which rows can be added as they are found.

    minimise  cost @ v   over the own entries of v,   low <= v <= high
    v = (known entries, n own entries, each row's activity)

A row's activity is its own part only; its known part moves its bounds. Of the own entries and the
activities, n are nonbasic and sit at a bound. The others follow from them:

    v[basic[r]] = table[r] @ v[nonbasic]

So the table has a line per row, however many bounded variables there are. Each nonbasic variable
sits at the bound that its reduced cost favours, which is all that the dual simplex needs to start.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.effort import Effort
from ace_gym._kernel.records import Block
from ace_gym._kernel.types import EPSILON, Floats1, Floats2, Ints1, Ints2

FAR = 1e7  # where a variable sits that lacks the bound it needs
CANCELLED = 1e-13  # an entry that shrinks by this much in one step is rounding, and becomes zero
ROUNDING = 4e-15  # the share of an added row's terms by which it may be broken
FLATTEST = 1e-6  # a cut is scaled by its largest slope, or by this share of the steepness

# Entries of `Dictionary.counts`.
ROWS = 0  # in use
STATIC = 1  # the first so many are the block's own
HAS_CUT = 2  # whether a row holds theta up
PIVOTS = 3
SPARE = 4  # how many added rows may be slack before one is replaced
# Entries of `Dictionary.reals`.
TOLERANCE = 0  # how far a row or bound of the block may be broken
TOLERATED = 1  # how far rows may clash before the program counts as infeasible
WIDENED = 2  # how far bounds have been moved to let such clashes pass
STEEPNESS = 3  # of the linear costs and the cuts
SMALLEST_PIVOT = 4  # as a share of the largest in its line
UNDERSTATED = 5  # the cost that tangents leave out at v
BENT = 6  # what the curves add to the steepness at v


class Dictionary(NamedTuple):
    known: int  # where the own entries of v start
    width: int  # where they end; the last is theta
    effort: Effort
    counts: Ints1
    reals: Floats1
    v: Floats1  # [variable]
    low: Floats1
    high: Floats1
    low_by: Ints1  # [variable]: the limit that sets the bound, or -1 for a constant
    high_by: Ints1
    leeway: Floats1  # [variable]: how far past a bound counts as rounding
    place: Ints1  # [variable]: its line of the table, or -1 - its column
    cost: Floats1  # [width]
    table: Floats2  # [line, column]
    basic: Ints1  # [line]
    nonbasic: Ints1  # [column]
    reduced: Floats1  # [column]: the cost of raising it by 1
    way: Floats1  # [column]: 1 if it can rise, -1 if it can fall, 0 if it is fixed or free
    free: Floats1  # [column]: 1 if it has no bound
    columns: Ints2  # [row, entry]: each row as it was given, sparse, its known part first
    entries: Floats2
    splits: Ints1  # [row]: where its own part starts
    ends: Ints1
    used: Ints1  # [row]: the count of pivots when it last bound
    touches: Ints1  # [row]: the cone that it is a tangent of, or -1
    slopes: Floats1  # [row]: that tangent's slope
    scales: Floats1  # [row]: what it was multiplied by when it was added
    multipliers: Floats1  # [row]
    prices: Floats1  # [limit]: its multiplier in the last certificate
    row: Floats1  # [width]: a row to add, or the last certificate
    candidates: Ints1  # [column], scratch
    ratios: Floats1
    line: Floats1  # loops vectorise only if what they read lies outside the table
    curved: Floats1  # [curved form], scratch
    leaning: Floats2  # [cone], scratch


def new_dictionary(
    block: Block, tolerance: float, tolerated: float, steepness: float, effort: Effort
) -> Dictionary:
    """Allocate a program. Rows hold to `tolerance`, or to `tolerated` where they clash."""
    width = block.cost.shape[2]
    own, rows = width - block.known, len(block.rows.starts) - 1 + block.slots
    reals = np.zeros(7)
    reals[TOLERANCE], reals[TOLERATED], reals[STEEPNESS] = tolerance, tolerated, steepness
    return Dictionary(
        known=block.known,
        width=width,
        effort=effort,
        counts=np.zeros(5, np.int64),
        reals=reals,
        v=np.empty(width + rows),
        low=np.empty(width + rows),
        high=np.empty(width + rows),
        low_by=np.empty(width + rows, np.int64),
        high_by=np.empty(width + rows, np.int64),
        leeway=np.empty(width + rows),
        place=np.empty(width + rows, np.int64),
        cost=np.empty(width),
        table=np.empty((rows, own)),
        basic=np.empty(rows, np.int64),
        nonbasic=np.empty(own, np.int64),
        reduced=np.empty(own),
        way=np.empty(own),
        free=np.empty(own),
        columns=np.empty((rows, width), np.int64),
        entries=np.empty((rows, width)),
        splits=np.empty(rows, np.int64),
        ends=np.empty(rows, np.int64),
        used=np.empty(rows, np.int64),
        touches=np.empty(rows, np.int64),
        slopes=np.empty(rows),
        scales=np.empty(rows),
        multipliers=np.empty(rows),
        prices=np.empty(len(block.targets)),
        row=np.empty(width),
        candidates=np.empty(own + 1, np.int64),
        ratios=np.empty(own),
        line=np.empty(own),
        curved=np.empty(len(block.curved.starts)),
        leaning=np.empty((len(block.cones), 3)),
    )


def load(lp: Dictionary, block: Block, seen: int, hidden: int) -> None:
    """Take one outcome's costs and rows, and forget all else. Theta is 0 until a cut arrives."""
    cost = block.cost[seen % len(block.cost), hidden % block.cost.shape[1]]
    weights = block.rows.weights[seen % len(block.rows.weights)]
    static, k = len(block.rows.starts) - 1, hidden % weights.shape[1]
    for j in range(lp.width):
        lp.cost[j] = cost[j]
    for j in range(lp.width + static):
        lp.low[j], lp.high[j] = block.low[j], block.high[j]
        lp.low_by[j], lp.high_by[j] = -1, -1
        lp.leeway[j] = lp.reals[TOLERANCE]
    for r in range(static):
        start = block.rows.starts[r]
        lp.splits[r], lp.ends[r] = 0, block.rows.starts[r + 1] - start
        for e in range(block.rows.starts[r + 1] - start):
            lp.columns[r, e] = block.rows.columns[start + e]
            lp.entries[r, e] = weights[start + e, k]
    lp.counts[ROWS], lp.counts[STATIC], lp.counts[HAS_CUT] = static, static, 0
    lp.reals[WIDENED] = 0.0
    lp.v[0] = 1.0


def restart(lp: Dictionary, cut: int) -> None:
    """Put each own entry at its cheaper bound, with theta on the row `cut` unless that is -1."""
    own = len(lp.nonbasic)
    for c in range(own):
        lp.nonbasic[c], lp.place[lp.known + c] = lp.known + c, -1 - c
        lp.reduced[c], lp.way[c] = lp.cost[lp.known + c], 0.0
    for r in range(lp.counts[ROWS]):
        lp.basic[r], lp.place[lp.width + r] = lp.width + r, r
        line = lp.table[r]
        for c in range(own):
            line[c] = 0.0
        for e in range(lp.splits[r], lp.ends[r]):
            line[lp.columns[r, e] - lp.known] = lp.entries[r, e]
    if cut >= 0:
        pivot(lp, cut, own - 1)
        lp.v[lp.width - 1] = 0.0
    for c in range(own):
        lp.v[lp.nonbasic[c]] = _seat(lp, c)
    for r in range(lp.counts[ROWS]):
        lp.v[lp.width + r] = activity(lp, r)
    if cut >= 0:
        reseat(lp, lp.width + cut)


def activity(lp: Dictionary, r: int) -> float:
    """Return a row's own part at v, from the row as it was given."""
    columns, entries, total = lp.columns[r], lp.entries[r], 0.0
    for e in range(lp.splits[r], lp.ends[r]):
        total += entries[e] * lp.v[columns[e]]
    return total


def _seat(lp: Dictionary, c: int) -> float:
    """Choose the bound at which a nonbasic column sits, and return it."""
    low, high, reduced = lp.low[lp.nonbasic[c]], lp.high[lp.nonbasic[c]], lp.reduced[c]
    up = reduced < 0.0 or (reduced == 0.0 and (low == -np.inf or (lp.way[c] < 0 and high < np.inf)))
    bound = high if up else low
    lp.way[c] = 0.0 if low == high else (-1.0 if up else 1.0)
    lp.free[c] = 0.0
    if abs(bound) < np.inf:
        return bound
    if reduced == 0.0:
        lp.way[c], lp.free[c] = 0.0, 1.0
        return 0.0
    return FAR if up else -FAR


def reseat(lp: Dictionary, j: int) -> None:
    """Follow a change in a variable's bounds."""
    if lp.place[j] < 0:
        c = -1 - lp.place[j]
        move(lp, c, _seat(lp, c))


def move(lp: Dictionary, c: int, value: float) -> None:
    """Give a nonbasic column a new value, and let the basic variables follow."""
    step = value - lp.v[lp.nonbasic[c]]
    if step != 0.0:
        lp.v[lp.nonbasic[c]] = value
        for r in range(lp.counts[ROWS]):
            lp.v[lp.basic[r]] += step * lp.table[r, c]


def pivot(lp: Dictionary, r: int, c: int) -> None:
    """Swap a line's variable with a column's. What cancels becomes an exact zero."""
    line, stored, own = lp.line, lp.table[r], len(lp.nonbasic)
    inverse = 1.0 / stored[c]
    stored[c] = -1.0
    for j in range(own):
        line[j] = -inverse * stored[j]
        stored[j] = line[j]
    for i in range(lp.counts[ROWS]):
        other = lp.table[i]
        weight = other[c]
        if i != r and weight != 0.0:
            for j in range(own):
                after = other[j] + weight * line[j]
                other[j] = after if abs(after) > CANCELLED * abs(other[j]) else 0.0
            other[c] = weight * inverse
    weight = lp.reduced[c]
    if weight != 0.0:
        for j in range(own):
            after = lp.reduced[j] + weight * line[j]
            lp.reduced[j] = after if abs(after) > 4 * EPSILON * abs(lp.reduced[j]) else 0.0
        lp.reduced[c] = weight * inverse
    entering, leaving = lp.nonbasic[c], lp.basic[r]
    lp.basic[r], lp.place[entering] = entering, r
    lp.nonbasic[c], lp.place[leaving] = leaving, -1 - c
    lp.counts[PIVOTS] += 1
    if entering >= lp.width:
        lp.used[entering - lp.width] = lp.counts[PIVOTS]


def add_row(lp: Dictionary, cone: int = -1, slope: float = 0.0) -> bool:
    """Require `lp.row @ v >= 0`, perhaps a cone's tangent. Return False if there is no room."""
    r = _slot(lp)
    if r < 0:
        return False
    theta, j = lp.width - 1, lp.width + r
    columns, entries, count, split = lp.columns[r], lp.entries[r], 0, 0
    for i in range(lp.width):
        columns[count] = i
        count += lp.row[i] != 0.0
        split = count if i < lp.known else split
    largest = 0.0
    for e in range(split, count - (lp.row[theta] != 0.0)):
        largest = max(largest, abs(lp.row[columns[e]]))
    if lp.row[theta] != 0.0:
        largest = max(largest, FLATTEST * lp.reals[STEEPNESS])
        scale = 1.0 / largest if largest > 0.0 else 1.0
    else:
        scale = 1.0 / largest if 1e-9 < largest < 1.0 else 1.0
    for e in range(count):
        entries[e] = scale * lp.row[columns[e]]
    lp.splits[r], lp.ends[r], lp.used[r] = split, count, lp.counts[PIVOTS]
    lp.touches[r], lp.slopes[r], lp.scales[r] = cone, slope, scale
    lp.high[j], lp.low_by[j], lp.high_by[j] = np.inf, -1, -1
    lp.low[j], size = known_part(lp, r)
    if lp.row[theta] != 0.0 and not lp.counts[HAS_CUT]:
        lp.counts[HAS_CUT] = 1
        lp.low[theta], lp.high[theta], lp.leeway[j] = -np.inf, np.inf, ROUNDING * size
        restart(lp, r)
        return True
    line, stored, total = lp.line, lp.table[lp.place[j]], 0.0
    for c in range(len(line)):
        line[c] = 0.0
    for e in range(split, count):
        weight, place = entries[e], lp.place[columns[e]]
        total += weight * lp.v[columns[e]]
        size += abs(weight * lp.v[columns[e]])
        if place < 0:
            line[-1 - place] += weight
        else:
            other = lp.table[place]
            for c in range(len(line)):
                after = line[c] + weight * other[c]
                line[c] = after if abs(after) > CANCELLED * abs(line[c]) else 0.0
    for c in range(len(line)):
        stored[c] = line[c]
    lp.v[j], lp.leeway[j] = total, ROUNDING * size
    return True


def known_part(lp: Dictionary, r: int) -> tuple[float, float]:
    """Return the bound that an added row's known part puts on its activity, and its terms' size."""
    bound, size = 0.0, 0.0
    for e in range(lp.splits[r]):
        term = lp.entries[r, e] * lp.v[lp.columns[r, e]]
        bound -= term
        size += abs(term)
    return bound, size


def _slot(lp: Dictionary) -> int:
    """Return a new row, or the slack one that has not bound for longest; -1 if there is neither."""
    rows, stalest, slack = lp.counts[ROWS], -1, 0
    for r in range(lp.counts[STATIC], rows):
        j = lp.width + r
        if lp.place[j] >= 0 and lp.v[j] >= lp.low[j] - lp.leeway[j]:
            slack += 1
            if stalest < 0 or lp.used[r] < lp.used[stalest]:
                stalest = r
    if slack >= lp.counts[SPARE] or rows == len(lp.basic):
        return stalest
    lp.basic[rows], lp.place[lp.width + rows] = lp.width + rows, rows
    lp.counts[ROWS] += 1
    return rows
