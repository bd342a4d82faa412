"""The names under which release 0.1.0 wrote its classes into users' files.

A Stable-Baselines3 model from `make_model` holds its learning rate by module and name, and so does
any pickled result, rule or wrapper. Unpickling imports this module, which sends each name on.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "callback": "_sb3.callback",
    "chain": "_baselines.lookahead_program",
    "evaluation": "_evaluation.result",
    "mpc": "_baselines.mpc",
    "regret": "_evaluation.reference",
    "regret_wrapper": "_evaluation.regret_wrapper",
    "rl": "_sb3.models",
    "rl_env": "_sb3.vec_env",
    "rollout": "_policies.rollout",
    "rule": "_policies.rule",
    "simple": "_baselines.no_lookahead",
}


def _moved(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that scan sys.modules must not load torch
        raise AttributeError(name)
    return getattr(import_module(f"ace_gym.{home}"), name)


for _old, _home in _MOVED.items():
    _module = sys.modules[f"{__name__}.{_old}"] = ModuleType(f"{__name__}.{_old}")
    vars(_module)["__getattr__"] = partial(_moved, _home)
