"""Fits a Markov chain to a history of prices, inflows or the like."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.vq import ClusterError, kmeans2

from ace_gym import _limits
from ace_gym._arrays import Floats, Ints
from ace_gym._checks import whole
from ace_gym._errors import ModelError
from ace_gym._model.layout import as_floats

_RESTARTS, _ITERATIONS = 5, 30  # of k-means, which only finds a local optimum


class MarkovChain:
    """What `markov_chain` returns.

    Attributes:
        initial: The probability of each mode in stage 0, for `s.markov(..., initial=)`.
        stages: The number of stages, or None if the chain is the same in all.
    """

    def __init__(
        self, steps: list[tuple[Floats, Floats]], initial: Floats, stages: int | None
    ) -> None:
        self._steps, self.initial, self.stages = steps, initial, stages

    def at(self, t: int = 0) -> tuple[Floats, Floats]:
        """Return stage t's `(values, transition)`, for `s.markov`."""
        t = whole(t, "t", 0)
        if self.stages is not None and t >= self.stages:
            raise ModelError(
                f"The chain was fitted to {self.stages} stages, so it has no stage {t}. Fit it to "
                f"longer rows, or repeat it with chain.at(s.t % {self.stages})."
            )
        values, transition = self._steps[t % len(self._steps)]
        return values.copy(), transition.copy()

    def __repr__(self) -> str:
        modes = max(len(values) for values, _ in self._steps)
        return f"MarkovChain(stages={self.stages}, modes={modes})"


def markov_chain(paths: ArrayLike, modes: int | Sequence[int], seed: int | None = 0) -> MarkovChain:
    """Fit a chain whose modes are clusters of each stage's values, in rising order.

    A mode's value is its cluster's mean, and the transitions are the shares of the history that
    moved so. The chain therefore has the history's mean in every stage.

    Args:
        paths: One row per day or year, with one column per stage; a third axis holds several
            quantities that move together. The last stage leads to the first of the next row,
            for problems that go on. One long series gives a chain that is the same in all stages.
        modes: The most modes in a stage, or a number for each stage. A stage with fewer distinct
            values has fewer.
        seed: For the clustering.
    """
    history = as_floats(paths, "The paths")
    if not 1 <= history.ndim <= 3 or history.size == 0:
        raise ModelError(
            f"The paths have shape {history.shape}. Give one row per episode and one column per "
            "stage, with a third axis for several quantities, or one long series."
        )
    if np.isinf(history).any():
        raise ModelError("The paths must be finite. Remove or fill the infinite values.")
    stages = None if history.ndim == 1 else history.shape[1]
    columns = history[None] if stages is None else history.swapaxes(0, 1)
    rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0))
    counts = _mode_counts(modes, len(columns))
    labels = [_clusters(column, count, rng) for column, count in zip(columns, counts, strict=True)]
    # The last row leads back to the first, so that every mode is left as often as it is entered.
    onward = [*labels[1:], np.roll(labels[0], -1)]
    steps = [
        (_means(column, now), _shares(now, then))
        for column, now, then in zip(columns, labels, onward, strict=True)
    ]
    return MarkovChain(steps, np.bincount(labels[0]) / len(history), stages)


def _mode_counts(modes: int | Sequence[int], stages: int) -> list[int]:
    counts = list(modes) if isinstance(modes, list | tuple | np.ndarray) else [modes] * stages
    if len(counts) != stages:
        raise ModelError(f"modes has {len(counts)} entries, but the paths have {stages} stages.")
    return [whole(count, "modes", 1, _limits.MODES) for count in counts]


def _clusters(column: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return each row's cluster. Every quantity counts alike, whatever its units."""
    points = column.reshape(len(column), -1)
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return labels.ravel()
    varies = np.ptp(points, axis=0) > 0
    points = (points - points.mean(axis=0))[:, varies] / points.std(axis=0)[varies]
    # Equal slices by the first quantity are the answer to beat.
    found = [(np.searchsorted(np.sort(points[:, 0]), points[:, 0]) * count) // len(points)]
    for _ in range(_RESTARTS):
        with suppress(ClusterError):
            found.append(
                kmeans2(points, count, _ITERATIONS, minit="++", missing="raise", rng=rng)[1]
            )
    found = [np.unique(each, return_inverse=True)[1] for each in found]
    best = min(found, key=lambda each: ((points - _means(points, each)[each]) ** 2).sum())
    return np.argsort(np.lexsort(_means(points, best).T[::-1]))[best]


def _means(column: Floats, labels: Ints) -> Floats:
    return np.array([column[labels == mode].mean(axis=0) for mode in range(labels.max() + 1)])


def _shares(now: Ints, then: Ints) -> Floats:
    moves = np.zeros((now.max() + 1, then.max() + 1))
    np.add.at(moves, (now, then), 1)
    return moves / moves.sum(axis=1, keepdims=True)
