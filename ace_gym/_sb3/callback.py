"""Logs a model's gap while Stable-Baselines3 trains it."""

from copy import deepcopy
from typing import Any, Literal

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from ace_gym._agent.agent import ACE
from ace_gym._checks import whole
from ace_gym._errors import ModelError
from ace_gym._evaluation.evaluate import evaluate
from ace_gym._evaluation.reference import check_reference, read_reference
from ace_gym._evaluation.result import Evaluation
from ace_gym._evaluation.through_wrappers import copies
from ace_gym._policies.unwrapping import read_setting

_LOGGED = ("cost", "stderr", "expected_cost", "gap", "gap_stderr", "gap_to_upper", "relative_gap")


class GapCallback(BaseCallback):
    """Evaluates the model every so many steps and at the end, and logs the result under `ace/`.

    Args:
        reference: An agent trained on the model's problem, or "auto" for `ace.reference(env)`.
        every: Environment steps between evaluations, counted over all copies.
        episodes: In each evaluation. They are the same each time.
        seed: As for `evaluate`.
        env: Where to evaluate. By default the training environment, whose episodes and running
            statistics are left as they are; where that is not possible, it must be given. A
            `VecNormalize` around it takes over the statistics of training.

    Attributes:
        history: Pairs of the steps trained and the `Evaluation`.
    """

    def __init__(
        self,
        reference: ACE | Literal["auto"],
        every: int = 10_000,
        episodes: int = 100,
        seed: int = 0,
        env: Any = None,
    ) -> None:
        super().__init__()
        check_reference(reference)
        self._reference, self._env = reference, env
        self._every = whole(every, "every", 1)
        self._episodes = whole(episodes, "episodes", 1)
        self._seed = whole(seed, "seed", 0)
        self.history: list[tuple[int, Evaluation]] = []

    def _on_training_start(self) -> None:
        self._played = _stand_in(self.training_env) if self._env is None else self._env
        self._reference = read_reference(self._reference, read_setting(self._played).model)
        self._latest = self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._latest // self._every:
            self._measure()
        return True

    def _on_training_end(self) -> None:
        if self.history and self.history[-1][0] == self.num_timesteps:
            self.history.pop()  # the model may have been updated since
        self._measure()

    def _measure(self) -> None:
        self._latest = self.num_timesteps
        trained, own = self.model.get_vec_normalize_env(), unwrap_vec_normalize(self._env)
        if trained is not None and own is not None and trained.norm_obs:
            own.obs_rms = deepcopy(trained.obs_rms)
        result = evaluate(self.model, self._played, self._episodes, self._seed, self._reference)
        self.history.append((self.num_timesteps, result))
        for name in _LOGGED:
            if (value := getattr(result, name)) is not None:
                self.logger.record(f"ace/{name}", value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)


def _stand_in(training: Any) -> Any:
    """Return the training environment, if evaluation would play only copies of it."""
    setting = read_setting(training)
    if not (setting.direct or (isinstance(setting.env, gym.Env) and copies(setting.env, 1))):
        raise ModelError(
            "GapCallback cannot copy the training environment, and playing it would disturb "
            "training. Pass env=, a second environment with the same wrappers."
        )
    return training
