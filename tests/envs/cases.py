"""The environments that the suites run over: the shipped ones, and some as a user writes them."""

import warnings
from functools import cache

import cvxpy as cp
import gymnasium as gym
import numpy as np

import ace_gym as ace

NAMES = [
    "Inventory",
    "BatteryStation",
    "SupplyChain",
    "LostSales",
    "EnergyStorage",
    "HydroValley",
    "LinearQuadratic",
    "DualSourcing",
    "SharedCapacity",
    "Portfolio",
    "Hydrothermal",
    "Regulator",
]
SHIPPED = {name: (name, {}) for name in NAMES} | {
    "Inventory-backlog": ("Inventory", {"backlog": True}),
    "BatteryStation-large": ("BatteryStation", {"levels": 8, "horizon": 30}),
    "SupplyChain-lost": ("SupplyChain", {"backlog": False}),
    "LostSales-1": ("LostSales", {"lead_time": 1}),
    "LostSales-4": ("LostSales", {"lead_time": 4}),
    "HydroValley-1": ("HydroValley", {"reservoirs": 1}),
    "LinearQuadratic-3": ("LinearQuadratic", {"dimension": 3}),
}


def shop(s):
    stock = s.state("stock", low=0, high=15, initial=0)
    order = s.action("order", low=0, high=15)
    demand = s.noise("demand", np.arange(100) / 10)
    sold = s.recourse("sold", low=0)
    left = stock + order - sold
    s.require(stock + order <= 15, sold <= demand, left >= 0)
    s.cost(2 * order + 4 * (demand - sold) + 0.2 * left)
    s.next(stock=left)


def market(s):
    """Two chains, one of changing size; noise and an action that come and go; moving bounds."""
    level = s.state("level", 0, 4 + s.t, [1, 2])
    buy = s.action("buy", -1, [1, 2 + s.t])
    leak = s.noise("leak", [[0, 0.1], [0.2, 0]], [0.3, 0.7])
    if s.t % 2:
        price = s.markov("price", [1, 3, 5], [[1, 0], [0.5, 0.5], [0.1, 0.9]])
        s.cost(cp.abs(s.action("tip", 0, 1) - s.noise("mood", [0.2, 0.8], observed=True)))
    else:
        price = s.markov("price", [2, 4], [[0.6, 0.4, 0], [0, 0.3, 0.7]], initial=1)
    fee = s.markov("fee", [0, 0.5], [[0.9, 0.1], [0.2, 0.8]])
    rain = s.noise("rain", [0, 0.25, 0.5], observed=True)
    s.cost((price + fee) * cp.sum(buy) + cp.sum_squares(buy))
    s.next(level=level + buy + rain - leak)


def disc(s):
    place = s.state("place", -2, 2, [0.5, -0.5])
    move = s.action("move", -1, [1, 1])
    wind = s.noise("wind", [[0.1, 0], [-0.1, 0.1]])
    s.require(cp.norm(move) <= 1)
    s.cost(cp.norm(place - 1))
    s.next(place=0.5 * place + 0.8 * move + wind)


USERS = {
    "shop": lambda: ace.Problem(shop, 10),
    "market": lambda: ace.Problem(market, 5, lambda level: -cp.sum(level), discount=0.9),
    "disc": lambda: ace.Problem(disc, 3),
}


@cache
def problem_of(case):
    """Holding the problem also lets a shipped environment be made again without compiling."""
    if case in USERS:
        with warnings.catch_warnings():  # the market's moving bounds are meant to hold at the end
            warnings.filterwarnings("ignore", "The last stage requires")
            return USERS[case]()
    name, arguments = SHIPPED[case]
    return gym.make(f"ace/{name}-v0", **arguments).unwrapped.problem


def make(case, render_mode=None):
    problem = problem_of(case)
    if case in USERS:
        return ace.ProblemEnv(problem, render_mode)
    name, arguments = SHIPPED[case]
    return gym.make(f"ace/{name}-v0", render_mode=render_mode, **arguments).unwrapped


def play(env, policy, seed=0, options=None):
    """Return the reset's (observation, info), and each step's five results."""
    start, steps = env.reset(seed=seed, options=options), []
    while not steps or not any(steps[-1][2:4]):
        steps.append(env.step(policy((steps[-1] if steps else start)[-1])))
    return start, steps


def random_policy(env, seed=0):
    rng = np.random.default_rng(seed)
    return lambda info: rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)


def assert_close(found, wanted, tolerance=1e-9):
    """Compare nested results, keys and shapes included."""
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for key in wanted:
            assert_close(found[key], wanted[key], tolerance)
    elif isinstance(wanted, tuple) or (np.asarray(wanted).dtype == object and np.ndim(wanted)):
        for pair in zip(found, wanted, strict=True):
            assert_close(*pair, tolerance)
    elif wanted is None or isinstance(wanted, str):
        assert found == wanted
    else:
        assert np.shape(found) == np.shape(wanted)
        assert np.allclose(found, wanted, rtol=tolerance, atol=tolerance), (found, wanted)
