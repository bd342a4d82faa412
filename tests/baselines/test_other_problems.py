"""The model's baselines without an end, from random starts, and with chances by mode."""

import math

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym.baselines import MPC, Myopic, clairvoyant


def store(s):
    """Goods cost 1 and 3 in turn, and one unit is used in each stage."""
    stock, buy = s.state("stock", 0, 1, 0), s.action("buy", 0, 2)
    s.cost([1, 3][s.t] * buy)
    s.next(stock=stock + buy - 1)


def test_an_endless_plan_looks_past_the_periods_end():
    problem = ace.Problem(
        store, math.inf, discount=0.9, period=2, starts=[{"stock": 0}, {"stock": 1}]
    )
    env = ace.ProblemEnv(problem, max_episode_steps=6)
    full = np.array(
        [env.reset(seed=seed)[1]["state"]["stock"] for seed in clairvoyant(env, 8).seeds]
    )
    assert 0 < full.sum() < 8
    best = 2 * (1 + 0.9**2 + 0.9**4) - full
    assert clairvoyant(env, 8).costs == pytest.approx(best)
    assert ace.evaluate(MPC(env), env, 8).costs == pytest.approx(best)
    assert (ace.evaluate(Myopic(env), env, 8).costs > best + 1).all()

    def shifted(s):
        s.cost([3, 1][s.t] * (buy := s.action("buy", 0, 2)))
        s.next(stock=s.state("stock", 0, 1, 0) + buy - 1)

    env = ace.ProblemEnv(
        ace.Problem(shifted, math.inf, discount=0.9, period=2), max_episode_steps=3
    )
    assert ace.evaluate(MPC(env), env, 1).cost == pytest.approx(3 + 0.9 * 2)


def forecast(s):
    """Pay for missing the noise, whose chances are by mode. Two outcomes have the same value."""
    s.markov("regime", [0, 1], [[0.75, 0.25], [0, 1]], initial=[0.5, 0.5])
    w = s.noise("w", [1.0, 5.0, 2.0, 1.0], [[0.5, 0, 0.5, 0], [0, 0.75, 0, 0.25]])
    x, u = s.state("x", -9, 9, 0), s.action("u", -9, 9)
    s.cost(cp.square(x - w) + w if s.t else 0 * x)
    s.next(x=u)


def test_plans_use_the_chances_of_each_mode():
    env = ace.ProblemEnv(ace.Problem(forecast, 2))
    mpc, bound = MPC(env), clairvoyant(env, 24)
    for seed, least in zip(bound.seeds, bound.costs, strict=True):
        observation, info = env.reset(seed=seed)
        mean = 4 if info["observed"]["regime"] else 0.75 * 1.5 + 0.25 * 4
        assert env.step(mpc.predict(observation)[0])[4]["action"]["u"] == pytest.approx(
            mean, abs=1e-3
        )
        assert least == pytest.approx(env.step([0.0])[4]["noise"]["w"], abs=1e-4)


def test_myopic_sees_no_quadratic_floor():
    def stage(s):
        x, u = s.state("x", -9, 9, np.ones(4)), s.action("u", -1, np.ones(4))
        s.cost(cp.sum_squares(x) + cp.sum_squares(u))
        s.next(x=x / 2 + u)

    env = ace.ProblemEnv(ace.Problem(stage, 3))
    assert Myopic(env).predict(env.reset(seed=0)[0])[0] == pytest.approx(0, abs=0.02)


def test_the_clairvoyant_refuses_an_ending_that_it_does_not_model():
    with pytest.raises(ace.ModelError, match="dead_end_cost"):
        clairvoyant(ace.ProblemEnv(ace.Problem(store, 2), dead_end_cost=0), 2)
