"""Whole multiples of a step as the actions of an environment, for DQN and its relatives."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ace_gym import _checks, _limits
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._gym.adapter import AdaptedEnv
from ace_gym._gym.env import ProblemEnv
from ace_gym._model.layout import Layout

_MOST_CHOICES = 1_000_000  # of one entry; a network has an output for each
_WHOLE = 1e-9  # of a multiple: 0.3 / 0.1 counts as 3


class DiscreteActions(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Offers the whole multiples of `step` that lie within each action's bounds, in physical units.

    The space is `Discrete` for one action and `MultiDiscrete` for several. Index 0 is the lowest
    multiple. An infeasible choice still becomes the nearest feasible action, which may lie between
    two multiples. Every policy here is one of the problem's, so the lower bound holds.

    Args:
        env: A `ProblemEnv` or an `AdaptedEnv`, with any wrappers that leave its actions alone.
        step: One number, or one for each action by name.
    """

    def __init__(self, env: gym.Env, step: float | Mapping[str, ArrayLike] = 1.0) -> None:
        self._inner = _model_of(env)
        gym.utils.RecordConstructorArgs.__init__(self, step=step)
        gym.ActionWrapper.__init__(self, env)
        layouts = [stage.actions for stage in self._inner._mechanics.stages]
        self._layout, self._steps = layouts[0], _read_steps(step, layouts[0])
        low = np.min([layout.low for layout in layouts], axis=0)
        high = np.max([layout.high for layout in layouts], axis=0)
        self._first = np.ceil(low / self._steps - _WHOLE)
        counts = np.floor(high / self._steps + _WHOLE) - self._first + 1
        for i, label in enumerate(self._layout.labels()):
            if counts[i] < 1:
                raise ModelError(
                    f"No multiple of {self._steps[i]:g} lies within the bounds of '{label}', "
                    f"{low[i]:g} to {high[i]:g}. Choose a smaller step."
                )
            what = f"The number of choices for '{label}'"
            _limits.check(int(counts[i]), _MOST_CHOICES, what, "Choose a larger step.")
        self._counts = counts.astype(np.int64)
        one = len(counts) == 1
        self.action_space = (
            gym.spaces.Discrete(self._counts[0]) if one else gym.spaces.MultiDiscrete(self._counts)
        )

    def action(self, action: Any) -> Floats:
        """Return the scaled action for a choice, in float64 so that a whole number stays whole."""
        world = self._inner._mechanics
        span = world.codec.stages[min(self._inner._t, len(world.stages) - 1)].actions
        return span.encode(self._physical(action))

    def values(self, action: Any) -> dict[str, Any]:
        """Return the physical values that a choice asks for, by name."""
        return self._layout.unpack(self._physical(action))

    def to_action(self, /, **values: ArrayLike) -> Any:
        """Return the choice that is nearest to these physical values."""
        index = np.rint(self._layout.pack(values) / self._steps) - self._first
        index = np.clip(index, 0, self._counts - 1).astype(np.int64)
        return index[0] if len(index) == 1 else index

    def _physical(self, action: Any) -> Floats:
        index = np.ravel(action)
        fits = index.shape == self._counts.shape and index.dtype.kind in "iuf"
        if not (fits and ((index >= 0) & (index < self._counts) & (index % 1 == 0)).all()):
            raise ModelError(
                f"The action {action!r} is not in {self.action_space}. Give whole numbers from 0, "
                "or find them with to_action(**values)."
            )
        return (self._first + index) * self._steps + 0.0


def _model_of(env: Any) -> ProblemEnv | AdaptedEnv:
    inner = env
    while isinstance(inner, gym.Wrapper) and not isinstance(inner, AdaptedEnv):
        if isinstance(inner, gym.ActionWrapper) or inner.action_space != inner.env.action_space:
            raise ModelError(
                f"{type(inner).__name__} changes the actions. Put DiscreteActions inside it."
            )
        inner = inner.env
    if not isinstance(inner, ProblemEnv | AdaptedEnv):
        raise ModelError(
            f"DiscreteActions wraps one of ace-gym's environments: got {env!r}. Make one with "
            "gym.make or ace.ProblemEnv, and for a vector, wrap each copy."
        )
    return inner


def _read_steps(step: Any, layout: Layout) -> Floats:
    if isinstance(step, Mapping):
        steps = layout.pack(step)
    else:
        steps = np.full(layout.size, step if _checks.is_number(step) else np.nan, dtype=float)
    if not ((steps > 0) & (steps < np.inf)).all():
        raise ModelError(f"step must be a number above 0, or one for each action: got {step!r}.")
    return steps
