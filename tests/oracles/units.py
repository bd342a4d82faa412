"""Random models that can be written in any units, with any origin and any slack in their bounds.

A model's numbers are all near 1 in its natural units, where the scenario tree is solved. Nothing
here imports ace_gym.
"""

from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

KINDS = ("linear", "quadratic", "conic")
STATE_LIMIT, ACTION_LIMIT = 40.0, 20.0  # in natural units; no good policy comes near them

# Each term is of a vector z and its unit a. The atom sees a * z, and the result is natural again.
TERMS = {
    "linear": {
        "abs": lambda z, a: cp.norm1(a * z) / a,
        "pos": lambda z, a: cp.sum(2 * cp.pos(a * z) + cp.neg(a * z)) / a,
        "max": lambda z, a: cp.norm_inf(a * z) / a,
    },
    "quadratic": {
        "sum_squares": lambda z, a: cp.sum_squares(a * z) / a**2,
        "huber": lambda z, a: cp.sum(cp.huber(a * z, 0.8 * a)) / a**2,
        "quad_form": lambda z, a: _quad_form(z, a),
    },
    "conic": {
        "norm": lambda z, a: cp.norm(cp.hstack([a * z, a * np.ones(1)])) / a,
        "3-norm": lambda z, a: cp.pnorm(cp.hstack([a * z, a * np.ones(1)]), 3) / a,
        "power 1.5": lambda z, a: cp.sum(cp.abs(a * z) ** 1.5) / a**1.5,
        "power 3": lambda z, a: cp.sum(cp.abs(a * z) ** 3) / a**3,
        "log_sum_exp": lambda z, a: cp.log_sum_exp(cp.hstack([z, -z])),
        "logistic": lambda z, a: cp.sum(cp.logistic(z) + cp.logistic(-2 * z)),
    },
}
# These take a vector that the constraints keep from 0 to 3, so the edge of a domain is in reach.
UTILITIES = {
    "sqrt": lambda z, a: cp.sum(2 - cp.sqrt(a * z) / a**0.5),
    "power 0.3": lambda z, a: cp.sum(2 - (a * z) ** 0.3 / a**0.3),
    "log": lambda z, a: cp.sum(2 + np.log(a) - cp.log(a * z)),
    "entr": lambda z, a: cp.sum(1 - cp.entr(a * z) / a - np.log(a) * z),
    "inv_pos": lambda z, a: cp.sum(a * cp.inv_pos(a * z)),
    "power -2": lambda z, a: cp.sum(a**2 * (a * z) ** -2),
    "geo_mean": lambda z, a: 3 - cp.geo_mean(cp.hstack([a * z, a * np.ones(1)])) / a,
    "quad_over_lin": lambda z, a: cp.quad_over_lin(a * (z - 1), a * z[0]) / a,
    "exp": lambda z, a: cp.sum(cp.exp(2 - 2 * z)),
}
# The terms that are not a sum over entries.
JOINT = {"max", "quad_form", "norm", "3-norm", "log_sum_exp", "geo_mean", "quad_over_lin"}


def _quad_form(z, a):
    units = a ** np.linspace(1, 0, z.size)
    matrix = (np.eye(z.size) + 0.4) / np.outer(units, units)
    return cp.quad_form(cp.multiply(units, z), cp.psd_wrap(matrix))


@dataclass(frozen=True)
class Units:
    """physical = unit * (natural + origin). Bounds are `width` times as far out as is natural."""

    state: np.ndarray
    action: np.ndarray
    terms: np.ndarray
    cost: float = 1.0
    state_origin: np.ndarray | float = 0.0
    action_origin: np.ndarray | float = 0.0
    state_width: float = 1.0
    action_width: float = 1.0


