"""Random stages with a future, and an oracle that writes each out over its outcomes in CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import ace_gym as ace
from ace_gym._model.problem import compiled
from ace_gym._solvers.tables import Future, Table

FEATURES = (
    *("hidden", "seen", "modes", "simple", "general", "multiplied", "priced", "equations"),
    *("squares", "late squares", "cones", "fences", "tight"),
)
TOP = 10.0  # of every state


@dataclass
class Case:
    features: frozenset
    size: int
    actions: int
    seed: int

    def __post_init__(self):
        rng, has, size = np.random.default_rng(self.seed), self.features.__contains__, self.size

        def sparse(*shape):
            return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.6) / 2

        self.modes = 2 if has("modes") else 1
        self.levels = np.array([1.0, 1.5])[: self.modes]
        self.transition = rng.dirichlet(np.ones(self.modes), self.modes)
        self.inflows = rng.integers(0, 4, (4 if has("seen") else 1, size)).astype(float)
        self.demands = rng.integers(0, 6, (5 if has("hidden") else 1, size)).astype(float)
        self.chances = rng.dirichlet(np.ones(len(self.demands)), self.modes)
        self.steer = sparse(size, self.actions) + np.eye(size, self.actions)
        self.rows, self.pulls = sparse(3, self.actions), sparse(3, size) / 4
        self.prices = rng.integers(-2, 4, self.actions).astype(float)
        self.gains, self.mix = rng.uniform(1, 6, size), abs(sparse(2, size))
        touching = rng.uniform(0, TOP, (self.modes, 60, size))
        self.slopes = 0.4 * (touching - 6)
        self.values = 0.2 * ((touching - 6) ** 2).sum(axis=2)
        self.intercepts = self.values - (self.slopes * touching).sum(axis=2)
        self.points = touching
        self.fences = np.column_stack([np.full(2, -0.5 * TOP), rng.dirichlet(np.ones(size), 2)])
        self.fences = self.fences[: 2 * has("fences")]

    def terms(self, x, u, sold, lost, inflow, demand, level):
        """Return the cost, the constraints and the next state."""
        has = self.features.__contains__
        cost, rules = (level if has("priced") else 1) * self.prices @ u, []
        rules.append(self.rows @ u + self.pulls @ x <= (1 if has("tight") else 6))
        held = x + self.steer @ u + inflow
        if has("equations"):
            rules.append(cp.sum(u) == 2 + x[0] / 4)
        if has("squares"):
            cost += 0.3 * cp.sum_squares(u - 1) + 0.1 * cp.square(cp.sum(u) - x[0])
        if has("cones"):
            cost += 0.2 * cp.sum(cp.power(cp.abs(u - 1), 1.5, approx=False)) + cp.exp(u[0] / 3)
            rules.append(cp.norm(u[:3] - 1) <= 2.5)
        if has("multiplied"):
            held = cp.multiply(0.6 + demand / 10, held)
        if has("simple") or has("general"):
            rules += [sold <= demand]
            cost += self.gains @ (demand - sold)
            held = held - sold
        if has("general"):
            rules.append(self.mix @ sold <= level + cp.sum(u) / 4)
        if has("general") or not (has("simple") or has("tight")):
            cost += 2 * cp.sum(cp.abs(lost))
            held = held - lost
        if has("late squares"):
            cost += 0.1 * cp.sum_squares(held - demand)
        return cost, rules, held

    def stage(self, s):
        x = s.state("x", 0, TOP, np.ones(self.size))
        u = s.action("u", np.zeros(self.actions), 4)
        level = s.markov("level", self.levels, self.transition) if self.modes > 1 else 1.0
        inflow = s.noise("inflow", self.inflows, observed=True)
        demand = s.noise(
            "demand", self.demands, self.chances if self.modes > 1 else self.chances[0]
        )
        has = self.features.__contains__
        sells, loses = has("simple") or has("general"), not (has("simple") or has("tight"))
        sold = s.recourse("sold", low=0, shape=self.size) if sells else None
        lost = s.recourse("lost", shape=self.size) if loses or has("general") else None
        cost, rules, following = self.terms(x, u, sold, lost, inflow, demand, level)
        s.cost(cost)
        s.require(*rules)
        s.next(x=following)

    def model(self):
        return compiled(ace.Problem(self.stage, 2)).stages[0]

    def future(self, scale):
        def table(constants, vectors):
            data = np.concatenate([constants[..., None], vectors], axis=2).swapaxes(1, 2).copy()
            return Table(data, np.full(self.modes, data.shape[2]))

        fences = np.tile(self.fences, (self.modes, 1, 1))
        cuts = table(self.intercepts, self.slopes * scale)
        points = table(*(self._with_corners()[:1]), self._with_corners()[1] / scale)
        steepness = float(abs(cuts.data[:, 1:]).max())
        fenced = table(fences[..., 0], fences[..., 1:] * scale)
        return Future(0.9 * self.transition, cuts, points, steepness, fenced)

    def _with_corners(self):
        """Return values and states: the touching points, and a simplex around the whole box."""
        corners = np.vstack([np.zeros(self.size), self.size * TOP * np.eye(self.size)])
        points = np.hstack([self.points, np.tile(corners, (self.modes, 1, 1))])
        return 0.2 * ((points - 6) ** 2).sum(axis=2), points

    def oracle(self, mode, observed, upper=False):
        """Return the optimum as a function of the state, with inf where it is infeasible."""
        x, u = cp.Parameter(self.size), cp.Variable(self.actions, bounds=[0, 4])
        total, constraints = 0, []
        for demand, chance in zip(self.demands, self.chances[mode], strict=True):
            sold, lost = cp.Variable(self.size, nonneg=True), cp.Variable(self.size)
            known = (self.inflows[observed], demand, self.levels[mode])
            cost, rules, following = self.terms(x, u, sold, lost, *known)
            constraints += [*rules, following >= 0, following <= TOP]
            constraints += [fence[0] + fence[1:] @ following <= 0 for fence in self.fences]
            for m, weight in enumerate(0.9 * self.transition[mode]):
                if upper:
                    values, points = (part[m] for part in self._with_corners())
                    mix = cp.Variable(len(values), nonneg=True)
                    constraints += [cp.sum(mix) == 1, mix @ points == following]
                    cost += weight * values @ mix
                else:
                    cost += weight * cp.max(self.intercepts[m] + self.slopes[m] @ following)
            total += chance * cost
        program = cp.Problem(cp.Minimize(total), constraints)

        def optimum(state):
            x.value = state
            return program.solve(solver=cp.CLARABEL)

        return optimum
