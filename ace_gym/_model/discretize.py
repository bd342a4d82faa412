"""From a continuous or countable distribution to a few outcomes."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import quad

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._errors import ModelError
from ace_gym._model.noise import Distribution

_TAIL = 1e-12  # the mass of a countable distribution's far tails, which joins the end points
_SUPPORT = 10_000_000


def discretize(distribution: Any, points: int) -> Distribution:
    """Return `(values, probabilities)` for a frozen one-dimensional `scipy.stats` distribution.

    The distribution is cut into `points` equally likely slices, each replaced by its conditional
    mean. By Jensen's inequality a lower bound for these outcomes is also one for the distribution
    itself when the noise is additive. The upper bound holds for the outcomes only.

    A discrete distribution with at most `points` values keeps them, and slices of one value merge.
    """
    points = whole(points, "points", 1)
    _limits.check(points, _limits.OUTCOMES, "The number of points", "Ask for fewer.")
    try:
        mean = distribution.mean()
        quantile = distribution.ppf
    except (AttributeError, TypeError):
        raise ModelError(
            "discretize takes a frozen one-dimensional scipy.stats distribution, "
            f"such as scipy.stats.norm(5, 2): got {distribution!r}."
        ) from None
    if np.ndim(mean) or not np.isfinite(mean):
        raise ModelError(f"The distribution needs one finite mean, but its mean is {mean}.")
    edges = np.linspace(0, 1, points + 1)
    if hasattr(distribution, "pmf"):
        return Distribution(*_discrete(distribution, edges))
    # A slice's mean is the average of the quantile function over it. The more distant tail is the
    # hardest to integrate, so it takes what the others leave of the mean.
    areas = np.zeros(points)
    tail = 0 if mean - quantile(1e-9) > quantile(1 - 1e-9) - mean else points - 1
    floor = 1e-12 * (quantile(0.75) - quantile(0.25)) / points
    for i, (start, stop) in enumerate(pairwise(edges)):
        if i != tail:
            areas[i] = quad(quantile, start, stop, epsabs=floor, limit=200)[0]
    areas[tail] = mean - areas.sum()
    if not np.isfinite(areas).all():
        raise ModelError("The distribution's tails are too heavy to integrate. Truncate it.")
    return Distribution(areas * points, np.diff(edges))


def _discrete(distribution: Any, edges: Floats) -> tuple[Floats, Floats]:
    first, last = distribution.ppf(_TAIL), distribution.isf(_TAIL)
    listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
    if listed is None:
        _limits.check(int(last - first), _SUPPORT, "The distribution's range", "Truncate it.")
        atoms = np.arange(first, last + 1)
    else:
        atoms = listed + (distribution.support()[0] - listed[0])
    # Read between the atoms, where rounding cannot put one on the wrong side.
    reached = np.concatenate([[0], distribution.cdf((atoms[:-1] + atoms[1:]) / 2), [1]])
    mass = np.diff(reached)
    if np.count_nonzero(mass) < len(edges):
        return atoms[mass > 0].astype(float), mass[mass > 0]
    area = np.interp(edges, reached, np.concatenate([[0], np.cumsum(atoms * mass)]))
    means = np.diff(area) / np.diff(edges)
    starts = np.flatnonzero(np.diff(means, prepend=-np.inf) > 1e-9 * np.ptp(atoms))
    return means[starts], np.add.reduceat(np.diff(edges), starts)
