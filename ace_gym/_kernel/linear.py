"""Batches of linear programs with a few variables and many rows, which they share.

    minimise  costs[b] @ v   subject to  v @ rows >= 0,  low <= v <= high,  v[0] = 1

    rows        [entry, row]
    costs       [program, entry]
    solutions   [program, entry]
    bounds      [program]: proven to be at most the optimum, or -inf if the solve failed

A row enters the dictionary only once it is broken.
"""

import sys

import numpy as np

from ace_gym._kernel.certificates import lower_bound
from ace_gym._kernel.dictionary import SPARE, Dictionary, add_row, load, new_dictionary, restart
from ace_gym._kernel.dual_simplex import solve
from ace_gym._kernel.effort import Effort
from ace_gym._kernel.records import Block, Forms
from ace_gym._kernel.types import SOLVED, Floats1, Floats2, Ints1
from ace_gym._kernel.vectors import combine

FEASIBLE = 1e-13  # how far a row, scaled to size 1, may be broken
TOLERATED = 1e-9  # and how far rows may clash
NEVER = sys.maxsize


def solve_programs(
    rows: Floats2, costs: Floats2, low: Floats1, high: Floats1, solutions: Floats2, bounds: Floats1
) -> None:
    width = len(low)
    block = _box(low, high)
    effort = Effort(spent=np.zeros(1, np.int64), patience=NEVER, stop=np.zeros(1, np.int64))
    lp = new_dictionary(block, FEASIBLE, TOLERATED, 0.0, effort)
    lp.counts[SPARE] = block.spare
    slacks, entries = np.empty(rows.shape[1]), np.empty(width - 1, np.int64)
    for j in range(1, width):
        entries[j - 1] = j
    for b in range(len(costs)):
        for j in range(width):
            block.cost[0, 0, j] = costs[b, j]
        load(lp, block, 0, 0)
        restart(lp, -1)
        solved = _add_broken_rows(lp, block, rows, entries, slacks) and lower_bound(lp)
        bounds[b] = lp.row[0] if solved else -np.inf
        for j in range(width):
            solutions[b, j] = lp.v[j]


def _box(low: Floats1, high: Floats1) -> Block:
    """Return a block with bounds alone. Its theta stays at 0."""
    width = len(low)
    nothing = Forms(np.zeros(1, np.int64), np.empty(0, np.int64), np.empty((1, 0, 1)))
    block = Block(
        known=1,
        cost=np.zeros((1, 1, width + 1)),
        low=np.zeros(width + 1),
        high=np.zeros(width + 1),
        rows=nothing,
        targets=np.empty(0, np.int64),
        sides=np.empty(0),
        units=np.empty(0),
        curved=nothing,
        cones=np.empty((0, 3), np.int64),
        powers=np.empty(0),
        prices=np.empty(0),
        spans=np.empty(0),
        slots=4 * width,
        spare=2 * width,
    )
    for j in range(width):
        block.low[j], block.high[j] = low[j], high[j]
    return block


def _add_broken_rows(
    lp: Dictionary, block: Block, rows: Floats2, entries: Ints1, slacks: Floats1
) -> bool:
    """Solve, and add the most broken row, until none is. Return False if that fails."""
    last = -1
    for _ in range(100 + 40 * len(rows)):
        status, _ = solve(lp, block, 0, 0, 0.0)
        if status != SOLVED:
            break
        combine(slacks, rows[0], rows, 0, entries, lp.v[1:])
        worst, least = -1, -FEASIBLE
        for r in range(len(slacks)):
            if slacks[r] < least:
                worst, least = r, slacks[r]
        if worst < 0 or (worst == last and -least <= TOLERATED):
            return True
        for j in range(len(rows)):
            lp.row[j] = rows[j, worst]
        lp.row[len(rows)], last = 0.0, worst
        if not add_row(lp):
            break
    return False
