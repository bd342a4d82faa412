"""Stable-Baselines3's algorithms, changed only so that `EvalCallback` takes any environment."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import stable_baselines3 as sb3
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize, unwrap_vec_normalize


class _NormalisingEvaluation:
    """Gives the environment of an `EvalCallback` the normalisation that `make_model` put on."""

    def _init_callback(self: Any, callback: Any, *args: Any, **kwargs: Any) -> BaseCallback:
        training = self.get_env()
        if isinstance(training, VecNormalize) and not isinstance(training.venv, VecEnvWrapper):
            for each in _evaluating(callback):
                if unwrap_vec_normalize(each.eval_env) is None:
                    each.eval_env = _normalised_as(training, each.eval_env)
        return super()._init_callback(callback, *args, **kwargs)  # type: ignore[misc]


class PPO(_NormalisingEvaluation, sb3.PPO):
    __doc__ = sb3.PPO.__doc__


class SAC(_NormalisingEvaluation, sb3.SAC):
    __doc__ = sb3.SAC.__doc__


class TD3(_NormalisingEvaluation, sb3.TD3):
    __doc__ = sb3.TD3.__doc__


def _evaluating(callback: Any) -> Iterator[EvalCallback]:
    if isinstance(callback, EvalCallback):
        yield callback
    children = callback.callbacks if isinstance(callback, CallbackList) else callback
    if not isinstance(children, list):
        children = [child] if (child := getattr(callback, "callback", None)) else []
    for child in children:
        yield from _evaluating(child)


def _normalised_as(training: VecNormalize, env: Any) -> VecNormalize:
    settings = {name: getattr(training, name) for name in ("norm_obs", "clip_obs", "epsilon")}
    normalised = VecNormalize(env, training=False, norm_reward=False, **settings)
    if training.norm_obs:
        normalised.obs_rms = deepcopy(training.obs_rms)
    return normalised
