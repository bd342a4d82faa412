"""Poisson counts as finitely many outcomes."""

import numpy as np
from scipy.stats import poisson

from ace_gym import _limits
from ace_gym._arrays import Floats

__all__ = ["TAIL", "poisson_outcomes"]

TAIL = 1e-5  # the mass cut from each end of a demand distribution
_OUTCOMES = 10_000


def poisson_outcomes(
    mean: float, below: float = TAIL, above: float = TAIL
) -> tuple[Floats, Floats]:
    """Return counts and probabilities. The end counts take the tails, of at most these masses."""
    _limits.check(int(mean), _OUTCOMES, "The mean count in a stage", "Count in larger units.")
    first, last = max(poisson.ppf(below, mean), 0), poisson.ppf(1 - above, mean)
    counts = np.arange(first, last + 1, dtype=float)
    return counts, np.diff(poisson.cdf(counts[:-1], mean), prepend=0, append=1)
