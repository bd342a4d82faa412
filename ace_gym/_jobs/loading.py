"""Finds what a user names on a command line: a shipped environment, or `module:name`."""

import os
import sys
from importlib import import_module
from inspect import signature
from typing import Any

import gymnasium as gym

from ace_gym._errors import AceError, ModelError, suggest
from ace_gym._gym import registry


def is_own(spec: str) -> bool:
    """Whether `spec` is a user's `module:name`."""
    return ":" in spec and not spec.startswith("ace_gym:ace/")


def load_env(spec: str, /, **kwargs: Any) -> gym.Env:
    """Return a shipped environment by its id or short name, or the one that `module:name` gives.

    The name may hold a `Problem`, an environment, or a function of `kwargs` that returns either.
    """
    from ace_gym._gym.env import ProblemEnv
    from ace_gym._model.problem import Problem

    if not is_own(spec):
        return registry.make(_shipped_id(spec), **kwargs)
    found, remedy = load_object(spec), "Name an ace.Problem, an environment, or a function that "
    remedy += "returns one."
    if isinstance(found, Problem | gym.Env):
        if kwargs:
            raise ModelError(
                f"'{spec}' is already built, so it takes no '{next(iter(kwargs))}'. "
                "Name a function that takes the argument and returns the problem."
            )
    elif callable(found):
        known = signature(found).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in known.values()):
            for name in kwargs.keys() - known.keys():
                raise ModelError(f"'{spec}' has no argument '{name}'. {suggest(name, known)}")
        try:
            signature(found).bind(**kwargs)
        except TypeError as error:
            raise ModelError(f"Cannot call '{spec}': {error}. {remedy}") from None
        found = found(**kwargs)
    if isinstance(found, Problem):
        return ProblemEnv(found)
    if not isinstance(found, gym.Env):
        raise ModelError(f"'{spec}' gives {found!r}. {remedy}")
    return found


def _shipped_id(spec: str) -> str:
    try:
        return registry.resolve(spec)
    except ModelError as error:
        module = spec.removesuffix(".py")
        if module != spec or os.path.isfile(f"{spec}.py"):
            raise ModelError(
                f"{module}.py is a file's name. Name what is in it as module:name, such as "
                f"{module}:problem."
            ) from None
        raise ModelError(f"{error} A problem of your own is named as module:name.") from None


def load_object(spec: str) -> Any:
    """Import `module:name`. The current directory is searched first, as `python -m` does."""
    module, name = split_spec(spec)
    if not all(part.isidentifier() for part in [*module.split("."), *name.split(".")]):
        raise ModelError(
            f"'{spec}' is not module:name. For `problem` in shop.py, use shop:problem."
        )
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found = import_module(module)
    except AceError:
        raise
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name
        if missing and f"{module}.".startswith(f"{missing}."):
            raise ModelError(
                f"There is no module '{module}'. Run from the folder that holds it, or install it."
            ) from None
        raise ModelError(
            f"Importing '{module}' raised {type(error).__name__}: {error}. "
            f"See where with: python -c 'import {module}'"
        ) from error
    for part in name.split("."):
        if not hasattr(found, part):
            known = [each for each in dir(found) if not each.startswith("_")]
            raise ModelError(f"'{module}' has no '{name}'. {suggest(part, known)}")
        found = getattr(found, part)
    return found


def split_spec(spec: str) -> tuple[str, str]:
    """Return the module and the name. A relative path to the module's file will do too."""
    module, _, name = spec.rpartition(":")
    return module.removesuffix(".py").removeprefix("./").replace("/", "."), name
