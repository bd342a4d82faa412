import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.lattice import inventory_table
from tests.oracles.models import bowl, shop


def test_the_lattice_oracle_gives_the_reference_values():
    for backlog, optimum, levels in [
        (False, 112.805323, [9.0, 8.0, 4.7]),
        (True, 113.397720, [9.4, 8.7, 4.7]),
    ]:
        states, table, found = inventory_table(backlog)
        assert table[0, states == 0] == pytest.approx(optimum, abs=1e-6)
        assert found[-3:] == levels


@pytest.mark.parametrize("rule", ["hull", "paper"])
@pytest.mark.parametrize("backlog", [False, True])
def test_inventory_is_bracketed_at_every_lattice_state(backlog, rule):
    agent = ace.ACE(gym.make("ace/Inventory-v0", backlog=backlog)).partition(0.1, rule=rule)
    states, table, levels = inventory_table(backlog)
    assert agent.status == ace.Status.CERTIFIED
    assert agent.error_bound(9) <= 0.1
    assert agent.error_bound() <= 1.0
    for t, exact in enumerate(table):
        lower, upper = np.array([agent.bounds({"stock": x}, t) for x in states]).T
        assert (lower <= exact + 1e-9).all()
        assert (exact <= upper + 1e-9).all()
        assert (exact - lower).max() <= agent.error_bound(t)
        intercepts, slopes = agent.cuts(t)
        assert (intercepts + states[:, None] @ slopes.T).max(axis=1) == pytest.approx(lower)
        assert agent.act({"stock": 0}, t)["order"] == pytest.approx(levels[t], abs=0.25)


@pytest.mark.parametrize("rule", ["hull", "paper"])
@pytest.mark.parametrize(("dimension", "tolerance"), [(1, 1e-4), (2, 0.02), (3, 0.2), (4, 0.6)])
def test_the_error_bound_holds_over_a_whole_cube(dimension, tolerance, rule):
    agent = ace.ACE(ace.Problem(bowl(dimension), 1)).partition(tolerance, rule=rule)
    states = np.random.default_rng(0).random((20_000, dimension))
    intercepts, slopes = agent.cuts(0)
    errors = (states**2).sum(axis=1) - (intercepts + states @ slopes.T).max(axis=1)
    assert errors.min() >= -1e-12
    assert errors.max() <= agent.error_bound() <= tolerance


def test_the_hull_rule_needs_a_third_of_the_papers_cuts():
    problem = ace.Problem(bowl(3), 1)
    hull, paper = (ace.ACE(problem).partition(0.1, rule=r).cuts(0)[0] for r in ("hull", "paper"))
    assert 3 * len(hull) <= len(paper)


@pytest.mark.parametrize("dimension", [3, 5])
def test_linear_states_cost_no_cuts(dimension):
    line, cube = (
        ace.ACE(ace.Problem(stage, 1)).partition(1e-3)
        for stage in (bowl(1), bowl(dimension, lambda x: cp.square(x[0]) + x[2]))
    )
    assert cube.error_bound() <= 1e-3
    assert len(cube.cuts(0)[0]) <= len(line.cuts(0)[0]) + 2


@pytest.mark.parametrize("rule", ["hull", "paper"])
@pytest.mark.parametrize("budget", [3, 25])
def test_the_budget_is_kept_and_the_bounds_stay_true(budget, rule):
    agent = ace.ACE(ace.Problem(bowl(2), 2)).partition(1e-6, budget, rule)
    assert agent.status == "budget"
    assert [len(agent.cuts(t)[0]) for t in range(2)] == [budget] * 2
    for x in itertools.product(np.linspace(0, 1, 7), repeat=2):
        lower, upper = agent.bounds({"x": x})
        assert lower - 1e-9 <= 2 * np.dot(x, x) <= min(upper, lower + agent.error_bound()) + 1e-9


def test_a_second_call_goes_on_from_the_first():
    agent = ace.ACE(ace.Problem(bowl(2), 3)).partition(0.2)
    cuts = agent.cuts(0)
    np.testing.assert_array_equal(agent.partition(0.2).cuts(0)[1], cuts[1])
    assert agent.partition(0.02).error_bound() <= 0.06


def test_a_tolerance_below_rounding_ends():
    agent = ace.ACE(ace.Problem(shop, 3)).partition(1e-30)
    assert agent.status == "stalled"
    assert agent.error_bound() < 1e-7


def test_only_states_inside_a_polytope_need_a_feasible_action():
    def stage(s):
        x = s.state("x", 0, 1, [0, 0, 0])
        u = s.action("u", 0, 1)
        s.require(cp.sum(x) <= 1.5, u <= 1.5 - cp.sum(x))
        s.cost(cp.sum_squares(x) - u)
        s.next(x=x)

    for rule in ("hull", "paper"):
        lower, upper = ace.ACE(ace.Problem(stage, 1)).partition(0.2, rule=rule).bounds({"x": 0.4})
        assert upper - 0.2 <= lower <= 0.48 - 0.3 <= upper


def test_many_dimensions_fall_back_on_sections():
    agent = ace.ACE(gym.make("ace/BatteryStation-v0", levels=8, horizon=2)).partition(0.01, 60)
    assert np.isfinite(agent.error_bound())
    assert len(agent.cuts(0)[0]) <= 60


def test_a_box_with_too_many_corners_takes_only_a_budget():
    agent = ace.ACE(ace.Problem(bowl(21), 2), seed=0).partition(1.0, budget=30)
    assert (agent.status, len(agent.cuts(0)[0]), agent.error_bound()) == ("budget", 30, np.inf)
    assert -np.inf < agent.bounds().lower <= 2 * 21 * 0.09 < agent.bounds().upper == np.inf
    with pytest.raises(ace.ModelError, match="Use learn"):
        ace.ACE(ace.Problem(bowl(21), 2)).partition(1.0)
