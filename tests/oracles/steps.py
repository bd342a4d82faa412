"""Random stages in any units, and what one step of them should do, by CVXPY in plain units."""

import cvxpy as cp
import numpy as np

LIMITS = ("none", "equality", "norm1", "norm", "squares", "network", "logarithm")
COSTS = ("linear", "kinks", "squares", "norm", "power", "entropy")
NOISES = ("adds", "multiplies", "bends")
OUTCOMES = 4


class RandomStage:
    """In plain units, states lie in [0, 4] and actions in [0, 2] however wide their bounds are."""

    def __init__(self, seed, size=None, limit=None, cost=None, noise=None, plain=False):
        rng = self.rng = np.random.default_rng(seed)
        n = self.size = size or int(rng.integers(1, 5))
        self.limit, self.cost = limit or rng.choice(LIMITS), cost or rng.choice(COSTS)
        self.noise = noise or rng.choice(NOISES)
        self.units = np.ones((3, n)) if plain else 10.0 ** rng.integers(-4, 9, (3, n))
        self.money = 1.0 if plain else 10.0 ** rng.integers(-4, 9)
        self.shift = 0.0 if plain else rng.choice([0, 0, 100.0])
        self.loose = 1.0 if plain else rng.choice([1, 1, 1e3, 1e6])
        self.walls, self.mix = rng.uniform(-0.3, 1, (n + 1, n)), rng.uniform(0, 1, (n, n)) / n
        self.prices = rng.uniform(0.5, 2, (3, n))
        self.seen, self.hidden = rng.uniform(0.5, 1.5, 3), rng.uniform(0.5, 1.5, (OUTCOMES, n))

    def __repr__(self):
        return f"{self.size} {self.limit} {self.cost} {self.noise} x{self.loose:g} +{self.shift:g}"

    def terms(self, x, u, y, a, w):
        """Return the constraints, the cost and the next state, all in plain units."""
        demand = cp.square(w) if self.noise == "bends" else w
        room = cp.sqrt(a) if self.noise == "bends" else a
        weight = a if self.noise == "bends" else 1
        kept = cp.multiply(w, x) / 2 if self.noise == "multiplies" else x / 2
        following = kept + u - y
        limits = [u <= 2, self.walls @ u <= room + cp.sum(x) / 4, y <= demand, following <= 4]
        limits += {
            "equality": [cp.sum(u) == x[0] / 8],
            "norm1": [cp.norm1(u - 0.1) <= 0.1 * self.size + x[0]],
            "norm": [cp.norm(self.walls @ u) <= 0.2 + x[0]],
            "squares": [cp.sum_squares(u) <= 0.2 + x[0]],
            "network": [self.mix @ y >= demand / 100, cp.sum(y) <= cp.sum(u)],
            "logarithm": [cp.log_sum_exp(cp.hstack([u, 0])) <= np.log(self.size + 1.5) + x[0] / 4],
        }.get(self.limit, [])
        cost = a * (self.prices[0] @ u) + self.prices[1] @ (demand - y)
        cost += {
            "kinks": cp.max(self.mix @ y) + self.prices[2] @ cp.abs(following - 1),
            "squares": weight * cp.sum_squares(self.mix @ y - x / 4)
            + cp.sum_squares(cp.pos(y - 0.3))
            + cp.square(u[0]),
            "norm": cp.norm(cp.hstack([y, u, 1])),
            "power": cp.sum(cp.power(u, 1.5)),
            "entropy": -cp.sum(cp.entr(u)),
        }.get(self.cost, 0)
        return limits, cost, following

    def physical(self, kind, plain):
        return self.units[kind] * (plain + self.shift)

    def plain(self, kind, physical):
        return physical / self.units[kind] - self.shift

    def stage(self, s):
        x = s.state("x", self.physical(0, 0), self.physical(0, 4 * self.loose), self.physical(0, 1))
        u = s.action("u", self.physical(1, 0), self.physical(1, 2 * self.loose))
        y = s.recourse("y", low=self.physical(2, 0))
        a, w = s.noise("a", self.seen, observed=True), s.noise("w", self.hidden)
        limits, cost, following = self.terms(*map(self.plain, range(3), (x, u, y)), a, w)
        s.require(*limits)
        s.cost(self.money * cost)
        s.next(x=cp.multiply(self.units[0], following + self.shift))

    def nearest(self, x, wanted, a):
        """Return the nearest feasible action, or None."""
        u, limits = cp.Variable(self.size, nonneg=True), []
        for w in self.hidden:
            own, _, following = self.terms(x, u, cp.Variable(self.size, nonneg=True), a, w)
            limits += [*own, following >= 0]
        cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), limits).solve(cp.CLARABEL)
        return u.value

    def least_cost(self, x, u, a, w):
        """Return the least cost of the recourse, with room for the rounding of `u`, or None."""
        y = cp.Variable(self.size, nonneg=True)
        limits, cost, following = self.terms(x, cp.Constant(u), y, a, w)
        eased = [c.expr <= 1e-9 for c in limits if c.variables()]
        problem = cp.Problem(cp.Minimize(cost), [*eased, following >= -1e-9])
        problem.solve(cp.CLARABEL)
        return None if y.value is None else problem.value

    def at(self, x, u, y, a, w):
        """Return the worst miss of a constraint, the cost and the next state."""
        limits, cost, following = self.terms(*map(cp.Constant, (x, u, y)), a, w)
        miss = max(np.max(limit.violation()) for limit in limits)
        return max(miss, -following.value.min(), -y.min()), cost.value, following.value
