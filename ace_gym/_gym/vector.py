"""Many episodes of one problem, stepped together as arrays."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ace_gym import _limits
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import ModelError, suggest
from ace_gym._gym.codec import Scaled
from ace_gym._gym.env import ProblemEnv, mechanics, scaled_action, show
from ace_gym._gym.episode import Episode
from ace_gym._gym.inputs import NoEpisodeError, read_actions, read_options, read_problem
from ace_gym._gym.precision import warn_of_infinite_cost
from ace_gym._gym.vector_info import Rows, VectorInfo

if TYPE_CHECKING:
    from ace_gym._gym.mechanics import Mechanics
    from ace_gym._model.layout import Layout
    from ace_gym._model.problem import Problem

_NUMBERS = 200_000_000  # of noise and state, for all episodes together
_EPISODES = 1_000_000
_NOT_SHARED = (
    "The copies are rows of arrays, with no '{}' of their own. "
    "For separate copies, use gym.make_vec(..., vectorization_mode='sync')."
)


class ProblemVectorEnv(VectorEnv):
    """`num_envs` copies of a `ProblemEnv`. It returns what a `SyncVectorEnv` of them would.

    After `reset(seed=s)`, copy i plays the episodes of a single environment with seed `s + i`.

    Args:
        problem_or_env: A `Problem`, or a `ProblemEnv`, whose wrappers are not applied.
        num_envs: The number of copies.
        autoreset_mode: When a finished episode starts again, as in Gymnasium.
        max_episode_steps: As for `ProblemEnv`, if a problem is given.
        dead_end_cost: Likewise.
    """

    def __init__(
        self,
        problem_or_env: "Problem | gym.Env",
        num_envs: int,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        max_episode_steps: int | None = None,
        dead_end_cost: float | None = None,
    ) -> None:
        env = getattr(problem_or_env, "unwrapped", None)
        if not isinstance(env, ProblemEnv):
            problem = read_problem(problem_or_env, "ProblemVectorEnv, if not a ProblemEnv,")
            env = ProblemEnv(
                problem, max_episode_steps=max_episode_steps, dead_end_cost=dead_end_cost
            )
        elif max_episode_steps is not None or dead_end_cost is not None:
            raise ModelError(
                "max_episode_steps and dead_end_cost are taken from the environment that is "
                "copied. Give them to it, or pass its problem here."
            )
        self._env = env
        self._mechanics = world = deepcopy(mechanics(env))
        self.num_envs = count = read_count(num_envs, world)
        self.autoreset_mode = _read_autoreset(autoreset_mode)
        self.metadata = {**env.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = env.render_mode
        self.single_observation_space, self.single_action_space = world.codec.spaces()
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self._generators: dict[int, np.random.Generator] = {}
        self._episodes: dict[int, Episode] = {}  # kept only for rendering
        self._step = np.zeros(count, dtype=np.int64)
        self._length = np.zeros(count, dtype=np.int64)
        self._states = np.zeros((count, world.stages[0].states.size))
        self._modes = np.zeros((world.sampler.draws[0], count), dtype=np.int64)
        self._noise = np.zeros((*self._modes.shape, world.sampler.layout.size))
        self._observations = np.zeros((count, world.codec.size), dtype=np.float32)
        self._over, self._custom = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)

    @property
    def problem(self) -> "Problem":
        """The model that every copy plays."""
        return self._env.problem

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Scaled, dict[str, Any]]:
        """Start all episodes, or those in `options["reset_mask"]`, with the same other options."""
        chosen = np.ones(self.num_envs, dtype=bool)
        if isinstance(options, dict) and "reset_mask" in options:
            options = dict(options)
            chosen = np.asarray(options.pop("reset_mask"))
            if chosen.dtype != bool or chosen.shape != (self.num_envs,) or not chosen.any():
                raise ModelError(f"reset_mask must be {self.num_envs} booleans, not all False.")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else list(seed)
        if len(seeds) != self.num_envs:
            raise ModelError(f"Give one seed, or {self.num_envs} of them: got {len(seeds)}.")
        for i in np.flatnonzero(chosen).tolist():
            if (own := seeds[i]) is not None or i not in self._generators:
                self._generators[i] = seeding.np_random(own if own is None else int(own))[0]
        info = VectorInfo(self.num_envs)
        self._begin(chosen, options, info)
        return self._observations.copy(), info.entries

    def step(self, actions: Any) -> tuple[Scaled, Any, Any, Any, dict[str, Any]]:
        """Play one stage of every running episode."""
        waiting = self._over.copy()
        manual = self.autoreset_mode is AutoresetMode.DISABLED
        if len(self._generators) < self.num_envs or (manual and waiting.any()):
            raise NoEpisodeError("Some episodes are not running. Call reset before step.")
        scaled = read_actions(actions, (self.num_envs, self._mechanics.codec.action_size))
        rewards, info = np.zeros(self.num_envs), VectorInfo(self.num_envs)
        for step, rows in list(self._groups(~waiting)):
            rewards[rows] = self._play(step, rows, scaled, info)
        last, none = ~waiting & (self._step == self._length), np.zeros(self.num_envs, dtype=bool)
        terminated = info.entries.get("dead_end", none) | (
            none if self._mechanics.endless else last
        )
        truncated = info.entries.get("_truncation", none) | (last & ~terminated)
        self._over = terminated | truncated
        for i, episode in self._episodes.items():
            if not waiting[i]:
                episode.record(float(rewards[i]), info.row(i))

        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            waiting = self._over.copy()
            if waiting.any():
                info.retire(waiting, self._observations)
        if waiting.any():
            self._begin(waiting, None, info)
        return self._observations.copy(), rewards, terminated, truncated, info.entries

    def render(self) -> tuple[Any, ...]:
        """Return one frame for each copy."""
        if self.render_mode is None:
            return (self._env.render(),) * self.num_envs
        if len(self._episodes) < self.num_envs:
            raise NoEpisodeError("There are no episodes to render. Call reset first.")
        return tuple(show(self._env, self._episodes[i]) for i in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each copy. Only what all copies share can be read."""
        if name in ("np_random", "np_random_seed") or name.startswith("_"):
            raise ModelError(_NOT_SHARED.format(name))
        return (getattr(self._env, name),) * self.num_envs

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each copy, or read an attribute, as `SyncVectorEnv.call` does."""
        if name == "render":
            return self.render()
        if name == "to_action":
            stages = np.where(self._over, 0, self._step % len(self._mechanics.stages)).tolist()
            return tuple(scaled_action(self._mechanics, t, kwargs) for t in stages)
        if name in ("reset", "step"):
            raise ModelError(_NOT_SHARED.format(name))
        return tuple(
            each(*args, **kwargs) if callable(each) else each for each in self.get_attr(name)
        )

    def _groups(self, chosen: Bools) -> Iterator[tuple[int, Rows]]:
        """Yield the chosen rows stage by stage, each time with the step that the first is at.

        Nearly always, all are in one stage.
        """
        if chosen.all() and (self._step == self._step[0]).all():
            yield int(self._step[0]), slice(None)
            return
        stages = self._step % len(self._mechanics.stages)
        for t in np.unique(stages[chosen]).tolist():
            rows = np.flatnonzero(chosen & (stages == t))
            yield int(self._step[rows[0]]), rows

    def _begin(self, chosen: Bools, options: dict[str, Any] | None, info: VectorInfo) -> None:
        world, asked = self._mechanics, read_options(options, self._mechanics)
        indices: Ints = np.flatnonzero(chosen)
        rows: Rows = slice(None) if chosen.all() else indices
        paths = world.sampler.draw([self._generators[i] for i in indices.tolist()], asked.replay)
        self._modes[:, rows], self._noise[:, rows] = paths.modes, paths.noise
        self._states[rows], self._custom[rows] = asked.starts(paths.starts), asked.custom
        self._step[rows], self._length[rows], self._over[rows] = 0, paths.steps, False
        self._arrive(0, rows, info)
        first, count = world.stages[0], len(indices)
        noise = _zeros(first.seen.layout, count) | _zeros(first.hidden.layout, count)
        recourse = _zeros(first.recourse, count)
        info.add(
            rows, {"action": _zeros(first.actions, count), "recourse": recourse, "noise": noise}
        )
        if world.dead_end_cost is not None:
            info.add(rows, {"dead_end": np.zeros(count, dtype=bool)})
        if self.render_mode is not None:
            for i in indices.tolist():
                self._episodes[i] = Episode(self.problem, paths.steps, info.row(i))

    def _chance(self, rows: Rows) -> tuple[Ints, Floats]:
        """Return the modes and the noise of the rows' own steps."""
        steps = self._step[0] if isinstance(rows, slice) else self._step[rows]
        return self._modes[steps, rows], self._noise[steps, rows]

    def _play(self, step: int, rows: Rows, scaled: Floats, info: VectorInfo) -> Floats:
        """Play rows that are in the stage of `step`, and return their rewards."""
        world = self._mechanics
        t = world.stage(step)
        stage, columns, (modes, noise) = (
            world.stages[t],
            world.sampler.columns[t],
            self._chance(rows),
        )
        seen, hidden = noise[:, columns.seen], noise[:, columns.hidden]
        actions = world.codec.stages[t].actions.decode(scaled[rows])
        custom = bool(self._custom[rows].any())
        move = world.move(t, self._states[rows], actions, modes, seen, hidden, custom)
        if move.truncations:
            stopped = np.arange(self.num_envs)[rows][list(move.truncations)]
            info.add(stopped, {"truncation": np.array([*move.truncations.values()], dtype=object)})
        named = {
            "action": stage.actions.unpack(move.actions),
            "recourse": stage.recourse.unpack(move.recourse),
            "noise": stage.seen.layout.unpack(seen) | stage.hidden.layout.unpack(hidden),
        }
        self._states[rows] = move.states
        self._step[rows] += 1
        self._arrive(world.stage(step + 1), rows, info)
        info.add(rows, named)
        if world.dead_end_cost is not None:
            dead = np.zeros(len(modes), dtype=bool) if move.dead_ends is None else move.dead_ends
            info.add(rows, {"dead_end": dead})
        if move.costs.max() == np.inf:
            warn_of_infinite_cost(t)
        return 0.0 - move.costs * world.weight(step)

    def _arrive(self, t: int, rows: Rows, info: VectorInfo) -> None:
        """Observe rows that have reached stage `t`."""
        world, states = self._mechanics, self._states[rows]
        times = np.full(len(states), t)
        if t < len(world.stages):
            modes, noise = self._chance(rows)
            seen = noise[:, world.sampler.columns[t].seen]
            observed = world.stages[t].seen.layout.unpack(seen)
        else:
            modes, seen = 0 * times, states[:, :0]
            observed = _zeros(world.stages[-1].seen.layout, len(states))
        self._observations[rows] = world.codec.encode(t, states, modes, seen)
        state = world.stages[0].states.unpack(states)
        info.add(rows, {"t": times, "state": state, "observed": observed})


def single(env: ProblemVectorEnv) -> ProblemEnv:
    """Return the environment that a vector holds copies of."""
    return env._env


def _zeros(layout: "Layout", count: int) -> dict[str, Floats]:
    return {name: np.zeros((count, *shape)) for name, shape in layout.shapes.items()}


def read_count(count: object, world: "Mechanics") -> int:
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
        raise ModelError(f"num_envs must be a whole number of at least 1: got {count!r}.")
    remedy = "Play the episodes in several batches."
    _limits.check(int(count), _EPISODES, "num_envs", remedy)
    each = world.steps * (1 + world.sampler.layout.size) + world.codec.size
    _limits.check(int(count) * each, _NUMBERS, "The size of all episodes' noise", remedy)
    return int(count)


def _read_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        known = [each.value for each in AutoresetMode]
        raise ModelError(f"There is no autoreset mode '{mode}'. {suggest(mode, known)}") from None
