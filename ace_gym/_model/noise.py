"""A stage's random quantities, and the table of their joint outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError, suggest
from ace_gym._model.layout import Layout, as_floats

# Probabilities that went through float32 or a printed table sum to 1 about this closely.
_SUM_TOLERANCE = 1e-6


class Distribution(NamedTuple):
    """A pair that cannot be mistaken for two outcomes."""

    values: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """One call of `noise` or `markov`. A chain has a `transition` and chances of 1."""

    name: str
    kind: Literal["hidden", "observed", "markov"]
    values: Floats  # (outcomes, *shape)
    chances: Floats  # (joint modes, outcomes), or one row if the mode does not matter
    transition: Floats | None = None
    start: int | Floats = (
        0  # a chain's first mode, or each one's probability; only stage 0's counts
    )
    given: str | None = None  # the chain that `chances` has a row per mode of, until `conditioned`

    @property
    def probabilities(self) -> Floats:
        """The chances of a noise that does not depend on the mode."""
        (row,) = self.chances
        return row

    @property
    def first(self) -> Floats:
        """The probability of each of a chain's modes in stage 0."""
        if isinstance(self.start, int):
            return np.eye(1, len(self.values), self.start)[0]
        return self.start

    @property
    def initial(self) -> int:
        """A chain's first mode; the likeliest one, if it is random."""
        return int(self.first.argmax())

    def nearest(self, value: Floats) -> Ints:
        """Return the rows that are closest to a flat `value`: several only if they tie."""
        distances = ((self.values.reshape(len(self.values), -1) - value) ** 2).sum(axis=1)
        return np.flatnonzero(distances == distances.min())


def independent_noise(
    name: str,
    values: ArrayLike,
    probabilities: ArrayLike | None,
    observed: bool,
    given: str | None = None,
) -> Noise:
    """Check a noise. Outcomes that never happen are dropped, so they constrain nothing."""
    if isinstance(values, Distribution) and probabilities is None:
        values, probabilities = values
    table = _outcome_table(name, values)
    chances = np.full((1, len(table)), 1 / len(table))
    if probabilities is not None:
        what = f"The probabilities of '{name}'"
        weights = as_floats(probabilities, what)
        if weights.ndim > 2 or weights.shape[-1:] != (len(table),) or not weights.size:
            raise ModelError(
                f"{what} have shape {weights.shape}, but it has {len(table)} outcomes. "
                "Give one probability per row of its values, or such a list for each Markov mode."
            )
        if weights.ndim == 1:
            chances = normalised(weights, what)[None]
        else:
            chances = np.array(
                [normalised(row, f"{what} in mode {mode}") for mode, row in enumerate(weights)]
            )
    possible = chances.any(axis=0)
    kind: Literal["hidden", "observed"] = "observed" if observed else "hidden"
    return Noise(name, kind, table[possible], chances[:, possible], given=given)


def conditioned(noise: Noise, chains: Sequence[Noise]) -> Noise:
    """Return the noise with a row of chances for each joint mode of a stage's chains."""
    rows, sizes = len(noise.chances), {chain.name: len(chain.values) for chain in chains}
    if rows == 1 and noise.given is None:
        return noise
    what = f"The probabilities of '{noise.name}'"
    if not sizes:
        raise ModelError(f"{what} depend on a Markov mode, but there is no chain. Call s.markov.")
    if noise.given is None:
        modes, owner = np.arange(prod(sizes.values())), " and ".join(f"'{n}'" for n in sizes)
    elif isinstance(noise.given, str) and noise.given in sizes:
        own = np.indices(list(sizes.values()))[list(sizes).index(noise.given)]
        modes, owner = own.ravel(), f"'{noise.given}'"
    else:
        raise ModelError(
            f"{what} are given {noise.given!r}, which is not the name of a Markov chain. "
            + suggest(noise.given, sizes)
        )
    if rows != modes.max() + 1:
        hint = ", or name one chain with given=" * (len(sizes) > 1 and noise.given is None)
        raise ModelError(
            f"{what} have {rows} rows, but there are {modes.max() + 1} modes of {owner}. "
            f"Give one row for each{hint}."
        )
    alike = (noise.chances == noise.chances[0]).all()
    return replace(noise, chances=noise.chances[:1] if alike else noise.chances[modes], given=None)


