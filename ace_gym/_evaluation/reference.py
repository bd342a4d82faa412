"""The agent that a policy is measured against, and whether its bounds hold for an environment."""

import math
from typing import Any

import numpy as np

import ace_gym
from ace_gym._agent.agent import ACE, recourse_differs, trained
from ace_gym._agent.results import Bounds
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.identity import difference
from ace_gym._model.problem import compiled
from ace_gym._policies.rollout import Model
from ace_gym._solvers.projection import into_polytope

_NO_MODEL = (
    "the environment is not a ProblemEnv, and a bound holds only for its model. "
    "Evaluate on ace.ProblemEnv(reference.problem)."
)


class GapWarning(UserWarning):
    """The reference's bounds do not hold for what was played, so no gap is given."""


def check_reference(reference: Any) -> None:
    if not isinstance(reference, ACE) and not (isinstance(reference, str) and reference == "auto"):
        raise ModelError(
            "reference must be a trained agent, such as ace.ACE(env).learn(), or 'auto' for a "
            f"shipped environment: got {reference!r}."
        )


def read_reference(reference: Any, model: Model | None) -> ACE:
    """Return the agent itself, or for "auto" the cached one of a shipped environment."""
    check_reference(reference)
    if isinstance(reference, ACE):
        return reference
    if model is None:
        raise ModelError(
            "reference='auto' needs one of ace-gym's environments, under any wrappers. "
            "For a problem of your own, pass ace.ACE(problem).learn()."
        )
    return ace_gym.reference(model.env)  # the suite lies above this package, and loads on demand


def objection(reference: ACE, model: Model | None) -> str | None:
    """Return why the reference's lower bound says nothing about a model, if so."""
    if model is None:
        return _NO_MODEL
    if differs := difference(reference.problem, model.problem):
        return (
            f"the environment's problem and the reference's differ in their {differs}. "
            "Train a reference on this environment."
        )
    if not math.isfinite(reference.bounds().lower):
        return "the reference has no lower bound yet. Call its learn method first."
    return None


def bounds_for_env(reference: ACE, starts: Floats | None = None) -> Bounds:
    """Return the bounds, but no upper one if the environment's recourse is not the solver's.

    With physical `starts`, they are the mean of these states' own bounds.
    """
    bounds = reference.bounds() if starts is None else _mean_bounds(reference, starts)
    if math.isfinite(bounds.upper) and recourse_differs(reference):
        return Bounds(bounds.lower, math.inf)
    return bounds


def _mean_bounds(reference: ACE, starts: Floats) -> Bounds:
    value, model = trained(reference).value, compiled(reference.problem)
    domain = model.stages[0].domain
    scaled, sides = into_polytope(domain, domain.scaled(starts)), np.zeros(2)
    for mode in np.flatnonzero(model.first_modes):
        both = [f(0, scaled, np.full(len(scaled), mode)).mean() for f in (value.lower, value.upper)]
        sides += model.first_modes[mode] * np.array(both)
    return Bounds(float(sides[0]), float(sides.max()))
