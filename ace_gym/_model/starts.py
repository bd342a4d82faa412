"""Where a problem's episodes begin: the initial states and the first Markov modes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.domain import Domain
from ace_gym._model.layout import Layout, as_floats
from ace_gym._model.noise import Noise, normalised
from ace_gym._model.stage import Trace

Start = Mapping[str, ArrayLike]


def listed_starts(starts: Any) -> list[Start]:
    """Return a user's `starts` as a list. Without any there is one, which overrides nothing."""
    if starts is None:
        return [{}]
    if hasattr(starts, "columns") and hasattr(starts, "to_dict"):  # a table, with a row per start
        starts = starts.to_dict("records")
    listed = list(starts) if isinstance(starts, Iterable) else []
    if not listed or not all(isinstance(start, Mapping) for start in listed):
        raise ModelError(
            'starts must be a list of states by name, such as [{"stock": 0}, {"stock": 8}]: '
            f"got {starts!r}."
        )
    return listed


def named_by_all(starts: list[Start]) -> Start:
    """Return the first start's values for the states that need no declared initial value."""
    return {name: v for name, v in starts[0].items() if all(name in start for start in starts)}


def start_table(
    starts: list[Start], probabilities: ArrayLike | None, first: Trace
) -> tuple[Floats, Floats]:
    """Return the starts that can happen, one per row, and their probabilities."""
    states = Layout("state", first.states)
    table = np.array([states.pack({**first.initial, **start}) for start in starts])
    chances = np.full(len(table), 1 / len(table))
    if probabilities is not None:
        chances = as_floats(probabilities, "start_probabilities")
        if chances.shape != (len(table),):
            raise ModelError(
                f"start_probabilities has shape {chances.shape}, but the number of starts is "
                f"{len(table)}. Give one probability for each of starts=."
            )
        chances = normalised(chances, "start_probabilities")
    return table[chances > 0], chances[chances > 0]


def check_starts(table: Floats, domain: Domain) -> None:
    for start in table:
        if broken := domain.violation(start, written=True):
            raise ModelError(
                f"the start {domain.states.describe(start)} is outside the domain, which "
                f"requires {broken}. Move the initial value, or widen the domain."
            )


def first_modes(chains: Sequence[Noise]) -> Floats:
    """Return the probability of each joint mode of stage 0's chains, which are independent."""
    joint = np.ones(1)
    for chain in chains:
        count = len(chain.values)
        if isinstance(chain.start, int) and not 0 <= chain.start < count:
            raise ModelError(
                f"the initial mode of '{chain.name}' is {chain.start}, "
                f"but its modes run from 0 to {count - 1}."
            )
        if len(chain.first) != count:
            raise ModelError(
                f"'{chain.name}' has {len(chain.first)} initial probabilities, but {count} modes. "
                "Give one for each."
            )
        joint = np.outer(joint, chain.first).ravel()
    return joint
