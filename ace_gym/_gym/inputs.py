"""Checks on what a user hands to an environment."""

from collections.abc import Mapping
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import AceError, ModelError, suggest
from ace_gym._model.layout import Shape, as_floats
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._gym.mechanics import Mechanics
    from ace_gym._model.problem import Problem


class NoEpisodeError(AceError, ResetNeeded):
    """An environment was used before `reset`, or stepped after its episode ended."""


class Options(NamedTuple):
    """What `reset` was asked to put in place of chance."""

    state: Floats
    given: Bools | None  # the entries of `state` that count; None if none do
    replay: dict[str, Floats]  # (steps, 1, size) by the name of the noise

    @property
    def custom(self) -> bool:
        """Whether the episode may leave the model."""
        return self.given is not None or bool(self.replay)

    def starts(self, drawn: Floats) -> Floats:
        return drawn if self.given is None else np.where(self.given, self.state, drawn)


_NO_OPTIONS = Options(np.empty(0), None, {})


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


def read_options(options: Mapping[str, Any] | None, mechanics: "Mechanics") -> Options:
    if options is None:
        return _NO_OPTIONS
    known = ("state", "noise")
    for key in _mapping(options, "options"):
        if key not in known:
            raise ModelError(f"reset has no option '{key}'. {suggest(key, known)}")
    named, paths = (_mapping(options.get(key, {}), f"The option '{key}'") for key in known)
    replay = read_histories(paths, mechanics)
    if not named:
        return _NO_OPTIONS._replace(replay=replay)
    first = mechanics.stages[0]
    state = first.states.pack({**mechanics.problem.initial_state, **named})
    given = np.zeros(len(state), dtype=bool)
    for name in named:
        given[first.states.slices[name]] = True
    for start in np.unique(np.where(given, state, compiled(mechanics.problem).starts), axis=0):
        if broken := first.domain.violation(start):
            raise ModelError(
                f"The start {first.states.describe(start)} is outside the domain of stage 0, "
                f"which requires {broken}."
            )
    return Options(np.clip(state, first.states.low, first.states.high), given, replay)


def read_histories(
    paths: Mapping[str, ArrayLike], mechanics: "Mechanics", episodes: int | None = None
) -> dict[str, Floats]:
    """Return noise to replay as (steps, episodes, size), from one path, or a row per episode."""
    replay = {
        name: _read_path(name, path, mechanics, episodes)
        for name, path in _mapping(paths, "paths").items()
    }
    if len({len(path) for path in replay.values()}) > 1:
        lengths = {name: len(path) for name, path in replay.items()}
        raise ModelError(f"The paths must be equally long: got the lengths {lengths}.")
    return replay


def _mapping(value: object, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must map names to values: got {value!r}.")
    return value


def _read_path(name: str, path: ArrayLike, mechanics: "Mechanics", episodes: int | None) -> Floats:
    shapes, what = mechanics.sampler.layout.shapes, f"The path of '{name}'"
    if name not in shapes:
        raise ModelError(f"There is no noise '{name}'. {suggest(name, shapes)}")
    values, steps = as_floats(path, what), mechanics.steps
    rows = () if episodes is None else (episodes,)
    if mechanics.endless and values.ndim > len(rows) and values.size:
        steps = values.shape[len(rows)]  # a shorter history makes a shorter episode
    if steps > mechanics.steps:
        raise ModelError(
            f"{what} has {steps} values, but an episode has at most {mechanics.steps} steps. "
            f"Make the environment with max_episode_steps={steps}."
        )
    shape = (*rows, steps, *shapes[name])
    if values.shape != shape and not (values.shape == (*rows, steps) and prod(shapes[name]) == 1):
        each = "" if episodes is None else f", in each of {episodes} episodes"
        raise ModelError(
            f"{what} has shape {values.shape}, but {shape} is needed: "
            f"one value for each of the {steps} stages{each}."
        )
    if np.isinf(values).any():
        raise ModelError(f"{what} must be finite.")
    if name in mechanics.unsigned and values.min() < 0:
        raise ModelError(f"{what} must not be negative: got {values.min():g}.")
    return values.reshape(episodes or 1, steps, -1).swapaxes(0, 1)