class Model:
    """x' = A x + B u + w, with one or two states and actions, over two or three stages."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind, self.horizon = KINDS[seed % 3], int(rng.integers(2, 4))
        n, m = rng.integers(1, 3, 2)
        self.a, self.b = rng.uniform(-0.5, 0.5, (n, n)), rng.uniform(-1, 1, (n, m))
        self.start, self.target = rng.uniform(-2, 2, (2, n))
        self.noise = rng.uniform(-1.5, 1.5, (5 - self.horizon, n))
        self.observed, self.recourse, self.ball = rng.random(3) < [0.3, 0.3, 0.4]
        self.terms = rng.choice(list(TERMS[self.kind]), 2).tolist()
        self.utility = rng.choice(list(UTILITIES)) if self.kind == "conic" and seed % 2 else None
        self.weights = rng.uniform(0.3, 2, 3)
        self.natural = Units(np.ones(n), np.ones(m), np.ones(3))

        def sometimes(low, high, otherwise, size=None):
            return 10 ** rng.uniform(low, high, size) if rng.random() < 0.5 else otherwise

        self.units = Units(
            *(10 ** rng.uniform(-4, 8, size) for size in (n, m, 3, None)),
            *(sometimes(0, 4, 0.0, size) * rng.choice([-1, 1], size) for size in (n, m)),
            sometimes(0, 6, 1.0),
            sometimes(0, 6, 1.0),
        )

    def __repr__(self):
        flags = [name for name in ("observed", "recourse", "ball") if getattr(self, name)]
        widths = f"widths {self.units.state_width:.0e} and {self.units.action_width:.0e}"
        return ", ".join([self.kind, *self.terms, *filter(None, [self.utility]), *flags, widths])

    def cost(self, x, u, w, terms=(1.0, 1.0, 1.0)):
        """Return a stage's natural cost but for its recourse, with the atoms in these units."""
        first, second = (TERMS[self.kind][name] for name in self.terms)
        total = 1 + self.weights[0] * first(self.moved(x, u, w) - self.target, terms[0])
        total += self.weights[1] * second(u, terms[1])
        return total + UTILITIES[self.utility](u, terms[2]) if self.utility else total

    def moved(self, x, u, w):
        return self.a @ x + self.b @ u + w

    def limits(self, u, unit=1.0):
        """Return the natural expressions that may not be positive."""
        limits = [-u, u - 3] if self.utility else []
        if self.ball:
            size = {"linear": cp.norm1, "quadratic": cp.sum_squares, "conic": cp.norm}[self.kind]
            limits.append(size(unit * u) / unit ** (1 + (self.kind == "quadratic")) - 1.2)
        return limits

    def shortage(self, x, u, w):
        """Return what the recourse must cover."""
        return w[0] - x[0] - u[0]

    def stage(self, units):
        def declared(declare, name, unit, origin, limit, *initial):
            sides = (unit * (origin + value) for value in (-limit, limit, *initial))
            return cp.multiply(1 / unit, declare(name, *sides) - unit * origin)

        def stage(s):
            box = (units.state, units.state_origin, STATE_LIMIT * units.state_width)
            x = declared(s.state, "x", *box, self.start)
            limit = ACTION_LIMIT * units.action_width
            u = declared(s.action, "u", units.action, units.action_origin, limit)
            noise = s.noise("w", units.state * self.noise, observed=bool(self.observed))
            w = cp.multiply(1 / units.state, noise)
            s.require(*(limit <= 0 for limit in self.limits(u, units.terms[2])))
            s.cost(units.cost * self.cost(x, u, w, units.terms))
            if self.recourse:
                bought = s.recourse("bought", 0)
                s.require(bought >= units.terms[0] * self.shortage(x, u, w))
                s.cost(units.cost * self.weights[2] / units.terms[0] * bought)
            s.next(x=cp.multiply(units.state, self.moved(x, u, w) + units.state_origin))

        return stage

    def optimum(self):
        """Return the optimum in natural units, by one program with a row for each node."""
        x, total, constraints, count = self.start[None], 0, [], len(self.noise)
        for _ in range(self.horizon):
            spread = np.eye(x.shape[0]).repeat(count, axis=0)  # from nodes to their outcomes
            chosen = cp.Variable((spread.shape[0 if self.observed else 1], self.b.shape[1]))
            u = chosen if self.observed else spread @ chosen
            w, before = np.tile(self.noise, (x.shape[0], 1)), spread @ x
            x = cp.Variable(w.shape)
            constraints.append(x == before @ self.a.T + u @ self.b.T + w)
            total += 1 + self.weights[0] * self._mean(self.terms[0], x - self.target[None])
            total += self.weights[1] * self._mean(self.terms[1], chosen)
            if self.utility:
                total += self._mean(self.utility, chosen)
                constraints += [chosen >= 0, chosen <= 3]
            if self.ball:
                radius = np.sqrt(1.2) if self.kind == "quadratic" else 1.2
                constraints.append(cp.norm(chosen, 1 + (self.kind != "linear"), axis=1) <= radius)
            if self.recourse:
                total += self.weights[2] * cp.sum(cp.pos((w - before - u[:, :1])[:, 0])) / len(w)
        problem = cp.Problem(cp.Minimize(total), constraints)
        for step in (0.99, 0.9, 0.7, 0.5):
            with suppress(cp.SolverError):
                problem.solve(cp.CLARABEL, canon_backend="SCIPY", max_step_fraction=step)
            if problem.status == "optimal":
                return problem.value
        return problem.solve(cp.SCS, canon_backend="SCIPY", eps=1e-9)

    def _mean(self, name, rows):
        term, count = (TERMS[self.kind] | UTILITIES)[name], rows.shape[0]
        return (
            sum(
                term(z, 1.0) for z in ([rows[i] for i in range(count)] if name in JOINT else [rows])
            )
            / count
        )

    def step(self, x, u, w):
        """Return the natural cost, next state and most broken limit of a physical step."""
        units = self.units
        x, w = x / units.state - units.state_origin, w / units.state
        u = u / units.action - units.action_origin
        broken = max((np.max(limit.value) for limit in self.limits(cp.Constant(u))), default=0)
        with np.errstate(all="ignore"):
            cost = self.cost(x, cp.Constant(u.clip(0) if self.utility else u), w).value
        cost += self.recourse * self.weights[2] * max(self.shortage(x, u, w), 0)
        return float(cost), self.moved(x, u, w), broken
