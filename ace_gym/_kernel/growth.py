"""Appending to an envelope's table whatever improves it.

A cut (a, g) made at x is kept if a + g @ x > max over the cuts of (intercept + slopes @ x), and a
point (v, x) if v is below the lower convex hull of the points at x.

    table    [mode, 1 + size, room]  one cut or point a column; the caller has made room
    counts   [mode]                  the columns in use
    states   [batch, size]
"""

import numpy as np

from ace_gym._kernel.envelope import highest_cut, lowest_mix, new_cursor, rewind_cuts, rewind_hull
from ace_gym._kernel.types import Floats1, Floats2, Floats3, Ints1

# A gain below this share of the numbers involved is rounding, and earns no cut or point.
NEGLIGIBLE = 1e-11


def append_cuts(
    table: Floats3,
    counts: Ints1,
    origins: Floats3,
    origin_counts: Ints1,
    steepest: Floats1,
    mode: int,
    states: Floats2,
    cuts: Floats2,
    gain: float,
    most: int,
) -> None:
    """Append each cut that raises the envelope at its state by over `gain`, up to `most` in all.

    Its state goes to `origins`, and `steepest[0]` rises to its largest slope.
    """
    size = states.shape[1]
    cursor, state = new_cursor(len(table), size, table.shape[2]), np.zeros(size + 1)
    state[0] = 1.0
    for b in range(len(states)):
        value, terms, count = cuts[b, 0], abs(cuts[b, 0]), counts[mode]
        for j in range(1, size + 1):
            state[j] = states[b, j - 1]
            value += cuts[b, j] * state[j]
            terms += abs(cuts[b, j] * state[j])
        envelope = -np.inf
        if count:
            rewind_cuts(cursor, table, count, mode)
            envelope = highest_cut(cursor, table, count, mode, state)
        if count < most and value - max(gain, NEGLIGIBLE * abs(value) + 1e-14 * terms) > envelope:
            for j in range(size + 1):
                table[mode, j, count] = cuts[b, j]
            for j in range(1, size + 1):
                origins[mode, j, origin_counts[mode]] = state[j]
                steepest[0] = max(steepest[0], abs(cuts[b, j]))
            counts[mode] += 1
            origin_counts[mode] += 1


def append_points(
    table: Floats3, counts: Ints1, mode: int, states: Floats2, values: Floats1
) -> None:
    """Append each point that lies below the hull of those that were there before the call."""
    size, before = states.shape[1], counts[mode]
    cursor, state = new_cursor(len(table), size, before), np.zeros(size + 1)
    state[0] = 1.0
    rewind_hull(cursor, table, before, mode)
    for b in range(len(states)):
        for j in range(size):
            state[j + 1] = states[b, j]
        hull = np.inf
        if before and values[b] < np.inf:
            _, hull = lowest_mix(cursor, table, before, mode, state, 0.0)
        if values[b] + NEGLIGIBLE * abs(values[b]) < hull:
            for j in range(size + 1):
                table[mode, j, counts[mode]] = state[j] if j else values[b]
            counts[mode] += 1
