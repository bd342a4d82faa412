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
from ace_gym._gym.dynamics import guarded_move
from ace_gym._gym.env import ProblemEnv
from ace_gym._gym.episode import Episode
from ace_gym._gym.inputs import NoEpisodeError, read_actions, read_options, read_problem
from ace_gym._gym.vector_info import Rows, VectorInfo
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem

_NUMBERS = 200_000_000  # of noise and state, for all episodes together
_EPISODES = 1_000_000


class ProblemVectorEnv(VectorEnv):
    """`num_envs` copies of a `ProblemEnv`. It returns what a `SyncVectorEnv` of them would.

    After `reset(seed=s)`, copy i plays the episodes of a single environment with seed `s + i`.

    Args:
        problem_or_env: A `Problem`, or a `ProblemEnv`, whose wrappers are not applied.
        num_envs: The number of copies.
        autoreset_mode: When a finished episode starts again, as in Gymnasium.
    """

    def __init__(
        self,
        problem_or_env: "Problem | gym.Env",
        num_envs: int,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        env = getattr(problem_or_env, "unwrapped", None)
        if not isinstance(env, ProblemEnv):
            env = ProblemEnv(read_problem(problem_or_env, "ProblemVectorEnv, if not a ProblemEnv,"))
        self._env = env
        self._dynamics = deepcopy(env._dynamics)
        self._codec, self._sampler, self._stages = (
            env._codec,
            env._sampler,
            compiled(env.problem).stages,
        )
        self.num_envs = count = _read_count(num_envs, env)
        self._autoreset = _read_autoreset(autoreset_mode)
        self.metadata = {**env.metadata, "autoreset_mode": self._autoreset}
        self.render_mode = env.render_mode
        self.single_observation_space, self.single_action_space = self._codec.spaces()
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self._generators: dict[int, np.random.Generator] = {}
        self._episodes: dict[int, Episode] = {}  # kept only for rendering
        self._t = np.zeros(count, dtype=np.int64)
        self._states = np.zeros((count, self._stages[0].states.size))
        self._modes = np.zeros((len(self._stages), count), dtype=np.int64)
        self._noise = np.zeros((*self._modes.shape, self._sampler.layout.size))
        self._observations = np.zeros((count, self._codec.size), dtype=np.float32)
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
        manual = self._autoreset is AutoresetMode.DISABLED
        if len(self._generators) < self.num_envs or (manual and waiting.any()):
            raise NoEpisodeError("Some episodes are not running. Call reset before step.")
        scaled = read_actions(actions, (self.num_envs, self._codec.action_size))
        rewards, info = np.zeros(self.num_envs), VectorInfo(self.num_envs)
        for t, rows in list(self._groups(~waiting)):
            rewards[rows] = self._play(t, rows, scaled, info)
        truncated = info.entries.get("_truncation", np.zeros(self.num_envs, dtype=bool)).copy()
        terminated = ~waiting & (self._t == len(self._stages))
        self._over = terminated | truncated
        for i, episode in self._episodes.items():
            if not waiting[i]:
                episode.record(float(rewards[i]), info.row(i))

        if self._autoreset is AutoresetMode.SAME_STEP:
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
        return tuple(self._env._show(self._episodes[i]) for i in range(self.num_envs))

    def _groups(self, chosen: Bools) -> Iterator[tuple[int, Rows]]:
        """Yield the chosen rows stage by stage. Nearly always, all are in one."""
        if chosen.all() and (self._t == self._t[0]).all():
            yield int(self._t[0]), slice(None)
            return
        for t in np.unique(self._t[chosen]).tolist():
            yield t, np.flatnonzero(chosen & (self._t == t))

    def _begin(self, chosen: Bools, options: dict[str, Any] | None, info: VectorInfo) -> None:
        start = read_options(options, self.problem, self._sampler.layout, self._env._unsigned)
        indices: Ints = np.flatnonzero(chosen)
        rows: Rows = slice(None) if chosen.all() else indices
        uniforms = np.empty((len(indices), *self._sampler.draws))
        for i, block in zip(indices.tolist(), uniforms, strict=True):
            self._generators[i].random(out=block)
        paths = self._sampler.paths(uniforms.swapaxes(0, 1), start.replay)
        self._modes[:, rows], self._noise[:, rows] = paths
        self._states[rows], self._custom[rows], self._over[rows] = start.state, start.custom, False
        self._arrive(0, rows, info)
        if self.render_mode is not None:
            self._episodes |= {i: Episode(self.problem, info.row(i)) for i in indices.tolist()}

    def _play(self, t: int, rows: Rows, scaled: Floats, info: VectorInfo) -> Floats:
        """Play rows that are in stage `t`, and return their rewards."""
        stage, columns, dynamics = self._stages[t], self._sampler.columns[t], self._dynamics
        states, modes, noise = self._states[rows], self._modes[t, rows], self._noise[t, rows]
        seen, hidden = noise[:, columns.seen], noise[:, columns.hidden]
        actions = self._codec.stages[t].actions.decode(scaled[rows])
        if not self._custom[rows].any():
            actions = dynamics.project(t, states, actions, modes, seen)
            costs, states = dynamics.advance(t, states, actions, modes, seen, hidden)
        else:
            move = guarded_move(dynamics, stage, t, states, actions, modes, seen, hidden)
            actions, costs, states, truncations = move
            if truncations:
                stopped = np.arange(self.num_envs)[rows][list(truncations)]
                info.add(stopped, {"truncation": np.array([*truncations.values()], dtype=object)})
        self._states[rows] = states
        self._arrive(t + 1, rows, info)
        named = stage.seen.layout.unpack(seen) | stage.hidden.layout.unpack(hidden)
        info.add(rows, {"action": stage.actions.unpack(actions), "noise": named})
        return 0.0 - costs * self.problem.discount**t

    def _arrive(self, t: int, rows: Rows, info: VectorInfo) -> None:
        """Observe rows that have reached stage `t`."""
        self._t[rows] = t
        states, horizon = self._states[rows], len(self._stages)
        seen, observed = states[:, :0], {}
        if t < horizon:
            seen = self._noise[t, rows][:, self._sampler.columns[t].seen]
            observed = self._stages[t].seen.layout.unpack(seen)
        modes = self._modes[t % horizon, rows]
        self._observations[rows] = self._codec.encode(t, states, modes, seen)
        state = self._stages[0].states.unpack(states)
        info.add(rows, {"t": self._t[rows].copy(), "state": state, "observed": observed})


def _read_count(count: object, env: ProblemEnv) -> int:
    if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
        raise ModelError(f"num_envs must be a whole number of at least 1: got {count!r}.")
    remedy = "Play the episodes in several batches."
    _limits.check(int(count), _EPISODES, "num_envs", remedy)
    each = env.problem.horizon * (1 + env._sampler.layout.size) + env._codec.size
    _limits.check(int(count) * each, _NUMBERS, "The size of all episodes' noise", remedy)
    return int(count)


def _read_autoreset(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        known = [each.value for each in AutoresetMode]
        raise ModelError(f"There is no autoreset mode '{mode}'. {suggest(mode, known)}") from None
