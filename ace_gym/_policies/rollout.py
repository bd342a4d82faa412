"""Plays seeded episodes of a model side by side, and keeps what happened in physical units."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import InfeasibleError
from ace_gym._gym.env import ProblemEnv, mechanics

MOST_EPISODES = 1_000_000
_BATCH_NUMBERS = 4_000_000  # in the record of one batch
_LARGEST_BATCH = 4096  # beyond this, arrays gain no speed


class Step(NamedTuple):
    """One step of a batch of episodes. One that is over stays where it is, and costs nothing."""

    t: int  # counted from the start, also in an endless problem
    states: Floats
    modes: Ints
    seen: Floats
    actions: Floats  # as applied
    hidden: Floats
    costs: Floats  # discounted to step 0, with any terminal cost
    undiscounted: Floats
    recourse: Floats
    reached: Floats
    running: Bools  # the episodes that played this step
    dead: Bools  # those of them that met a dead end in it, and paid its stated cost
    truncations: dict[int, str]  # by episode: how its replayed noise led out of the model

    @property
    def blocked(self) -> Bools:
        """The episodes that ended without a move: at a dead end, or at noise that nothing meets."""
        stopped = np.zeros(len(self.states), dtype=bool)
        stopped[list(self.truncations)] = True
        return self.dead | (stopped & (self.reached == self.states).all(axis=1) & (self.costs == 0))


# Takes the stage, states, modes and seen noise, and returns physical actions within their bounds.
Decide = Callable[[int, Floats, Ints, Floats], Floats]
# The same for a step and all episodes of a batch, with a mask of those that need an action.
Choose = Callable[[int, Floats, Ints, Floats, Bools], Floats]


def episode_seeds(seed: int, episodes: int) -> range:
    """Return each episode's seed: far above any that training uses, and apart for each `seed`."""
    first = 2**30 + seed * 1_000_003 % 2**30
    return range(first, first + episodes)


def split(seeds: range, size: int) -> Iterator[range]:
    return (seeds[start : start + size] for start in range(0, len(seeds), size))


class Model:
    """The noise and dynamics of a `ProblemEnv`, without its running episode.

    `limit` is a time limit, which only an endless problem's episodes obey.
    """

    def __init__(self, env: ProblemEnv, limit: int | None = None) -> None:
        self.env, self.problem = env, env.problem
        self.world = world = deepcopy(mechanics(env))
        self.codec = world.codec
        self.steps = min(world.steps, limit) if limit and world.endless else world.steps
        numbers = self.codec.size + self.codec.action_size + world.sampler.layout.size
        self.batch = int(np.clip(_BATCH_NUMBERS // (numbers * world.steps), 1, _LARGEST_BATCH))

    def noise(self, seeds: range) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield each step's modes, seen noise and hidden noise, as `reset(seed=)` draws them."""
        paths = self.world.episodes(seeds)
        return (self.world.noise(paths, step) for step in range(self.steps))

    def play(
        self,
        seeds: range,
        decide: Decide,
        starts: Floats | None = None,
        history: Mapping[str, Floats] | None = None,
    ) -> list[Step]:
        """Play a policy in physical units. It is asked only about episodes that are running."""

        def choose(step: int, states: Floats, modes: Ints, seen: Floats, asked: Bools) -> Floats:
            t = self.world.stage(step)
            actions = np.tile(self.world.stages[t].actions.low, (len(states), 1))
            if asked.any():
                actions[asked] = decide(t, states[asked], modes[asked], seen[asked])
            return actions

        return self.run(seeds, choose, starts, history)

    def replay(
        self,
        seeds: range,
        actions: Sequence[Floats] | Floats,
        starts: Floats | None = None,
        history: Mapping[str, Floats] | None = None,
    ) -> list[Step]:
        """Play given physical actions, step by step."""
        return self.run(seeds, lambda step, *_: actions[step], starts, history, len(actions))

    def run(
        self,
        seeds: range,
        choose: Choose,
        starts: Floats | None = None,
        history: Mapping[str, Floats] | None = None,
        limit: int | None = None,
    ) -> list[Step]:
        """Play from the seeds' starts and noise, or from `starts` and a `history` of some noise."""
        world, paths = self.world, self.world.episodes(seeds, history)
        custom = starts is not None or bool(history)
        states = paths.starts if starts is None else starts
        running, steps = np.ones(len(seeds), dtype=bool), []
        for step in range(min(self.steps, paths.steps, limit or self.steps)):
            modes, seen, hidden = world.noise(paths, step)
            try:
                actions = choose(step, states, modes, seen, running)
            except InfeasibleError:
                # A policy that solves the stage has no answer at a dead end, and needs none.
                any_action = np.tile(world.stages[world.stage(step)].actions.low, (len(seeds), 1))
                trial = (states, any_action, modes, seen, hidden)
                stuck = self._move(step, trial, running, custom=True).blocked
                if not stuck.any():
                    raise
                actions = choose(step, states, modes, seen, running & ~stuck)
            last = self._move(step, (states, actions, modes, seen, hidden), running, custom)
            steps.append(last)
            states, running = last.reached, running & ~last.dead
            running[list(last.truncations)] = False
        return steps

    def _move(self, step: int, batch: tuple[Any, ...], running: Bools, custom: bool) -> Step:
        t, (states, actions, modes, seen, hidden) = self.world.stage(step), batch
        actions, reached, costs = np.array(actions), states.copy(), np.zeros(len(states))
        recourse = np.zeros((len(states), self.world.stages[t].recourse.size))
        dead, truncations = np.zeros(len(states), dtype=bool), {}
        if len(rows := np.flatnonzero(running)):
            part = slice(None) if running.all() else rows
            known = states[part], actions[part], modes[part], seen[part], hidden[part]
            move = self.world.move(t, *known, custom)
            actions[rows], costs[rows], reached[rows], recourse[rows] = move[:4]
            dead[rows] = False if move.dead_ends is None else move.dead_ends
            truncations = {int(rows[i]): why for i, why in move.truncations.items()}
        discounted = costs * self.problem.discount**step
        record = (step, states, modes, seen, actions, hidden, discounted, costs, recourse, reached)
        return Step(*record, running, dead, truncations)
