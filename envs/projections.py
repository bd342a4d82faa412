"""Exact nearest points of common feasible sets, for a closed-form `project`."""

import numpy as np
from ace_gym.envs import Floats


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
