"""Whole episodes of noise, drawn before the first action so that no action can change them."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._model.layout import Layout
from ace_gym._model.noise import Noise
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage_model import StageModel


class Columns(NamedTuple):
    """Where a stage finds its noise among the columns of a path."""

    seen: slice | Ints
    hidden: slice | Ints


class Paths(NamedTuple):
    """All that chance decides in a batch of episodes.

    An endless problem has one row more than steps, for what the last observation shows.
    """

    starts: Floats  # (episodes, states)
    modes: Ints  # (rows, episodes): the joint mode
    noise: Floats  # (rows, episodes, size of all noises)
    steps: int  # in each episode; fewer than usual if a short history is replayed


class PathSampler:
    """Turns uniform numbers, one per step and noise, into paths of modes and noise values."""

    def __init__(self, problem: "Problem", steps: int) -> None:
        self._model = model = compiled(problem)
        self._steps = steps
        distinct = {stage: place for place, stage in enumerate(dict.fromkeys(model.stages))}
        order = ("markov", "observed", "hidden")
        noises = sorted((n for s in distinct for n in s.noises), key=lambda n: order.index(n.kind))
        self.layout = Layout("noise", {n.name: (n.values[0], n.values[0]) for n in noises})
        self.draws = (steps + model.endless, len(self.layout.shapes))
        places = np.resize([distinct[stage] for stage in model.stages], self.draws[0])
        first = model.stages[0].chains
        self._chains = {
            chain.name: _Chain([s.chains[k] for s in distinct], places, chain.first)
            for k, chain in enumerate(first)
        }
        self._others = {
            name: _Independent(name, list(distinct), places, at.stop - at.start)
            for name, at in self.layout.slices.items()
            if name not in self._chains
        }
        columns = {
            s: Columns(self._find(s.seen.layout), self._find(s.hidden.layout)) for s in distinct
        }
        self.columns = [columns[stage] for stage in model.stages]

    def draw(
        self, generators: Sequence[np.random.Generator], replay: Mapping[str, Floats]
    ) -> Paths:
        """Return the next episode of each generator. `replay` is as for `paths`."""
        starts, chosen = self._model.starts, np.zeros(len(generators), dtype=np.int64)
        # The start is drawn first, so that a longer episode begins as a shorter one does.
        if len(starts) > 1:
            limits = _thresholds(self._model.start_probabilities)
            chosen = limits.searchsorted([each.random() for each in generators], side="right")
        uniforms = np.empty((len(generators), *self.draws))
        for generator, block in zip(generators, uniforms, strict=True):
            generator.random(out=block)
        steps = min(map(len, replay.values()), default=self._steps)
        return Paths(starts[chosen], *self.paths(uniforms.swapaxes(0, 1), replay), steps)

    def paths(self, uniforms: Floats, replay: Mapping[str, Floats]) -> tuple[Ints, Floats]:
        """Return joint modes (rows, episodes) and values (rows, episodes, layout.size).

        `uniforms` is (rows, episodes, noises). `replay` gives the leading rows of some noises, as
        (steps, episodes or 1, size).
        """
        modes = np.zeros(uniforms.shape[:2], dtype=np.int64)
        values = np.empty((*modes.shape, self.layout.size))
        for k, (name, at) in enumerate(self.layout.slices.items()):  # the chains come first
            given = replay.get(name)
            if (chain := self._chains.get(name)) is not None:
                own = chain.walk(uniforms[..., k], given)
                modes = modes * chain.counts + own
                values[..., at] = chain.table[chain.starts + own]
            else:
                values[..., at] = self._others[name].values(uniforms[..., k], modes)
            if given is not None:
                values[: len(given), :, at] = given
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
    """One noise in all stages and modes. Distribution k has its function on [2k, 2k + 1]."""

    def __init__(self, name: str, stages: list["StageModel"], places: Ints, size: int) -> None:
        tables, weights, counts = [], [], []
        for stage in stages:
            noise = next((noise for noise in stage.noises if noise.name == name), None)
            chances = np.ones((1, 1)) if noise is None else noise.chances
            table = np.zeros(size) if noise is None else noise.values
            tables += [table.reshape(-1, size)] * len(chances)
            weights += list(chances)
            counts.append(len(chances))
        self._table = np.concatenate(tables)
        self._keys = np.concatenate([2 * k + _thresholds(p) for k, p in enumerate(weights)])
        self._shifts = 2.0 * (np.cumsum(counts) - counts)[places, None]
        self._per_mode = 2.0 * (np.array(counts) > 1)[places, None] if max(counts) > 1 else None

    def values(self, uniforms: Floats, modes: Ints) -> Floats:
        shifts = self._shifts if self._per_mode is None else self._shifts + self._per_mode * modes
        return self._table[self._keys.searchsorted(uniforms + shifts, side="right")]


class _Chain:
    """One Markov chain in all stages."""

    def __init__(self, versions: list[Noise], places: Ints, first: Floats) -> None:
        self._tables = [chain.values.reshape(len(chain.values), -1) for chain in versions]
        self._places = places.tolist()
        counts = np.array([len(table) for table in self._tables])
        self.counts = counts[places, None]
        self.starts = (np.cumsum(counts) - counts)[places, None]
        self.table = np.concatenate(self._tables)
        moves = [_thresholds(np.asarray(chain.transition)) for chain in versions]
        # Row t's mode follows from the one before it by moves[t]; the first, from a mode 0.
        self._moves = [_thresholds(first[None]), *(moves[place] for place in self._places[:-1])]

    def walk(self, uniforms: Floats, given: Floats | None) -> Ints:
        """Return the chain's own modes. A given value is in the mode nearest to it."""
        if given is None and uniforms.shape[1] == 1:
            walk = [0]
            for moves, uniform in zip(self._moves, uniforms[:, 0].tolist(), strict=True):
                walk.append(bisect_right(moves[walk[-1]].tolist(), uniform))
            return np.array(walk[1:])[:, None]
        modes = np.empty(uniforms.shape, dtype=np.int64)
        now, episodes = np.zeros(uniforms.shape[1], dtype=np.int64), np.arange(uniforms.shape[1])
        for t, moves in enumerate(self._moves):
            now = (moves[now] <= uniforms[t, :, None]).sum(axis=1)
            if given is not None and t < len(given):
                misses = np.square(self._tables[self._places[t]] - given[t][:, None]).sum(axis=2)
                misses = np.broadcast_to(misses, (len(now), misses.shape[1]))
                # Of modes that share a value, the drawn one stands.
                now = np.where(
                    misses[episodes, now] == misses.min(axis=1), now, misses.argmin(axis=1)
                )
            modes[t] = now
        return modes
