"""The shipped environments, and what one like them is made of.

Each environment is one module here, written with public names only, so any can be copied as a
template. Each is also registered with Gymnasium as `ace/<Name>-v0`.
"""

from importlib import import_module
from typing import Any

from ace_gym._arrays import Floats, Ints
from ace_gym._gym import shipped as _shipped
from ace_gym._gym.closed_forms import check_dynamics
from ace_gym._gym.task import TaskEnv

__all__ = ["Floats", "Ints", "TaskEnv", "check_dynamics"]
__all__ += _shipped.SUMMARIES


def __getattr__(name: str) -> Any:
    if name not in _shipped.SUMMARIES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(_shipped.module_of(name)), name)


def __dir__() -> list[str]:
    return sorted(__all__)
