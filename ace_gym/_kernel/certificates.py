"""Proofs of what the simplex found, rebuilt from the rows as they were given.

For any multipliers y of the rows, and d = cost - y @ rows on the own entries,

    cost @ v = y @ activities + d @ own entries >= the sum of each multiplier times its bound,

taking the lower bound where it is positive and the upper one where it is negative. That sum is

    g = lp.row[:known] @ known entries - lp.prices @ limits,

so g is below the optimum for all known entries and limits, whatever the table has become. With a
cost of zero, g <= 0 wherever the program is feasible. An allowance for rounding is taken off, and
so is what falls on a bound that does not exist, which must be negligible.
"""

import numpy as np

from ace_gym._kernel.dictionary import ROWS, STATIC, Dictionary
from ace_gym._kernel.types import EPSILON
from ace_gym._kernel.vectors import fill

NEGLIGIBLE = 1e-11  # the share of a certificate's terms that may be left unbalanced
WORTH_MENDING = 1e-13  # past this share, the multipliers are corrected


def lower_bound(lp: Dictionary) -> bool:
    """Certify the optimum. Return False if the multipliers do not prove a bound."""
    for r in range(lp.counts[ROWS]):
        place = lp.place[lp.width + r]
        lp.multipliers[r] = lp.reduced[-1 - place] if place < 0 else 0.0
    size = _subtract_rows(lp, 1.0)
    for _ in range(2):
        unbalanced = 0.0
        for j in lp.basic[: lp.counts[ROWS]]:
            if j < lp.width:
                unbalanced += abs(lp.row[j]) * (abs(lp.v[j]) if j == lp.width - 1 else 1.0)
        if unbalanced <= WORTH_MENDING * size:
            break
        for r in range(lp.counts[ROWS]):
            place = lp.place[lp.width + r]
            for i in range(lp.counts[ROWS] if place < 0 else 0):
                if lp.basic[i] < lp.width:
                    lp.multipliers[r] += lp.row[lp.basic[i]] * lp.table[i, -1 - place]
        size = _subtract_rows(lp, 1.0)
    return abs(lp.row[lp.width - 1]) <= NEGLIGIBLE and _charge_bounds(lp, size)


def certify_line(lp: Dictionary, line: int, sign: float) -> bool:
    """Certify that no column can raise (`sign` 1) or lower (-1) a line's variable far enough."""
    for r in range(lp.counts[ROWS]):
        place = lp.place[lp.width + r]
        if place < 0:
            lp.multipliers[r] = -sign * lp.table[line, -1 - place]
        else:
            lp.multipliers[r] = sign if place == line else 0.0
        # A cut rules nothing out, so a multiplier on one is rounding.
        if r >= lp.counts[STATIC] and lp.columns[r, max(lp.ends[r] - 1, 0)] == lp.width - 1:
            lp.multipliers[r] = 0.0
    return _charge_bounds(lp, _subtract_rows(lp, 0.0))


def certify_clash(lp: Dictionary, j: int) -> None:
    """Certify that a variable's lower bound is above its upper one."""
    fill(lp.row, 0.0)
    fill(lp.prices, 0.0)
    lp.row[0] = _price(lp, j, 1.0) + _price(lp, j, -1.0)
    lp.row[0] -= 2 * EPSILON * abs(lp.row[0])


def _subtract_rows(lp: Dictionary, cost_weight: float) -> float:
    """Put the cost less the multiples of the rows in `lp.row`, and return the terms' size.

    A cut must hold at states of size 1, however small this one is. But under very wide bounds that
    allowance would let dead ends through a fence, and would swamp the cost of a small square. So
    for fences and tangents it follows this state; elsewhere their terms grow as the rounding does.
    """
    for j in range(lp.width):
        lp.row[j] = cost_weight * lp.cost[j]
    size, theta = 0.0, lp.width - 1
    for j in range(lp.known):
        size += abs(lp.row[j])
    for r in range(lp.counts[ROWS]):
        weight, j = lp.multipliers[r], lp.width + r
        if weight == 0.0 or abs(lp.low[j] if weight > 0.0 else lp.high[j]) == np.inf:
            lp.multipliers[r] = 0.0
            continue
        columns, entries = lp.columns[r], lp.entries[r]
        least = 0.0 if r >= lp.counts[STATIC] and lp.touches[r] >= 0 else cost_weight
        for e in range(lp.ends[r]):
            j, term = columns[e], weight * entries[e]
            lp.row[j] -= term
            size += abs(term) * max(abs(lp.v[j]), least if j < theta else 0.0)
    return size


def _charge_bounds(lp: Dictionary, size: float) -> bool:
    """Replace each variable in `lp.row` by its bound. Return whether all had the one they need."""
    fill(lp.prices, 0.0)
    for r in range(lp.counts[STATIC]):
        if lp.multipliers[r] != 0.0:
            _price(lp, lp.width + r, lp.multipliers[r])
    total, unbalanced = 0.0, abs(lp.row[lp.width - 1] * lp.v[lp.width - 1])
    for j in range(lp.known, lp.width - 1):
        term = _price(lp, j, lp.row[j]) if lp.row[j] != 0.0 else 0.0
        if abs(term) < np.inf:
            total += term
            size += abs(term)
        else:
            unbalanced += abs(lp.row[j]) * (1 + abs(lp.v[j]))
    lp.row[0] += total - unbalanced - 2 * EPSILON * size
    return unbalanced <= NEGLIGIBLE * size and abs(lp.row[0]) < np.inf


def _price(lp: Dictionary, j: int, weight: float) -> float:
    """Bound `weight * v[j]` from below: by pricing a limit, or else by the constant returned."""
    limit = lp.low_by[j] if weight > 0.0 else lp.high_by[j]
    if limit >= 0:
        lp.prices[limit] += abs(weight)
        return 0.0
    return weight * (lp.low[j] if weight > 0.0 else lp.high[j])
