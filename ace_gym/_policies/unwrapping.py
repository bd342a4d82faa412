"""What lies under the wrappers of an environment, and whether they change anything."""

import sys
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.vector import VectorEnv

from ace_gym._errors import ModelError
from ace_gym._gym.env import ProblemEnv
from ace_gym._gym.vector import ProblemVectorEnv
from ace_gym._model.identity import difference
from ace_gym._model.problem import Problem
from ace_gym._policies.rollout import Model

# These only check or count. Subclasses may do more, so the match is by exact name.
_HARMLESS = {
    "gymnasium": ("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    "stable_baselines3": ("Monitor", "VecMonitor", "VecCheckNan"),
    "ace_gym": ("RegretWrapper",),
}
_PACKAGES = ("stable_baselines3.", "ace_gym.")


class Setting(NamedTuple):
    """An environment, as evaluation sees it."""

    env: Any
    model: Model | None  # None if no ProblemEnv is at the bottom
    direct: bool  # whether playing the model is the same as playing the environment
    statistics: Any = None  # a VecNormalize that was taken off, for the policy to apply
    normalised: bool = False  # whether the environment came with a VecNormalize

    @property
    def action_space(self) -> gym.Space:
        return getattr(self.env, "single_action_space", self.env.action_space)

    @property
    def observation_space(self) -> gym.Space:
        return getattr(self.env, "single_observation_space", self.env.observation_space)


def read_setting(env: Any) -> Setting:
    if isinstance(env, Problem):
        env = ProblemEnv(env)
    if isinstance(env, ProblemVectorEnv):
        return Setting(env, Model(env._env), _inherits(env, ProblemVectorEnv, "reset", "step"))
    if isinstance(env, gym.Env):
        return Setting(env, _model(env.unwrapped), _is_bare(env))
    if isinstance(env, VectorEnv):
        base: Any = env.unwrapped
        if isinstance(base, ProblemVectorEnv):
            return Setting(env, Model(base._env), False)
        inner = base.get_attr("unwrapped")[0] if hasattr(base, "get_attr") else None
        return Setting(env, _model(inner), False)
    if is_sb3(env, "VecEnv"):
        return _sb3_setting(env)
    raise ModelError(
        f"Expected an environment or an ace.Problem: got {env!r}. "
        "Make one with gym.make('ace/Inventory-v0') or ace.ProblemEnv(problem)."
    )


def bare_env(env: Any, user: str) -> ProblemEnv:
    """Return the `ProblemEnv` of a problem, or of an environment that no wrapper changes."""
    setting = read_setting(env)
    if setting.model is None or not setting.direct:
        raise ModelError(
            f"{user} needs an ace.Problem, or its environment with no wrapper that changes it: "
            f"got {env!r}. Pass the problem itself."
        )
    return setting.model.env


def is_sb3(env: Any, kind: str) -> bool:
    """Test for one of Stable-Baselines3's vector classes, without importing it."""
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, getattr(module, kind))


def layers(env: Any) -> list[Any]:
    """Return the wrappers from the outside in, and last what they wrap."""
    found = [env]
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) or is_sb3(env, "VecEnvWrapper"):
        env = env.venv if is_sb3(env, "VecEnvWrapper") else env.env
        found.append(env)
    return found


def cuts_short(layer: Any, horizon: int) -> bool:
    return isinstance(layer, wrappers.TimeLimit) and layer._max_episode_steps < horizon


def _model(inner: Any) -> Model | None:
    return Model(inner) if isinstance(inner, ProblemEnv) else None


def _is_harmless(layer: Any) -> bool:
    kind = type(layer)
    return kind.__name__ in _HARMLESS.get(kind.__module__.partition(".")[0], ())


def _inherits(env: Any, base: type, *methods: str) -> bool:
    """Whether neither a subclass nor an assignment has replaced these methods."""
    return all(getattr(getattr(env, m), "__func__", None) is getattr(base, m) for m in methods)


def _is_bare(env: gym.Env) -> bool:
    *around, inner = layers(env)
    if not (
        isinstance(inner, ProblemEnv) and _inherits(inner, ProblemEnv, "reset", "step", "_observe")
    ):
        return False
    return all(
        _is_harmless(layer)
        or (type(layer) is wrappers.TimeLimit and not cuts_short(layer, inner.problem.horizon))
        for layer in around
    )


def _sb3_setting(env: Any) -> Setting:
    """Take off what can be, so that an environment in training is left as it is."""
    *around, base = layers(env)
    normalisers = [layer for layer in around if is_sb3(layer, "VecNormalize")]
    active = [layer for layer in around if not _is_harmless(layer)]
    copies = base.envs if is_sb3(base, "DummyVecEnv") else []
    if type(base).__module__ == "ace_gym._sb3.vec_env":
        copies = [base.single]
    # A subclass of either may do more than it inherits.
    plain = all(type(layer).__module__.startswith(_PACKAGES) for layer in [*normalisers, base])
    if copies and plain and active == normalisers[:1] and _are_alike(copies):
        statistics = normalisers[0] if normalisers else None
        return read_setting(copies[0])._replace(statistics=statistics, normalised=bool(normalisers))
    inner = None
    if copies:
        inner = copies[0].unwrapped
    elif base.has_attr("_sampler"):  # only then is it known to survive being sent from a worker
        inner = base.get_attr("unwrapped", 0)[0]
    return Setting(env, _model(inner), False, None, bool(normalisers))


def _are_alike(envs: list[Any]) -> bool:
    if len(envs) == 1:
        return True
    first = envs[0].unwrapped
    return all(
        _is_bare(env) and difference(first.problem, env.unwrapped.problem) is None for env in envs
    )
