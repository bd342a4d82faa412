"""Follows a block's cones by tangents, each of which holds on the whole cone.

square   (t, s):  t >= s**2        tangent at s0:  t >= 2 s0 s - s0**2
"""

from ace_gym._kernel.dictionary import ROUNDING, TOLERANCE, WIDENED, Dictionary, add_row
from ace_gym._kernel.records import Block
from ace_gym._kernel.vectors import add_form, evaluate, fill

SQUARE = 0
KINDS = {"square": SQUARE}
SQUARE_TOLERANCE = 1e-10  # the share of a square by which it may be understated


def add_tangents(
    lp: Dictionary, block: Block, seen: int, hidden: int, rough: float
) -> tuple[int, float]:
    """Add a tangent to each cone that v misses by more than `rough` and rounding.

    Return how many there were, or -1 if there is no room, and the largest miss.
    """
    evaluate(block.curved, seen, hidden, lp.v, lp.curved)
    least = max(rough, SQUARE_TOLERANCE * lp.reals[TOLERANCE], 2 * lp.reals[WIDENED])
    added, largest = 0, 0.0
    for cone in range(len(block.cones)):
        first = block.cones[cone, 1]
        t, s = lp.curved[first], lp.curved[first + 1]
        miss = s * s - t
        largest = max(largest, miss)
        if miss > max(SQUARE_TOLERANCE * s * s, least):
            fill(lp.row, 0.0)
            add_form(block.curved, first, seen, hidden, 1.0, lp.row)
            add_form(block.curved, first + 1, seen, hidden, -2 * s, lp.row)
            lp.row[0] += s * s
            size = 0.0
            for j in range(lp.width):
                size += abs(lp.row[j] * lp.v[j])
            if miss > 4 * ROUNDING * size:
                if not add_row(lp):
                    return -1, largest
                added += 1
    return added, largest
