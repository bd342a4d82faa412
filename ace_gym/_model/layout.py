"""Named scalars and arrays laid end to end in one vector."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError, suggest

Shape = tuple[int, ...]


def as_floats(value: ArrayLike, what: str) -> Floats:
    """Return a copy of a user's numbers, or say what is wrong with them."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{what} must be real numbers in a regular array: got {value!r}."
        ) from None
    if np.isnan(array).any():
        raise ModelError(f"{what} must not hold NaN or None. Remove or fill the missing values.")
    return array


class Layout:
    """Where each named quantity sits in a flat vector, and its bounds."""

    def __init__(self, kind: str, bounds: Mapping[str, tuple[Floats, Floats]]) -> None:
        self.kind = kind
        self.shapes: dict[str, Shape] = {name: low.shape for name, (low, _) in bounds.items()}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + prod(shape))
            self.size += prod(shape)
        self.low = np.concatenate([np.empty(0), *(low.ravel() for low, _ in bounds.values())])
        self.high = np.concatenate([np.empty(0), *(high.ravel() for _, high in bounds.values())])

    def pack(self, named: Mapping[str, ArrayLike]) -> Floats:
        """Return the flat vector for a user's mapping, which must give every name."""
        if not isinstance(named, Mapping):
            raise ModelError(
                f"The {self.kind} must map names to values ({', '.join(self.shapes)}): got {named}."
            )
        for name in named:
            if name not in self.shapes:
                raise ModelError(f"There is no {self.kind} '{name}'. {suggest(name, self.shapes)}")
        vector = np.empty(self.size)
        for name, shape in self.shapes.items():
            what = f"The {self.kind} '{name}'"
            if name not in named:
                raise ModelError(f"{what} is missing. Give all of: {', '.join(self.shapes)}.")
            value = as_floats(named[name], what)
            if value.ndim and value.shape != shape and not value.size == prod(shape) == 1:
                raise ModelError(f"{what} has shape {shape}, but its value has {value.shape}.")
            if np.isinf(value).any():
                raise ModelError(f"{what} must be finite: got {value}.")
            vector[self.slices[name]] = value.ravel()
        return vector

    def unpack(self, vectors: Floats) -> dict[str, Any]:
        """Return fresh values by name. A scalar of one vector is a float; batch axes stay first."""
        batch = vectors.shape[:-1]
        return {
            name: vectors[..., self.slices[name]].reshape(batch + shape).copy()
            if batch or shape
            else float(vectors[self.slices[name].start])
            for name, shape in self.shapes.items()
        }

    def labels(self) -> list[str]:
        """Return a name for each entry of the vector, such as `waiting[2]`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def describe(self, vector: Floats) -> str:
        """Return `stock=14.2, waiting=(1, 2)` for a message."""
        parts = []
        for name, shape in self.shapes.items():
            text = ", ".join(f"{value + 0.0:.7g}" for value in vector[self.slices[name]])
            parts.append(f"{name}=({text})" if shape else f"{name}={text}")
        return ", ".join(parts)
