"""Checks on the arguments of an environment. Each raises a `ModelError` that names the argument."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ace_gym import _checks, _limits
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.layout import as_floats
from ace_gym._model.noise import independent_noise

__all__ = ["MOST_STATES", "distribution", "flag", "number", "numbers", "positive", "whole"]

MOST_STATES = _limits.STATES  # numbers in the state of any problem
_LARGEST = 1e12  # past this, a float32 observation and a solver's tolerance both mean nothing


def flag(name: str, value: object) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False: got {value!r}.")
    return bool(value)


def whole(name: str, value: Any, least: int = 1, most: int = _limits.HORIZON) -> int:
    """Return a whole number from `least` to `most`."""
    value = _checks.whole(value, name, least)
    _limits.check(value, most, name, "Choose a smaller one.")
    return value


def number(name: str, value: Any, least: float = 0, most: float = _LARGEST) -> float:
    """Return a number from `least` to `most`."""
    if not _checks.is_number(value) or not least <= value <= most:
        raise ModelError(f"{name} must be a number from {least:g} to {most:g}: got {value!r}.")
    return float(value)


def positive(name: str, value: Any, most: float = _LARGEST) -> float:
    """Return a number above 0 and at most `most`."""
    if not _checks.is_number(value) or not 0 < value <= most:
        raise ModelError(f"{name} must be a number above 0 and at most {most:g}: got {value!r}.")
    return float(value)


def numbers(
    name: str,
    value: ArrayLike,
    shape: tuple[int | None, ...] = (None,),
    signed: bool = False,
    repeat: bool = False,
) -> Floats:
    """Return an array. `None` in `shape` is any length. With `repeat`, one number fills it."""
    array = as_floats(value, name)
    if repeat and array.ndim == 0:
        array = np.full([size or 1 for size in shape], array)
    fits = array.ndim == len(shape) and array.size > 0
    if not fits or any(size not in (None, n) for size, n in zip(shape, array.shape, strict=True)):
        wanted = " x ".join("one or more" if size is None else str(size) for size in shape)
        either = "one number or " if repeat else ""
        raise ModelError(f"{name} must be {either}{wanted} numbers: got shape {array.shape}.")
    least = -_LARGEST if signed else 0
    if len(outside := array[(array < least) | (array > _LARGEST)]):
        raise ModelError(f"{name} must lie from {least:g} to {_LARGEST:g}: got {outside[0]:g}.")
    return array


def distribution(
    name: str, values: ArrayLike, probabilities: ArrayLike | None
) -> tuple[Floats, Floats]:
    """Return the outcomes that can happen and their probabilities, by default all equal."""
    noise = independent_noise(name, values, probabilities, observed=False)
    return noise.values, noise.probabilities
