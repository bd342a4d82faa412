"""Exact nearest points of small polytopes, a row at a time or in batches."""

from typing import Any

import numpy as np

from ace_gym._arrays import Floats


def share_budget(wanted: Floats, limits: Floats, budget: float) -> Floats:
    """Return each row's nearest x with 0 <= x <= limits and sum(x) <= budget, for wanted >= 0.

    It is clip(wanted - cut, 0, limits) with the least cut >= 0 that keeps the budget. As the cut
    falls, entry i starts to grow at wanted[i] and stops at wanted[i] - limits[i].
    """
    if len(wanted) == 1:  # plain floats are several times quicker here than arrays
        return np.array([_share_row(wanted[0].tolist(), limits[0].tolist(), budget)])
    shares = np.minimum(wanted, limits)
    over = np.flatnonzero(shares.sum(axis=1) > budget)
    wanted, limits = wanted[over], limits[over]
    knots = np.hstack([wanted, wanted - limits])
    order = np.argsort(-knots, axis=1, kind="stable")
    knots = np.take_along_axis(knots, order, axis=1)
    growing = np.where(order < wanted.shape[1], 1, -1).cumsum(axis=1)[:, :-1]
    totals = (growing * -np.diff(knots, axis=1)).cumsum(axis=1)  # at each knot but the first
    piece = np.minimum((totals <= budget).sum(axis=1), totals.shape[1] - 1)
    at = np.arange(len(over)), piece
    cut = knots[:, 1:][at] + (totals[at] - budget) / np.maximum(growing[at], 1)
    shares[over] = np.minimum(np.maximum(wanted - cut[:, None], 0.0), limits)
    return shares


def _share_row(wanted: list[float], limits: list[float], budget: float) -> list[float]:
    shares = list(map(min, wanted, limits))
    if sum(shares) <= budget:
        return shares
    pairs = list(zip(wanted, limits, strict=True))
    knots = [(want, 1) for want in wanted] + [(want - limit, -1) for want, limit in pairs]
    cut, total, growing = 0.0, 0.0, 0
    for knot, change in sorted(knots, reverse=True):
        if (reached := total + growing * (cut - knot)) > budget:
            cut -= (budget - total) / growing
            break
        cut, total, growing = knot, reached, growing + change
    return [min(max(want - cut, 0.0), limit) for want, limit in pairs]


def split_hour(
    wanted: Floats, energy: Floats, capacity: float, power: float, efficiency: float
) -> Floats:
    """Return each row's nearest (c, d) >= 0 with c + d <= power that keeps the energy in bounds.

    The energy gains `efficiency * c - d / efficiency`. If the nearest point of the triangle gains
    too much or too little, the answer lies on the line where the gain is exactly its limit.
    """
    least: Any
    most: Any
    stored: Any
    if len(wanted) == 1:  # the same formulas, on plain floats
        (c, d), stored, least, most = wanted[0].tolist(), energy.item(), min, max
    else:
        (c, d), stored, least, most = wanted.T, energy[:, 0], np.minimum, np.maximum
    excess = most(c + d - power, 0.0) / 2
    gain = efficiency * (c - excess) - (d - excess) / efficiency
    allowed = least(most(gain, -stored), capacity - stored)
    # On that line, d = slope * c - drop.
    slope, drop = efficiency**2, efficiency * allowed
    along = (c + slope * (d + drop)) / (1 + slope**2)
    along = least(most(along, most(allowed / efficiency, 0.0)), (power + drop) / (1 + slope))
    inside, outside = allowed == gain, allowed != gain
    charge = inside * (c - excess) + outside * along
    discharge = inside * (d - excess) + outside * most(slope * along - drop, 0.0)
    return np.array([charge, discharge]).T.reshape(-1, 2)
