"""The native vector environment, behind Stable-Baselines3's interface."""

import time
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ace_gym._errors import ModelError
from ace_gym._gym.env import ProblemEnv
from ace_gym._gym.vector import ProblemVectorEnv


class NativeVecEnv(VecEnv):
    """Copies held as arrays. `info` has only what training needs.

    It counts returns itself, as `Monitor` does. A wrapper for that would have to be matched by one
    around every environment that `EvalCallback` is given.

    Args:
        limit: The steps after which an episode is truncated, if sooner than by `env` itself.
    """

    def __init__(self, env: ProblemEnv, count: int, limit: int | None = None) -> None:
        self.single, self._limit = env, limit or np.inf
        self._vector = vector = ProblemVectorEnv(env, count, AutoresetMode.DISABLED)
        self._returns, self._lengths = np.zeros(count), np.zeros(count, dtype=np.int64)
        self._started = time.time()
        super().__init__(count, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> np.ndarray:
        observations, _ = self._vector.reset(seed=self._seeds)
        self._reset_seeds()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, _ = self._vector.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        over = terminated | truncated | (self._lengths >= self._limit)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if not over.any():
            return observations, rewards, over, infos
        elapsed = round(time.time() - self._started, 6)
        for i in np.flatnonzero(over).tolist():
            infos[i] = {
                "terminal_observation": observations[i],
                "TimeLimit.truncated": not terminated[i],  # the learner bootstraps from there
                "episode": {"r": self._returns[i], "l": self._lengths[i], "t": elapsed},
            }
        self._returns[over], self._lengths[over] = 0, 0
        return self._vector.reset(options={"reset_mask": over})[0], rewards, over, infos

    def close(self) -> None:
        self._vector.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.single, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise ModelError(f"Cannot set '{attr_name}' on copies held as arrays. Use make_vec_env.")

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        raise ModelError(f"Cannot call '{method_name}' on copies held as arrays. Use make_vec_env.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
