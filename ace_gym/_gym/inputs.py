"""Checks on what a user hands to an environment."""

from collections.abc import Collection, Mapping
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats
from ace_gym._errors import AceError, ModelError, suggest
from ace_gym._model.layout import Layout, Shape, as_floats
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem


class NoEpisodeError(AceError, ResetNeeded):
    """An environment was used before `reset`, or stepped after its episode ended."""


class Start(NamedTuple):
    """How an episode begins."""

    state: Floats
    replay: dict[str, Floats]  # (horizon, size) by the name of the noise
    custom: bool  # whether the episode may leave the model


def read_problem(problem: object, owner: str) -> "Problem":
    from ace_gym._model.problem import Problem

    if not isinstance(problem, Problem):
        raise ModelError(f"{owner} needs an ace.Problem(stage, horizon): got {problem!r}.")
    return problem


def read_actions(actions: ArrayLike, shape: Shape) -> Floats:
    """Return scaled actions clipped to their box, or say what is wrong with them."""
    if not (type(actions) is np.ndarray and actions.dtype.kind == "f"):
        if isinstance(actions, Mapping):
            raise ModelError(
                "An action is an array scaled to [-1, 1], not a mapping. "
                "Scale physical values with env.unwrapped.to_action(**values)."
            )
        actions = as_floats(actions, "The action")
    if actions.shape != shape:
        raise ModelError(f"The action has shape {actions.shape}, but the space has {shape}.")
    if np.isnan(actions).any():
        raise ModelError("The action holds NaN. Check the policy's inputs and weights.")
    return actions.clip(-1, 1)


def read_options(
    options: Mapping[str, Any] | None, problem: "Problem", noise: Layout, unsigned: Collection[str]
) -> Start:
    """Return the start that `reset`'s options ask for. `unsigned` noise cannot be negative."""
    if options is None:
        return Start(compiled(problem).initial_state, {}, False)
    known = ("state", "noise")
    for key in _mapping(options, "options"):
        if key not in known:
            raise ModelError(f"reset has no option '{key}'. {suggest(key, known)}")
    named, paths = (_mapping(options.get(key, {}), f"The option '{key}'") for key in known)
    first = compiled(problem).stages[0]
    state = first.states.pack({**problem.initial_state, **named})
    if broken := first.domain.violation(state):
        raise ModelError(
            f"The start {first.states.describe(state)} is outside the domain of stage 0, "
            f"which requires {broken}."
        )
    replay = {name: _read_path(name, path, noise, problem.horizon) for name, path in paths.items()}
    for name in replay.keys() & unsigned:
        if (lowest := replay[name].min()) < 0:
            raise ModelError(f"The path of '{name}' must not be negative: got {lowest:g}.")
    state = np.clip(state, first.states.low, first.states.high)
    return Start(state, replay, bool(named or replay))


def _mapping(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must map names to values: got {value!r}.")
    return value


def _read_path(name: str, path: ArrayLike, noise: Layout, horizon: int) -> Floats:
    if name not in noise.shapes:
        raise ModelError(f"There is no noise '{name}'. {suggest(name, noise.shapes)}")
    values, shape = as_floats(path, f"The path of '{name}'"), (horizon, *noise.shapes[name])
    if values.shape != shape and not (values.shape == (horizon,) and prod(shape) == horizon):
        raise ModelError(
            f"The path of '{name}' has shape {values.shape}, but {shape} is needed: "
            f"one value for each of the {horizon} stages."
        )
    if np.isinf(values).any():
        raise ModelError(f"The path of '{name}' must be finite.")
    return values.reshape(horizon, -1)
