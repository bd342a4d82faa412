"""Moves the kinks of simple recourse into the early program, where each costs only columns.

Two limits on one side of a late variable, as in `sold <= stock + order` and `sold <= demand`,
amount to one with min(s, d[k]): s is linear in the action, and d is a number in each outcome. That
gives the expected cost a kink at each distinct d. With many products, Kelley's method would need
thousands of rows to find them all. So with the levels d1 < d2 < ..., the early program gets

    short >= 0,   0 <= step[j] <= d[j + 1] - d[j],   s >= d1 - short + sum of the steps

and the limit reads d1 - short + (the steps below d[k]) in place of min(s, d[k]). That is never
more, and is equal when the steps fill in order, so the optimum is the same at every state.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._solvers.limits import Limits

_FEWEST = 3  # Kelley's method finds the kinks along fewer directions faster than columns do
_MOST_COLUMNS = 8_000  # past this, the kinks stay where they are

Box = tuple[Floats, Floats]


class Kink(NamedTuple):
    limit: int  # the limit that stands for the pair
    row: Floats  # [seen, early v]: s - d1
    short: float  # the most that s can be below d1
    steps: Floats  # their lengths
    depths: Ints  # [hidden]: how many steps lie below the outcome's level


class Lifted(NamedTuple):
    kinks: list[Kink]
    keep: Bools  # the limits that remain
    links: Floats  # [seen, hidden, limit, early v], without the kinks' own columns
    offsets: Floats  # [seen, hidden, limit]
    low: Floats  # of the late variables
    high: Floats


def lift(
    limits: Limits, links: Floats, offsets: Floats, late: Box, early: Box, known: int
) -> Lifted:
    """Merge each pair of limits that makes kinks. The early v's own entries start at `known`."""
    low, high = late
    unchanged = Lifted([], np.ones(len(limits.rows), dtype=bool), links, offsets, low, high)
    if len(low) < _FEWEST:
        return unchanged
    lifted = Lifted([], unchanged.keep.copy(), *map(np.array, (links, offsets, low, high)))
    steady = (links == links[:, :1]).all(axis=(0, 1, 3))
    for variable in range(len(low)):
        for side in (1.0, -1.0):
            chosen = (limits.targets == variable) & (limits.sides == side) & steady
            _merge(lifted, np.flatnonzero(chosen).tolist(), variable, side, early, known)
    columns = sum(1 + len(kink.steps) for kink in lifted.kinks)
    return lifted if len(lifted.kinks) >= _FEWEST and columns <= _MOST_COLUMNS else unchanged


def _merge(
    lifted: Lifted, chosen: list[int], variable: int, side: float, early: Box, known: int
) -> None:
    """Merge the first pair that makes kinks, among some limits and the variable's own bound."""
    links, offsets = lifted.links, lifted.offsets
    bounds = lifted.low if side > 0 else lifted.high
    others: list[tuple[int | None, Floats, Floats]]
    others = [(limit, links[:, 0, limit], offsets[:, :, limit]) for limit in chosen]
    if np.isfinite(bounds[variable]):
        others.append((None, np.zeros((1, links.shape[3])), np.array([[-side * bounds[variable]]])))
    for place, limit in enumerate(chosen):
        for other, link, offset in others[place + 1 :]:
            row, gaps = links[:, 0, limit] - link, offset - offsets[:, :, limit]
            if not row[:, known:].any() or (gaps != gaps[:1]).any():
                continue
            levels, depths = np.unique(gaps[0], return_inverse=True)
            if len(levels) == 1:
                continue
            row[:, 0] -= levels[0]
            least = (row * np.where(row > 0, early[0], np.where(row < 0, early[1], 0))).sum(axis=1)
            lifted.kinks.append(Kink(limit, row, max(-least.min(), 0.0), np.diff(levels), depths))
            links[:, :, limit] = link[:, None]
            offsets[:, :, limit] += levels[0]
            if other is None:
                bounds[variable] = -side * np.inf
            else:
                lifted.keep[other] = False
            return