def markov_noise(
    name: str, values: ArrayLike, transition: ArrayLike, initial: int | ArrayLike
) -> Noise:
    """Check one stage of a Markov chain."""
    table = _outcome_table(name, values)
    matrix = as_floats(transition, f"The transition of '{name}'")
    if matrix.ndim != 2 or len(matrix) != len(table):
        raise ModelError(
            f"The transition of '{name}' has shape {matrix.shape}, but the chain has "
            f"{len(table)} modes. Give one row per mode now and one column per mode next."
        )
    rows = [
        normalised(row, f"The probabilities in row {mode} of the transition of '{name}'")
        for mode, row in enumerate(matrix)
    ]
    start: int | Floats
    if isinstance(initial, int | np.integer):
        start = int(initial)
    else:
        what = f"The initial probabilities of '{name}'"
        if np.isscalar(initial) or initial is None or as_floats(initial, what).ndim != 1:
            raise ModelError(
                f"The initial mode of '{name}' must be a row's index, or a probability for each "
                f"row: got {initial!r}."
            )
        start = normalised(as_floats(initial, what), what)
    return Noise(name, "markov", table, np.ones((1, len(table))), np.array(rows), start)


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


def normalised(weights: Floats, what: str) -> Floats:
    """Check a user's probabilities, and return them with a sum of exactly 1."""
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
    # (joint modes, count), or one row if the mode does not matter. Where Markov chains are among
    # the noises there is one row, and each outcome's chance is given its own mode.
    chances: Floats

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def probabilities(self) -> Floats:
        """The chances of outcomes that do not depend on the mode."""
        (row,) = self.chances
        return row

    @classmethod
    def of(cls, noises: Sequence[Noise]) -> "Outcomes":
        """Combine noises. If there are chains among them, they are all there and come first."""
        layout = Layout("noise", {n.name: (n.values.min(0), n.values.max(0)) for n in noises})
        sizes = [len(noise.values) for noise in noises]
        count, modes = prod(sizes), prod(len(n.values) for n in noises if n.kind == "markov")
        own_mode = np.arange(count) // (count // modes)
        values, chances = np.empty((count, layout.size)), np.ones((1, count))
        for noise, grid in zip(noises, np.indices(sizes, sparse=False), strict=True):
            rows = grid.ravel()
            values[:, layout.slices[noise.name]] = noise.values[rows].reshape(count, -1)
            if modes > 1:
                chances = chances * noise.chances[own_mode % len(noise.chances), rows]
            else:
                chances = chances * noise.chances[:, rows]
        return cls(layout, values, chances)

    def only(self, value: Floats) -> "Outcomes":
        """Return a table in which `value` is certain."""
        return Outcomes(self.layout, np.array(value, dtype=float)[None], np.ones((1, 1)))


def split(noises: Sequence[Noise]) -> tuple[Outcomes, Outcomes]:
    """Return a stage's outcomes before the action, with the chains first, and after it."""
    chains, observed, hidden = (
        [noise for noise in noises if noise.kind == kind]
        for kind in ("markov", "observed", "hidden")
    )
    return Outcomes.of(chains + observed), Outcomes.of(hidden)


class Grid(NamedTuple):
    """The outcomes that a program is compiled for. An axis of length 1 holds for all along it."""

    seen: dict[str, Floats]  # by name: [seen, 1, ...]
    hidden: dict[str, Floats]  # by name: [seen, hidden, ...]
    chances: Floats  # [seen, hidden]

    @classmethod
    def of_stage(cls, noises: Sequence[Noise]) -> "Grid":
        seen, hidden = split(noises)
        modes = prod(len(noise.values) for noise in noises if noise.kind == "markov")
        return cls.of(seen, hidden, np.arange(modes).repeat(seen.count // modes))

    @classmethod
    def of(cls, seen: Outcomes, hidden: Outcomes, modes: Ints) -> "Grid":
        """Cross the outcomes, where `modes` has each seen one's mode.

        An outcome that cannot happen in a mode must constrain nothing there, so it takes the
        values of that mode's likeliest.
        """
        rows = _possible(seen.chances.reshape(len(np.unique(modes)), -1))
        rows += rows.shape[1] * np.arange(len(rows))[:, None]
        chances = hidden.chances if len(hidden.chances) == 1 else hidden.chances[modes]
        columns = _possible(chances if not chances.all() else chances[:1])
        return cls(
            seen.layout.unpack(seen.values[rows.reshape(-1, 1)]),
            hidden.layout.unpack(hidden.values[columns]),
            chances,
        )


def _possible(chances: Floats) -> Ints:
    """Return each entry's column, or its row's likeliest column where its chance is 0."""
    return np.where(chances > 0, np.arange(chances.shape[1]), chances.argmax(axis=1)[:, None])
