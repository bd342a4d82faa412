"""Checks on the numbers that users pass."""

import math
from numbers import Real
from typing import Any

from ace_gym._errors import ModelError


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def whole(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """Return a whole number in range. A float such as 1e5 will do."""
    if not (is_number(value) and least <= value <= most and value < math.inf and value % 1 == 0):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ModelError(f"{name} must be a whole number {span}: got {value!r}.")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    if not (is_number(value) and value >= 0):
        raise ModelError(f"{name} must be a number of at least 0: got {value!r}.")
    return float(value)
