import math

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent import policy
from ace_gym._agent.agent import trained
from tests.oracles.models import shop


def tracker(s):
    x, u = s.state("x", -9, 9, 0), s.action("u", -20, 20)
    price = s.markov("price", [1.0, 3.0], [[0.8, 0.2], [0.4, 0.6]])
    drift = s.noise("drift", [0.0, 1.0], observed=True)
    s.cost(price * cp.square(u))
    s.next(x=x + u + cp.square(drift) + s.noise("w", [-1.0, 1.0], [[0.5, 0.5], [0.25, 0.75]]))


@pytest.mark.parametrize("curvature", [False, True])
def test_a_batch_of_unlisted_noise_is_compiled_once_for_each_mode(curvature, monkeypatch):
    problem = ace.Problem(tracker, 1, terminal=lambda x: cp.square(x))
    acting, rng = trained(ace.ACE(problem, curvature=curvature)).policy, np.random.default_rng(0)
    states, modes = rng.uniform(-2, 2, (200, 1)), rng.integers(2, size=200)
    seen = rng.uniform([0.5, -1.5], [4, 1.5], (200, 2))
    seen[0], modes[0] = (1, 1), 0  # listed
    compiled, real = [], policy.unlisted_program
    monkeypatch.setattr(policy, "unlisted_program", lambda *a: compiled.append(a) or real(*a))
    best = -(states[:, 0] + seen[:, 1] ** 2 + modes / 2) / (1 + seen[:, 0])
    assert acting.actions(0, states, modes, seen)[:, 0] == pytest.approx(best, abs=1e-3)
    assert len(compiled) == 2


def test_unlisted_noise_looks_ahead_to_the_floor():
    def stage(s):
        x, u = s.state("x", -9, 9, 0), s.action("u", -20, 20)
        s.cost(cp.square(x) + cp.square(u))
        s.next(x=x + u + s.noise("drift", [-1.0, 1.0], observed=True))

    agent = ace.ACE(ace.Problem(stage, 2), seed=0, curvature=True).learn()
    assert agent.act({"x": 1}, 0, {"drift": 0.4})["u"] == pytest.approx(-0.7, abs=1e-4)


def test_unlisted_noise_that_leaves_no_action_is_explained():
    def stage(s):
        x, u = s.state("x", 0, 1, 0), s.action("u", 0, 2)
        s.require(u >= s.noise("need", [0.0, 1.0], observed=True))
        s.next(x=x)

    acting = trained(ace.ACE(ace.Problem(stage, 1))).policy
    with pytest.raises(ace.InfeasibleError, match=r"need=2\.5"):
        acting.actions(0, np.zeros((2, 1)), np.zeros(2, int), np.array([[0.5], [2.5]]))


@pytest.mark.parametrize("solver", ["auto", "plain"])
def test_before_a_dead_end_it_does_the_best_it_can(solver):
    def stage(s):
        level, fill = s.state("level", 0, 10, 5), s.action("fill", 0, 1)
        s.cost(s.noise("price", [1.0, 2.0], observed=True) * fill)
        s.next(level=level + fill)

    problem = ace.Problem(stage, 4, final=lambda level: [level >= 8])
    agent = ace.ACE(problem, seed=0, solver=solver).learn()
    assert agent.bounds({"level": 1}, 1).lower == math.inf
    for price in (2, 1.7):
        assert agent.act({"level": 1}, 1, {"price": price})["fill"] == pytest.approx(1, abs=1e-4)
    with pytest.raises(ace.InfeasibleError, match="Stage 3"):
        agent.act({"level": 1}, 3, {"price": 1})


def test_an_endless_policy_follows_further_training():
    agent = ace.ACE(ace.Problem(shop, math.inf, discount=0.95), seed=0)
    assert agent.act({"stock": 0})["order"] == pytest.approx(4)
    assert agent.learn().act({"stock": 0})["order"] == pytest.approx(8)
