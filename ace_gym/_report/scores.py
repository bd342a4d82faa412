"""Scores that compare across environments: 0 for random play, and 1 for the lower bound.

The interquartile mean, its stratified bootstrap and the performance profile are those of Agarwal
and others, "Deep reinforcement learning at the edge of the statistical precipice" (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ace_gym._arrays import Floats
from ace_gym._report.intervals import LEVEL, Estimate
from ace_gym._report.standings import Row, Standing

_REPLICATES = 2_000
_TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)


@dataclass(frozen=True)
class Scores:
    """One agent on all environments."""

    row: Row  # any of its rows, for its names
    table: Floats  # by seed and environment, as rliable takes them
    stderrs: Floats  # by environment: the error from the episodes, which its seeds share

    @cached_property
    def replicates(self) -> Floats:
        """Return [replicate, score]: seeds are drawn again within each environment.

        That alone gives an agent with one run no error, so the episodes' error is drawn too.
        """
        rng, (seeds, tasks) = np.random.default_rng(0), self.table.shape
        drawn = self.table[rng.integers(seeds, size=(_REPLICATES, seeds, tasks)), np.arange(tasks)]
        drawn += self.stderrs * rng.standard_normal((_REPLICATES, 1, tasks))
        return np.minimum(drawn, 1.0).reshape(_REPLICATES, -1)

    @cached_property
    def iqm(self) -> Estimate:
        """The mean of the middle half of all runs' scores."""
        mean = float(stats.trim_mean(self.table, 0.25, axis=None))
        low, high = np.quantile(stats.trim_mean(self.replicates, 0.25, axis=1), _TAILS)
        return Estimate(mean, min(float(low), mean), max(float(high), mean))

    def profile(self, thresholds: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the share of runs that score above each threshold, and its pointwise interval."""
        drawn = np.array([(self.replicates > each).mean(axis=1) for each in thresholds])
        low, high = np.quantile(drawn, _TAILS, axis=1)
        return (self.table.ravel() > thresholds[:, None]).mean(axis=1), low, high


def score(cost: ArrayLike, random: float, lower: float) -> Floats:
    """An estimate below the lower bound is luck, and counts as 1."""
    return np.minimum((random - np.asarray(cost, dtype=float)) / (random - lower), 1.0)


def ranking(standings: Sequence[Standing]) -> list[Scores]:
    """Return the agents that finished every run, best first; none without random play's cost."""
    ends = []
    for standing in standings:
        random, lower = standing.row("random"), standing.lower
        if random is None or lower is None or random.cost.low <= lower + 1e-9 * abs(lower):
            return []
        ends.append((random.cost.mean, lower))
    found = []
    for title in dict.fromkeys(row.title for standing in standings for row in standing.rows):
        rows = [row for each in standings for row in each.ranked if row.title == title]
        whole = len(rows) == len(standings) and not any(row.missing for row in rows)
        if whole and len({len(row.costs) for row in rows}) == 1 and rows[0].agent != "random":
            pairs = list(zip(rows, ends, strict=True))
            table = np.column_stack([score(np.array(row.costs), *end) for row, end in pairs])
            stderrs = np.array([row.stderr / (end[0] - end[1]) for row, end in pairs])
            found.append(Scores(rows[0], table, stderrs))
    return sorted(found, key=lambda each: -each.iqm.mean)


def mean_places(standings: Sequence[Standing]) -> dict[str, float]:
    """Return by title, best first, the mean place of each agent that was scored everywhere."""
    places: dict[str, list[int]] = {}
    for standing in standings:
        for place, row in enumerate(standing.ranked, 1):
            places.setdefault(row.title, []).append(place)
    means = {t: float(np.mean(each)) for t, each in places.items() if len(each) == len(standings)}
    return dict(sorted(means.items(), key=lambda item: item[1]))
