"""Each stage's share of a policy's expected cost above the lower bound.

With L the lower envelope, the terms `E[cost + discount * L(next state)] - L(state)` telescope:
their discounted sum has the mean `expected cost - L(start)`, whatever L and the policy are.
The inner mean is taken exactly, over hidden outcomes and next modes, so little noise is left.
"""

import math
from typing import Any

import numpy as np

from ace_gym._agent.agent import ACE, recourse_differs, trained
from ace_gym._agent.results import Bounds
from ace_gym._arrays import Floats, Ints
from ace_gym._errors import AceError, ModelError
from ace_gym._model.identity import difference
from ace_gym._model.problem import compiled
from ace_gym._policies.rollout import Model
from ace_gym._solvers.projection import into_polytope

_NUMBERS = 1_000_000  # of next states, held at once


class GapWarning(UserWarning):
    """The reference's bounds do not hold for what was played, so no gap is given."""


def read_reference(reference: Any) -> ACE:
    if not isinstance(reference, ACE):
        raise ModelError(
            f"reference must be a trained agent, such as ace.ACE(env).learn(): got {reference!r}."
        )
    return reference


def objection(reference: ACE, model: Model | None) -> str | None:
    """Return why the reference's lower bound says nothing about a model, if so."""
    if model is None:
        return (
            "the environment is not a ProblemEnv, and a bound holds only for its model. "
            "Evaluate on ace.ProblemEnv(reference.problem)."
        )
    if differs := difference(reference.problem, model.problem):
        return (
            f"the environment's problem and the reference's differ in their {differs}. "
            "Train a reference on this environment."
        )
    if not math.isfinite(reference.bounds().lower):
        return "the reference has no lower bound yet. Call its learn method first."
    return None


def bounds_for_env(reference: ACE) -> Bounds:
    """Return the bounds, but no upper one if the environment's recourse is not the solver's."""
    bounds = reference.bounds()
    if math.isfinite(bounds.upper) and recourse_differs(reference):
        return Bounds(bounds.lower, math.inf)
    return bounds


class Regret:
    """Called with a batch in one stage, it returns each row's term, discounted to stage 0."""

    def __init__(self, reference: ACE, model: Model) -> None:
        self._reference, self._model = reference, model

    def __call__(
        self, t: int, states: Floats, modes: Ints, seen: Floats, actions: Floats
    ) -> Floats:
        problem = self._model.problem
        stage = compiled(problem).stages[t]
        rows = np.column_stack([states, modes, seen, actions])
        _, distinct, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        size = max(1, _NUMBERS // (stage.hidden.count * stage.observed * rows.shape[1]))
        terms = np.empty(len(distinct))
        for start in range(0, len(distinct), size):
            part = distinct[start : start + size]
            known = states[part], modes[part], seen[part]
            worth = self._worth(t, *known, actions[part])
            terms[start : start + size] = worth - self._baseline(t, *known)
        return problem.discount**t * terms[copies.ravel()]

    def _worth(self, t: int, states: Floats, modes: Ints, seen: Floats, actions: Floats) -> Floats:
        """Return `E[cost + discount * L(next state)]`, by the environment's own dynamics."""
        stage = compiled(self._model.problem).stages[t]
        hidden = stage.hidden
        noise = np.tile(hidden.values, (len(states), 1))
        states, actions, seen = (a.repeat(hidden.count, axis=0) for a in (states, actions, seen))
        modes = modes.repeat(hidden.count)
        costs, reached = self._model.dynamics.advance(t, states, actions, modes, seen, noise)
        ahead = trained(self._reference).value.expected(t, stage.next_domain.scaled(reached), modes)
        return (costs + ahead).reshape(-1, hidden.count) @ hidden.probabilities

    def _baseline(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return L(state), plus the luck of the observed outcome, whose mean is zero."""
        value, stage = trained(self._reference).value, compiled(self._model.problem).stages[t]
        scaled = stage.domain.scaled(states)
        lower = value.lower(t, scaled, modes)
        if stage.observed == 1:
            return lower
        # Luck is the outcome's Bellman value less the mean of all outcomes'. Whether it is used
        # depends on the states alone, never on the outcome, so that it adds no bias.
        try:
            solved = value.solve(t, into_polytope(stage.domain, scaled), modes)
        except AceError:
            return lower
        values = np.where(solved.feasible.all(axis=1, keepdims=True), solved.values, 0.0)
        outcomes = stage.match_seen(seen, modes) % stage.observed
        chances = stage.seen.probabilities[: stage.observed]
        return lower + values[np.arange(len(values)), outcomes] - values @ chances
