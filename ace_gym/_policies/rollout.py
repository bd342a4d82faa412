"""Plays seeded episodes of a model side by side, and keeps what happened in physical units."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from gymnasium.utils import seeding

from ace_gym._arrays import Floats, Ints
from ace_gym._gym.env import ProblemEnv
from ace_gym._model.problem import compiled

MOST_EPISODES = 1_000_000
_BATCH_NUMBERS = 4_000_000  # in the record of one batch


class Step(NamedTuple):
    """One stage of a batch of episodes."""

    t: int
    states: Floats
    modes: Ints
    seen: Floats
    actions: Floats  # as applied
    hidden: Floats
    costs: Floats  # discounted to stage 0


# Takes the stage, states, modes and seen noise, and returns physical actions within their bounds.
Decide = Callable[[int, Floats, Ints, Floats], Floats]


def episode_seeds(seed: int, episodes: int) -> range:
    """Return each episode's seed: far above any that training uses, and apart for each `seed`."""
    first = 2**30 + seed * 1_000_003 % 2**30
    return range(first, first + episodes)


def split(seeds: range, size: int) -> Iterator[range]:
    return (seeds[start : start + size] for start in range(0, len(seeds), size))


class Model:
    """The noise and dynamics of a `ProblemEnv`, without its running episode."""

    def __init__(self, env: ProblemEnv) -> None:
        self.env, self.problem, self.codec = env, env.problem, env._codec
        self.dynamics, self._sampler = deepcopy(env._dynamics), env._sampler
        numbers = self.codec.size + self.codec.action_size + self._sampler.layout.size
        self.batch = int(np.clip(_BATCH_NUMBERS // (numbers * self.problem.horizon), 1, 4096))

    def noise(self, seeds: range) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield each stage's modes, seen noise and hidden noise, as `reset(seed=)` draws them."""
        sampler = self._sampler
        uniforms = [seeding.np_random(seed)[0].random(sampler.draws) for seed in seeds]
        modes, noise = sampler.paths(np.stack(uniforms, axis=1), {})
        for t, columns in enumerate(sampler.columns):
            yield modes[t], noise[t][:, columns.seen], noise[t][:, columns.hidden]

    def play(self, seeds: range, decide: Decide) -> list[Step]:
        states, steps = np.tile(compiled(self.problem).initial_state, (len(seeds), 1)), []
        for t, (modes, seen, hidden) in enumerate(self.noise(seeds)):
            actions = self.dynamics.project(t, states, decide(t, states, modes, seen), modes, seen)
            costs, reached = self.dynamics.advance(t, states, actions, modes, seen, hidden)
            costs = costs * self.problem.discount**t
            steps.append(Step(t, states, modes, seen, actions, hidden, costs))
            states = reached
        return steps

    def replay(self, seeds: range, actions: Sequence[Floats] | Floats) -> list[Step]:
        """Play given physical actions, stage by stage."""
        return self.play(seeds, lambda t, *_: actions[t])
