"""A linear program with a few variables and many rows, which may arrive one at a time.

It minimises `cost @ v` over the own entries of v, subject to `row @ v >= 0` for every row. The
other entries of v are parameters; v[0] is 1 and the last is theta, an own entry. A basis is one
row per own entry, with multipliers y >= 0 such that `cost - y @ basis` vanishes on the own entries.
So that difference is a lower bound on the optimum for all parameters, at every step.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.types import Floats1, Floats2, Ints1

# The kinds of basis row. The last two only start a variable that lacks the bound it needs.
REAL, ARTIFICIAL, FREE = 0, 1, 2
FAR = 1e7
# Entries of `Simplex.counts`.
STATIC, ADDED, SQUARES, HAS_CUT, CHANGES, BOUNDED = 0, 1, 2, 3, 4, 5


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
    lp.basis_base[d - 1] = fixed_part(lp, lp.row)
    lp.counts[CHANGES] += 1


def fixed_part(lp: Simplex, row: Floats1) -> float:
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
            lp.basis_base[i] = fixed_part(lp, lp.basis[i])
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
    lp.base[place] = fixed_part(lp, lp.row)
