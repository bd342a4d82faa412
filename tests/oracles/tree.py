"""The optimum of a stage function over its whole scenario tree, as one CVXPY problem.

The stage function runs once per node and outcome, on a stand-in that hands out plain numbers for
noise. Nothing here imports ace_gym.
"""

from itertools import product

import cvxpy as cp
import numpy as np


class _Node:
    def __init__(self, t, draws=None, shared=None):
        self.t = t
        self.draws, self.shared = draws or {}, {} if shared is None else shared
        self.states, self.initial, self.random, self.moves = {}, {}, {}, {}
        self.constraints, self.box, self.total = [], [], 0

    def _variable(self, low, high, shape, into):
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        shape = np.broadcast_shapes(np.shape(low), np.shape(high), shape)
        variable = cp.Variable(shape, nonneg=bool(np.all(np.asarray(low) >= 0)))
        if np.isfinite(low).all():
            into.append(variable >= np.broadcast_to(low, shape))
        if np.isfinite(high).all():
            into.append(variable <= np.broadcast_to(high, shape))
        return variable

    def state(self, name, low, high, initial):
        self.states[name] = self._variable(low, high, np.shape(initial), self.box)
        self.initial[name] = initial
        return self.states[name]

    def action(self, name, low, high):
        if name not in self.shared:
            self.shared[name] = self._variable(low, high, (), self.constraints)
        return self.shared[name]

    def recourse(self, name, low=None, high=None, shape=()):
        return self._variable(low, high, shape, self.constraints)

    def noise(self, name, values, probabilities=None, observed=False):
        chances = np.full(len(values), 1 / len(values)) if probabilities is None else probabilities
        self.random[name] = ("observed" if observed else "hidden", chances)
        return np.asarray(values, dtype=float)[self.draws.get(name, 0)]

    def markov(self, name, values, transition, initial=0):
        self.random[name] = ("markov", np.asarray(transition), initial)
        return np.asarray(values, dtype=float)[self.draws.get(name, 0)]

    def require(self, *constraints):
        self.constraints += constraints

    def cost(self, expression):
        self.total = self.total + expression

    def next(self, **states):
        self.moves |= states

    def pin(self, state):
        return [variable == state[name] for name, variable in self.states.items()] + self.box


def _combinations(chances):
    for picks in product(*(range(len(each)) for each in chances.values())):
        weight = np.prod([each[i] for each, i in zip(chances.values(), picks, strict=True)])
        if weight > 0:
            yield dict(zip(chances, picks, strict=True)), weight


def tree_optimum(stage, horizon, terminal=None, discount=1.0, state=None, t=0, modes=None):
    """Return the optimal cost-to-go before stage t's noise; inf if nothing is feasible."""
    constraints, costs = [], []

    def run(t, draws=None, shared=None):
        node = _Node(t, draws, shared)
        stage(node)
        return node

    def close(state, weight):
        # The final state lies in the last stage's domain. A constraint on states alone is one
        # that mentions no other variable, and here no test's has noise in it.
        node = run(horizon - 1)
        own = {variable.id for variable in node.states.values()}
        alone = [c for c in node.constraints if {v.id for v in c.variables()} <= own]
        constraints.extend(node.pin(state) + alone)
        if terminal is not None:
            costs.append(weight * terminal(**node.states))

    def grow(t, state, modes, weight):
        if t == horizon:
            return close(state, weight)
        kinds = run(t).random
        observed, hidden, chains = (
            {name: entry[1] for name, entry in kinds.items() if entry[0] == kind}
            for kind in ("observed", "hidden", "markov")
        )
        onward = {name: matrix[modes[name]] for name, matrix in chains.items() if t + 1 < horizon}
        for seen, p in _combinations(observed):
            actions = {}
            for unseen, q in _combinations(hidden):
                node = run(t, modes | seen | unseen, actions)
                constraints.extend(node.pin(state) + node.constraints)
                costs.append(weight * p * q * node.total)
                for following, r in _combinations(onward):
                    grow(t + 1, node.moves, following, weight * p * q * r * discount)

    first = run(t)
    start = {name: entry[2] for name, entry in first.random.items() if entry[0] == "markov"}
    grow(t, state or first.initial, start if modes is None else modes, 1.0)
    problem = cp.Problem(cp.Minimize(sum(cp.sum(cost) for cost in costs)), constraints)
    problem.solve(cp.HIGHS if _is_linear(problem) else cp.CLARABEL)
    assert problem.status in ("optimal", "infeasible"), problem.status
    return problem.value


def _is_linear(problem):
    parts = [problem.objective.expr, *(arg for c in problem.constraints for arg in c.args)]
    plain = (cp.constraints.Inequality, cp.constraints.Equality)
    return all(isinstance(c, plain) for c in problem.constraints) and all(p.is_pwl() for p in parts)
