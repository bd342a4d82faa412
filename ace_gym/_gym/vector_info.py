"""Gymnasium's batched `info`: each entry has a mask `_name` of the rows that hold it."""

from typing import Any

import numpy as np

from ace_gym._arrays import Bools, Ints
from ace_gym._gym.codec import Scaled

Rows = slice | Ints


class VectorInfo:
    """Collects the `info` of one call, a group of rows at a time."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.entries: dict[str, Any] = {}

    def add(self, rows: Rows, values: dict[str, Any]) -> None:
        """Take over arrays, or mappings of them, whose first axis runs over `rows`."""
        self._merge(self.entries, rows, values)

    def row(self, i: int) -> dict[str, Any]:
        """Return the `info` that a single environment would."""
        return _row(self.entries, i)

    def retire(self, finished: Bools, observations: Scaled) -> None:
        """Move finished rows to `final_obs` and `final_info`, to make room for their reset."""
        played, self.entries = self.entries, {}
        last = np.full(self._count, None, dtype=object)
        for i in np.flatnonzero(finished):
            last[i] = observations[i].copy()
        self._copy(played, self.entries, ~finished)
        self.entries |= {"final_obs": last, "_final_obs": finished.copy()}
        self.entries |= {"final_info": {}, "_final_info": finished.copy()}
        self._copy(played, self.entries["final_info"], finished)

    def _merge(self, into: dict[str, Any], rows: Rows, values: dict[str, Any]) -> None:
        for name, value in values.items():
            if isinstance(value, dict):
                self._merge(into.setdefault(name, {}), rows, value)
            elif len(value) == self._count:
                into[name] = value
            else:
                if name not in into:
                    blank = None if value.dtype == object else 0
                    into[name] = np.full((self._count, *value.shape[1:]), blank, value.dtype)
                into[name][rows] = value
            into.setdefault(f"_{name}", np.zeros(self._count, dtype=bool))[rows] = True

    def _copy(self, source: dict[str, Any], into: dict[str, Any], chosen: Bools) -> None:
        for name, value, mask in _entries(source):
            if len(rows := np.flatnonzero(mask & chosen)):
                nested = isinstance(value, dict)
                self._merge(into, rows, {name: {} if nested else value[rows]})
                if nested:
                    self._copy(value, into[name], chosen)


def _entries(info: dict[str, Any]) -> list[tuple[str, Any, Bools]]:
    return [(name, value, info[f"_{name}"]) for name, value in info.items() if f"_{name}" in info]


def _row(info: dict[str, Any], i: int) -> dict[str, Any]:
    return {
        name: _row(value, i) if isinstance(value, dict) else value[i]
        for name, value, mask in _entries(info)
        if mask[i]
    }
