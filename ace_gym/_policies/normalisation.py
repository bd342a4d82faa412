"""Finds a model's `VecNormalize` statistics, and keeps them in its file, as SB3 does not."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._policies.unwrapping import Setting

# Users' model files hold this attribute, as a dict with the fields of `_Saved`.
_ATTRIBUTE = "ace_gym_statistics"
_TIME_ROUNDING = 1e-3  # in stages: what float32 does to the time, at horizons up to 10,000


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


def statistics_for(policy: Any, setting: Setting, note: Callable[[str], None]) -> Any:
    """Return what must normalise the environment's observations for a policy, or None."""
    given = setting.statistics
    if not hasattr(policy, "get_vec_normalize_env"):
        return given
    # A new VecNormalize that has seen nothing is no more than a forgotten one.
    blank = given is not None and given.norm_obs and getattr(given.obs_rms, "count", 1) < 1
    if setting.normalised and not blank:
        return given
    if (own := _own_statistics(policy)) is not None:
        return own
    if _trained_normalised(policy, setting):
        note(
            "The model was trained inside a VecNormalize, but is played without its statistics, "
            "so it may be another policy. Pass VecNormalize.load(path, venv) as the environment. "
            "RL Zoo saves them as vecnormalize.pkl, in a folder beside the model."
        )
    return given


def _own_statistics(model: Any) -> Any:
    current, saved = model.get_vec_normalize_env(), getattr(model, _ATTRIBUTE, None)
    if current is None and isinstance(saved, dict) and saved.get("start_time") == model.start_time:
        return _Saved(**saved)
    return current


def _trained_normalised(model: Any, setting: Setting) -> bool:
    """Judge by the last observations of training, which a model's file holds.

    It holds their originals only if there was a VecNormalize, perhaps of the rewards alone.
    """
    original, last = (getattr(model, name, None) for name in ("_last_original_obs", "_last_obs"))
    if not isinstance(original, np.ndarray):
        return False
    if not isinstance(last, np.ndarray):  # dropped, when a model is loaded with an environment
        return True
    if setting.model is None or last.shape[1:] != (setting.model.codec.size,):
        return not all(map(setting.observation_space.contains, last))
    # Raw observations lie in [-1, 1], and end in the time of a stage.
    stages = (last[:, -1].astype(float) + 1) / 2 * len(setting.model.world.stages)
    return bool(abs(last).max() > 1 or abs(stages - stages.round()).max() > _TIME_ROUNDING)
