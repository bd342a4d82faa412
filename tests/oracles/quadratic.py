"""Random problems with squares in their costs. They run on ace.Stage and on the tree oracle."""

import cvxpy as cp
import numpy as np

FEATURES = (
    *("plain", "observed", "markov", "hidden gain", "observed gain", "random weights"),
    *("recourse", "late equality", "equality", "idle action", "other costs", "cones", "flat"),
)


def quadratic_problem(seed, features, *, unit=1.0, price=1.0, shift=0.0, limit=0.3, horizon=3):
    """Return the arguments of a problem with cross and linear terms and data that vary by stage.

    A state of x is `shift + unit * x`, and a cost of c is `price * c`. With a `limit` of 20 on the
    decisions, no inequality binds near the start.
    """
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), 2
    a = rng.uniform(-0.8, 0.8, (horizon, n, n)) / n
    b = rng.uniform(-1, 1, (n, m))
    shocks, chances = rng.uniform(-0.3, 0.3, (horizon, 2, n)), rng.dirichlet([2, 2], horizon)
    rows = 1 if "flat" in features else n + m + 1
    mix, targets = rng.normal(size=(horizon, rows, n + m)), rng.normal(0, 0.5, (horizon, rows))
    slopes, final = rng.normal(0, 0.3, (horizon, n + m)), rng.normal(size=(n, n))
    transition, start = rng.dirichlet([1, 1], 2), rng.uniform(-1, 1, n)

    def stage(s):
        x = (
            s.state("x", shift - 200 * unit, shift + 200 * unit, shift + unit * start) - shift
        ) / unit
        u = s.action("u", np.full(m, -limit * unit), limit * unit) / unit
        w = s.noise("w", shocks[s.t], chances[s.t], observed="observed" in features)
        both, move, weight = cp.hstack([x, u]), a[s.t] @ x + b @ u, 1.0
        if "markov" in features:
            level = s.markov("level", [0.5, 1.2], transition, initial=1)
            move, weight = level * move + 0.1 * level, level
        if "hidden gain" in features:
            move = s.noise("gain", [0.3, 1.1], [0.3, 0.7]) * move
        if "observed gain" in features:
            move = s.noise("known", [-0.5, 1.0], [0.4, 0.6], observed=True) * move
        if "random weights" in features:
            weight = weight * s.noise("weight", [0.0, 2.0], observed=seed % 2 == 0)
        cost = weight * cp.sum_squares(mix[s.t] @ both - targets[s.t] + w[0])
        cost += slopes[s.t] @ both + 0.1 * cp.sum_squares(u)
        if "recourse" in features or "late equality" in features:
            y = s.recourse("y", -limit * unit, limit * unit, shape=(2,)) / unit
            cost += cp.quad_form(y, np.array([[2.0, 0.5], [0.5, 1.0]])) + cp.square(y[0] - w[0])
            move = move + b @ y
            if "late equality" in features:
                s.require(y[0] + y[1] == 0.2 * w[0] + 0.5 * u[0])
        if "equality" in features:
            s.require(u[0] + 2 * u[1] == 0.001 * x[0] + 0.1)
        if "idle action" in features:
            move = move + s.action("idle", 0.1 * unit, 0.1 * unit) / unit
        if "other costs" in features:
            cost += cp.norm1(u - 0.1) + cp.square(cp.pos(x[0])) + cp.huber(move[0] + w[0], 0.2)
        if "cones" in features:
            cost += cp.norm(both - 0.2)
            s.require(cp.sum_squares(u) <= limit**2)
        s.cost(price * cost)
        s.next(x=shift + unit * (move + w))

    def terminal(x):
        return price * cp.sum_squares(final @ (x - shift) / unit - 0.3)

    return stage, horizon, terminal if seed % 3 else None, [1.0, 0.8][seed // 2 % 2]
