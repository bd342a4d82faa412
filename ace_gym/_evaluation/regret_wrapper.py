"""A Gymnasium wrapper that tells what each action gave away."""

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym

from ace_gym._agent.agent import ACE
from ace_gym._errors import ModelError
from ace_gym._evaluation.regret import GapWarning, Regret, objection, read_reference
from ace_gym._model.problem import compiled
from ace_gym._policies.unwrapping import cuts_short, layers, read_setting


class RegretWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Puts each step's regret in `info["regret"]`, and last their sum in `info["episode_regret"]`.

    The mean of that sum is the policy's expected cost minus the lower bound at the start. A step
    that the bounds do not hold for gets neither, nor does the rest of its episode, and a
    `GapWarning` says why.

    Args:
        env: A `ProblemEnv`, with any wrappers that leave its rewards and its length alone.
        reference: An agent trained on the same problem.
    """

    def __init__(self, env: gym.Env, reference: ACE) -> None:
        if not isinstance(env, gym.Env):
            raise ModelError(f"RegretWrapper wraps one gymnasium.Env, given first: got {env!r}.")
        model = read_setting(env).model
        reason = objection(read_reference(reference), model)
        if any(cuts_short(layer, reference.problem.horizon) for layer in layers(env)):
            reason = "a time limit ends episodes before the horizon. Remove it."
        if reason or model is None:
            raise ModelError(f"There is no regret to give: {reason}")
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, reference=reference)
        gym.Wrapper.__init__(self, env)
        self._model, self._regret = model, Regret(reference, model)
        self._total: float | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        started = self.env.reset(seed=seed, options=options)
        inner: Any = self.unwrapped
        self._total = 0.0
        if inner._custom and not (options and options.get("state") and not options.get("noise")):
            self._refuse("the noise is replayed or a wrapper sets the start. Reset without that.")
        return started

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._total is None:
            return self.env.step(action)
        inner: Any = self.unwrapped
        t, states, modes, seen, noise = (
            inner._t,
            inner._states,
            inner._mode,
            inner._seen,
            inner._noise,
        )
        observation, reward, terminated, truncated, info = self.env.step(action)
        problem, remedy = self._model.problem, "Put RegretWrapper inside that wrapper."
        ended = terminated or truncated
        if inner._t != t + 1 or ended != (t + 1 == problem.horizon) or "action" not in info:
            self._refuse(f"a wrapper changes the episode's steps or their info. {remedy}")
            return observation, reward, terminated, truncated, info
        actions = compiled(problem).stages[t].actions.pack(info["action"])[None]
        hidden = noise[t][:, inner._sampler.columns[t].hidden]
        cost = self._model.dynamics.advance(t, states, actions, modes, seen, hidden)[0].item()
        cost *= problem.discount**t
        if abs(float(reward) + cost) > 1e-6 * abs(cost) + 1e-12:
            self._refuse(f"a wrapper changes the rewards. {remedy}")
            return observation, reward, terminated, truncated, info
        info = info | {"regret": self._regret(t, states, modes, seen, actions).item()}
        self._total += info["regret"]
        if ended:
            info["episode_regret"], self._total = self._total, None
        return observation, reward, terminated, truncated, info

    def _refuse(self, reason: str) -> None:
        self._total = None
        warnings.warn(f"No regret is given: {reason}", GapWarning, stacklevel=3)
