"""The shipped environments, known here only by their entry-point strings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode, VectorEnv

from ace_gym._errors import ModelError, suggest
from ace_gym._gym.shipped import SUMMARIES


class Shipped(NamedTuple):
    entry_point: str
    summary: str


SHIPPED = {
    f"ace/{name}-v0": Shipped(f"ace_gym.envs:{name}", summary)
    for name, summary in SUMMARIES.items()
}


def register() -> None:
    """Add the shipped environments to Gymnasium's registry, unless they are in it."""
    for env_id, shipped in SHIPPED.items():
        if env_id not in gym.registry:
            vector = f"{__name__}:vector_{_name(env_id)}"
            gym.register(env_id, shipped.entry_point, vector_entry_point=vector)


def resolve(env_id: str) -> str:
    """Return the full id for 'ace/Inventory-v0', 'Inventory-v0' or 'Inventory'."""
    short = str(env_id).removeprefix("ace_gym:").removeprefix("ace/")
    for known in SHIPPED:
        if short in (known.removeprefix("ace/"), _name(known)):
            return known
    by_name = {_name(known).lower(): known for known in SHIPPED}
    advice = suggest(_name(short).lower(), by_name)
    for name, known in by_name.items():
        advice = advice.replace(name, known)
    raise ModelError(f"There is no environment '{env_id}'. {advice}")


def make(env_id: str, /, **kwargs: Any) -> gym.Env:
    """Return a shipped environment, as `gym.make` would. Arguments go to its constructor only."""
    env_id = resolve(env_id)
    creator: Any = load_env_creator(SHIPPED[env_id].entry_point)
    creator.__new__(creator, **kwargs)  # names a misspelt argument before Gymnasium rewords it
    return gym.make(replace(gym.spec(env_id), kwargs=kwargs))


def _make_vector(
    env_id: str,
    /,
    num_envs: int = 1,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **kwargs: Any,
) -> VectorEnv:
    from ace_gym._gym.vector import ProblemVectorEnv

    return ProblemVectorEnv(make(env_id, **kwargs), num_envs, autoreset_mode)


def _name(env_id: str) -> str:
    return env_id.removeprefix("ace/").partition("-v")[0]


def __getattr__(name: str) -> Callable[..., VectorEnv]:
    """Provide the vector entry points, which Gymnasium calls without saying for which id."""
    for env_id in SHIPPED:
        if name == f"vector_{_name(env_id)}":
            return partial(_make_vector, env_id)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
