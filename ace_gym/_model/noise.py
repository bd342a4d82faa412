"""A stage's random quantities, and the table of their joint outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.layout import Layout, as_floats

# Probabilities that went through float32 or a printed table sum to 1 about this closely.
_SUM_TOLERANCE = 1e-6


class Distribution(NamedTuple):
    """A pair that cannot be mistaken for two outcomes."""

    values: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """One call of `noise` or `markov`. A chain has a `transition` and probabilities of 1."""

    name: str
    kind: Literal["hidden", "observed", "markov"]
    values: Floats  # (outcomes, *shape)
    probabilities: Floats
    transition: Floats | None = None
    initial: int = 0

    def nearest(self, value: Floats) -> Ints:
        """Return the rows that are closest to a flat `value`: several only if they tie."""
        distances = ((self.values.reshape(len(self.values), -1) - value) ** 2).sum(axis=1)
        return np.flatnonzero(distances == distances.min())


def independent_noise(
    name: str, values: ArrayLike, probabilities: ArrayLike | None, observed: bool
) -> Noise:
    """Check a noise. Outcomes of probability 0 are dropped, so they constrain nothing."""
    if isinstance(values, Distribution) and probabilities is None:
        values, probabilities = values
    table = _outcome_table(name, values)
    weights = np.full(len(table), 1 / len(table))
    if probabilities is not None:
        what = f"The probabilities of '{name}'"
        weights = as_floats(probabilities, what)
        if weights.shape != (len(table),):
            raise ModelError(
                f"{what} have shape {weights.shape}, but it has {len(table)} outcomes. "
                "Give one probability per row of its values."
            )
        weights = _normalised(weights, what)
    possible = weights > 0
    return Noise(name, "observed" if observed else "hidden", table[possible], weights[possible])


def markov_chain(name: str, values: ArrayLike, transition: ArrayLike, initial: int) -> Noise:
    """Check one stage of a Markov chain."""
    table = _outcome_table(name, values)
    matrix = as_floats(transition, f"The transition of '{name}'")
    if matrix.ndim != 2 or len(matrix) != len(table):
        raise ModelError(
            f"The transition of '{name}' has shape {matrix.shape}, but the chain has "
            f"{len(table)} modes. Give one row per mode now and one column per mode next."
        )
    rows = [
        _normalised(row, f"The probabilities in row {mode} of the transition of '{name}'")
        for mode, row in enumerate(matrix)
    ]
    if not isinstance(initial, int | np.integer):
        raise ModelError(f"The initial mode of '{name}' must be a row's index: got {initial!r}.")
    return Noise(name, "markov", table, np.ones(len(table)), np.array(rows), int(initial))


def _outcome_table(name: str, values: ArrayLike) -> Floats:
    if isinstance(values, Distribution):
        raise ModelError(
            f"'{name}' is given discretize's (values, probabilities) as its values. Pass the first."
        )
    table = as_floats(values, f"The values of '{name}'")
    if table.ndim == 0 or table.size == 0:
        raise ModelError(
            f"'{name}' has no outcomes: its values are {table.tolist()}. "
            "Give a list with one outcome per row."
        )
    if np.isinf(table).any():
        raise ModelError(f"The values of '{name}' must be finite. Cut off the tail.")
    return table


def _normalised(weights: Floats, what: str) -> Floats:
    if (weights < 0).any():
        raise ModelError(f"{what} must not be negative: got {weights.min():g}.")
    if abs(weights.sum() - 1) > _SUM_TOLERANCE:
        raise ModelError(f"{what} sum to {weights.sum():.7g}, not 1. Divide them by their sum.")
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Every combination of some noises, the last one varying fastest."""

    layout: Layout
    values: Floats  # (count, layout.size)
    probabilities: Floats  # given the mode, where Markov chains are among the noises

    @property
    def count(self) -> int:
        return len(self.values)

    @classmethod
    def of(cls, noises: Sequence[Noise]) -> "Outcomes":
        layout = Layout("noise", {n.name: (n.values.min(0), n.values.max(0)) for n in noises})
        sizes = [len(noise.values) for noise in noises]
        values, probabilities = np.empty((prod(sizes), layout.size)), np.ones(prod(sizes))
        for noise, rows in zip(noises, np.indices(sizes, sparse=False), strict=True):
            values[:, layout.slices[noise.name]] = noise.values[rows.ravel()].reshape(rows.size, -1)
            probabilities *= noise.probabilities[rows.ravel()]
        return cls(layout, values, probabilities)

    def only(self, value: Floats) -> "Outcomes":
        """Return a table in which `value` is certain."""
        return Outcomes(self.layout, np.array(value, dtype=float)[None], np.ones(1))
