"""Rewards, states and warnings at the edges of a domain and in extreme units."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from tests.envs.cases import play

UTILITIES = {
    "entr": (cp.entr, lambda c: -c * np.log(c + (c == 0))),
    "power": (lambda c: c**0.7, lambda c: c**0.7),
    "log": (cp.log, np.log),
}


@pytest.mark.filterwarnings("ignore:The reward in stage", "ignore:divide by zero")
@pytest.mark.parametrize("unit", [1e-3, 1e8])
@pytest.mark.parametrize("name", UTILITIES)
def test_spent_wealth_stays_spent(name, unit):
    def saving(s):
        wealth, eaten = s.state("w", 0, 40 * unit, 10 * unit), s.action("c", 0, 40 * unit)
        s.require(eaten <= wealth)
        s.cost(-UTILITIES[name][0](eaten / unit))
        s.next(w=s.noise("growth", [0.9, 1.2]) * (wealth - eaten))

    env, rng = ace.ProblemVectorEnv(ace.Problem(saving, 8), 40), np.random.default_rng(0)
    _, info = env.reset(seed=0)
    for _ in range(8):
        wealth = info["state"]["w"]
        _, rewards, _, _, info = env.step(rng.normal(-0.5, 0.5, (40, 1)))
        eaten = info["action"]["c"]
        assert ((eaten >= 0) & (eaten <= wealth * (1 + 1e-12)) & (info["state"]["w"] >= 0)).all()
        assert rewards == pytest.approx(UTILITIES[name][1](eaten / unit), rel=1e-9)
    assert (wealth == 0).any()


def test_an_infinite_reward_comes_with_a_warning():
    def cake(s):
        s.cost(-cp.log(s.action("c", 0, 1)))
        s.next(w=s.state("w", 0, 1, 1))

    with pytest.warns(RuntimeWarning, match="-inf"):
        assert play(ace.ProblemEnv(ace.Problem(cake, 1)), lambda info: [-1])[1][0][1] == -np.inf


@pytest.mark.parametrize("wealth", [1e-3, 5e4, 1e8])
def test_a_reward_is_the_users_own_expression(wealth):
    top = np.array([wealth, 2.0])

    def stage(s):
        x, c = s.state("x", 0, top, top / 2), s.action("c", wealth / 10, wealth)
        s.cost(wealth**2 * cp.power(c, -2) + cp.quad_form(x, np.diag(top**-2)))
        s.next(x=x)

    ((_, reward, _, _, info),) = play(ace.ProblemEnv(ace.Problem(stage, 1)), lambda info: [0.0])[1]
    assert reward == pytest.approx(-((wealth / info["action"]["c"]) ** 2) - 0.5, rel=1e-12)


def test_riding_an_end_target_in_float32_is_no_dead_end():
    def refill(s):
        level = s.state("level", 0, 3, 0)
        s.next(level=level + s.action("pump", 0, 0.7))

    env = ace.ProblemEnv(ace.Problem(refill, 3, final=lambda level: [level >= 1.7]))
    wishes = iter([0.3 - 2e-8, 0.7, 0.7])
    _, steps = play(env, lambda info: env.to_action(pump=next(wishes)))
    assert 1.7 - 1e-13 <= steps[-1][4]["state"]["level"] <= 1.7 + 1e-6


def backlog(big, unit):
    def stage(s):
        x, order = s.state("x", -big * unit, big * unit, 0), s.action("order", 0, big * unit)
        left = x + order - s.noise("d", np.array([3, 7, 12]) * unit)
        s.cost(order + 0.2 * cp.pos(left) + 4 * cp.neg(left))
        s.next(x=left)

    return stage


def lost_sales(big, unit):
    def stage(s):
        x, order = s.state("x", 0, big * unit, 0), s.action("order", 0, big * unit)
        sold = s.recourse("sold", low=0)
        s.require(sold <= s.noise("d", np.array([3, 7, 12]) * unit), order >= 1e-9 * unit)
        s.cost(order - 4 * sold)
        s.next(x=x + order - sold)

    return stage


@pytest.mark.parametrize("unit", [1e-3, 1e6])
@pytest.mark.parametrize("model", [backlog, lost_sales])
def test_bounds_too_wide_for_float32_are_warned_of_in_any_units(model, unit):
    with pytest.warns(UserWarning, match="too wide for float32"):
        ace.ProblemEnv(ace.Problem(model(1e8, unit), 2))
    with warnings.catch_warnings(action="error"):
        ace.ProblemEnv(ace.Problem(model(1e4, unit), 2))
