"""One way to ask any kind of policy for a batch of actions."""

from inspect import Parameter, signature
from typing import Any

import numpy as np

from ace_gym._agent.agent import ACE
from ace_gym._benchmarking.rule import PhysicalPolicy, Rule, required_arguments
from ace_gym._benchmarking.setting import Setting
from ace_gym._errors import ModelError
from ace_gym._model.layout import as_floats


class Actor:
    """Called with a batch of observations. `begin` starts a batch of episodes."""

    def __init__(self, policy: Any, setting: Setting, deterministic: bool) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise ModelError(
                "A policy is an object with predict, a function of a batch of observations, or a "
                f"function of (t, state): got {policy!r}."
            )
        if not hasattr(policy, "predict") and required_arguments(policy) > 1:
            policy = Rule(policy, setting.env if setting.model is None else setting.model.problem)
        self._call = getattr(policy, "predict", policy)
        self._deterministic, self._shape = deterministic, setting.action_shape
        self._takes = _keywords(self._call) if hasattr(policy, "predict") else set()
        self._statistics = setting.statistics
        if isinstance(policy, ACE | PhysicalPolicy):
            self._statistics = None  # these read the model's own observations
        elif not setting.normalised and hasattr(policy, "get_vec_normalize_env"):
            self._statistics = policy.get_vec_normalize_env()
        self.begin()

    def begin(self) -> None:
        self._memory: Any = None
        self._fresh = True

    def __call__(self, observations: Any, count: int) -> Any:
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        offered = {
            "state": self._memory,
            "episode_start": np.full(count, self._fresh),
            "deterministic": self._deterministic,
        }
        actions = self._call(observations, **{name: offered[name] for name in self._takes})
        self._fresh = False
        if isinstance(actions, tuple) and len(actions) == 2 and np.ndim(actions[0]):
            actions, self._memory = actions
        if self._shape is None:
            return actions
        if hasattr(actions, "detach"):
            actions = actions.detach().cpu().numpy()
        if not isinstance(actions, np.ndarray):
            actions = as_floats(actions, "The policy's actions")
        wanted = (count, *self._shape)
        if actions.shape != wanted and not (self._shape == (1,) and actions.shape == (count,)):
            raise ModelError(
                f"The policy returned shape {actions.shape} for a batch of {count} observations, "
                f"but {wanted} is needed. Return one row of actions for each observation."
            )
        return actions.reshape(wanted)


def _keywords(predict: Any) -> set[str]:
    """Return which of Stable-Baselines3's keywords a `predict` takes."""
    parameters = signature(predict).parameters
    names = {"state", "episode_start", "deterministic"} - set(list(parameters)[:1])
    if any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values()):
        return names
    return names & parameters.keys()
