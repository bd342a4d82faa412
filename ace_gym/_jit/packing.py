"""Lays Python's values out as 8-byte words, in the way that compiled code reads a record."""

import ctypes
import struct
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from ace_gym._jit.kinds import Array, Kind, is_record, members, words

_DTYPES = {float: np.dtype(np.float64), int: np.dtype(np.int64)}


class Packed:
    """A record laid out for compiled code, once for any number of calls.

    Records inside it may be plain or `Packed`. It points to its arrays and copies none.
    """

    def __init__(self, value: Any) -> None:
        record: Any = type(value)
        self._held: list[Any] = []
        self._words = bytearray(_record_packer(record)(value, self._held))
        self.value = record(*map(unpacked, value)) if self._held else value
        self.address = _address(self._words)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Packed, (self.value,)  # addresses mean nothing in a copy


def unpacked(value: Any) -> Any:
    """Return an argument as interpreted code takes it."""
    if type(value) in (list, tuple):
        return [unpacked(each) for each in value]
    return value.value if isinstance(value, Packed) else value


class Packer:
    """Packs values of given kinds, and adds to `held` what must live as long as the words."""

    def __init__(self, kinds: Iterable[Kind]) -> None:
        kinds = list(kinds)
        self._layout = struct.Struct("".join("d" if k is float else "q" * words(k) for k in kinds))
        # Each field's kind (None for a number), and its dtype if it is an array of numbers.
        self._fields = [
            (kind, _DTYPES.get(kind.element))
            if isinstance(kind, Array)
            else (kind if is_record(kind) else None, None)
            for kind in kinds
        ]

    def __call__(self, values: Iterable[Any], held: list[Any]) -> bytes:
        fields = []
        for (kind, dtype), value in zip(self._fields, values, strict=True):
            if kind is None:
                fields.append(value)
            elif dtype is not None:
                if value.dtype != dtype or value.ndim != kind.rank:
                    found = f"{value.dtype} {value.shape}"
                    raise TypeError(f"expected {dtype} of rank {kind.rank}: got {found}")
                try:  # four times as fast as NumPy's own way, for a contiguous, writable array
                    fields.append(ctypes.addressof(ctypes.c_char.from_buffer(value)))
                except (TypeError, ValueError):
                    if not value.flags.c_contiguous:
                        raise TypeError("expected a contiguous array") from None
                    fields.append(value.ctypes.data)
                fields += value.shape
            elif isinstance(kind, Array):
                addresses = [_record_address(each, kind.element, held) for each in value]
                held.append(bytearray(struct.pack(f"{len(value) + 1}q", *addresses, 0)))
                fields += [_address(held[-1]), len(value)]
            else:
                fields.append(_record_address(value, kind, held))
        return self._layout.pack(*fields)


@cache
def _record_packer(record: Any) -> Packer:
    return Packer(members(record).values())


def _record_address(value: Any, record: type, held: list[Any]) -> int:
    plain = value.value if isinstance(value, Packed) else value
    if not isinstance(plain, record):
        raise TypeError(f"expected a {record.__name__}: got a {type(plain).__name__}")
    held.append(Packed(value) if plain is value else value)
    return held[-1].address


def _address(buffer: bytearray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))
