"""Holds the running statistics of wrappers still, wherever in a vector they are.

Statistics are swapped for copies that do not learn, and the originals are put back. That needs
only an attribute's name, so it also reaches the wrappers in worker processes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._policies.unwrapping import attribute_of_copies, is_sb3, layers

_STATISTICS = ("obs_rms", "return_rms")
# What Gymnasium's and Stable-Baselines3's normalisers carry from one step to the next.
_CARRIED = ("discounted_reward", "accumulated_reward", "_prev_dones", "returns", "old_obs")
# A reward normaliser is set to divide by this power of two, which loses no digit. Rewards are then
# so small that the clipping which usually follows normalisation leaves them alone.
_SHRINKING = 2.0**40

# An attribute's name, its value in each of some copies, and how to give them new ones.
Slot = tuple[str, list[Any], Callable[[list[Any]], None]]


@contextmanager
def held_still(envs: Sequence[Any], raw_rewards: bool) -> Iterator[float]:
    """Hold the statistics of alike environments, and yield the factor that restores rewards.

    Args:
        raw_rewards: Whether to undo reward normalisation. That of `VecNormalize` always is.
    """
    factor = 1.0
    with ExitStack() as stack:
        for env in envs:
            factor = 1.0
            for name, values, assign in _slots(env):
                stack.callback(assign, values)
                assign([_stand_in(name, value, raw_rewards) for value in values])
                factor *= _SHRINKING if raw_rewards and name == "return_rms" else 1.0
        yield factor


def _stand_in(name: str, value: Any, raw_rewards: bool) -> Any:
    if name in ("training", "norm_reward"):
        return False
    value = deepcopy(value)
    if name in _STATISTICS and hasattr(value, "update"):
        value.update = _learn_nothing
        if name == "return_rms" and raw_rewards:
            value.var = np.float64(_SHRINKING**2)
    return value


def _learn_nothing(*_: Any) -> None:
    pass


def _slots(env: Any) -> list[Slot]:
    *around, base = layers(env)
    slots: list[Slot] = []
    for layer in around:
        names: tuple[str, ...] = ()
        if is_sb3(layer, "VecNormalize"):
            names = ("training", "norm_reward", *_CARRIED)
        elif vars(layer).keys() & _STATISTICS:
            names = (*_STATISTICS, *_CARRIED)
        held = vars(layer)
        slots += [(n, [held[n]], partial(_assign_here, layer, n)) for n in names if n in held]
    if not isinstance(base, gym.Env):
        for name in (*_STATISTICS, "discounted_reward"):
            if values := attribute_of_copies(base, name):
                slots.append((name, values, partial(_assign_in_copies, base, name)))
    return slots


def _assign_here(layer: Any, name: str, values: list[Any]) -> None:
    setattr(layer, name, values[0])


def _assign_in_copies(vector: Any, name: str, values: list[Any]) -> None:
    if is_sb3(vector, "VecEnv"):
        for i, value in enumerate(values):
            vector.env_method("set_wrapper_attr", name, value, indices=i)
    elif not vector.closed:
        vector.set_attr(name, values)
