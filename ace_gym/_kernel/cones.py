"""Follows a block's cones by tangents, each of which holds on the whole cone.

    SQUARE        (t, s)        t >= f(s) = s**2
    POWER         (t, s)        t >= f(s) = |s|**p, with p > 1
    EXPONENTIAL   (t, s)        t >= f(s) = exp(s)
    NORM          (t, x...)     t >= |x|

A tangent at the last solution only halves the distance to the optimum. But where two tangents of f
bind, the mean of their slopes, weighted by their multipliers, is the price that the rest of the
program puts on s. Unless that price changes, the optimum is where f has this slope. So a pair of
tangents is also put close on either side of that point, and often ends the search at once.
"""

import math

import numpy as np

from ace_gym._kernel.dictionary import (
    BENT,
    ROUNDING,
    ROWS,
    STATIC,
    STEEPNESS,
    TOLERANCE,
    UNDERSTATED,
    WIDENED,
    Dictionary,
    add_row,
)
from ace_gym._kernel.records import Block
from ace_gym._kernel.types import EPSILON
from ace_gym._kernel.vectors import add_form, evaluate, fill

SQUARE, POWER, EXPONENTIAL, NORM = 0, 1, 2, 3
PRECISION = 1e-10  # the share of a curve's height by which it may be understated
HIGHEST = 1e6  # above this, in scaled units, a tangent is taken lower down
COUNT, WEIGHT, MOMENT = 0, 1, 2  # of a cone's binding tangents, in `Dictionary.leaning`


def add_tangents(
    lp: Dictionary, block: Block, seen: int, hidden: int, rough: float
) -> tuple[int, float]:
    """Add tangents to each cone whose miss is more than rounding, and could cost more than `rough`.

    Return how many cones there were, or -1 if there is no room, and the largest miss of one that
    has no price. What the others' misses cost goes to `UNDERSTATED`.
    """
    evaluate(block.curved, seen, hidden, lp.v, lp.curved)
    _weigh_tangents(lp)
    finest = max(PRECISION * lp.reals[TOLERANCE], 2 * lp.reals[WIDENED])
    added, largest, understated, bent = 0, 0.0, 0.0, 0.0
    for cone in range(len(block.cones)):
        kind, first, end = block.cones[cone, 0], block.cones[cone, 1], block.cones[cone, 2]
        t, s, power, slope = lp.curved[first], lp.curved[first + 1], block.powers[cone], 1.0
        if kind == NORM:
            height = 0.0
            for entry in lp.curved[first + 1 : end]:
                height += entry * entry
            height = np.sqrt(height)
        else:
            height, slope = _curve(kind, power, s)
        price = block.prices[cone]
        if price < np.inf:
            understated += price * max(height - t, 0.0)
            bent += price * abs(slope) * block.spans[cone]
        else:
            price, largest = lp.reals[STEEPNESS], max(largest, height - t)
        least = max(finest, rough / price if price > 0.0 else 0.0)
        if height - t <= max(PRECISION * min(height, HIGHEST), least):
            continue
        if kind == NORM:
            _touch_norm(lp, block, cone, seen, hidden, height)
        else:
            slope = _touch(lp, block, cone, seen, hidden, _within_reach(kind, power, s, t))
        size = 0.0
        for j in range(lp.width):
            size += abs(lp.row[j] * lp.v[j])
        if height - t > 4 * ROUNDING * size:
            if not add_row(lp, cone, slope):
                return -1, largest
            added += 1
            if kind != NORM and lp.leaning[cone, COUNT] > 1:
                _add_pair(lp, block, cone, seen, hidden, least)
    lp.reals[UNDERSTATED], lp.reals[BENT] = understated, bent
    return added, largest


def _weigh_tangents(lp: Dictionary) -> None:
    for cone in range(len(lp.leaning)):
        fill(lp.leaning[cone], 0.0)
    for r in range(lp.counts[STATIC], lp.counts[ROWS]):
        place = lp.place[lp.width + r]
        if place < 0 and lp.touches[r] >= 0 and lp.reduced[-1 - place] > 0.0:
            sums, weight = lp.leaning[lp.touches[r]], lp.reduced[-1 - place] * lp.scales[r]
            sums[COUNT] += 1
            sums[WEIGHT] += weight
            sums[MOMENT] += weight * lp.slopes[r]


def _add_pair(
    lp: Dictionary, block: Block, cone: int, seen: int, hidden: int, least: float
) -> None:
    """Add two tangents that cross just within the tolerance, under the point with the price."""
    kind, power = block.cones[cone, 0], block.powers[cone]
    price = lp.leaning[cone, MOMENT] / lp.leaning[cone, WEIGHT]
    # Tangents at s - step and s + step cross about f''(s) * step**2 / 2 below f(s).
    if kind == EXPONENTIAL:
        s, step = math.log(max(price, 1e-300)), np.sqrt(min(PRECISION + least / price, 1.0))
    else:
        size = abs(price) / 2 if kind == SQUARE else (abs(price) / power) ** (1 / (power - 1))
        height, _ = _curve(kind, power, size)
        s = size if price > 0.0 else -size
        if height > least:
            step = size * np.sqrt(max(PRECISION, least / height) / (power * (power - 1)))
        else:
            s, step = 0.0, (least / power) ** (1 / power)
    add_row(lp, cone, _touch(lp, block, cone, seen, hidden, s - step))
    add_row(lp, cone, _touch(lp, block, cone, seen, hidden, s + step))


def _curve(kind: int, power: float, s: float) -> tuple[float, float]:
    """Return f(s) and its slope."""
    if kind == SQUARE:
        return s * s, 2 * s
    if kind == EXPONENTIAL:
        height = math.exp(s) if s < 700.0 else np.inf
        return height, height
    part = abs(s) ** (power - 1)
    return part * abs(s), power * part if s > 0.0 else -power * part


def _within_reach(kind: int, power: float, s: float, t: float) -> float:
    """Return s, or where f is huge a lower point whose tangent still cuts (t, s) off."""
    top = max(HIGHEST, 2 * t)
    if kind == EXPONENTIAL:
        return min(s, math.log(top))
    reach = top ** (1 / power) if kind == POWER and abs(s) > 1.0 else np.inf
    return max(-reach, min(s, reach))


def _touch(lp: Dictionary, block: Block, cone: int, seen: int, hidden: int, s: float) -> float:
    """Put the tangent at s in `lp.row`, lowered by its rounding, and return its slope."""
    first = block.cones[cone, 1]
    height, slope = _curve(block.cones[cone, 0], block.powers[cone], s)
    fill(lp.row, 0.0)
    add_form(block.curved, first, seen, hidden, 1.0, lp.row)
    add_form(block.curved, first + 1, seen, hidden, -slope, lp.row)
    lp.row[0] += slope * s - height + EPSILON * (abs(slope * s) + height)
    return slope


def _touch_norm(
    lp: Dictionary, block: Block, cone: int, seen: int, hidden: int, length: float
) -> None:
    """Put in `lp.row` that t is at least x's part in its present direction."""
    first, end = block.cones[cone, 1], block.cones[cone, 2]
    fill(lp.row, 0.0)
    add_form(block.curved, first, seen, hidden, 1.0, lp.row)
    for f in range(first + 1, end if length > 0.0 else 0):
        add_form(block.curved, f, seen, hidden, -(1 - 2 * EPSILON) * lp.curved[f] / length, lp.row)
