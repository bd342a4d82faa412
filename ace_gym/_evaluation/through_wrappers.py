"""Plays episodes through an environment's own `reset` and `step`, wrappers and all."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from inspect import getclosurevars, isfunction
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import ModelError
from ace_gym._policies.actor import Actor
from ace_gym._policies.unwrapping import is_sb3, layers

_COPIES = 64
_LONGEST = 1_000_000  # steps in an episode

# Observations, rewards, which episodes ended, and each one's info["action"] or None.
Outcome = tuple[Any, Floats, Bools, list[Any]]


class Played(NamedTuple):
    """One episode, as seen from outside the wrappers."""

    rewards: list[float]
    actions: list[Any]


class _Copies:
    """Copies of a single environment. One that cannot be copied is played itself."""

    def __init__(self, env: gym.Env, episodes: int) -> None:
        self._envs = copies(env, min(_COPIES, episodes)) or [env]
        self.count = len(self._envs)
        self._spaces = (
            env.observation_space,
            gym.vector.utils.batch_space(env.action_space, self.count),
        )

    def reset(self, seed: int) -> Any:
        self._latest = [env.reset(seed=seed + i)[0] for i, env in enumerate(self._envs)]
        self._over = np.zeros(self.count, dtype=bool)
        return self._observations()

    def step(self, actions: Any) -> Outcome:
        rewards, applied = np.zeros(self.count), [None] * self.count
        for i, action in enumerate(iterate(self._spaces[1], actions)):
            if not self._over[i]:
                self._latest[i], rewards[i], *ends, info = self._envs[i].step(action)
                self._over[i], applied[i] = any(ends), info.get("action")
        return self._observations(), rewards, self._over.copy(), applied

    def _observations(self) -> Any:
        space = self._spaces[0]
        if isinstance(space, gym.spaces.Box):  # a wrapper's space is often out of date
            return np.stack(self._latest)
        empty: Any = create_empty_array(space, self.count)
        return concatenate(space, self._latest, empty)


class _Vector:
    """A Gymnasium vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self._env, self.count = env, env.num_envs

    def reset(self, seed: int) -> Any:
        return self._env.reset(seed=seed)[0]

    def step(self, actions: Any) -> Outcome:
        observations, rewards, terminated, truncated, info = self._env.step(actions)
        applied: list[Any] = [None] * self.count
        for part in (info, info.get("final_info", {})) if isinstance(info, dict) else ():
            if isinstance(named := part.get("action"), dict):
                for i in np.flatnonzero(part["_action"]):
                    applied[i] = {name: v[i] for name, v in named.items() if f"_{name}" in named}
        return observations, rewards, terminated | truncated, applied


class _VecEnv:
    """A Stable-Baselines3 vector environment."""

    def __init__(self, env: Any) -> None:
        self._env, self.count = env, env.num_envs

    def reset(self, seed: int) -> Any:
        self._env.seed(seed)
        return self._env.reset()

    def step(self, actions: Any) -> Outcome:
        observations, rewards, over, infos = self._env.step(actions)
        return observations, rewards, over, [info.get("action") for info in infos]


def play_wrapped(env: Any, actor: Actor, seeds: range) -> Generator[Played, None, None]:
    """Yield one episode for each seed."""
    with _frozen(env):
        batch: _Copies | _Vector | _VecEnv
        if isinstance(env, gym.Env):
            batch = _Copies(env, len(seeds))
        else:
            batch = _Vector(env) if isinstance(env, VectorEnv) else _VecEnv(env)
        for first in seeds[:: batch.count]:
            episodes = [Played([], []) for _ in range(min(batch.count, seeds.stop - first))]
            running, observations = set(range(len(episodes))), batch.reset(first)
            actor.begin()
            for _ in range(_LONGEST):
                observations, rewards, over, applied = batch.step(actor(observations, batch.count))
                for i in running:
                    episodes[i].rewards.append(float(rewards[i]))
                    episodes[i].actions.append(applied[i])
                if not (running := {i for i in running if not over[i]}):
                    break
            else:
                raise ModelError(f"An episode outlasted {_LONGEST:,} steps. Add a TimeLimit.")
            yield from episodes


def copies(env: gym.Env, count: int) -> list[gym.Env]:
    """Return independent copies of an environment, or none if it cannot be copied."""
    if not any(map(_closes_over_env, layers(env))):
        with suppress(Exception):
            return [deepcopy(env) for _ in range(count)]
    return []


@contextmanager
def _frozen(env: Any) -> Iterator[None]:
    """Hold observations' statistics still, and have VecNormalize pass rewards on as they are."""
    saved = []
    for layer in layers(env):
        names = ["training", "norm_reward"] if is_sb3(layer, "VecNormalize") else []
        if hasattr(type(layer), "update_running_mean") and hasattr(layer, "obs_rms"):
            names.append("update_running_mean")
        saved += [(layer, name, getattr(layer, name)) for name in names]
    try:
        for layer, name, _ in saved:
            setattr(layer, name, False)
        yield
    finally:
        for layer, name, value in saved:
            setattr(layer, name, value)


def _closes_over_env(layer: Any) -> bool:
    """Whether a wrapper holds a function that would go on reading the original from a copy."""
    for function in filter(isfunction, vars(layer).values()):
        named = getclosurevars(function)
        if any(
            isinstance(v, gym.Env) for v in [*named.nonlocals.values(), *named.globals.values()]
        ):
            return True
    return False
