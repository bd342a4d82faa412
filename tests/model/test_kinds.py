"""Each kind of problem, alone and combined, is bracketed wherever it is asked about."""

import math

import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.stores import KINDS, Stores
from tests.oracles.tree import tree_optimum

pytestmark = pytest.mark.filterwarnings("ignore::ace_gym.RecourseWarning")

ENDING = tuple(kind for kind in KINDS if kind not in ("endless", "seasonal"))
COMBINED = [
    ENDING,
    ("seasonal", *ENDING),
    ("endless", "dead ends"),
    ("endless", "derived", "by mode"),
    ("target", "dead ends"),
    ("target", "starts", "by mode"),
]


def check(seed, kinds):
    """Hold an agent against value iteration, early in training and after it."""
    stores, rng = Stores(seed, kinds), np.random.default_rng(seed)
    value, optimum = stores.solve()
    if optimum == np.inf:
        with pytest.raises(ace.InfeasibleError):
            ace.ACE(ace.Problem(**stores.arguments()), seed, threads=1).learn(gap=1e-4)
        return
    agent, slack = ace.ACE(ace.Problem(**stores.arguments()), seed, threads=1), 1e-6 * stores.money
    for steps in (5, 200_000):
        lower, upper = agent.learn(steps, gap=1e-3).bounds()
        assert lower - slack <= optimum <= upper + slack
        for _ in range(10):
            levels = np.array([rng.integers(store.capacity + 1) for store in stores.stores])
            t, mode = int(rng.integers(stores.count)), int(rng.integers(len(stores.first)))
            try:
                there = agent.bounds(stores.state(levels), t, mode)
            except ace.ModelError:  # beyond the reach of the start
                assert "derived" in kinds
                continue
            assert there.lower - slack <= value(levels, t, mode) <= there.upper + slack
    assert upper - lower <= 1e-3 * max(abs(lower), abs(upper)) + slack


@pytest.mark.parametrize("kinds", [(kind,) for kind in KINDS] + COMBINED, ids="+".join)
def test_against_value_iteration(kinds):
    check(0, kinds)


def test_the_two_oracles_agree():
    stores = Stores(5, ENDING)
    assert tree_optimum(**stores.arguments()) == pytest.approx(stores.solve()[1])


def lost_sales(s):
    stock, order = s.state("stock", low=0, initial=0), s.action("order", low=0)
    demand, sold = s.noise("demand", np.arange(100) / 10), s.recourse("sold", low=0)
    left = stock + order - sold
    s.require(stock + order <= 15, sold <= demand)
    s.cost(2 * order + 0.2 * left + 4 * (demand - sold))
    s.next(stock=left)


def hydro_thermal(s):
    level = s.state("level", 5, 15, 10)
    inflow, demand = s.noise("weather", [(0, 7.5), (5, 5), (10, 2.5)], observed=True)
    hydro, thermal, spill = (s.action(name, low=0) for name in ("hydro", "thermal", "spill"))
    s.require(hydro + thermal == demand)
    s.cost(thermal + 10 * spill)
    s.next(level=level + inflow - hydro - spill)


@pytest.mark.parametrize(
    ("stage", "discount", "start", "optimum", "digit"),
    [
        (lost_sales, 0.95, {"stock": 0}, 224.086, 1e-3),
        (lost_sales, 0.95, {"stock": 10}, 204.307137, 1e-6),
        (hydro_thermal, 0.9, {"level": 10}, 119.166667, 1e-6),  # the figure in SDDP.jl's example
    ],
)
def test_endless_reference_values(stage, discount, start, optimum, digit):
    problem = ace.Problem(stage, math.inf, discount=discount, starts=[start])
    lower, upper = ace.ACE(problem, seed=0, threads=1).learn(gap=1e-4).bounds()
    assert lower - digit <= optimum <= upper + digit
    assert upper - lower <= 1e-4 * upper
