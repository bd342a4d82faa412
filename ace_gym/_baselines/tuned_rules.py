"""Simple rules whose numbers are tuned by simulation, on episodes that `evaluate` never plays."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, cast

import gymnasium as gym
import numpy as np

from ace_gym import _checks
from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.parameter_search import PAIRS, Form, Space, search
from ace_gym._baselines.rule_forms import TEXTBOOK, fixed_schedule
from ace_gym._errors import ModelError
from ace_gym._gym import registry
from ace_gym._gym.env import ProblemEnv, mechanics
from ace_gym._gym.mechanics import Mechanics
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.inputs import problem_of
from ace_gym._policies.rule import PhysicalPolicy

EPISODES = 300_000
_SOLVED_EPISODES = 30_000  # where each step solves a program, and so is many times slower


class _TunedRule(PhysicalPolicy):
    def __init__(
        self,
        problem_or_env: Problem | gym.Env[Any, Any],
        make_form: Callable[[Mechanics], Form],
        seed: int,
        episodes: int | None,
        by_stage: bool,
    ) -> None:
        super().__init__(problem_or_env)
        self._mechanics = deepcopy(mechanics(environment_of(problem_or_env, self._problem)))
        if episodes is None:
            closed = hasattr(self._mechanics.system, "advance")
            episodes = EPISODES if closed else _SOLVED_EPISODES
        rounds = -(-_checks.whole(episodes, "episodes", 0) // (2 * PAIRS))
        self._make_form, self._form = make_form, make_form(self._mechanics)
        self._space = Space(self._form, len(self._mechanics.stages), by_stage)
        seed = _checks.whole(seed, "seed", 0)
        self._point = search(self._form, self._space, self._mechanics, rounds, seed)[None]

    @property
    def name(self) -> str:
        """What the rule is called in its field."""
        return self._form.name

    @property
    def parameters(self) -> dict[str, Floats]:
        """The tuned numbers by name, each as [stage, entry]."""
        stages = [self._space.values(self._point, t) for t in range(len(self._mechanics.stages))]
        return {name: np.vstack([each[name] for each in stages]) for name in stages[0]}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_form": None}  # its function is a closure

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _form=state["_make_form"](state["_mechanics"]))

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        values = self._space.values(self._point.repeat(len(states), axis=0), t)
        box = self._mechanics.stages[t].actions
        return self._form.decide(values, t, states, modes, seen).clip(box.low, box.high)


class FixedSchedule(_TunedRule):
    """One action for each stage, whatever happens. The environment makes it feasible.

    Its distance from the optimum shows how much a problem needs feedback. An endless problem's
    schedule repeats with its period. The search is local, so a better schedule may exist.

    Args:
        problem_or_env: A `Problem`, or an environment made from one.
        seed: Fixes the tuning.
        episodes: How many to tune on: by default 300,000, or 30,000 without closed-form dynamics.
    """

    def __init__(
        self,
        problem_or_env: Problem | gym.Env[Any, Any],
        seed: int = 0,
        episodes: int | None = None,
    ) -> None:
        super().__init__(problem_or_env, fixed_schedule, seed, episodes, by_stage=True)


class Textbook(_TunedRule):
    """The rule of a shipped environment's own field, such as base-stock or clipped LQR, tuned.

    Args:
        problem_or_env: A shipped environment with any arguments, or its problem.
        seed: Fixes the tuning.
        episodes: How many to tune on.
        by_stage: Whether levels and thresholds may differ from stage to stage.
    """

    def __init__(
        self,
        problem_or_env: Problem | gym.Env[Any, Any],
        seed: int = 0,
        episodes: int = EPISODES,
        by_stage: bool = True,
    ) -> None:
        super().__init__(problem_or_env, textbook_form(problem_or_env), seed, episodes, by_stage)


def textbook_form(problem_or_env: Any) -> Callable[[Mechanics], Form]:
    shipped = compiled(problem_of(problem_or_env)).shipped
    if shipped is None or shipped[0] not in TEXTBOOK:
        raise ModelError(
            "Only the shipped environments have a textbook rule. Write your own as an ace.Rule, "
            "or use FixedSchedule or MPC, which take any problem."
        )
    return TEXTBOOK[shipped[0]]


def environment_of(problem_or_env: Any, problem: Problem) -> ProblemEnv:
    """Return the bare environment of a problem, with its closed forms if it has any."""
    inner = getattr(problem_or_env, "unwrapped", None)
    own = inner if isinstance(inner, ProblemEnv) else None
    if (own is None or mechanics(own).system is None) and (shipped := compiled(problem).shipped):
        return cast(ProblemEnv, registry.make(shipped[0], **shipped[1]).unwrapped)
    return own or ProblemEnv(problem)
