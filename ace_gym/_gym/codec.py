"""Between physical values and the float32 boxes that a policy sees."""

from typing import TYPE_CHECKING

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ace_gym._arrays import Floats, Ints
from ace_gym._model.layout import Layout
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage_model import StageModel

Scaled = NDArray[np.float32]


class Span:
    """Maps [low, high] to [-1, 1]. An entry that cannot vary becomes 0."""

    def __init__(self, low: Floats, high: Floats) -> None:
        self.low, self.high = low, high
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.inverse = np.divide(1, self.half, out=np.zeros_like(self.half), where=self.half > 0)

    def encode(self, physical: Floats) -> Floats:
        return np.minimum(np.maximum((physical - self.middle) * self.inverse, -1.0), 1.0)

    def decode(self, scaled: Floats | Scaled) -> Floats:
        return np.minimum(np.maximum(self.middle + self.half * scaled, self.low), self.high)


class Codec:
    """An observation is: states, observed noise, each Markov chain's mode, then time.

    States and actions are scaled to their stage's bounds, observed noise to its range over all
    stages, and time to the horizon, or to the period of an endless problem.
    Methods take batches whose rows are all in one stage.
    """

    def __init__(self, problem: "Problem") -> None:
        stages = compiled(problem).stages
        self.horizon = len(stages)
        ranges: dict[str, tuple[Floats, Floats]] = {}
        for stage in dict.fromkeys(stages):
            for noise in (noise for noise in stage.noises if noise.kind == "observed"):
                low, high = ranges.get(noise.name, (noise.values[0], noise.values[0]))
                table = np.concatenate([[low, high], noise.values])
                ranges[noise.name] = table.min(axis=0), table.max(axis=0)
        observed = Layout("noise", ranges)
        shared = {stage: StageCodec(stage, observed) for stage in dict.fromkeys(stages)}
        self.stages = [shared[stage] for stage in stages]
        self.size = stages[0].states.size + observed.size + len(stages[0].chains) + 1
        self.action_size = stages[0].actions.size

    def spaces(self) -> tuple[Box, Box]:
        """Return a new observation space and a new action space."""
        return Box(-1, 1, (self.size,), np.float32), Box(-1, 1, (self.action_size,), np.float32)

    def encode(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Scaled:
        """Return observations. At `t == horizon` nothing is seen, and those entries are 0."""
        observations = np.zeros((len(states), self.size), dtype=np.float32)
        stage = self.stages[min(t, self.horizon - 1)]
        observations[:, : states.shape[1]] = stage.states.encode(states)
        if t < self.horizon and seen.shape[1]:
            stage.write_seen(observations, modes, seen)
        observations[:, -1] = 2 * t / self.horizon - 1
        return observations

    def times(self, observations: Floats | Scaled) -> Ints:
        """Return each row's stage. The observation after the last stage counts as in it."""
        t = (observations[:, -1].astype(float) + 1) * (self.horizon / 2) + 0.5
        return np.minimum(np.maximum(t, 0), self.horizon - 1).astype(np.int64)


class StageCodec:
    """The part of a `Codec` that depends on the stage."""

    def __init__(self, stage: "StageModel", observed: Layout) -> None:
        self._stage = stage
        self.states = Span(stage.states.low, stage.states.high)
        self.actions = Span(stage.actions.low, stage.actions.high)
        names = [noise.name for noise in stage.noises if noise.kind == "observed"]
        places = _places(observed, names)
        self._observed = Span(observed.low[places], observed.high[places])
        self._in_observation = stage.states.size + places
        self._in_seen = _places(stage.seen.layout, names)
        self._spans = np.full(stage.seen.layout.size, 1e-300)
        self._spans[self._in_seen] += self._observed.half
        self._counts = tuple(len(chain.values) for chain in stage.chains)
        self._modes = Span(np.zeros(len(self._counts)), np.array(self._counts, dtype=float) - 1)
        self._mode_entries = slice(-1 - len(self._counts), -1)

    def write_seen(self, observations: Scaled, modes: Ints, seen: Floats) -> None:
        if len(self._in_seen):
            observations[:, self._in_observation] = self._observed.encode(seen[:, self._in_seen])
        if self._counts:
            each = np.array(np.unravel_index(modes, self._counts), dtype=float).T
            observations[:, self._mode_entries] = self._modes.encode(each)

    def decode(self, observations: Floats | Scaled) -> tuple[Floats, Ints, Floats]:
        """Return the physical states, the joint modes and the seen noise, exact if listed."""
        stage = self._stage
        states = self.states.decode(observations[:, : stage.states.size])
        modes = np.zeros(len(observations), dtype=np.int64)
        if self._counts:
            each = np.rint(self._modes.decode(observations[:, self._mode_entries]))
            modes[:] = np.ravel_multi_index(tuple(each.astype(np.int64).T), self._counts)
        seen = stage.seen.values[modes * stage.observed]
        if len(self._in_seen):
            seen[:, self._in_seen] = self._observed.decode(observations[:, self._in_observation])
            places = stage.match_seen(seen, modes, self._spans)
            seen = np.where(places[:, None] >= 0, stage.seen.values[places], seen)
        return states, modes, seen


def _places(layout: Layout, names: list[str]) -> Ints:
    entries = np.arange(layout.size)
    return np.concatenate([entries[:0], *(entries[layout.slices[name]] for name in names)])
