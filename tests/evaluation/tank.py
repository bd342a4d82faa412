"""A problem with every kind of noise, a discount and a terminal cost, and plain oracles for it."""

from itertools import product

import cvxpy as cp
import numpy as np

import ace_gym as ace

DISCOUNT, START = 0.8, 4.0
PRICES, TRANSITION = (1.0, 3.0), ((0.6, 0.4), (0.3, 0.7))
INFLOWS, DEMANDS = {0.0: 0.4, 2.0: 0.6}, {1.0: 0.7, 3.0: 0.3}


def problem(horizon):
    def stage(s):
        level = s.state("level", 0, 10, START)
        price = s.markov("price", PRICES, TRANSITION)
        inflow = s.noise("inflow", list(INFLOWS), list(INFLOWS.values()), observed=True)
        buy = s.action("buy", 0, 4)
        demand = s.noise("demand", list(DEMANDS), list(DEMANDS.values()))
        s.cost(price * (buy + demand) + 5 * cp.pos(demand - 0.3 * level - buy) + 9 * inflow)
        s.next(level=(level + inflow + buy) / 2 + (3 - demand) / 4)

    return ace.Problem(stage, horizon, lambda level: 2 * cp.abs(level - 5), DISCOUNT)


def rule(t, state, observed):
    return {"buy": (3.0 if observed["price"] < 2 else 1.0) + t / 4 - state["level"] / 10}


def paths(horizon):
    """Yield every sequence of (price, inflow, demand), with its probability."""
    for path in product(product(PRICES, INFLOWS, DEMANDS), repeat=horizon):
        modes = [PRICES.index(price) for price, _, _ in path]
        chance = np.prod([TRANSITION[modes[t]][modes[t + 1]] for t in range(horizon - 1)])
        if modes[0] == 0:
            yield path, chance * np.prod([INFLOWS[i] * DEMANDS[d] for _, i, d in path])


def rule_cost(path):
    level, total = START, 0.0
    for t, (price, inflow, demand) in enumerate(path):
        buy = rule(t, {"level": level}, {"price": price})["buy"]
        short = max(demand - 0.3 * level - buy, 0)
        total += DISCOUNT**t * (price * (buy + demand) + 5 * short + 9 * inflow)
        level = (level + inflow + buy) / 2 + (3 - demand) / 4
    return total + DISCOUNT ** len(path) * 2 * abs(level - 5)


def exact_rule_cost(horizon):
    return sum(chance * rule_cost(path) for path, chance in paths(horizon))


def best_cost(path, level=START, first=None):
    """Return the least cost of a known path, perhaps with its first purchase given."""
    buy, total = cp.Variable(len(path), bounds=[0, 4]), 0
    for t, (price, inflow, demand) in enumerate(path):
        short = cp.pos(demand - 0.3 * level - buy[t])
        total += DISCOUNT**t * (price * (buy[t] + demand) + 5 * short + 9 * inflow)
        level = (level + inflow + buy[t]) / 2 + (3 - demand) / 4
    total += DISCOUNT ** len(path) * 2 * cp.abs(level - 5)
    return cp.Problem(cp.Minimize(total), [] if first is None else [buy[0] == first]).solve("HIGHS")


def path_of(env, seed):
    env.reset(seed=seed)
    infos = [env.step(np.zeros(1))[4] for _ in range(env.unwrapped.problem.horizon)]
    return tuple(tuple(info["noise"][n] for n in ("price", "inflow", "demand")) for info in infos)
