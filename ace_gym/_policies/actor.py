"""One way to ask any kind of policy for a batch of actions."""

from collections.abc import Mapping, Sequence
from inspect import Parameter, ismethod, signature
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._gym.inputs import read_actions
from ace_gym._gym.precision import warn_if_coarse
from ace_gym._model.layout import as_floats
from ace_gym._policies.inputs import ModelPolicy
from ace_gym._policies.networks import Network, module_of
from ace_gym._policies.normalisation import statistics_for
from ace_gym._policies.observing import Observing
from ace_gym._policies.rollout import Decide, Model, Step
from ace_gym._policies.rule import Rule, required_arguments
from ace_gym._policies.transfer import decisions_in
from ace_gym._policies.unwrapping import Setting, layers, read_setting

# Actions look physical if these shares of them lie so many of the box's widths outside it. An
# unsquashed network overshoots by less. The second pair is for rules that the clipping itself
# quietens: a shop that was filled to the brim orders little.
_SHARES, _WIDTHS = np.array([0.5, 0.2]), np.array([0.5, 1.5])


def as_actor(policy: Any, env: Any, deterministic: bool = True) -> "Actor":
    """Return any policy that `evaluate` takes, as a function from a batch of `env`'s observations
    to a batch of its actions. Call its `begin` before each batch of episodes."""
    return Actor(policy, read_setting(env), deterministic)


class Actor:
    """Called with a batch of observations. `begin` starts a batch of episodes.

    Attributes:
        exact: The policy in physical units and float64, if it knows the model and that is played.
        unrounded: Whether such a policy reads `info` and acts in float64 through wrappers too.
    """

    def __init__(self, policy: Any, setting: Setting, deterministic: bool) -> None:
        policy = _as_meant(policy, setting)
        self._deterministic, space = deterministic, setting.action_space
        self._shape = space.shape if isinstance(space, Box) else None
        self._notes: dict[str, None] = {}
        self._call = getattr(policy, "predict", policy)
        self._takes = _keywords(self._call) if hasattr(policy, "predict") else set()
        self._statistics, self._observing = None, None
        self._far = _FarActions(setting)
        self.exact: Decide | None = None
        self.unrounded = False
        physical = isinstance(policy, ModelPolicy)
        self._checks_start = physical and bool(setting.shown) and not setting.direct
        if physical:
            _check_scale(policy, space)
            if setting.shown and _predicts_as_written(policy):
                self._observing = Observing(policy, setting.shown, self._note)
                self.unrounded = not setting.direct
                if setting.direct:
                    self.exact = decisions_in(setting.shown[0], policy, True, self._note)
        else:
            _check_observations(policy, setting)
            self._statistics = statistics_for(policy, setting, self._note)
            if not hasattr(policy, "predict") and module_of(policy) is not None:
                self._call = Network(policy, space, deterministic)
        if setting.made and self.exact is None:
            warn_if_coarse(setting.shown[0])
        self.begin()

    @property
    def notes(self) -> list[str]:
        """Reasons to doubt that the policy played so far is the one that the user meant."""
        return [*self._notes, *self._far.notes()]

    def begin(self) -> None:
        self._memory: Any = None
        self._fresh = True

    def __call__(
        self,
        observations: Any,
        count: int | None = None,
        infos: Sequence[Mapping[str, Any]] | None = None,
    ) -> Any:
        count, fresh = len(observations) if count is None else count, self._fresh
        self._fresh = False
        if self._checks_start and fresh:
            _check_start(observations)
        if self._observing is not None:
            return self._observing(observations, infos if self.unrounded else None)
        if self._statistics is not None:
            observations = self._statistics.normalize_obs(observations)
        offered = {
            "state": self._memory,
            "episode_start": np.full(count, fresh),
            "deterministic": self._deterministic,
        }
        try:
            actions = self._call(observations, **{name: offered[name] for name in self._takes})
        except (IndexError, TypeError) as error:
            error.add_note(
                "The policy was called with a batch of scaled observations. A function gets "
                "states by name if it takes two arguments, (t, state)."
            )
            raise
        if isinstance(actions, tuple) and len(actions) == 2 and np.ndim(actions[0]):
            actions, self._memory = actions
        if hasattr(actions, "detach"):
            actions = actions.detach().cpu().numpy()
        return actions if self._shape is None else self._checked(actions, (count, *self._shape))

    def play(
        self, model: Model, seeds: range, history: Mapping[str, Floats] | None = None
    ) -> list[Step]:
        """Play one batch of episodes on the model itself."""

        def choose(step: int, states: Floats, modes: Ints, seen: Floats, _: Bools) -> Floats:
            t = model.world.stage(step)
            actions = self(model.codec.encode(t, states, modes, seen))
            scaled = read_actions(actions, (len(seeds), model.codec.action_size))
            return model.codec.stages[t].actions.decode(scaled)

        self.begin()
        if self.exact is not None:
            return model.play(seeds, self.exact, None, history)
        return model.run(seeds, choose, None, history)

    def _checked(self, actions: Any, wanted: tuple[int, ...]) -> Any:
        if not isinstance(actions, np.ndarray):
            actions = as_floats(actions, "The policy's actions")
        if actions.shape != wanted and not (self._shape == (1,) and actions.shape == wanted[:1]):
            raise ModelError(
                f"The policy returned shape {actions.shape} for a batch of {wanted[0]} "
                f"observations, but {wanted} is needed. Return one row of actions for each "
                "observation."
            )
        self._far.count(actions.reshape(wanted[0], -1))
        return actions.reshape(wanted)

    def _note(self, text: str) -> None:
        self._notes[text] = None


