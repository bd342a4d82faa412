"""Plays episodes through an environment's own `reset` and `step`, wrappers and all."""

from contextlib import suppress
from copy import deepcopy
from inspect import getclosurevars, isfunction
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import ModelError
from ace_gym._evaluation.running_statistics import held_still
from ace_gym._policies.actor import Actor
from ace_gym._policies.unwrapping import layers

_COPIES = 64
_LONGEST = 1_000_000  # steps in an episode
_READ = ("state", "observed", "action")  # of info

Info = dict[str, Any]
Options = dict[int, dict[str, Any]]  # of `reset`, by seed
# Observations, rewards, which episodes ended, and each one's info.
Outcome = tuple[Any, Floats, Bools, list[Info]]


class Played(NamedTuple):
    """One episode, as seen from outside the wrappers."""

    start: Any  # info["state"] of the reset, or None
    rewards: list[float]
    actions: list[Any]  # info["action"] of each step, or None


class WrappedPlay:
    """Plays any environment, single or vector, with its running statistics held still."""

    def __init__(self, env: Any, episodes: int) -> None:
        self._batch: _Copies | _Vector | _VecEnv
        if isinstance(env, gym.Env):
            self._batch = _Copies(env, episodes)
        else:
            self._batch = _Vector(env) if isinstance(env, VectorEnv) else _VecEnv(env)

    def play(
        self, actor: Actor, seeds: range, options: Options, raw_rewards: bool
    ) -> tuple[list[Played], bool]:
        """Return an episode for each seed, and whether reward normalisation was undone in them."""
        if options and not isinstance(self._batch, _Copies):
            raise ModelError(
                "A vector environment gives all its copies one path. To replay a row for each "
                "episode, pass a single environment."
            )
        with held_still(self._batch.envs, raw_rewards) as factor:
            try:
                return self._play(actor, seeds, options, factor), factor != 1
            except AssertionError:
                if not actor.unrounded:
                    raise
                actor.unrounded = False  # a wrapper insists on its space's float32
                return self._play(actor, seeds, options, factor), factor != 1

    def _play(self, actor: Actor, seeds: range, options: Options, factor: float) -> list[Played]:
        batch, played = self._batch, []
        for first in seeds[:: batch.count]:
            observations, infos = (
                batch.reset(first, options) if isinstance(batch, _Copies) else batch.reset(first)
            )
            episodes = [Played(info.get("state"), [], []) for info in infos[: seeds.stop - first]]
            running = set(range(len(episodes)))
            actor.begin()
            for _ in range(_LONGEST):
                actions = actor(observations, batch.count, infos)
                observations, rewards, over, infos = batch.step(actions)
                for i in running:
                    episodes[i].rewards.append(float(rewards[i]) * factor)
                    episodes[i].actions.append(infos[i].get("action"))
                if not (running := {i for i in running if not over[i]}):
                    break
            else:
                raise ModelError(f"An episode outlasted {_LONGEST:,} steps. Add a TimeLimit.")
            played += episodes
        return played


class _Copies:
    """Copies of a single environment. One that cannot be copied is played itself."""

    def __init__(self, env: gym.Env, episodes: int) -> None:
        self.envs = copies(env, min(_COPIES, episodes)) or [env]
        self.count = len(self.envs)
        self._spaces = (
            env.observation_space,
            gym.vector.utils.batch_space(env.action_space, self.count),
        )

    def reset(self, first: int, options: Options) -> tuple[Any, list[Info]]:
        started = [
            env.reset(seed=seed, options=options[seed]) if seed in options else env.reset(seed=seed)
            for seed, env in enumerate(self.envs, first)
        ]
        self._latest, self._infos = map(list, zip(*started, strict=True))
        self._over = np.zeros(self.count, dtype=bool)
        return self._observations(), list(self._infos)

    def step(self, actions: Any) -> Outcome:
        rewards = np.zeros(self.count)
        for i, action in enumerate(iterate(self._spaces[1], actions)):
            if not self._over[i]:
                self._latest[i], rewards[i], *ends, self._infos[i] = self.envs[i].step(action)
                self._over[i] = any(ends)
        return self._observations(), rewards, self._over.copy(), list(self._infos)

    def _observations(self) -> Any:
        space = self._spaces[0]
        if isinstance(space, gym.spaces.Box):  # a wrapper's space is often out of date
            return np.stack(self._latest)
        empty: Any = create_empty_array(space, self.count)
        return concatenate(space, self._latest, empty)


class _Vector:
    """A Gymnasium vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self.envs, self.count = [env], env.num_envs

    def reset(self, seed: int) -> tuple[Any, list[Info]]:
        observations, info = self.envs[0].reset(seed=seed)
        return observations, self._rows(info)

    def step(self, actions: Any) -> Outcome:
        observations, rewards, terminated, truncated, info = self.envs[0].step(actions)
        return observations, rewards, terminated | truncated, self._rows(info)

    def _rows(self, info: Any) -> list[Info]:
        """Return each copy's info. Where it was reset in this step, the action is its last one."""
        if not isinstance(info, dict):  # DictInfoToList has done this
            return [each | each.get("final_info", {}) for each in info]
        rows: list[Info] = [{} for _ in range(self.count)]
        parts = [(info, key) for key in _READ] + [(info.get("final_info", {}), "action")]
        for part, key in parts:
            if isinstance(named := part.get(key), dict):
                columns = [(name, v) for name, v in named.items() if f"_{name}" in named]
                for i in np.flatnonzero(part[f"_{key}"]).tolist():
                    rows[i][key] = {name: values[i] for name, values in columns}
        return rows


class _VecEnv:
    """A Stable-Baselines3 vector environment."""

    def __init__(self, env: Any) -> None:
        self.envs, self.count = [env], env.num_envs

    def reset(self, seed: int) -> tuple[Any, list[Info]]:
        self.envs[0].seed(seed)
        return self.envs[0].reset(), list(self.envs[0].unwrapped.reset_infos)

    def step(self, actions: Any) -> Outcome:
        return self.envs[0].step(actions)


def copies(env: gym.Env, count: int) -> list[gym.Env]:
    """Return independent copies of an environment, or none if it cannot be copied."""
    if not any(map(_closes_over_env, layers(env))):
        with suppress(Exception):
            return [deepcopy(env) for _ in range(count)]
    return []


def _closes_over_env(layer: Any) -> bool:
    """Whether a wrapper holds a function that would go on reading the original from a copy."""
    for function in filter(isfunction, vars(layer).values()):
        named = getclosurevars(function)
        if any(
            isinstance(v, gym.Env) for v in [*named.nonlocals.values(), *named.globals.values()]
        ):
            return True
    return False
