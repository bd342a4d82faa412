"""Stable-Baselines3's algorithms, set up for a problem."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from ace_gym._checks import whole
from ace_gym._errors import ModelError, suggest
from ace_gym._gym.env import ProblemEnv, mechanics
from ace_gym._model.problem import Problem
from ace_gym._policies.normalisation import keep_statistics
from ace_gym._policies.unwrapping import bare_env, time_limit
from ace_gym._sb3.algorithms import PPO, SAC, TD3
from ace_gym._sb3.hyperparameters import candidates
from ace_gym._sb3.vec_env import NativeVecEnv

_CLASSES: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3}
_OF_POLICY = ("net_arch", "log_std_init", "activation_fn")
_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}


@dataclass(frozen=True)
class _Falling:
    """A learning rate. Users' model files name this class, so it stays here under this name."""

    start: float

    def __call__(self, remaining: float) -> float:
        return self.start * max(remaining, 0.0)  # the last rollout can overshoot


def make_model(algorithm: str, env: Any, seed: int | None = None, **settings: Any) -> BaseAlgorithm:
    """Return an untrained baseline, on a normalised native vector of `env`, with the right gamma.

    That is an endless problem's discount, and else 1, since the rewards carry the discount.
    Its `predict` takes observations that went through its `VecNormalize`. `evaluate` sees to that,
    also after `save` and `load`, and so does an `EvalCallback` that is given to `learn`.

    Args:
        algorithm: "ppo", "sac" or "td3".
        env: A `Problem`, or its environment without wrappers.
        settings: Replace the defaults: the algorithm's own arguments, `n_envs`, `net_arch`,
            `log_std_init` and `activation_fn` ("relu" or "tanh"). A number for `learning_rate`
            falls linearly to zero, and one for `action_noise` is a standard deviation.
    """
    algorithm = str(algorithm).lower()
    defaults = candidates(algorithm)[0]
    # A learner plays in float32, so it needs the warnings of an environment made in the usual way.
    single = bare_env(ProblemEnv(env) if isinstance(env, Problem) else env, "make_model")
    endless = mechanics(single).endless
    gamma = single.problem.discount if endless else 1.0
    settings = {"gamma": gamma, "device": "cpu", **defaults, **settings}
    count = whole(settings.pop("n_envs"), "n_envs", 1)
    vector = NativeVecEnv(single, count, time_limit(env))
    of_policy = {name: settings.pop(name) for name in _OF_POLICY if name in settings}
    if isinstance(name := of_policy.get("activation_fn"), str):
        if name not in _ACTIVATIONS:
            raise ModelError(f"There is no activation '{name}'. {suggest(name, _ACTIVATIONS)}")
        of_policy["activation_fn"] = _ACTIVATIONS[name]
    given = settings.get("policy_kwargs") or {}
    if "optimizer_class" not in given and torch.__version__ >= "2.4":
        # The same Adam in one call. Naming any of its arguments drops PPO's own eps.
        of_policy["optimizer_kwargs"] = {"fused": True, "eps": 1e-5 if algorithm == "ppo" else 1e-8}
    settings["policy_kwargs"] = of_policy | given
    known = signature(_CLASSES[algorithm]).parameters
    for name in settings.keys() - known.keys():
        raise ModelError(f"{algorithm} has no setting '{name}'. {suggest(name, known)}")
    if not callable(settings["learning_rate"]):
        settings["learning_rate"] = _Falling(settings["learning_rate"])
    if isinstance(spread := settings.get("action_noise"), int | float):
        zeros = np.zeros(vector.action_space.shape or ())
        settings["action_noise"] = NormalActionNoise(zeros, zeros + spread)
    normalised = VecNormalize(vector, gamma=settings["gamma"])
    model = _CLASSES[algorithm]("MlpPolicy", normalised, seed=seed, **settings)
    keep_statistics(model)
    return model
