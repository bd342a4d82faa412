"""Policies that decide from the stage and the state in physical units."""

from collections.abc import Callable, Mapping
from copy import copy
from inspect import Parameter, signature
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError, suggest
from ace_gym._gym.codec import Codec, Scaled
from ace_gym._model.layout import Layout, as_floats
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies import inputs

# How far a state may be from the decimal that it stands for, as a share of its range.
_AFTER_FLOAT32, _AFTER_FLOAT64 = 2e-7, 1e-13


class PhysicalPolicy(inputs.ModelPolicy):
    """Gives `predict` to a subclass that decides in physical units."""

    def __init__(self, problem_or_env: Problem | gym.Env[Any, Any]) -> None:
        self._problem = inputs.problem_of(problem_or_env)
        self._codec = Codec(self._problem)

    @property
    def problem(self) -> Problem:
        """The problem that the policy was made for."""
        return self._problem

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Scaled, None]:
        """Return `(actions, None)` for one observation or a batch, as Stable-Baselines3 does."""
        given = inputs.observations(observation, self._codec.size)
        batch = np.atleast_2d(given)
        times = self._codec.times(batch)
        actions = np.empty((len(batch), self._codec.action_size), dtype=np.float32)
        for t in np.unique(times).tolist():
            codec, rows = self._codec.stages[t], times == t
            actions[rows] = codec.actions.encode(self._decide(t, *codec.decode(batch[rows])))
        return (actions if given.ndim == 2 else actions[0]), None


class Rule(PhysicalPolicy):
    """A policy from a function of the stage and the state, in the model's names and units.

    Args:
        function: Takes `(t, state)` or `(t, state, observed)`, and returns the actions by name.
            `state` and `observed` map names to values.
        problem_or_env: A `Problem`, or an environment made from one.
        batched: Whether the function takes many episodes at once, along each value's first axis.
    """

    def __init__(
        self,
        function: Callable[..., Mapping[str, ArrayLike]],
        problem_or_env: Problem | gym.Env[Any, Any],
        batched: bool = False,
    ) -> None:
        super().__init__(problem_or_env)
        self._function, self._batched = function, batched
        self._count = required_arguments(function) if callable(function) else 0
        if self._count not in (2, 3):
            raise ModelError(
                f"A rule is a function of (t, state) or (t, state, observed): got {function!r}."
            )

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return self._apply(t, states, seen, _AFTER_FLOAT32)

    def _decide_exactly(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        box = compiled(self._problem).stages[t].actions
        return self._apply(t, states, seen.copy(), _AFTER_FLOAT64).clip(box.low, box.high)

    def _apply(self, t: int, states: Floats, seen: Floats, rounding: float) -> Floats:
        stage = compiled(self._problem).stages[t]
        states = _tidied(states, stage.states, rounding)

        def ask(state: Floats, noise: Floats) -> Floats:
            given = (t, stage.states.unpack(state), stage.seen.layout.unpack(noise))
            try:
                return _packed(
                    self._function(*given[: self._count]), stage.actions, state.shape[:-1]
                )
            except _Unreadable as error:
                raise ModelError(f"Stage {t}: the rule {error}") from None
            except Exception as error:
                error.add_note(f"The rule was called with (t, state), in that order: {given[:2]}.")
                raise

        return ask(states, seen) if self._batched else np.array(list(map(ask, states, seen)))


def rule_for(rule: Rule, problem: Problem) -> Rule:
    """Return the same rule for a problem with the same names."""
    moved = copy(rule)
    PhysicalPolicy.__init__(moved, problem)
    return moved


def required_arguments(function: Callable[..., Any]) -> int:
    """Count the positional arguments that have no default."""
    try:
        parameters = signature(function).parameters.values()
    except ValueError:
        return 1
    positional = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is Parameter.empty for p in parameters)


def _tidied(states: Floats, box: Layout, rounding: float) -> Floats:
    """Turn 3.0000001 back into 3, or a rule that tests `stock <= 3` would be another policy."""
    slack = rounding * (box.high - box.low)
    power = 10.0 ** np.floor(-np.log10(np.clip(2 * slack, 1e-22, 1)))
    short = np.rint(states * power) / power + 0.0
    return np.where(abs(short - states) <= slack, short, states).clip(box.low, box.high)


class _Unreadable(Exception):
    """What is wrong with a rule's answer."""


def _packed(answer: object, layout: Layout, batch: tuple[int, ...]) -> Floats:
    """Return flat actions. One that its bounds fix in this stage may be left out."""
    if not isinstance(answer, Mapping):
        raise _Unreadable(f"must return {', '.join(layout.shapes)} by name: got {answer!r}.")
    for name in answer.keys() - layout.shapes.keys():
        raise _Unreadable(f"returns '{name}', which is no action. {suggest(name, layout.shapes)}")
    actions = np.tile(layout.low, (*batch, 1))
    for name, at in layout.slices.items():
        if name in answer:
            value = as_floats(answer[name], f"The rule's '{name}'")
            shape = (*batch, *layout.shapes[name])
            if value.shape not in ((), layout.shapes[name], shape):
                raise _Unreadable(f"gives '{name}' the shape {value.shape}, but it has {shape}.")
            actions[..., at] = np.broadcast_to(value, shape).reshape(*batch, -1)
        elif (layout.low[at] != layout.high[at]).any():
            raise _Unreadable(f"leaves out '{name}'. Return all of: {', '.join(layout.shapes)}.")
    return actions
