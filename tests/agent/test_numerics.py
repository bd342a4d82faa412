"""Badly scaled models get true bounds."""

from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent.agent import trained as inside
from ace_gym._envelopes.envelopes import extended
from ace_gym._solvers import interior
from tests.oracles.models import bowl, shop
from tests.oracles.tree import tree_optimum

pytestmark = pytest.mark.parametrize("solver", ["auto", "plain"])


def trained(stage, horizon, solver, gap=1e-4):
    return ace.ACE(ace.Problem(stage, horizon), seed=0, solver=solver).learn(gap=gap)


def brackets(bounds, optimum, within):
    slack = 1e-9 * abs(optimum)
    assert bounds.lower - slack <= optimum <= bounds.upper + slack
    assert bounds.gap <= within


def test_a_huge_penalty_beside_tiny_costs(solver):
    # Any penalty that is never worth paying gives the same optimum.
    optimum = 1e-3 * tree_optimum(partial(shop, penalty=1e3), 3)
    agent = trained(partial(shop, penalty=1e9, price=1e-3), 3, solver)
    brackets(agent.bounds(), optimum, 0.05 if solver == "auto" else np.inf)


@pytest.mark.parametrize(("unit", "price"), [(1e6, 1), (1e-6, 1), (1, 1e-12), (1e7, 1e5)])
def test_units_do_not_matter(unit, price, solver):
    agent = trained(partial(shop, unit=unit, penalty=4 * price, price=price), 3, solver)
    assert agent.status == "certified"
    brackets(agent.bounds(), unit * price * tree_optimum(shop, 3), 1e-4)


def test_a_state_whose_cost_is_tiny(solver):
    def stage(s):
        shop(s)
        idle = s.state("idle", 0, 1e12, 5e11)
        s.cost(1e-12 * idle)
        s.next(idle=idle)

    agent = trained(stage, 3, solver)
    brackets(agent.bounds(), tree_optimum(shop, 3) + 1.5, 1e-4)
    assert agent.cuts(0)[1][:, 1] == pytest.approx(3e-12, rel=1e-6)


def test_a_narrow_range_far_from_zero(solver):
    def stage(s, base=0.0):
        level = s.state("level", base, base + 10, base + 1)
        flow = s.action("flow", -3, 3)
        s.cost(cp.abs(level - base - 6) + 0.5 * cp.abs(flow))
        s.next(level=level + flow + s.noise("rain", [-1, 1]))

    brackets(trained(partial(stage, base=5e6), 3, solver).bounds(), tree_optimum(stage, 3), 1e-4)


def test_thousands_of_nearly_parallel_cuts(solver):
    def stage(s):
        x = s.state("x", 0, 1, 0.5)
        u = s.action("u", -1, 1)
        s.cost(1e3 * x + 1e-2 * cp.square(x - 0.3) if s.t else -1e3 * u)
        s.next(x=x + u)

    # The last stage's cuts come from the kernel in both cases; stage 0 must choose among them.
    agent = ace.ACE(ace.Problem(stage, 2), seed=0).partition(1e-6, budget=4000)
    states = np.linspace(0, 1, 3000)[:, None]
    with inside(agent).value.store.editing(1) as envelopes:
        tangents = np.hstack([1e-2 * (0.09 - states**2), 1e3 + 2e-2 * (states - 0.3)])
        envelopes.cuts = extended(envelopes.cuts, 0, tangents)
    inside(agent).value.fast = solver == "auto"
    inside(agent).value._solvers.clear()
    brackets(agent.refine(3).bounds(), 500.0, 1e-8)
    assert agent.act({"x": 0.5})["u"] == pytest.approx(-0.2, abs=0.02)


def test_a_norm_whose_optimum_is_at_its_kink(solver):
    def stage(s):
        x = s.state("x", -1, 1, [0.5, -0.3])
        u = s.action("u", [-1, -1], 1)
        s.cost(3 * cp.norm(x + u) + cp.norm(u))
        s.next(x=x + u)

    agent = trained(stage, 3, solver)
    assert agent.bounds().lower - 1e-7 <= np.hypot(0.5, 0.3) <= agent.bounds().upper + 1e-7
    assert agent.bounds().gap <= 1e-4


