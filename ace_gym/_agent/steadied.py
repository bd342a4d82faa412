"""A view of the cost-to-go whose solves choose steadied actions, for paths and for the policy."""

from typing import Any, NoReturn

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.rule import Rule
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats, Ints
from ace_gym._model.forms import Kind
from ace_gym._solvers.bellman import BellmanSolver, Solved

_MOST_SOLVERS = 512  # each holds a copy of its stage's matrices


class Steadied(CostToGo):
    """The same envelopes. A solve's value is that of its action against them, without the pull.

    The compiled loops are quicker, but leave the pull in, so their paths' regrets mean nothing.
    """

    def __init__(self, value: CostToGo, rule: Rule, compiles: bool = False) -> None:
        super().__init__(value.problem, value.store, value.fast, value.threads)
        self.rule, self.compiles = rule, compiles
        self._pulled: dict[int, BellmanSolver] = {}

    def solver(self, t: int) -> BellmanSolver:
        if (solver := self._pulled.get(t)) is None:
            program = self.rule.pulling(t, self.program(t), self.stages[t].seen.values)
            solver = BellmanSolver(program, self.fast)
            if len(self._pulled) < _MOST_SOLVERS:
                self._pulled[t] = solver
        return solver

    def solve_rest(
        self, t: int, states: Floats, modes: Ints, seen: Ints | None = None, **options: Any
    ) -> Solved:
        solved, stage = super().solve_rest(t, states, modes, seen, **options), self.stages[t]
        count = solved.values.shape[1]
        places = (modes * stage.observed if seen is None else seen)[:, None] + np.arange(count)
        actions = stage.program.physical(Kind.ACTION, solved.actions)
        penalties = self.rule.penalties(
            t,
            stage.domain.physical(states).repeat(count, axis=0),
            stage.seen.values[places.ravel()],
            actions.reshape(places.size, stage.actions.size),
        )
        solved.values[:] -= penalties.reshape(places.shape)
        solved.cuts[solved.feasible] = np.nan  # they would be cuts of the penalty too
        return solved

    def backup(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A steadied solve bounds nothing.")


def following(run: Run, rule: Rule | None, measured: bool = True) -> Run:
    """Return a run whose paths are pulled towards a rule."""
    if rule is None or not rule.pull:
        return run
    return run.over(Steadied(run.value, rule, compiles=not measured))


def acting(run: Run) -> Run:
    """Return a run whose paths follow the agent's own policy."""
    return following(run, run.value.store.rule)
