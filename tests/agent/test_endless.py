"""Discounted problems with no end."""

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ace_gym as ace
from tests.oracles.models import shop

paper_shop = partial(shop, demands=np.arange(100) / 10)


def lattice_values(discount, seasons):
    """Value iteration for `shop` in whole units, with one list of demands for each season."""
    stock = np.arange(16)
    values = np.zeros((len(seasons), 16))
    for _ in range(int(30 / (1 - discount))):
        for t in reversed(range(len(seasons))):
            left = np.maximum(stock[:, None] - seasons[t], 0)
            lost = np.maximum(seasons[t] - stock[:, None], 0)
            ahead = discount * values[(t + 1) % len(seasons)][left]
            filled = 2 * stock + (0.2 * left + 4 * lost + ahead).mean(axis=1)
            values[t] = np.minimum.accumulate(filled[::-1])[::-1] - 2 * stock
    return values


@pytest.mark.parametrize("verb", ["learn", "partition", "refine"])
def test_the_papers_shop_is_bracketed(verb):
    agent = ace.ACE(ace.Problem(paper_shop, math.inf, discount=0.95), seed=0)
    {"learn": partial(agent.learn, gap=1e-3), "partition": partial(agent.partition, 0.01)}.get(
        verb, partial(agent.refine, 2)
    )()
    assert agent.bounds().gap <= 1e-3
    for stock, optimum in [(0, 224.086), (10, 204.307137)]:
        lower, upper = agent.bounds({"stock": stock})
        assert lower - 1e-6 <= optimum <= upper + 1e-6
    assert agent.act({"stock": 0})["order"] == pytest.approx(8.6, abs=0.3)


@pytest.mark.parametrize(("discount", "unit"), [(0.5, 1e-3), (0.9, 1e7), (0.99, 1.0)])
def test_seasons_are_bracketed_at_every_state(discount, unit):
    seasons = np.array([[1, 2, 6], [4, 8, 12], [0, 3, 3]])

    def stage(s):
        shop(s, seasons[s.t], unit=unit)

    agent = ace.ACE(ace.Problem(stage, math.inf, discount=discount, period=3), seed=0)
    exact = unit * lattice_values(discount, seasons)
    for train in (lambda: agent.learn(1, proof=False), lambda: agent.partition(1e-5 * unit)):
        train()
        for (t, stock), optimum in np.ndenumerate(exact):
            lower, upper = agent.bounds({"stock": stock * unit}, t)
            assert lower - 1e-8 * unit <= optimum <= upper + 1e-8 * unit
            assert optimum - lower <= agent.error_bound(t) + 1e-8 * unit
    assert agent.status == "certified"
    assert agent.error_bound() <= 1e-5 * unit / (1 - discount)


def test_the_published_hydro_thermal_value():
    def stage(s):
        level = s.state("level", 5, 15, 10)
        inflow, demand = s.noise("both", [[0, 7.5], [5, 5], [10, 2.5]], observed=True)
        hydro, spill = s.action("hydro", 0, 20), s.action("spill", 0, 30)
        s.require(hydro <= demand)
        s.cost(demand - hydro + 10 * spill)
        s.next(level=level + inflow - hydro - spill)

    agent = ace.ACE(ace.Problem(stage, math.inf, discount=0.9), seed=0).learn(gap=1e-7)
    assert agent.bounds() == pytest.approx([119.166667] * 2, abs=2e-5)


def test_a_regulator_reaches_the_riccati_value():
    rng, size, discount = np.random.default_rng(0), 5, 0.9
    a, b = rng.normal(0, 0.25, (size, size)), rng.normal(0, 1, (size, 2))
    shocks = rng.normal(0, 0.2, (1, size)) * [[1], [-1]]

    def stage(s):
        x, u = s.state("x", -30, 30, np.ones(size)), s.action("u", -50, [50, 50])
        s.cost(cp.sum_squares(x) + cp.sum_squares(u))
        s.next(x=a @ x + b @ u + s.noise("w", shocks))

    p = solve_discrete_are(discount**0.5 * a, discount**0.5 * b, np.eye(size), np.eye(2))
    optimum = p.sum() + discount / (1 - discount) * shocks[0] @ p @ shocks[0]
    agent = ace.ACE(ace.Problem(stage, math.inf, discount=discount), seed=0)
    assert agent.learn(gap=1e-4, proof=False).status == "estimated"
    assert optimum * (1 - 1e-4) <= agent.bounds().lower <= optimum * (1 + 1e-9)


def test_states_that_cannot_be_kept_for_ever_are_dead_ends():
    def stage(s):
        debt = s.state("debt", 0, 100, 10)
        paid = s.action("paid", 0, 5)
        s.cost(paid)
        s.next(debt=1.25 * debt - paid)  # above 20 it grows whatever is paid

    agent = ace.ACE(ace.Problem(stage, math.inf, discount=0.5), seed=0).learn(gap=1e-3)
    debt, optimum = 10.0, 0.0
    for t in range(60):  # paying late is cheapest
        paid = max(1.25 * debt - 20, 0)
        debt, optimum = 1.25 * debt - paid, optimum + 0.5**t * paid
    assert agent.status == "certified"
    assert agent.bounds().lower - 1e-9 <= optimum <= agent.bounds().upper + 1e-9
    assert agent.bounds({"debt": 21}).lower == math.inf


def test_it_is_saved_and_checkpointed(tmp_path):
    problem = ace.Problem(shop, math.inf, discount=0.9)
    agent = ace.ACE(problem, seed=0, checkpoint=tmp_path / "run").refine(2)
    agent.save(tmp_path / "agent")
    assert ace.ACE.load(tmp_path / "agent", problem).bounds() == agent.bounds()
    assert ace.ACE(problem, checkpoint=tmp_path / "run").bounds() == agent.bounds()
    with pytest.raises(ace.ModelError, match="different problem"):
        ace.ACE.load(tmp_path / "agent", ace.Problem(shop, 1, discount=0.9))
