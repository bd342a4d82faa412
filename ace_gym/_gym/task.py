"""The base of environments that are built from keyword arguments, as the shipped ones are."""

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from inspect import Parameter, signature
from typing import Any, Self
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np

from ace_gym import _checks, _limits
from ace_gym._errors import ModelError, suggest
from ace_gym._gym import shipped
from ace_gym._gym.env import ProblemEnv
from ace_gym._model.problem import Problem, compiled

# Copies of one environment, as in a vector of them, compile their problem once.
_PROBLEMS: WeakValueDictionary[str, Problem] = WeakValueDictionary()
# These say how a problem is played or shown, and are no part of it.
_OF_PLAY = ("render_mode", "max_episode_steps", "dead_end_cost")


class UnknownArgumentError(ModelError, TypeError):
    """Also Python's own error, with its wording: TorchRL tries arguments, and reads the text."""


class TaskEnv(ProblemEnv):
    """A `ProblemEnv` for a system: an object with a stage function, and any of these hooks.

    | Attribute | What it is |
    |---|---|
    | `stage(s)` | The stage function. Nothing else is required. |
    | `terminal`, `final`, `starts`, `start_probabilities` | As for `Problem`. |
    | `period` | As for `Problem`, if the horizon is endless. |
    | `project(t, states, actions, modes, seen)` | Returns the nearest feasible actions. |
    | `advance(t, states, actions, modes, seen, hidden)` | Returns costs, next states, recourse. |
    | `picture(episode)` | Returns a `drawing.Picture`. |
    | `units` | The unit of each quantity, and of `"cost"`, by name. |
    | `unsigned` | The names of noise that a replay may not make negative. |

    `project` and `advance` are closed forms, in place of solving the stage. They take arrays in
    physical units with a row for each episode, all in stage `t`, and leave them unchanged. Costs
    are undiscounted, but in the last stage they include `discount` times the terminal cost.

    Args:
        system: The object above.
        horizon: The number of stages, or for no end `math.inf`, `"inf"` or `None`.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
        discount: As for `Problem`.
        max_episode_steps: As for `ProblemEnv`.
        dead_end_cost: As for `ProblemEnv`.
    """

    _given: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        check_names(cls, kwargs)
        self = super().__new__(cls)
        self._given = kwargs
        return self

    def __init__(
        self,
        system: Any,
        horizon: float | str | None,
        render_mode: str | None = None,
        discount: float = 1.0,
        max_episode_steps: int | None = None,
        dead_end_cost: float | None = None,
    ) -> None:
        if not callable(getattr(system, "stage", None)):
            raise ModelError(f"TaskEnv needs an object with a method stage(s): got {system!r}.")
        length, identity = _read_horizon(horizon, discount), self._identity()
        key = json.dumps(identity)
        if (problem := _PROBLEMS.get(key)) is None:
            ending = ("period",) if length == math.inf else ("terminal", "final")
            names = (*ending, "starts", "start_probabilities")
            hooks = {name: getattr(system, name) for name in names if hasattr(system, name)}
            problem = Problem(system.stage, length, discount=discount, **hooks)
            if identity is not None:
                compiled(problem).shipped, _PROBLEMS[key] = identity, problem
        self._task_hooks = system
        super().__init__(
            problem, render_mode, max_episode_steps=max_episode_steps, dead_end_cost=dead_end_cost
        )
        if identity is not None:
            of_play = {name: _plain(self._given[name]) for name in self._given.keys() & _OF_PLAY}
            arguments = identity[1] | of_play | {"render_mode": render_mode}
            self.spec = replace(gym.spec(identity[0]), kwargs=arguments)

    def _identity(self) -> tuple[str, dict[str, Any]] | None:
        """Return the id and the arguments that rebuild a shipped environment's problem."""
        name = type(self).__name__
        if name not in shipped.SUMMARIES or type(self).__module__ != shipped.module_of(name):
            return None
        usual = defaults(type(self))
        arguments = {k: v for k, v in (usual | self._given).items() if k not in _OF_PLAY}
        # Benchmark folders know an environment by these, and may be older than its `discount`.
        if usual.get("discount") == arguments.get("discount") == 1:
            del arguments["discount"]
        if arguments.get("horizon", 1) in (None, math.inf):
            arguments["horizon"] = "inf"
        return f"ace/{name}-v0", {k: _plain(v) for k, v in arguments.items()}


def defaults(kind: type) -> dict[str, Any]:
    """Return the keyword arguments of a class, with their defaults."""
    return {each.name: each.default for each in _parameters(kind)}


def check_names(kind: type, names: Iterable[str]) -> None:
    """Refuse an argument that a class does not take, and point to the one that was meant."""
    if any(each.kind is Parameter.VAR_KEYWORD for each in _parameters(kind)):
        return
    known = defaults(kind)
    for name in names:
        if name not in known:
            raise UnknownArgumentError(
                f"{kind.__name__} got an unexpected keyword argument '{name}': "
                f"it has no argument '{name}'. {suggest(name, known)}"
            )


def _parameters(kind: Any) -> list[Parameter]:
    return list(signature(kind.__init__).parameters.values())[1:]


def _read_horizon(horizon: Any, discount: Any) -> Any:
    if not _checks.is_number(discount) or not 0 < discount <= 1:
        raise ModelError(f"discount must be a number above 0 and at most 1: got {discount!r}.")
    if horizon is None or (isinstance(horizon, str | float) and horizon in ("inf", math.inf)):
        if discount == 1:
            raise ModelError("An endless horizon needs a discount below 1, such as discount=0.95.")
        return math.inf
    stages = _checks.whole(horizon, "horizon", 1)
    _limits.check(stages, _limits.HORIZON, "horizon", "Choose a smaller one.")
    return stages


def _plain(value: Any) -> Any:
    """Return a checked argument in the types of JSON."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    array = np.asarray(value)
    return (array if array.dtype.kind in "biuf" else array.astype(float)).tolist()
