"""What the shipped environments share."""

import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from inspect import Parameter, signature
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np

from ace_gym._errors import ModelError, suggest
from ace_gym._gym.dynamics import Dynamics
from ace_gym._gym.env import ProblemEnv
from ace_gym._gym.episode import Episode
from ace_gym._gym.registry import resolve
from ace_gym._model.problem import Problem, compiled

from ._arguments import whole

if TYPE_CHECKING:
    from ace_gym._gym.picture import Picture

# Copies of one environment, as in a vector of them, compile their problem once.
_PROBLEMS: WeakValueDictionary[str, Problem] = WeakValueDictionary()


class ShippedEnv(ProblemEnv):
    """An environment built from keyword arguments, with closed-form dynamics and its own picture.

    `system` has the stage function `stage`, the methods of `Dynamics`, and perhaps `terminal`.
    """

    _given: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        cls._check_names(kwargs)
        self = super().__new__(cls)
        self._given = kwargs
        return self

    def __init__(
        self, system: Any, horizon: int, render_mode: str | None, discount: float = 1.0
    ) -> None:
        horizon, shipped = whole("horizon", horizon), self._identity()
        key = json.dumps(shipped)
        if (problem := _PROBLEMS.get(key)) is None:
            terminal: Callable[..., Any] | None = getattr(system, "terminal", None)
            problem = Problem(system.stage, horizon, terminal, discount)
            if shipped is not None:
                compiled(problem).shipped, _PROBLEMS[key] = shipped, problem
        super().__init__(problem, render_mode)
        if shipped is not None:
            arguments = shipped[1] | {"render_mode": render_mode}
            self.spec = replace(gym.spec(shipped[0]), kwargs=arguments)
        self._system = system
        self._dynamics: Dynamics = system

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        """Return the constructor's keyword arguments, with their defaults."""
        parameters = list(signature(cls.__init__).parameters.values())[1:]
        return {parameter.name: parameter.default for parameter in parameters}

    @classmethod
    def _check_names(cls, names: Iterable[str]) -> None:
        if any(
            p.kind is Parameter.VAR_KEYWORD for p in signature(cls.__init__).parameters.values()
        ):
            return
        known = cls._defaults()
        for name in names:
            if name not in known:
                raise ModelError(f"{cls.__name__} has no argument '{name}'. {suggest(name, known)}")

    def _identity(self) -> tuple[str, dict[str, Any]] | None:
        """Return the id and the arguments that rebuild this environment. A subclass has none."""
        if ShippedEnv not in type(self).__bases__:
            return None
        arguments = self._defaults() | self._given
        del arguments["render_mode"]
        return resolve(type(self).__name__), {k: _plain(v) for k, v in arguments.items()}

    def _picture(self, episode: Episode) -> "Picture":
        from ._pictures import picture

        return picture(self._system, episode)


def _plain(value: Any) -> Any:
    """Return a checked argument in the types of JSON."""
    if value is None or type(value) in (bool, int, float):
        return value
    array = np.asarray(value)
    return (array if array.dtype.kind in "biuf" else array.astype(float)).tolist()
