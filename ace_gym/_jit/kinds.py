"""The types of the compiled subset, read from annotations."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints


class Array(NamedTuple):
    """Numbers, or the addresses of records: a `Sequence[Record]`."""

    element: type
    rank: int


# `int`, `float`, `bool`, an `Array`, a named tuple's class, a list of kinds (a result), or None.
Kind = Any
Function = Callable[..., Any]


def kind_of(hint: Any) -> Kind:
    if hasattr(hint, "__metadata__"):
        element, rank = hint.__metadata__
        return Array({"float64": float, "int64": int}[element], rank)
    if get_origin(hint) is Sequence:
        return Array(get_args(hint)[0], 1)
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


def is_record(kind: Kind) -> bool:
    return isinstance(kind, type) and issubclass(kind, tuple)


def is_plain(kind: Kind) -> bool:
    """Return whether a value of this kind points to no memory."""
    return all(map(is_plain, kind)) if isinstance(kind, list) else kind in (int, float, bool, None)


def words(kind: Kind) -> int:
    """Return a field's size in 8-byte words. An array is its address, then its shape."""
    return 1 + kind.rank if isinstance(kind, Array) else 1
