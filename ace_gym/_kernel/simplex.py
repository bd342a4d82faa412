"""The dual simplex on a `tableau.Simplex`, and the certificates of its answers."""

import numpy as np

from ace_gym._kernel.tableau import (
    ARTIFICIAL,
    BOUNDED,
    CHANGES,
    FREE,
    REAL,
    SQUARES,
    STATIC,
    Simplex,
    fixed_part,
    row_count,
)
from ace_gym._kernel.types import EPSILON, FAILED, INFEASIBLE, SOLVED

FEASIBLE = 1e-13
SQUARE_TOLERANCE = 1e-10
SMALL = 4  # with so few variables, finding the vertex afresh is as cheap as stepping to it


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
    lp.basis_base[leaving] = fixed_part(lp, lp.row)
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
