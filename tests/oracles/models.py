"""Small stage functions for tests. They run on ace.Stage and on the tree oracle alike."""

import cvxpy as cp
import numpy as np


def shop(s, demands=(1, 4, 8), probabilities=None, unit=1.0, penalty=4.0, price=1.0):
    stock = s.state("stock", 0, 15 * unit, 0)
    order = s.action("order", 0, 15 * unit)
    demand = s.noise("demand", np.multiply(demands, unit), probabilities)
    sold = s.recourse("sold", low=0)
    left = stock + order - sold
    s.require(stock + order <= 15 * unit, sold <= demand, left >= 0)
    s.cost(price * (2 * order + 0.2 * left) + penalty * (demand - sold))
    s.next(stock=left)


def bowl(dimension, cost=cp.sum_squares):
    def stage(s):
        x = s.state("x", 0, 1, np.full(dimension, 0.3))
        s.cost(cost(x))
        s.next(x=x)

    return stage


FLAVOURS = (
    *("plain", "negative", "linear", "flat", "fixed", "polytope", "recourse", "observed"),
    *("markov", "multiplied", "quadratic", "conic", "curved"),
)


def random_problem(seed, flavour):
    """Return the arguments of a random problem, and a function that draws a state in a stage.

    Doing nothing is always feasible, because the dynamics shrink the state.
    """
    rng = np.random.default_rng([seed, FLAVOURS.index(flavour)])
    n = int(rng.integers(2, 4) if flavour in ("flat", "fixed", "curved") else rng.integers(1, 4))
    m, horizon = int(rng.integers(1, 3)), 3
    a = rng.uniform(-0.5, 0.5, (horizon, n, n)) / n
    b = rng.uniform(-1, 1, (n, m))
    shocks = rng.uniform(-0.15, 0.15, (horizon, 2, n))
    chances = rng.dirichlet([1, 1], horizon)
    pieces, offsets = rng.normal(0, 2, (horizon, 4, n + m)), rng.normal(0, 1, 4)
    slopes, final = rng.normal(0, 1, (horizon, n + m)), rng.normal(0, 1, n)
    transition = rng.dirichlet([1, 1], 2)
    shift = rng.uniform(-3, 3, n)
    radius = np.ones(n)
    if flavour == "fixed":
        radius[0] = a[:, 0] = b[0] = shocks[..., 0] = 0
    if flavour == "flat":  # everything stays on the plane where the entries sum to zero
        centre = np.eye(n) - 1 / n
        a, b, shocks = centre @ a / 2, centre @ b, shocks @ centre

    def stage(s):
        x = s.state("x", shift - radius, shift + radius, shift) - shift
        u = s.action("u", -np.ones(m), 1)
        w = s.noise("w", shocks[s.t], chances[s.t], observed=flavour == "observed")
        both = cp.hstack([x, u])
        move = a[s.t] @ x + b @ u + w
        s.cost(slopes[s.t] @ both - (50 if flavour == "negative" else 0))
        if flavour == "linear":
            move = a[s.t] @ x + w
        elif flavour == "quadratic":
            s.cost(cp.sum_squares(pieces[s.t] @ both + w[0]))
        elif flavour == "conic":
            s.cost(cp.norm(pieces[s.t] @ both + offsets) + cp.exp(u[0] + w[0]))
        else:
            s.cost(cp.max(pieces[s.t] @ both + offsets) + cp.norm1(move))
        if flavour == "flat":
            s.require(cp.sum(x) == 0)
        if flavour == "polytope":
            s.require(cp.sum(x) <= 0.7 * n, u[0] <= 1 + x[0])
        if flavour == "curved":
            s.require(cp.norm(x) <= 1.2)
        if flavour == "recourse":
            y = s.recourse("y", -0.3, 0.3, shape=(n,))
            s.cost(0.5 * cp.norm1(y - w))
            move = move + y
        if flavour == "markov":
            s.cost(s.markov("price", [-2.0, 3.0], transition, initial=1) * u[0])
        if flavour == "multiplied":
            gain = s.noise("gain", [0.5, 1.2])
            s.cost(gain * cp.abs(u[0] - w[0]))
            move = gain * (a[s.t] @ x + b @ u) + w
        s.next(x=move + shift)

    def draw(rng):
        x = rng.uniform(-1, 1, n) * radius
        if flavour == "flat":
            x = (x - x.mean()) / 2
        elif flavour in ("polytope", "curved"):
            x = 0.69 * x
        elif rng.random() < 0.3:
            x = np.sign(x)
        return {"x": x + shift}

    def terminal(x):
        return final @ (x - shift) + (0 if flavour == "linear" else cp.pos(x[0] - shift[0]))

    return (stage, horizon, terminal if seed % 2 else None, [1.0, 0.9][seed // 2 % 2]), draw
