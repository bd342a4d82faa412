"""Whole episodes of noise, drawn before the first action so that no action can change them."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._model.layout import Layout
from ace_gym._model.noise import Noise
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem


class Columns(NamedTuple):
    """Where a stage finds its noise among the columns of a path."""

    seen: slice | Ints
    hidden: slice | Ints


class PathSampler:
    """Turns uniform numbers, one per stage and noise, into paths of modes and noise values."""

    def __init__(self, problem: "Problem") -> None:
        stages = compiled(problem).stages
        distinct = {stage: place for place, stage in enumerate(dict.fromkeys(stages))}
        order = ("markov", "observed", "hidden")
        noises = sorted((n for s in distinct for n in s.noises), key=lambda n: order.index(n.kind))
        self.layout = Layout("noise", {n.name: (n.values[0], n.values[0]) for n in noises})
        self.draws = (len(stages), len(self.layout.shapes))
        places = np.array([distinct[stage] for stage in stages])
        named = [{noise.name: noise for noise in stage.noises} for stage in distinct]
        self._sources: dict[str, _Independent | _Chain] = {}
        for name, at in self.layout.slices.items():
            if name in named[0] and named[0][name].kind == "markov":
                self._sources[name] = _Chain([each[name] for each in named], places)
            else:
                versions = [each.get(name) for each in named]
                self._sources[name] = _Independent(versions, places, at.stop - at.start)
        columns = [
            Columns(self._find(s.seen.layout), self._find(s.hidden.layout)) for s in distinct
        ]
        self.columns = [columns[place] for place in places]

    def paths(self, uniforms: Floats, replay: Mapping[str, Floats]) -> tuple[Ints, Floats]:
        """Return joint modes (horizon, episodes) and values (horizon, episodes, layout.size).

        `uniforms` is (horizon, episodes, noises). `replay` gives some noises as (horizon, size).
        """
        modes = np.zeros(uniforms.shape[:2], dtype=np.int64)
        values = np.empty((*modes.shape, self.layout.size))
        for k, (name, source) in enumerate(self._sources.items()):
            given = replay.get(name)
            if isinstance(source, _Chain):
                own = source.walk(uniforms[..., k], given)
                modes = modes * source.counts + own
                rows = source.starts + own
            else:
                rows = source.rows(uniforms[..., k])
            path = source.table[rows] if given is None else given[:, None]
            values[..., self.layout.slices[name]] = path
        return modes, values

    def _find(self, layout: Layout) -> slice | Ints:
        entries = np.arange(self.layout.size)
        found = np.concatenate(
            [entries[:0], *(entries[self.layout.slices[n]] for n in layout.shapes)]
        )
        if (np.diff(found) != 1).any():
            return found
        return slice(int(found[0]), int(found[-1]) + 1) if len(found) else slice(0, 0)


def _thresholds(probabilities: Floats) -> Floats:
    """Return cumulative probabilities along the last axis, ending where no uniform can pass."""
    cumulative = np.cumsum(probabilities, axis=-1)
    return np.where(cumulative >= cumulative[..., -1:], 1.5, cumulative)


class _Independent:
    """One noise in all stages. Distinct stage k keeps its distribution function on [2k, 2k + 1]."""

    def __init__(self, versions: list[Noise | None], places: Ints, size: int) -> None:
        tables = [np.zeros(size) if noise is None else noise.values for noise in versions]
        weights = [np.ones(1) if noise is None else noise.probabilities for noise in versions]
        self.table = np.concatenate([table.reshape(-1, size) for table in tables])
        self._keys = np.concatenate([2 * k + _thresholds(p) for k, p in enumerate(weights)])
        self._shifts = 2.0 * places[:, None]

    def rows(self, uniforms: Floats) -> Ints:
        return self._keys.searchsorted(uniforms + self._shifts, side="right")


class _Chain:
    """One Markov chain in all stages."""

    def __init__(self, versions: list[Noise], places: Ints) -> None:
        self._versions, self._places = versions, places.tolist()
        counts = np.array([len(chain.values) for chain in versions])
        self.counts = counts[places, None]
        self.starts = (np.cumsum(counts) - counts)[places, None]
        self.table = np.concatenate([c.values.reshape(len(c.values), -1) for c in versions])
        self._steps = [_thresholds(np.asarray(chain.transition)) for chain in versions]

    def walk(self, uniforms: Floats, given: Floats | None) -> Ints:
        """Return the chain's own modes. A given value is in the mode nearest to it."""
        first = self._versions[0].initial
        if given is None and uniforms.shape[1] == 1:
            walk = [first]
            for place, uniform in zip(self._places, uniforms[1:, 0].tolist(), strict=False):
                walk.append(bisect_right(self._steps[place][walk[-1]].tolist(), uniform))
            return np.array(walk)[:, None]
        modes = np.full(uniforms.shape, first)
        for t, place in enumerate(self._places):
            if t:
                steps = self._steps[self._places[t - 1]][modes[t - 1]]
                modes[t] = (steps <= uniforms[t, :, None]).sum(axis=1)
            if given is not None:
                nearest = self._versions[place].nearest(given[t])
                modes[t, ~np.isin(modes[t], nearest)] = nearest[0]
        return modes
