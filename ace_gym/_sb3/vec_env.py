"""The native vector environment, behind Stable-Baselines3's interface."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ace_gym._errors import ModelError
from ace_gym._gym.env import ProblemEnv
from ace_gym._gym.vector import ProblemVectorEnv


class NativeVecEnv(VecEnv):
    """Copies that start and end together. `info` holds only what training needs."""

    def __init__(self, env: ProblemEnv, count: int) -> None:
        self.single = env
        self._vector = vector = ProblemVectorEnv(env, count, AutoresetMode.DISABLED)
        super().__init__(count, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> np.ndarray:
        observations, _ = self._vector.reset(seed=self._seeds)
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, over, _, _ = self._vector.step(self._actions)
        if not over[0]:
            return observations, rewards, over, [{} for _ in range(self.num_envs)]
        infos = [{"terminal_observation": last} for last in observations]
        return self._vector.reset()[0], rewards, over, infos

    def close(self) -> None:
        self._vector.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.single, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise ModelError(f"Cannot set '{attr_name}' on copies held as arrays. Use make_vec_env.")

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        raise ModelError(f"Cannot call '{method_name}' on copies held as arrays. Use make_vec_env.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
