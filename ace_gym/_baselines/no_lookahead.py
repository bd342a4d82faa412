"""The baselines that do not look ahead."""

from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._agent.agent import ACE, trained
from ace_gym._arrays import Floats, Ints
from ace_gym._checks import whole
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.rule import PhysicalPolicy


class Random(PhysicalPolicy):
    """Draws actions uniformly within their bounds. The environment makes them feasible."""

    def __init__(
        self, problem_or_env: Problem | gym.Env[Any, Any], seed: int | None = None
    ) -> None:
        super().__init__(problem_or_env)
        seed = None if seed is None else whole(seed, "seed", 0)
        self._rng = np.random.default_rng(seed)

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        layout = compiled(self._problem).stages[t].actions
        return self._rng.uniform(layout.low, layout.high, (len(states), layout.size))


class Myopic(PhysicalPolicy):
    """Takes the action of least expected cost in this stage, the terminal cost included."""

    def __init__(self, problem_or_env: Problem | gym.Env[Any, Any]) -> None:
        super().__init__(problem_or_env)
        # With no cuts and no quadratic floor, an agent sees no future.
        self._greedy = trained(ACE(self._problem, threads=1, curvature=False)).policy

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        return self._greedy.actions(t, states, modes, seen)
