"""What lies under the wrappers of an environment, and whether they change anything."""

import sys
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.vector import VectorEnv

from ace_gym._errors import ModelError
from ace_gym._gym.env import ProblemEnv, mechanics, plays_as_written
from ace_gym._gym.vector import ProblemVectorEnv, single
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
    # The problem whose scales the observations have; one for each copy, if they differ. Behind an
    # AdaptedEnv it is not the model's.
    shown: tuple[Problem, ...]
    statistics: Any = None  # a VecNormalize that was taken off, for the policy to apply
    normalised: bool = False  # whether the environment came with a VecNormalize
    made: bool = False  # whether the user gave a problem, and `quiet_env` made its environment

    @property
    def action_space(self) -> gym.Space:
        return getattr(self.env, "single_action_space", self.env.action_space)

    @property
    def observation_space(self) -> gym.Space:
        return getattr(self.env, "single_observation_space", self.env.observation_space)


def read_setting(env: Any) -> Setting:
    if isinstance(env, Problem):
        return _single_setting(quiet_env(env))._replace(made=True)
    if isinstance(env, gym.Env):
        return _single_setting(env)
    if isinstance(env, VectorEnv):
        base: Any = env.unwrapped
        if isinstance(base, ProblemVectorEnv):
            direct = env is base and _inherits(env, ProblemVectorEnv, "reset", "step")
            return Setting(env, Model(single(base)), direct, (base.problem,))
        return _setting_of_copies(env, base)
    if is_sb3(env, "VecEnv"):
        return _sb3_setting(env)
    raise ModelError(
        f"Expected an environment or an ace.Problem: got {env!r}. "
        "Make one with gym.make('ace/Inventory-v0') or ace.ProblemEnv(problem)."
    )


def quiet_env(problem: Problem) -> ProblemEnv:
    """Return an environment without its warning of float32, for a use that needs none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* too wide for float32")
        return ProblemEnv(problem)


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


def attribute_of_copies(vector: Any, name: str) -> list[Any]:
    """Return an attribute of each copy in a vector, here or in workers; none unless all have it.

    A worker that is asked for what it lacks dies, so it is asked first whether it has it.
    """
    call = getattr(vector, "env_method" if is_sb3(vector, "VecEnv") else "call", None)
    try:
        if call is None or not all(call("has_wrapper_attr", name)):
            return []
    except (AttributeError, NotImplementedError, ModelError):  # copies held as arrays
        return []
    return list(call("get_wrapper_attr", name))


def time_limit(env: Any) -> int | None:
    """Return the shortest limit among an environment's wrappers."""
    limits = [each._max_episode_steps for each in layers(env) if type(each) is wrappers.TimeLimit]
    return min(limits, default=None)


def _single_setting(env: gym.Env) -> Setting:
    *around, inner = layers(env)
    problems = [getattr(layer, "problem", None) for layer in [*around, inner]]
    shown = tuple(problem for problem in problems if isinstance(problem, Problem))[:1]
    if not isinstance(inner, ProblemEnv):
        return Setting(env, None, False, shown)
    return Setting(env, Model(inner, time_limit(env)), _is_bare(env), shown)


def _setting_of_copies(env: Any, base: Any, normalised: bool = False) -> Setting:
    problems = [each for each in attribute_of_copies(base, "problem") if isinstance(each, Problem)]
    differ = any(difference(problems[0], other) for other in problems[1:])
    inner = None
    if problems and _all_are_ours(base):
        inner = attribute_of_copies(base, "unwrapped")[0]
    model = Model(inner) if isinstance(inner, ProblemEnv) else None
    return Setting(env, model, False, tuple(problems if differ else problems[:1]), None, normalised)


def _all_are_ours(vector: Any) -> bool:
    """Whether a `ProblemEnv` is at the bottom, which is known to survive being sent by a worker."""
    call = vector.env_method if is_sb3(vector, "VecEnv") else vector.call
    return all(call("has_wrapper_attr", "to_action"))


def _is_harmless(layer: Any) -> bool:
    kind = type(layer)
    return kind.__name__ in _HARMLESS.get(kind.__module__.partition(".")[0], ())


def _inherits(env: Any, base: type, *methods: str) -> bool:
    """Whether neither a subclass nor an assignment has replaced these methods."""
    return all(getattr(getattr(env, m), "__func__", None) is getattr(base, m) for m in methods)


def _is_bare(env: gym.Env) -> bool:
    *around, inner = layers(env)
    if not (isinstance(inner, ProblemEnv) and plays_as_written(inner)):
        return False
    world = mechanics(inner)
    whole = world.endless or (time_limit(env) or world.steps) >= world.steps
    return whole and all(_is_harmless(each) or type(each) is wrappers.TimeLimit for each in around)


def _sb3_setting(env: Any) -> Setting:
    """Take off what can be, so that an environment in training is left as it is."""
    *around, base = layers(env)
    normalisers = [layer for layer in around if is_sb3(layer, "VecNormalize")]
    active = [layer for layer in around if not _is_harmless(layer)]
    copies = base.envs if is_sb3(base, "DummyVecEnv") else []
    native = type(base).__module__ == "ace_gym._sb3.vec_env"
    if native:
        copies = [base.single]
    # A subclass of either may do more than it inherits.
    plain = all(type(layer).__module__.startswith(_PACKAGES) for layer in [*normalisers, base])
    if copies and plain and active == normalisers[:1] and _are_alike(copies):
        statistics = normalisers[0] if normalisers else None
        return read_setting(copies[0])._replace(statistics=statistics, normalised=bool(normalisers))
    if native:
        return read_setting(copies[0])._replace(env=env, direct=False, normalised=bool(normalisers))
    return _setting_of_copies(env, base, bool(normalisers))


def _are_alike(envs: list[Any]) -> bool:
    if len(envs) == 1:
        return True
    if not all(map(_is_bare, envs)):
        return False
    worlds = [mechanics(env.unwrapped) for env in envs]
    endings = {(time_limit(e), w.steps, w.dead_end_cost) for e, w in zip(envs, worlds, strict=True)}
    return len(endings) == 1 and not any(difference(worlds[0].problem, w.problem) for w in worlds)
