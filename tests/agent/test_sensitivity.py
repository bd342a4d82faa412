"""Marginal values and prices, against differences of the scenario tree's optimum."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.tree import tree_optimum


def dam(s, unit=1.0, **name):
    level = s.state("level", 0, 100 * unit, 60 * unit)
    inflow = s.noise("inflow", unit * np.array([5, 22, 41, 58, 80]), observed=True)
    hydro, spill = s.action("hydro", 0, 60 * unit), s.action("spill", 0, 200 * unit)
    fuel = s.action("fuel", 0, unit * np.array([15, 15, 75]))
    s.require(hydro + cp.sum(fuel) == 75 * unit, **name)
    s.cost(np.array([5, 10, 50]) @ fuel + 0.1 * spill)
    s.next(level=level + inflow - hydro - spill)


def test_water_values_are_right_away_from_the_policys_paths():
    agents = [ace.ACE(ace.Problem(partial(dam, unit=u), 3), seed=0).learn() for u in (1, 1e6)]
    cuts = len(agents[0].cuts(2)[0])
    for level in (11.3, 43.5, 88.5, 97.5):
        below, above = (
            tree_optimum(dam, 3, state={"level": level + d}, t=1) for d in (-0.01, 0.01)
        )
        for agent, unit in zip(agents, (1, 1e6), strict=True):
            slope = agent.marginal_values({"level": level * unit}, t=1)["level"]
            assert slope == pytest.approx((above - below) / 0.02, abs=1e-3)
    assert len(agents[0].cuts(2)[0]) == cuts


@pytest.mark.parametrize("curvature", [False, True])
def test_slopes_come_by_name_and_shape(curvature):
    def stage(s):
        x, y = s.state("x", -2, 2, [0, 0]), s.state("y", 10, 20, 15)
        s.cost(cp.sum_squares(x) + 3 * y)
        s.next(x=0.5 * x, y=y)

    agent = ace.ACE(ace.Problem(stage, 2), curvature=curvature)
    slopes = agent.marginal_values({"x": [1, -0.4], "y": 12})
    assert slopes["x"] == pytest.approx([2.5, -1], abs=1e-3)
    assert slopes["y"] == pytest.approx(6)


def test_the_power_price_is_the_marginal_plants_or_the_waters():
    agent = ace.ACE(ace.Problem(partial(dam, name="demand"), 3), seed=0).learn()
    for level, inflow, price in [(0, 5, 50), (20, 33.3, 10), (30, 41, 5)]:
        assert agent.prices({"level": level}, 2, {"inflow": inflow}) == {
            "demand": pytest.approx(-price)
        }
    # With the turbine free to follow, a unit of power is worth a unit of water.
    water = -agent.marginal_values({"level": 31}, t=2)["level"]
    assert 10 < water < 50
    assert agent.act({"level": 35}, 1, {"inflow": 41})["hydro"] == pytest.approx(45, abs=1e-6)
    assert agent.prices({"level": 35}, 1, {"inflow": 41})["demand"] == pytest.approx(-water)
