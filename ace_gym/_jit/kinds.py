"""The types of the compiled subset, read from annotations."""

from functools import cache
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints


class Array(NamedTuple):
    element: type
    rank: int


# `int`, `float`, `bool`, an `Array`, a named tuple's class, a list of kinds (a result), or None.
Kind = Any


def kind_of(hint: Any) -> Kind:
    if hasattr(hint, "__metadata__"):
        element, rank = hint.__metadata__
        return Array({"float64": float, "int64": int}[element], rank)
    if get_origin(hint) is tuple:
        return [kind_of(part) for part in get_args(hint)]
    return None if hint is type(None) else hint


@cache
def members(annotated: Any) -> dict[str, Kind]:
    """Return a named tuple's fields, or a function's parameters and "return"."""
    hints = get_type_hints(annotated, include_extras=True)
    return {name: kind_of(hint) for name, hint in hints.items()}


def parameters(function: Any) -> dict[str, Kind]:
    return {name: kind for name, kind in members(function).items() if name != "return"}


def words(kind: Kind) -> int:
    """Return a field's size in 8-byte words. An array is its address, then its shape."""
    return 1 + kind.rank if isinstance(kind, Array) else 1
