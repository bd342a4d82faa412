"""95% intervals for a mean over training seeds and episodes. Tables and charts share them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from ace_gym._arrays import Floats
from ace_gym._evaluation.result import standard_error

LEVEL = 0.95


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float

    def at_least(self, floor: float) -> "Estimate":
        """Cut off what a proof rules out. The truth is never there, so the level still holds."""
        return Estimate(*(max(each, floor) for each in self))

    def above(self, origin: float, factor: float = 1.0) -> "Estimate":
        return Estimate(*((each - origin) * factor for each in self))


def estimate(by_seed: Sequence[float] | Floats, stderr: float, episodes: int) -> Estimate:
    """Return the mean of the seeds' means, whose shared episodes add the error `stderr`.

    The seeds share their episodes, so more seeds do not shrink the episodes' part. The two
    variances add, and the degrees of freedom are Welch and Satterthwaite's.
    """
    means = np.asarray(by_seed, dtype=float)
    parts = [(stderr**2, episodes - 1)] if episodes > 1 else []
    if len(means) > 1:
        parts.append((standard_error(means) ** 2, len(means) - 1))
    mean, margin = float(means.mean()), 0.0
    if total := sum(variance for variance, _ in parts):
        freedom = 1 / sum((variance / total) ** 2 / count for variance, count in parts)
        margin = float(stats.t.ppf((1 + LEVEL) / 2, freedom)) * math.sqrt(total)
    return Estimate(mean, mean - margin, mean + margin)


def of_samples(samples: Floats) -> Estimate:
    """Return the estimate from figures by [training seed, episode]."""
    return estimate(samples.mean(axis=1), standard_error(samples.mean(axis=0)), samples.shape[1])
