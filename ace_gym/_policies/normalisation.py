"""Keeps a model's `VecNormalize` statistics in its own file, where Stable-Baselines3 drops them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ace_gym._arrays import Floats

# Users' model files hold this attribute, as a dict with the fields of `_Saved`.
_ATTRIBUTE = "ace_gym_statistics"


@dataclass(frozen=True)
class _Saved:
    mean: Floats
    deviation: Floats
    clip: float
    start_time: float  # of the model's latest `learn`; after another, these are out of date

    def normalize_obs(self, observations: Floats) -> Any:
        standard = (observations - self.mean) / self.deviation
        return standard.clip(-self.clip, self.clip).astype(np.float32)


class _AtSave:
    """Pickles as the statistics that the model has at that moment."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        env = self._model.get_vec_normalize_env()
        if env is None or not env.norm_obs:
            return dict, ()
        deviation = np.sqrt(env.obs_rms.var + env.epsilon)
        saved = _Saved(env.obs_rms.mean, deviation, env.clip_obs, self._model.start_time)
        return dict, (asdict(saved),)


def keep_statistics(model: Any) -> None:
    setattr(model, _ATTRIBUTE, _AtSave(model))


def statistics_of(model: Any) -> Any:
    """Return what normalises a model's observations as in its training, or None."""
    current, saved = model.get_vec_normalize_env(), getattr(model, _ATTRIBUTE, None)
    if current is None and isinstance(saved, dict) and saved.get("start_time") == model.start_time:
        return _Saved(**saved)
    return current
