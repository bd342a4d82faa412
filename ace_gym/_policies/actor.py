"""One way to ask any kind of policy for a batch of actions."""

from inspect import Parameter, ismethod, signature
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ace_gym._errors import ModelError
from ace_gym._gym.adapter import AdaptedEnv
from ace_gym._model.identity import difference
from ace_gym._model.layout import as_floats
from ace_gym._policies.inputs import ModelPolicy
from ace_gym._policies.normalisation import statistics_of
from ace_gym._policies.rollout import Decide
from ace_gym._policies.rule import Rule, required_arguments
from ace_gym._policies.unwrapping import Setting, layers, read_setting


class Actor:
    """Called with a batch of observations. `begin` starts a batch of episodes."""

    def __init__(self, policy: Any, setting: Setting, deterministic: bool) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise ModelError(
                "A policy is an object with predict, a function of a batch of observations, or a "
                f"function of (t, state): got {policy!r}."
            )
        if ismethod(policy) and _stands_for_its_owner(policy):
            policy = policy.__self__
        if not hasattr(policy, "predict") and required_arguments(policy) > 1:
            models = [each.problem for each in layers(setting.env) if isinstance(each, AdaptedEnv)]
            models.append(setting.env if setting.model is None else setting.model.problem)
            policy = Rule(policy, models[0])
        _check_observations(policy, setting)
        # Where the model itself is played, a rule for it is spared the rounding to float32.
        self.exact: Decide | None = None
        played = setting.model if setting.direct else None
        if type(policy) is Rule and played and not difference(policy._problem, played.problem):
            self.exact = policy._decide_exactly
        self._call = getattr(policy, "predict", policy)
        self._deterministic, space = deterministic, setting.action_space
        self._shape = space.shape if isinstance(space, Box) else None
        self._takes = _keywords(self._call) if hasattr(policy, "predict") else set()
        self._statistics = setting.statistics
        physical = isinstance(policy, ModelPolicy)
        self._checks_start = physical and setting.model is not None and not setting.direct
        if physical:
            self._statistics = None  # these read the model's own observations
            _check_scale(policy, setting.action_space)
        elif not setting.normalised and hasattr(policy, "get_vec_normalize_env"):
            self._statistics = statistics_of(policy)
        self.begin()

    def begin(self) -> None:
        self._memory: Any = None
        self._fresh = True

    def __call__(self, observations: Any, count: int | None = None) -> Any:
        count = len(observations) if count is None else count
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        if self._checks_start and self._fresh:
            _check_start(observations)
        offered = {
            "state": self._memory,
            "episode_start": np.full(count, self._fresh),
            "deterministic": self._deterministic,
        }
        try:
            actions = self._call(observations, **{name: offered[name] for name in self._takes})
        except (IndexError, TypeError) as error:
            error.add_note(
                "The policy was called with a batch of scaled observations. A function gets "
                "states by name if it takes two arguments, (t, state)."
            )
            raise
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


def as_actor(policy: Any, env: Any, deterministic: bool = True) -> Actor:
    """Return any policy that `evaluate` takes, as a function from a batch of `env`'s observations
    to a batch of its actions. Call its `begin` before each batch of episodes."""
    return Actor(policy, read_setting(env), deterministic)


def _stands_for_its_owner(method: Any) -> bool:
    """Whether a user passed `model.predict` or `agent.act` and meant the model or the agent."""
    name = method.__name__
    return name == "predict" or (name == "act" and isinstance(method.__self__, ModelPolicy))


def _check_observations(policy: Any, setting: Setting) -> None:
    wanted, space = getattr(policy, "observation_space", None), setting.observation_space
    # Stable-Baselines3 may hold an image's axes in another order.
    if isinstance(wanted, Box) and isinstance(space, Box) and wanted.low.size != space.low.size:
        raise ModelError(
            f"The policy takes observations of shape {wanted.shape}, but the environment's have "
            f"{space.shape}. Evaluate it on the environment and wrappers that it was trained on."
        )


def _check_start(observations: Any) -> None:
    """An episode's first observation ends in the time -1, unless a wrapper has rescaled it."""
    if isinstance(observations, np.ndarray) and (observations[..., -1] != -1).any():
        raise ModelError(
            "ACE, rules and the model's baselines read the environment's own observations, but a "
            "wrapper changes them. Evaluate them without it; the episodes are the same."
        )


def _check_scale(policy: Any, space: Any) -> None:
    if not (isinstance(space, Box) and np.isin([-space.low, space.high], (1, np.inf)).all()):
        raise ModelError(
            f"{type(policy).__name__} gives actions in [-1, 1], but the environment takes {space}. "
            "Evaluate it without the wrapper that changes the actions."
        )


def _keywords(predict: Any) -> set[str]:
    """Return which of Stable-Baselines3's keywords a `predict` takes."""
    parameters = signature(predict).parameters
    names = {"state", "episode_start", "deterministic"} - set(list(parameters)[:1])
    if any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values()):
        return names
    return names & parameters.keys()
