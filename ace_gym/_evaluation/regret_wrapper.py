"""A Gymnasium wrapper that tells what each action gave away."""

import inspect
import math
import warnings
from dataclasses import replace
from typing import Any, Literal, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ace_gym._agent.agent import ACE
from ace_gym._errors import ModelError
from ace_gym._evaluation.reference import GapWarning, objection, read_reference
from ace_gym._evaluation.regret import Regret
from ace_gym._gym.env import Position, position
from ace_gym._policies.unwrapping import read_setting, time_limit

_KEYS = ("regret", "episode_regret")
_TOLERANCE = 1e-6  # of a cost; a reward may have gone through float32


class RegretWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Puts each step's regret in `info["regret"]`, and last their sum in `info["episode_regret"]`.

    The mean of that sum is the policy's expected cost minus the lower bound at the start. A step
    that the bounds do not hold for gets neither, nor does the rest of its episode, and a
    `GapWarning` says why. After `reset`, the regret is 0.

    A step's regret has the scale of its reward. So in an endless problem it is undiscounted, and
    the sum discounts it.

    Args:
        env: A `ProblemEnv`, with any wrappers that leave its rewards and its length alone.
        reference: An agent trained on the same problem, or "auto" for `ace.reference(env)`.
        fixed_keys: Whether every `info` has both keys, with NaN where there is no value. By
            default only inside Minari's `DataCollector`, which needs that.
    """

    def __init__(
        self, env: gym.Env, reference: ACE | Literal["auto"], fixed_keys: bool | None = None
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ModelError(f"RegretWrapper wraps one gymnasium.Env, given first: got {env!r}.")
        model = read_setting(env).model
        agent = reference.agent if isinstance(reference, _InSpec) else reference
        agent = read_reference(agent, model)
        reason = objection(agent, model)
        if (time_limit(env) or math.inf) < agent.problem.horizon < math.inf:
            reason = "a time limit ends episodes before the horizon. Remove it."
        if reason or model is None:
            raise ModelError(f"There is no regret to give: {reason}")
        recorded = _InSpec()
        recorded.agent = agent
        gym.utils.RecordConstructorArgs.__init__(self, reference=recorded, fixed_keys=fixed_keys)
        gym.Wrapper.__init__(self, env)
        self._world, self._regret = model.world, Regret(agent, model)
        self._fixed_keys = fixed_keys
        self._blank: dict[str, float] = {}
        self._total: float | None = None

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """How Gymnasium makes this again. Written as JSON, it names the reference "auto"."""
        if (spec := super().spec) is not None:
            *inner, own = spec.additional_wrappers
            if type(self) is RegretWrapper:  # datasets keep this name, so it is the public one
                own = replace(own, entry_point="ace_gym:RegretWrapper")
            spec.additional_wrappers = (*inner, own)
        return spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        fixed = _called_by_minari() if self._fixed_keys is None else self._fixed_keys
        self._blank, self._total = dict.fromkeys(_KEYS if fixed else (), math.nan), 0.0
        if self._position().replayed:
            self._refuse("the noise is replayed. Reset without that.")
            return observation, info | self._blank
        return observation, info | self._blank | {"regret": 0.0}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        before = None if self._total is None else self._position()
        observation, reward, terminated, truncated, info = self.env.step(action)
        info, ended = info | self._blank, terminated or truncated
        term = None if before is None else self._term(before, float(reward), ended, info)
        if before is not None and term is not None and self._total is not None:
            info["regret"] = term * self._world.weight(before.step)
            self._total += term * self._world.problem.discount**before.step
            if ended:
                info["episode_regret"], self._total = self._total, None
        return observation, reward, terminated, truncated, info

    def _term(self, at: Position, reward: float, ended: bool, info: dict[str, Any]) -> float | None:
        """Return a step's undiscounted regret, if the step was the model's."""
        world, dead = self._world, bool(info.get("dead_end"))
        remedy = "Put RegretWrapper inside that wrapper."
        on_time = world.endless or ended == (dead or at.step + 1 == world.steps)
        if self._position().step != at.step + 1 or not on_time or "action" not in info:
            return self._refuse(f"a wrapper changes the episode's steps or their info. {remedy}")
        actions = world.stages[at.t].actions.pack(info["action"])[None]
        if dead:
            cost = world.dead_end_cost or 0.0
        else:
            cost = world.advance(at.t, at.states, actions, at.modes, at.seen, at.hidden)[0].item()
        cost *= world.weight(at.step)
        if abs(reward + cost) > _TOLERANCE * abs(cost) + 1e-12:
            return self._refuse(f"a wrapper changes the rewards. {remedy}")
        question = at.states, at.modes, at.seen, actions, np.array([dead])
        term = self._regret.terms(at.t, *question).item()
        if not math.isfinite(term):
            return self._refuse("a dead end is within reach. Give the environment a dead_end_cost.")
        return term

    def _position(self) -> Position:
        inner: Any = self.unwrapped
        return position(inner)

    def _refuse(self, reason: str) -> Any:
        self._total = None
        warnings.warn(f"No regret is given: {reason}", GapWarning, stacklevel=4)


class _InSpec(str):
    """A reference among a spec's arguments: the agent in this process, and "auto" in JSON."""

    agent: ACE

    def __new__(cls, text: str = "auto") -> "_InSpec":
        return super().__new__(cls, text)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_InSpec":
        return self


def _called_by_minari() -> bool:
    """Whether a `DataCollector` is among the callers. A wrapper cannot see what wraps it.

    Elsewhere, users find an episode's end by `"episode_regret" in info`, so the keys must differ.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("minari.data_collector"):
            return True
        frame = frame.f_back
    return False
