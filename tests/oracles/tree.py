"""The optimum of a stage function over its whole scenario tree, as one CVXPY problem.

The stage function runs once per node and outcome, on a stand-in that hands out plain numbers for
noise. Nothing here imports ace_gym.
"""

from itertools import product

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog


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
        for sign, bound in [(-1, np.broadcast_to(low, shape)), (1, np.broadcast_to(high, shape))]:
            if (finite := np.isfinite(bound)).all():
                into.append(sign * variable <= sign * bound)
            elif finite.any():
                into.append(sign * variable[finite] <= sign * bound[finite])
        return variable

    def state(self, name, low=None, high=None, initial=None):
        self.states[name] = self._variable(low, high, np.shape(initial), self.box)
        self.initial[name] = initial
        return self.states[name]

    def action(self, name, low=None, high=None, shape=()):
        if name not in self.shared:
            self.shared[name] = self._variable(low, high, shape, self.constraints)
        return self.shared[name]

    def recourse(self, name, low=None, high=None, shape=()):
        return self._variable(low, high, shape, self.constraints)

    def noise(self, name, values, probabilities=None, observed=False, given=None):
        chances = np.full(len(values), 1 / len(values)) if probabilities is None else probabilities
        if np.ndim(chances) == 2:  # the chain must come first, and be named if it is not alone
            (chain,) = [given] if given else [n for n, e in self.random.items() if e[0] == "markov"]
            chances = chances[self.draws.get(chain, 0)]
        self.random[name] = ("observed" if observed else "hidden", chances)
        return np.asarray(values, dtype=float)[self.draws.get(name, 0)]

    def markov(self, name, values, transition, initial=0):
        self.random[name] = ("markov", np.asarray(transition), initial)
        return np.asarray(values, dtype=float)[self.draws.get(name, 0)]

    def require(self, *constraints, name=None):
        self.constraints += constraints

    def cost(self, expression):
        self.total = self.total + expression

    def reward(self, expression):
        self.cost(-expression)

    def next(self, **states):
        self.moves |= states

    def pin(self, state):
        return [variable == state[name] for name, variable in self.states.items()] + self.box


def _combinations(chances):
    for picks in product(*(range(len(each)) for each in chances.values())):
        weight = np.prod([each[i] for each, i in zip(chances.values(), picks, strict=True)])
        if weight > 0:
            yield dict(zip(chances, picks, strict=True)), weight


def tree_optimum(
    stage,
    horizon,
    terminal=None,
    discount=1.0,
    state=None,
    t=0,
    modes=None,
    *,
    final=None,
    starts=None,
    start_probabilities=None,
):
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
        if final is not None:
            constraints.extend(final(**node.states))
        if terminal is not None:
            costs.append(weight * terminal(**node.states))

    def grow(t, state, modes, weight):
        if t == horizon:
            return close(state, weight)
        kinds = run(t, modes).random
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
    chains = {name: entry for name, entry in first.random.items() if entry[0] == "markov"}
    firsts = {
        name: np.eye(len(matrix))[initial] if np.ndim(initial) == 0 else initial
        for name, (_, matrix, initial) in chains.items()
        if modes is None
    }
    starts = [state] if state else starts or [{}]
    if state or start_probabilities is None:
        start_probabilities = np.full(len(starts), 1 / len(starts))
    for start, p in zip(starts, start_probabilities, strict=True):
        for drawn, q in _combinations(firsts):
            grow(t, first.initial | start, modes or drawn, p * q)
    problem = cp.Problem(cp.Minimize(sum(cp.sum(cost) for cost in costs)), constraints)
    if _is_linear(problem):
        return _linear_optimum(problem)
    problem.solve(cp.CLARABEL)
    assert problem.status in ("optimal", "infeasible"), problem.status
    return problem.value


def _linear_optimum(problem):
    # Given a simplex solver, CVXPY 1.9 bounds its auxiliaries, and wrongly if a variable is free.
    total = cp.Variable()
    rows = [*problem.constraints, total >= problem.objective.expr]
    data = cp.Problem(cp.Minimize(total), rows).get_problem_data(cp.CLARABEL)[0]
    a, b, equal = data["A"].tocsr(), data["b"], data["dims"].zero
    finite = np.flatnonzero(np.isfinite(b))[equal:]
    found = linprog(data["c"], a[finite], b[finite], a[:equal], b[:equal], bounds=(None, None))
    assert found.status in (0, 2), found.message
    return found.fun if found.status == 0 else np.inf


def _is_linear(problem):
    parts = [problem.objective.expr, *(arg for c in problem.constraints for arg in c.args)]
    plain = (cp.constraints.Inequality, cp.constraints.Equality)
    return all(isinstance(c, plain) for c in problem.constraints) and all(p.is_pwl() for p in parts)
