"""A dual simplex for a few variables and many rows, which may arrive one at a time.

It minimises `cost @ v` over the own entries of v, subject to `row @ v >= 0` for every row. The
other entries of v are parameters; v[0] is 1 and the last is theta, an own entry. A basis is one
row per own entry, with multipliers y >= 0 such that `cost - y @ basis` vanishes on the own entries.
So that difference is a lower bound on the optimum for all parameters, at every step.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.types import EPSILON, FAILED, INFEASIBLE, SOLVED, Floats1, Floats2, Ints1

# The kinds of basis row. The last two only start a variable that lacks the bound it needs.
REAL, ARTIFICIAL, FREE = 0, 1, 2
FAR = 1e7
# Entries of `Simplex.counts`.
STATIC, ADDED, SQUARES, HAS_CUT, CHANGES, BOUNDED = 0, 1, 2, 3, 4, 5
FEASIBLE = 1e-13
SQUARE_TOLERANCE = 1e-10
SMALL = 4  # with so few variables, finding the vertex afresh is as cheap as stepping to it


class Simplex(NamedTuple):
    own: Ints1
    moving: Ints1  # the own entries, and parameters that change between calls of `rebase`
    fixed: Ints1  # the other entries
    counts: Ints1
    kind: Ints1
    bounded: Ints1  # the entry of v that each basis row is a bound on, or -1
    low: Floats1
    high: Floats1
    cost: Floats1
    v: Floats1
    table: Floats2  # one column per row: the static ones, then a ring of added ones
    base: Floats1  # each row's value without the moving entries
    score: Floats1
    squares: Floats2  # pairs of rows (t, s) with t @ v >= (s @ v)**2
    basis: Floats2
    basis_base: Floats1
    inverse: Floats2  # inverse[i] is the step in the own entries that raises basis row i by 1
    y: Floats1
    w: Floats1
    scratch: Floats1
    row: Floats1  # the entering row; after INFEASIBLE, a row on the parameters that v breaks


def new_simplex(
    own: Ints1, moving: Ints1, low: Floats1, high: Floats1, rows: int, squares: int
) -> Simplex:
    """Allocate a simplex with room for `rows` rows, static and added together."""
    d, width = len(own), len(low) + 1
    moves, fixed, count = np.zeros(width, np.int64), np.empty(width, np.int64), 0
    for j in moving:
        moves[j] = 1
    for j in range(width):
        fixed[count] = j
        count += 1 - moves[j]
    return Simplex(
        own,
        moving,
        fixed[:count],
        np.zeros(6, np.int64),
        np.zeros(d, np.int64),
        np.zeros(d, np.int64),
        low,
        high,
        np.zeros(width),
        np.zeros(width),
        np.empty((width, rows)),
        np.empty(rows),
        np.empty(rows),
        np.empty((squares, width - 1)),
        np.empty((d, width)),
        np.empty(d),
        np.empty((d, d)),
        np.zeros(d),
        np.zeros(d),
        np.zeros(d),
        np.zeros(width),
    )


def load(lp: Simplex, rows: Floats2, squares: Floats2) -> None:
    """Replace all rows, and clear v."""
    last = len(lp.v) - 1
    for i in range(len(rows)):
        for j in range(last):
            lp.table[j, i] = rows[i, j]
        lp.table[last, i] = 0.0
    for i in range(len(squares)):
        for j in range(last):
            lp.squares[i, j] = squares[i, j]
    for j in range(last + 1):
        lp.v[j] = 0.0
        lp.row[j] = 0.0
    lp.row[last] = 1.0
    lp.counts[STATIC] = len(rows)
    lp.counts[ADDED] = 0
    lp.counts[SQUARES] = len(squares)
    lp.counts[HAS_CUT] = 0


def restart(lp: Simplex) -> None:
    """Start from `lp.row`, which holds theta up, with each variable at its cheaper bound."""
    d, width = len(lp.own), len(lp.v)
    for i in range(d):
        for j in range(width):
            lp.basis[i, j] = lp.row[j] if i == d - 1 else 0.0
        for j in range(d):
            lp.inverse[i, j] = 0.0
    lp.inverse[d - 1, d - 1] = 1.0
    lp.y[d - 1] = 1.0
    lp.kind[d - 1] = REAL
    lp.bounded[d - 1] = -1
    for i in range(d - 1):
        j = lp.own[i]
        slope = lp.cost[j] - lp.row[j]
        sign = -1.0 if slope < 0 or (slope == 0 and lp.low[j] == -np.inf) else 1.0
        bound = lp.low[j] if sign > 0 else lp.high[j]
        lp.kind[i] = REAL
        if abs(bound) == np.inf:
            lp.kind[i] = FREE if slope == 0 else ARTIFICIAL
            bound = 0.0 if slope == 0 else -sign * FAR
        lp.bounded[i] = j
        lp.basis[i, j] = sign
        lp.basis[i, 0] = -sign * bound
        lp.inverse[i, i] = sign
        lp.inverse[i, d - 1] = -sign * lp.row[j]
        lp.y[i] = abs(slope)
        lp.basis_base[i] = -sign * bound
    lp.basis_base[d - 1] = _fixed_part(lp, lp.row)
    lp.counts[CHANGES] += 1


def _fixed_part(lp: Simplex, row: Floats1) -> float:
    """Return `row @ v` without the moving entries."""
    total = 0.0
    for j in lp.fixed:
        total += row[j] * lp.v[j]
    return total


def row_count(lp: Simplex) -> int:
    return min(lp.counts[STATIC] + lp.counts[ADDED], len(lp.base))


def rebase(lp: Simplex) -> None:
    """Take in new values of the fixed entries."""
    count = row_count(lp)
    for i in range(len(lp.own)):
        if lp.bounded[i] < 0:
            lp.basis_base[i] = _fixed_part(lp, lp.basis[i])
    for i in range(count):
        lp.base[i] = 0.0
    for j in lp.fixed:
        entry = lp.v[j]
        if entry != 0.0:
            for i in range(count):
                lp.base[i] += entry * lp.table[j, i]


def add_row(lp: Simplex) -> None:
    """Add `lp.row`. The first one that holds theta up replaces the stand-in of `restart`."""
    static, width = lp.counts[STATIC], len(lp.v)
    place = static + lp.counts[ADDED] % (len(lp.base) - static)
    lp.counts[ADDED] += 1
    if lp.row[width - 1] == 0.0:
        size = 0.0
        for j in lp.own:
            size = max(size, abs(lp.row[j]))
        for j in range(width):
            lp.row[j] /= size if size > 1e-9 else 1.0
    elif not lp.counts[HAS_CUT]:
        lp.counts[HAS_CUT] = 1
        restart(lp)
    for j in range(width):
        lp.table[j, place] = lp.row[j]
    lp.base[place] = _fixed_part(lp, lp.row)


def solve(lp: Simplex, tolerated: float) -> tuple[int, float]:
    """Pivot to the optimum. Return the status and the most that a static row is still broken by.

    Rows that clash by no more than `tolerated` count as rounding, not as infeasible.
    """
    tolerance = min(FEASIBLE, tolerated)
    limit = 200 + 30 * len(lp.own) + 100 * lp.counts[SQUARES]
    afresh = True
    for step in range(limit):
        if afresh:
            _place(lp)
        if 2 * step == limit:
            tolerance = max(tolerance, min(tolerated, 1e-9))
        broken, miss = _find_broken(lp, tolerance)
        if broken == 0.0 and not afresh:
            afresh = True
            continue
        if broken == 0.0:
            for i in range(len(lp.own)):
                if lp.kind[i] == ARTIFICIAL and lp.y[i] > 0.0:
                    return FAILED, 0.0
            return SOLVED, miss
        leaving = _pivot(lp)
        if leaving >= 0:
            # A step from far out would lose digits.
            afresh = len(lp.own) <= SMALL or broken > 1e3 * (1 + abs(lp.v[len(lp.v) - 1]))
            for j in range(0 if afresh else len(lp.own)):
                lp.v[lp.own[j]] += broken * lp.inverse[leaving, j]
        elif not afresh:
            afresh = True
        else:
            if not _certify_infeasible(lp):
                return FAILED, 0.0
            if broken > tolerated:
                return INFEASIBLE, broken
            tolerance = 2 * broken
    return FAILED, 0.0


def _place(lp: Simplex) -> None:
    """Move v to the basis's vertex. The second pass removes the inverse's rounding."""
    d = len(lp.own)
    for i in range(d):
        lp.v[lp.own[i]] = 0.0
    for _ in range(2):
        size = 0.0
        for i in range(d):
            total = lp.basis_base[i]
            if lp.bounded[i] >= 0:
                total += lp.basis[i, lp.bounded[i]] * lp.v[lp.bounded[i]]
            else:
                for j in lp.moving:
                    total += lp.basis[i, j] * lp.v[j]
            lp.w[i] = total
            lp.scratch[i] = 0.0
            size += abs(total)
        if size == 0.0:
            return
        for i in range(d):
            step = lp.w[i]
            if step != 0.0:
                for j in range(d):
                    lp.scratch[j] += step * lp.inverse[i, j]
        for j in range(d):
            lp.v[lp.own[j]] -= lp.scratch[j]


def _find_broken(lp: Simplex, tolerance: float) -> tuple[float, float]:
    """Put a broken row in `lp.row`. Return by how much (0 if none is), and the largest miss."""
    width, static, count = len(lp.v), lp.counts[STATIC], row_count(lp)
    miss, column, sign, place = 0.0, -1, 1.0, -1
    for i in range(len(lp.own) - 1):
        j = lp.own[i]
        if not lp.low[j] - lp.v[j] <= miss:
            miss, column, sign = lp.low[j] - lp.v[j], j, 1.0
        if lp.v[j] - lp.high[j] > miss:
            miss, column, sign = lp.v[j] - lp.high[j], j, -1.0
    for i in range(count):
        lp.score[i] = lp.base[i]
    for j in lp.moving:
        entry = lp.v[j]
        if entry != 0.0:
            for i in range(count):
                lp.score[i] += entry * lp.table[j, i]
    for i in range(static):
        if -lp.score[i] > miss:
            miss, place = -lp.score[i], i
    lp.counts[BOUNDED] = -1
    if not miss <= tolerance:
        for j in range(width):
            lp.row[j] = lp.table[j, place] if place >= 0 else 0.0
        if place < 0:
            lp.counts[BOUNDED] = column
            lp.row[column] = sign
            lp.row[0] = -lp.low[column] if sign > 0 else lp.high[column]
        return miss, miss

    worst, place = 0.0, -1
    for i in range(static, count):
        if lp.score[i] < worst and (lp.table[width - 1, i] != 0.0 or lp.score[i] < -tolerance):
            worst, place = lp.score[i], i
    if place >= 0:
        size = 0.0
        for j in range(width):
            lp.row[j] = lp.table[j, place]
            size += abs(lp.row[j] * lp.v[j])
        if -worst > 4e-15 * size:
            return -worst, miss

    for pair in range(0, lp.counts[SQUARES], 2):
        t, s = 0.0, 0.0
        for j in range(width - 1):
            t += lp.squares[pair, j] * lp.v[j]
            s += lp.squares[pair + 1, j] * lp.v[j]
        if s * s - t > max(SQUARE_TOLERANCE * s * s, 1e-10 * tolerance):
            # The tangent at s: t >= 2 s s' - s^2.
            for j in range(width - 1):
                lp.row[j] = lp.squares[pair, j] - 2 * s * lp.squares[pair + 1, j]
            lp.row[0] += s * s
            lp.row[width - 1] = 0.0
            return s * s - t, miss
        miss = max(miss, s * s - t)
    return 0.0, miss


def _pivot(lp: Simplex) -> int:
    """Bring `lp.row` into the basis and return its place, or -1 if no row can leave."""
    d = len(lp.own)
    leaving, ratio = -1, np.inf
    for i in range(d):
        lp.w[i] = 0.0
        lp.scratch[i] = 0.0
    for j in range(d):
        entry = lp.row[lp.own[j]]
        if entry != 0.0:
            for i in range(d):
                lp.w[i] += lp.inverse[i, j] * entry
                lp.scratch[i] += abs(lp.inverse[i, j] * entry)
    for i in range(d):
        if not abs(lp.w[i]) > 1e-11 * lp.scratch[i]:
            lp.w[i] = 0.0
        if lp.w[i] > 0.0 or (lp.w[i] < 0.0 and lp.kind[i] == FREE):
            step = -1.0 if lp.kind[i] == FREE else lp.y[i] / lp.w[i]
            if step < ratio or (step == ratio and abs(lp.w[i]) > abs(lp.w[leaving])):
                leaving, ratio = i, step
    if leaving < 0:
        return leaving
    ratio = max(ratio, 0.0)
    for j in range(d):
        lp.inverse[leaving, j] /= lp.w[leaving]
    for i in range(d):
        weight = lp.w[i]
        if i != leaving and weight != 0.0:
            # What cancels to rounding becomes an exact zero, so no later pivot can land on it.
            rest = lp.y[i] - ratio * weight
            lp.y[i] = rest if rest > 4 * EPSILON * lp.y[i] else 0.0
            for j in range(d):
                before = lp.inverse[i, j]
                after = before - weight * lp.inverse[leaving, j]
                lp.inverse[i, j] = after if abs(after) > 1e-13 * abs(before) else 0.0
    lp.y[leaving] = ratio
    lp.kind[leaving] = REAL
    for j in range(len(lp.v)):
        lp.basis[leaving, j] = lp.row[j]
    lp.basis_base[leaving] = _fixed_part(lp, lp.row)
    lp.bounded[leaving] = lp.counts[BOUNDED]
    lp.counts[CHANGES] += 1
    return leaving


def _certify_infeasible(lp: Simplex) -> bool:
    """Turn the row that could not enter into one on the parameters alone (Farkas), and check it."""
    width = len(lp.v)
    size = 0.0
    for j in lp.own:
        size += abs(lp.row[j])
    for i in range(len(lp.own)):
        if lp.w[i] != 0.0:
            if lp.kind[i] != REAL:
                return False
            for j in range(width):
                lp.row[j] -= lp.w[i] * lp.basis[i, j]
    for j in lp.own:
        if not abs(lp.row[j]) <= 1e-10 * size:
            return False
        lp.row[0] += abs(lp.row[j]) * (1 + abs(lp.v[j]))
        lp.row[j] = 0.0
    return True


def lower_bound(lp: Simplex) -> bool:
    """Put in `lp.row` a function of the parameters that nowhere exceeds the optimum.

    It is rebuilt from the rows themselves, less an allowance for rounding and for whatever the
    multipliers leave on the own entries. Return False if that remainder is not negligible.
    """
    d, width = len(lp.own), len(lp.v)
    for _ in range(3):
        size = 0.0
        for j in range(width):
            lp.row[j] = lp.cost[j]
        for i in range(d):
            weight = lp.y[i]
            if lp.bounded[i] >= 0:
                j = lp.bounded[i]
                lp.row[0] -= weight * lp.basis[i, 0]
                lp.row[j] -= weight * lp.basis[i, j]
                size += weight * (abs(lp.basis[i, 0]) + max(abs(lp.v[j]), 1.0))
            elif weight != 0.0:
                for j in range(width):
                    term = weight * lp.basis[i, j]
                    lp.row[j] -= term
                    size += abs(term) * max(abs(lp.v[j]), 1.0 if j < width - 1 else 0.0)
        remainder, steepness = 0.0, 0.0
        for i in range(d - 1):
            j = lp.own[i]
            remainder += abs(lp.row[j]) * (1 + abs(lp.v[j]))
            steepness += abs(lp.cost[j]) + lp.y[i]
        remainder += abs(lp.row[width - 1] * lp.v[width - 1])
        if remainder <= 1e-11 * (size + steepness) and abs(lp.row[width - 1]) <= 1e-11:
            for j in lp.own:
                lp.row[j] = 0.0
            lp.row[0] -= remainder + 2 * EPSILON * size
            return True
        for i in range(d):
            total = lp.y[i]
            for j in range(d):
                total += lp.inverse[i, j] * lp.row[lp.own[j]]
            lp.y[i] = max(total, 0.0) if lp.kind[i] == REAL else 0.0
    return False
