"""Dual sourcing, shared capacity, the portfolio, the hydrothermal system and the regulator."""

import tomllib
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import ace_gym as ace
from ace_gym import envs
from ace_gym._gym.env import mechanics
from ace_gym._model.problem import compiled
from experiments import fit_brazil
from tests.oracles.tree import tree_optimum


def whole_order_costs(env, periods):
    """Return the least cost of 1, 2, ... periods with whole orders, on the environment's steps."""
    world = mechanics(env)
    box, shape = world.stages[0].states, (-1, 25, 5)
    grid = product(*(range(int(a), int(b) + 1) for a, b in zip(box.low, box.high, strict=True)))
    places = {state: k for k, state in enumerate(s for s in grid if sum(s) <= box.high[0])}
    rows = np.array([s + rest for s in places for rest in product(range(5), repeat=3)], dtype=float)
    states, orders, demand = rows[:, :-3], rows[:, -3:-1], rows[:, -1:]
    move = world.move(0, states, orders, np.zeros(len(rows), dtype=int), rows[:, :0], demand)
    changed = (move.actions != orders).any(axis=1)
    costs = np.where(changed, np.inf, move.costs).reshape(shape)
    reached = np.array([places.get(tuple(s), 0) for s in move.states.tolist()]).reshape(shape)
    values, found = np.zeros(len(places)), []
    for _ in range(periods):
        values = (costs + values[reached]).mean(axis=2).min(axis=1)
        found.append(values[places[(0,) * box.size]])
    return found


# From the data published with INFORMS Journal on Computing paper 2022.0136.
@pytest.mark.parametrize(
    ("lead_time", "expediting_cost", "long_run"),
    [(2, 5, 16.77), (2, 10, 19.73), (2, 20, 23.07), (3, 5, 16.88), (3, 10, 20.34), (3, 20, 24.34)],
)
def test_dual_sourcing_has_the_published_long_run_costs(lead_time, expediting_cost, long_run):
    env = envs.DualSourcing(lead_time=lead_time, expediting_cost=expediting_cost)
    *_, before, last = whole_order_costs(env, 200)
    assert last - before == pytest.approx(long_run, abs=0.011)


def test_dual_sourcings_bounds_are_just_under_the_best_whole_orders():
    env = envs.DualSourcing(lead_time=2, horizon=8)
    lower, upper = ace.ACE(env, seed=0, threads=1).learn(gap=1e-3).bounds()
    whole = whole_order_costs(env, 8)[-1]
    assert lower <= whole + 1e-6
    assert upper == pytest.approx(whole, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SharedCapacity", {"products": 3, "outcomes": 3, "utilisation": 1.4}),
        ("Portfolio", {"assets": 2}),
        ("Hydrothermal", {"outcomes": 5, "initial_fill": 0.02, "initial_wetness": 0.3}),
        ("Regulator", {"machines": 4, "coolers": 2}),
    ],
)
def test_bounds_hold_the_optimum_of_the_scenario_tree(name, arguments):
    env = getattr(envs, name)(horizon=2, **arguments)
    system = mechanics(env).system
    optimum = tree_optimum(system.stage, 2, getattr(system, "terminal", None))
    lower, upper = ace.ACE(env, seed=0, threads=1).learn(60, gap=1e-4, proof=False).bounds()
    assert optimum - 2e-3 * abs(optimum) <= lower <= optimum + 1e-6 * abs(optimum) <= upper


def test_the_outcomes_have_the_stated_moments():
    growth = compiled(envs.Portfolio().problem).stages[0].hidden.values
    assert growth.mean(axis=0) == pytest.approx(np.linspace(1.01, 1.08, 8))
    assert np.log(growth).std(axis=0) == pytest.approx(np.linspace(0.02, 0.25, 8))
    assert np.corrcoef(np.log(growth).T) == pytest.approx((1 + np.eye(8)) / 2)
    stages = compiled(envs.SharedCapacity().problem).stages
    demand = np.array([stage.hidden.values for stage in stages])
    assert demand.mean(axis=(0, 1)) == pytest.approx(np.linspace(3, 8, 10))
    assert demand.mean(axis=(1, 2)).argmax() == 9
    assert demand[0].std(axis=0) / demand[0].mean(axis=0) == pytest.approx(0.5, abs=0.03)


def test_the_brazilian_summary_is_that_of_the_data(public_data):
    shipped = (Path(__file__).parents[2] / "envs" / "brazil_summary.toml").read_text("utf-8")
    fitted = fit_brazil.to_toml(fit_brazil.fit(public_data("brazil")))
    assert tomllib.loads(fitted) == tomllib.loads(shipped)
