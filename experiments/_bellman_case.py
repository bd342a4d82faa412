"""One Bellman solve of a station's hour, of any size, for us and for plain CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ace_gym as ace
from ace_gym._arrays import Floats
from ace_gym._model.problem import compiled
from ace_gym._solvers.bellman import BellmanSolver
from ace_gym._solvers.tables import Future, Table
from experiments import _models, _plain_cvxpy

PRICE = 1.3


class BellmanCase(NamedTuple):
    """The cuts are tangents of a bowl at random states."""

    customers: Floats
    intercepts: Floats
    slopes: Floats
    states: Floats

    @classmethod
    def random(cls, outcomes: int, cuts: int, states: int, seed: int = 0) -> "BellmanCase":
        rng = np.random.default_rng(seed)
        touching, asked = (36 * rng.dirichlet(np.ones(4), n)[:, :3] for n in (cuts, states))
        slopes = 0.3 * touching + np.array([3.0, 2.0, 1.0])
        return cls(np.linspace(0, 12, outcomes), -0.15 * (touching**2).sum(axis=1), slopes, asked)

    def by_cvxpy(self) -> _plain_cvxpy.Bellman:
        return _plain_cvxpy.station_stage(self.customers, PRICE, self.intercepts, self.slopes)

    def by_ace(self, fast: bool = True) -> Callable[[Floats], float]:
        stage = compiled(ace.Problem(_models.station_hour(self.customers, PRICE), 1)).stages[0]
        data = np.column_stack([self.intercepts, self.slopes * stage.domain.scale]).T[None].copy()
        cuts = Table(data, np.array([len(self.intercepts)]))
        future = Future(
            np.ones((1, 1)),
            cuts,
            Table.empty(1, 3),
            float(abs(data[:, 1:]).max()),
            Table.empty(1, 3),
        )
        solver, zero = BellmanSolver(stage.program, fast), np.zeros(1, dtype=int)

        def solve(state: Floats) -> float:
            return solver.solve(future, stage.domain.scaled(state)[None], zero, zero).values[0, 0]

        return solve
