"""The bounds that a program's rows imply, which may be far narrower than the declared ones."""

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program

_PASSES = 6  # each carries a bound across one row, as from a norm's limit to its argument
_LOST = 1e-13  # a sum this far below its terms is rounding


def implied_bounds(program: Program) -> tuple[Floats, Floats]:
    """Return a box around the feasible variables, over all states and outcomes.

    Each row bounds each of its variables, given the others' bounds. Rounding is not directed, so
    the box needs a margin before a proof may rest on it.
    """
    first = program.edges[Kind.STATE]
    low, high = program.low.copy(), program.high.copy()
    low[:first], high[:first] = program.known.min(axis=(0, 1)), program.known.max(axis=(0, 1))
    least, most = program.rows.min(axis=(0, 1)), program.rows.max(axis=(0, 1))
    row, column = np.nonzero((least != 0) | (most != 0))
    ends = np.stack([least[row, column], most[row, column]])
    usable = (ends[0] * ends[1] > 0) & (column >= first)
    with np.errstate(all="ignore"):
        for _ in range(_PASSES):
            before = low.copy(), high.copy()
            terms = np.nan_to_num(
                ends[:, None] * [low[column], high[column]], False, 0, np.inf, -np.inf
            )
            above = _sums(terms.max(axis=(0, 1)), row, len(least))
            below = _sums(-terms.min(axis=(0, 1)), row, len(least))
            floor, ceiling = _ranges(program, above[0])
            # floor - the others' most <= coefficient * variable <= ceiling - the others' least
            sides = np.stack([floor[row] - above[1], ceiling[row] + below[1]])
            limits = (sides[:, None] / ends)[..., usable]
            np.fmax.at(low, column[usable], limits.min(axis=(0, 1)))
            np.fmin.at(high, column[usable], limits.max(axis=(0, 1)))
            # An infeasible program, or a variable that has no room, says nothing of sizes.
            empty = ~(high - low > _LOST * (abs(low) + abs(high))) & np.isfinite(high - low)
            low[empty], high[empty] = before[0][empty], before[1][empty]
            if (low == before[0]).all() and (high == before[1]).all():
                break
    return low, high


def _sums(terms: Floats, row: np.ndarray, count: int) -> tuple[Floats, Floats]:
    """Return each row's sum, and for each term the sum of the others. Terms may be +inf."""
    endless = np.isinf(terms)
    finite = np.where(endless, 0.0, terms)
    total, size, missing = (np.bincount(row, x, count) for x in (finite, abs(finite), endless))
    others = total[row] - finite
    others[abs(others) < _LOST * size[row]] = 0
    return np.where(missing > 0, np.inf, total), np.where(missing[row] > endless, np.inf, others)


def _ranges(program: Program, most: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that its cone lets each row be, if none exceeds `most`."""
    floor, ceiling = np.zeros(len(most)), np.where(program.equal, 0.0, np.inf)
    most = np.maximum(most, 0)
    for kind, rows, data in program.cones:
        head = rows.start
        if kind in ("square", "soc"):
            ceiling[head + 1 : rows.stop] = np.sqrt(most[head]) if kind == "square" else most[head]
            floor[head + 1 : rows.stop] = -ceiling[head + 1 : rows.stop]
        elif kind == "pow":
            mean = most[head] ** data[0] * most[head + 1] ** (1 - data[0])
            floor[head + 2], ceiling[head + 2] = (-mean, mean) if mean > 0 else (-np.inf, np.inf)
        else:
            floor[head if kind == "exp" else rows] = -np.inf
    return floor, ceiling
