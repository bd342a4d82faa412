"""The dynamics of any problem, found by solving its stages."""

from typing import TYPE_CHECKING

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._model.affine import AffineReader
from ace_gym._model.compile import bind_states
from ace_gym._model.forms import Form
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage_model import StageModel
    from ace_gym._solvers.simulator import StageSimulator


class SolvedDynamics:
    """Arguments are batches in physical units, all in stage `t`, and are left unchanged."""

    def __init__(self, problem: "Problem") -> None:
        self._problem = problem
        self._simulators: dict[StageModel, StageSimulator] = {}

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return the feasible actions nearest to `actions`, which lie within their bounds."""
        return self.simulator(t).project(states, actions, modes, seen)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the costs, with the terminal cost in the last stage, next states and recourse."""
        return self.simulator(t).settle(states, actions, modes, seen, hidden)

    def terminal(self, states: Floats) -> Floats:
        """Return the terminal cost of final states, undiscounted."""
        last, total = compiled(self._problem).stages[-1], np.zeros(len(states))
        if (trace := last.recipe.terminal) is not None:
            reader, named = AffineReader(), last.states.unpack(states[:, None, None])
            bind_states(reader, trace, {name: Form(values) for name, values in named.items()})
            for cost in trace.costs:
                total += reader.columns.values(reader.read(cost)).ravel()
        return total

    def __reduce__(self) -> tuple[type, tuple["Problem"]]:
        return SolvedDynamics, (self._problem,)

    def simulator(self, t: int) -> "StageSimulator":
        stage = compiled(self._problem).stages[t]
        if (simulator := self._simulators.get(stage)) is None:
            from ace_gym._solvers.simulator import StageSimulator

            simulator = self._simulators[stage] = StageSimulator(stage, t)
        simulator.t = t  # equal stages share a simulator, and its errors name the stage
        return simulator
