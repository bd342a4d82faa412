"""What an action does: the two batched operations behind every environment."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import InfeasibleError
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage_model import StageModel
    from ace_gym._solvers.simulator import StageSimulator


class Dynamics(Protocol):
    """Arguments are batches in physical units, all in stage `t`, and are left unchanged."""

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return the feasible actions nearest to `actions`, which lie within their bounds."""

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        """Return undiscounted costs, with the terminal cost in the last stage, and next states."""


class SolvedDynamics:
    """The dynamics of any problem, found by solving its stages."""

    def __init__(self, problem: "Problem") -> None:
        self._problem = problem
        self._simulators: dict[StageModel, StageSimulator] = {}

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return self._simulator(t).project(states, actions, modes, seen)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        return self._simulator(t).advance(states, actions, modes, seen, hidden)

    def __reduce__(self) -> tuple[type, tuple["Problem"]]:
        return SolvedDynamics, (self._problem,)

    def _simulator(self, t: int) -> "StageSimulator":
        stage = compiled(self._problem).stages[t]
        if stage not in self._simulators:
            from ace_gym._solvers.simulator import StageSimulator

            self._simulators[stage] = StageSimulator(stage, t)
        simulator = self._simulators[stage]
        simulator._t = t  # equal stages share a simulator, and its errors name the stage
        return simulator


class Move(NamedTuple):
    """One stage of a batch of episodes."""

    actions: Floats
    costs: Floats
    states: Floats
    truncations: dict[int, str]  # by row: why its episode cannot go on


def guarded_move(
    dynamics: Dynamics,
    stage: "StageModel",
    t: int,
    states: Floats,
    actions: Floats,
    modes: Ints,
    seen: Floats,
    hidden: Floats,
) -> Move:
    """Play rows whose start or noise came from the user, and so may leave the model."""
    try:
        actions = dynamics.project(t, states, actions, modes, seen)
        costs, following = dynamics.advance(t, states, actions, modes, seen, hidden)
    except InfeasibleError as error:
        if len(states) == 1:
            return Move(actions, np.zeros(1), states, {0: str(error)})
        rows = zip(*(each[:, None] for each in (states, actions, modes, seen, hidden)), strict=True)
        *parts, reasons = zip(
            *(guarded_move(dynamics, stage, t, *row) for row in rows), strict=True
        )
        actions, costs, following = map(np.concatenate, parts)
        return Move(actions, costs, following, {i: why[0] for i, why in enumerate(reasons) if why})
    domain, truncations = stage.next_domain, {}
    slack = domain.walls[:, 0] + domain.scaled(following) @ domain.walls[:, 1:].T
    for i in np.flatnonzero(domain.curved | (slack < 0).any(axis=1)).tolist():
        if broken := domain.violation(following[i]):
            truncations[i] = (
                f"After stage {t} the state {stage.states.describe(following[i])} is outside the "
                f"domain, which requires {broken}."
            )
    return Move(actions, costs, following, truncations)