def true_or_refused(stage, horizon, solver, optimum):
    agent = ace.ACE(ace.Problem(stage, horizon), seed=0, solver=solver)
    with suppress(ace.SolverError, ace.InfeasibleError):
        agent.learn(20 * horizon, gap=1e-5)
    assert agent.bounds().lower - 1e-5 <= optimum <= agent.bounds().upper + 1e-5
    return agent


@pytest.mark.parametrize("wide", [1e3, 1e7, 1e9])
@pytest.mark.parametrize("size", [cp.sum_squares, cp.norm])
def test_very_wide_bounds_do_not_hide_a_ball(size, wide, solver):
    def on_the_action(s):
        u = s.action("u", [-wide, -wide], wide)
        s.require(size(u) <= 1)
        s.cost(3 * u[0] + 4 * u[1])
        s.next(x=s.state("x", 0, 1, 0))

    def on_the_state(s):
        x = s.state("x", -wide, wide, [0, 0])
        s.require(size(x) <= 1)
        s.cost(3 * x[0] + 4 * x[1])
        s.next(x=s.action("u", [-2, -2], 2))

    true_or_refused(on_the_state, 2, solver, -5)
    agent = true_or_refused(on_the_action, 1, solver, -5)
    if wide == 1e3:
        assert agent.status == "certified"


@pytest.mark.parametrize("wide", [1e8, 1e9, 1e11])
@pytest.mark.parametrize("conic", [False, True])
def test_very_wide_bounds_do_not_hide_a_small_need(conic, wide, solver):
    def stage(s):
        x, u = s.state("x", 0, wide, 0), s.action("u", 0, 0 if s.t else 1)
        s.cost(100 * u + (cp.exp(s.action("v", 0, 1)) - 1 if conic else 0))
        s.next(x=x + u - 0.5 * s.t)

    true_or_refused(stage, 2, solver, 50)


@pytest.mark.parametrize(("bend", "penalty"), [(1e-3, 1e9), (1e-6, 1e6)])
def test_a_huge_penalty_does_not_hide_a_free_recourse(bend, penalty, solver):
    def stage(s):
        x, z = s.state("x", 0, 1, 0), s.recourse("z")
        s.cost(bend * cp.square(z) - z + penalty * s.action("u", 0, 1) + cp.exp(x))
        s.next(x=x)

    true_or_refused(stage, 1, solver, 1 - 0.25 / bend)


def test_a_float32_state_just_outside_its_domain(solver):
    def stage(s):
        x = s.state("x", 0, 1, [0, 0])
        u = s.action("u", 0, 1)
        s.require(cp.sum(x) <= 1, u <= 1 - cp.sum(x))
        s.cost(x[0] - u)
        s.next(x=x)

    agent = trained(stage, 2, solver)
    for x in np.float32([[0.7, 0.3000002], [1.0000001, 0], [-1e-7, 1]]):
        assert agent.act({"x": x})["u"] == pytest.approx(0, abs=1e-6)
        assert agent.bounds({"x": x}) == pytest.approx([2 * x[0]] * 2, abs=1e-5)


def test_a_failed_solve_is_honest_and_leaves_the_agent_usable(solver, monkeypatch):
    monkeypatch.setattr("ace_gym._solvers.curves.LONGEST_NORM", 0)
    agent = ace.ACE(ace.Problem(bowl(2, cp.norm), 2), seed=0, solver=solver).partition(0.2)
    before = agent.bounds()
    with monkeypatch.context() as patch:
        patch.setattr(interior, "_ATTEMPTS", ({"max_iter": 1},))
        with pytest.raises(ace.SolverError, match="Stage 1: Clarabel"):
            agent.partition(0.001)
    assert agent.bounds() == before
    brackets(agent.learn(gap=1e-4).bounds(), 2 * np.hypot(0.3, 0.3), 1e-4)
