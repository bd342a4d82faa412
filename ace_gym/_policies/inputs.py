"""What the policies that know the model have in common, and their checks on what users pass."""

from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.problem import Problem, compiled


class ModelPolicy:
    """A policy that knows a problem, and so can be played in physical units and in float64."""

    @property
    def problem(self) -> Problem:
        raise NotImplementedError

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return physical actions for a batch of physical states in stage `t`."""
        raise NotImplementedError

    def _decide_exactly(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        """Decide at states that never were observations, for actions that will not be scaled."""
        box = compiled(self.problem).stages[t].actions
        return self._decide(t, states, modes, seen).clip(box.low, box.high)


def problem_of(problem_or_env: Any) -> Problem:
    problem = getattr(getattr(problem_or_env, "unwrapped", None), "problem", problem_or_env)
    if not isinstance(problem, Problem) and hasattr(problem_or_env, "has_wrapper_attr"):
        problem = problem_or_env.has_wrapper_attr("problem") and problem_or_env.get_wrapper_attr(
            "problem"
        )
    if not isinstance(problem, Problem):
        raise ModelError(
            f"Expected an ace.Problem or its environment: got {problem_or_env!r}. Build one with "
            "ace.Problem(stage, horizon), or gym.make('ace/Inventory-v0')."
        )
    return problem


def observations(observation: Any, size: int) -> Floats:
    """Return one observation or a batch as floats."""
    try:
        batch = np.asarray(observation, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            "predict takes the environment's observation, an array; reset returns "
            f"(observation, info), and act takes states by name: got {observation!r}."
        ) from None
    if batch.ndim not in (1, 2) or batch.shape[-1] != size:
        raise ModelError(f"An observation has shape ({size},) or (n, {size}): got {batch.shape}.")
    if batch.size and not abs(batch).max() <= 1.001:
        raise ModelError(
            f"An observation lies in [-1, 1], but this one holds {abs(batch).max()}. Pass the "
            "environment's own, without normalisation; act takes physical values."
        )
    return batch
