"""Makes each kind of agent's policy, recording its learning curve on the way."""

import random
import sys
from typing import Any

import numpy as np

from ace_gym._agent.agent import ACE, trained
from ace_gym._baselines.mpc import MPC
from ace_gym._baselines.no_lookahead import Myopic, Random
from ace_gym._baselines.tuned_rules import FixedSchedule, Textbook
from ace_gym._extras import require
from ace_gym._jobs.loading import is_own
from ace_gym._jobs.own_agents import OwnAgent
from ace_gym._jobs.recorder import Recorder
from ace_gym._sb3.hyperparameters import ALGORITHMS

_HALVINGS = 6  # a curve has points at the budget's half, quarter and so on
_SEEDED: dict[str, Any] = {"random": Random, "textbook": Textbook, "schedule": FixedSchedule}
_FIXED: dict[str, Any] = {"mpc": MPC, "myopic": Myopic}


def train(env: Any, settings: dict[str, Any], recorder: Recorder | None) -> tuple[Any, int]:
    """Return the policy, and the steps that it took."""
    agent, steps, seed = settings["agent"], settings["steps"], settings["seed"]
    curve = _Curve(recorder, steps)
    if agent in ALGORITHMS:
        return _train_rl(env, settings, curve)
    if agent == "ace":
        ace = ACE(env, seed, threads=1)
        ace.learn(
            steps, gap=settings["gap"], callback=lambda _: curve(ace, trained(ace).memory.timesteps)
        )
        return ace, trained(ace).memory.timesteps
    if is_own(agent):
        own = OwnAgent(agent)
        _make_repeatable(seed)
        assert recorder is not None
        recorder.restart()
        return own.policy(env=env, steps=steps, seed=seed, record=recorder.record), steps
    return _SEEDED[agent](env, seed) if agent in _SEEDED else _FIXED[agent](env), 0


class _Curve:
    def __init__(self, recorder: Recorder | None, steps: int) -> None:
        self.recorder = recorder
        self._due = [0, *(steps >> k for k in range(_HALVINGS, 0, -1)), 3 * steps // 4]

    def __call__(self, policy: Any, steps: int) -> None:
        if self.recorder and self._due and steps >= self._due[0]:
            self._due = [due for due in self._due if due > steps]
            self.recorder.record(policy, steps)


def _train_rl(env: Any, settings: dict[str, Any], curve: _Curve) -> tuple[Any, int]:
    require("rl", settings["agent"])
    import torch
    from stable_baselines3.common.callbacks import BaseCallback

    from ace_gym._sb3.models import make_model

    class AfterUpdates(BaseCallback):
        def _on_rollout_start(self) -> None:
            if self.model.num_timesteps:
                curve(self.model, self.model.num_timesteps)

        def _on_step(self) -> bool:
            return True

    _make_repeatable(settings["seed"])
    torch.distributions.Distribution.set_default_validate_args(False)  # the environment checks
    model = make_model(settings["agent"], env, settings["seed"], **settings["hyperparameters"])
    if curve.recorder:
        curve.recorder.restart()  # loading torch is not training
    return model.learn(settings["steps"], AfterUpdates()), model.num_timesteps


def _make_repeatable(seed: int) -> None:
    """Set the worker's global state, which a user's agent may draw on."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
        torch.manual_seed(seed)
