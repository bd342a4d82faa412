"""Keeps what a policy does on the evaluation episodes, as it learns.

A run stores actions instead of a model. So it can be measured against any later reference, and
reading it runs no code.
"""

import time
from io import BytesIO
from typing import Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._evaluation.result import standard_error
from ace_gym._jobs.job import Output
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import Model, episode_seeds, split
from ace_gym._policies.unwrapping import read_setting

CURVE_EPISODES = 64


class Recorder:
    """Its clock starts when it is made, and stands still while a policy is played."""

    def __init__(self, env: Any, episodes: int, seed: int, curve: int = CURVE_EPISODES) -> None:
        self._curve = curve
        self._setting, self._seeds = read_setting(env), episode_seeds(seed, episodes)
        self._points: list[dict[str, Any]] = []
        self._arrays: dict[str, Any] = {}
        self.restart()

    def restart(self) -> None:
        self._started = time.perf_counter()

    def record(self, policy: Any, steps: int, final: bool = False) -> None:
        """Add a point to the learning curve: the policy after so many steps of training."""
        paused, model = time.perf_counter(), self._setting.model
        assert isinstance(model, Model)
        actor = Actor(policy, self._setting, deterministic=True)
        seeds = self._seeds if final else self._seeds[: self._curve]
        actions, costs = [], []
        for part in split(seeds, model.batch):
            played = actor.play(model, part)
            actions.append(np.stack([step.actions for step in played], axis=1))
            costs.append(np.sum([step.costs for step in played], axis=0))
        self._arrays[f"actions{len(self._points)}"] = np.concatenate(actions)
        self._arrays[f"costs{len(self._points)}"] = np.concatenate(costs)
        point = describe(np.concatenate(costs), whole(steps, "steps", 0), paused - self._started)
        self._points.append(point | {"playing_seconds": time.perf_counter() - paused})
        self._started += time.perf_counter() - paused

    def output(self) -> Output:
        np.savez_compressed(data := BytesIO(), **self._arrays)
        return Output({"points": self._points}, data.getvalue())


def describe(costs: Floats, steps: int, seconds: float) -> dict[str, Any]:
    measured = {"episodes": len(costs), "cost": float(costs.mean())}
    return {"steps": steps, "seconds": seconds, **measured, "stderr": standard_error(costs)}