class _FarActions:
    """Counts the actions that lie far outside the environment's box."""

    def __init__(self, setting: Setting) -> None:
        self._far, self._all = np.zeros(len(_WIDTHS)), 0
        self._box: tuple[Floats, Floats] | None = None
        for layer in layers(setting.env):  # ClipAction declares an endless box over the real one
            space = getattr(layer, "single_action_space", layer.action_space)
            if not isinstance(space, Box) or space.shape != setting.action_space.shape:
                break
            if space.is_bounded():
                self._box = space.low.ravel(), space.high.ravel()
                break
        else:
            self._box = (-np.ones(1), np.ones(1)) if setting.shown else None

    def count(self, actions: Floats) -> None:
        if self._box is not None and actions.dtype.kind in "fiu":
            low, high = self._box
            beyond = np.maximum(low - actions, actions - high)
            self._far += [(beyond > width * (high - low)).any(axis=1).sum() for width in _WIDTHS]
            self._all += int(actions.any(axis=1).sum())  # a zero is one in any units

    def notes(self) -> list[str]:
        if self._box is None or (self._far <= _SHARES * self._all).all():
            return []
        return [
            f"Many of the policy's actions lay far outside [{self._box[0].min():g}, "
            f"{self._box[1].max():g}], and were clipped. They are probably in physical units: "
            "scale them to the action space, or pass a function of (t, state) that returns "
            "physical actions by name."
        ]


def _as_meant(policy: Any, setting: Setting) -> Any:
    """Return the owner of a `predict` or an `act`, and a `Rule` for a function of (t, state)."""
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise ModelError(
            "A policy is an object with predict, a torch module, a function of a batch of "
            f"observations, or a function of (t, state): got {policy!r}."
        )
    if ismethod(policy):
        name, owner = policy.__name__, policy.__self__
        if name == "predict" or (name == "act" and _is_ours(policy, owner)):
            return owner
    if not hasattr(policy, "predict") and required_arguments(policy) > 1:
        return Rule(policy, setting.shown[0] if setting.shown else setting.env)
    return policy


def _is_ours(method: Any, owner: Any) -> bool:
    module = getattr(method, "__module__", None) or ""
    return isinstance(owner, ModelPolicy) and ismethod(method) and module.startswith("ace_gym.")


def _predicts_as_written(policy: Any) -> bool:
    """Whether no subclass or assignment of the user's has replaced `predict`."""
    return _is_ours(policy.predict, policy)


def _check_observations(policy: Any, setting: Setting) -> None:
    wanted, space = getattr(policy, "observation_space", None), setting.observation_space
    # Stable-Baselines3 may hold an image's axes in another order.
    if isinstance(wanted, Box) and isinstance(space, Box) and wanted.low.size != space.low.size:
        raise ModelError(
            f"The policy takes observations of shape {wanted.shape}, but the environment's have "
            f"{space.shape}. Evaluate it on the environment and wrappers that it was trained on."
        )


def _check_start(observations: Any) -> None:
    """An episode's first observation ends in the time -1, unless a wrapper has rescaled it."""
    if isinstance(observations, np.ndarray) and (observations[..., -1] != -1).any():
        raise ModelError(
            "ACE, rules and the model's baselines read the environment's own observations, but a "
            "wrapper changes them. Evaluate them without it; the episodes are the same."
        )


def _check_scale(policy: Any, space: Any) -> None:
    if not (isinstance(space, Box) and np.isin([-space.low, space.high], (1, np.inf)).all()):
        raise ModelError(
            f"{type(policy).__name__} gives actions in [-1, 1], but the environment takes {space}. "
            "Evaluate it without the wrapper that changes the actions."
        )


def _keywords(predict: Any) -> set[str]:
    """Return which of Stable-Baselines3's keywords a `predict` takes."""
    parameters = signature(predict).parameters
    names = {"state", "episode_start", "deterministic"} - set(list(parameters)[:1])
    if any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values()):
        return names
    return names & parameters.keys()
