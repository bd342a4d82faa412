"""Tuned rules, against optima that are known to have their form."""

import pickle

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._gym.registry import SHIPPED
from ace_gym.baselines import FixedSchedule, Random, Textbook


def test_base_stock_finds_the_optimal_levels():
    """By dynamic programming they are 9, 8 and 4.7, with three, two and one stages left."""
    rule = Textbook(gym.make("ace/Inventory-v0", horizon=3).unwrapped.problem, episodes=150_000)
    assert rule.name == "Base-stock"
    assert rule.parameters["level"][:, 0] == pytest.approx([9, 8, 4.7], abs=0.2)
    twin, seen = pickle.loads(pickle.dumps(rule)), np.array([-0.5, -1], dtype=np.float32)
    assert twin.predict(seen)[0] == rule.predict(seen)[0]


def test_an_endless_problem_has_one_level():
    env = gym.make("ace/Inventory-v0", horizon="inf", discount=0.95, max_episode_steps=60)
    assert Textbook(env, episodes=40_000).parameters["level"] == pytest.approx(8.6, abs=0.3)


def test_a_fixed_schedule_of_a_users_problem_is_the_best_one():
    def stage(s):
        x, u = s.state("x", -9, 9, 0), s.action("u", -2, 2)
        s.cost(cp.abs(u - s.t + s.noise("w", [-1.0, 0.0, 0.5])))
        s.next(x=x)

    env = ace.ProblemEnv(ace.Problem(stage, 2))
    schedule, (observation, _) = FixedSchedule(env), env.reset(seed=0)
    for median in (0, 1):
        observation, *_, info = env.step(schedule.predict(observation)[0])
        assert info["action"]["u"] == pytest.approx(median, abs=0.05)
    with pytest.raises(ace.ModelError, match="Only the shipped environments"):
        Textbook(env)


def test_lqr_costs_what_riccatis_recursion_says():
    env = gym.make("ace/LinearQuadratic-v0", dimension=1, horizon=2, push=0)
    # With P = 1 at the end, P = 1 + P / (1 + P) gives 1.5 and then 1.6, from x = 1.
    assert ace.evaluate(Textbook(env), env, 2).cost == pytest.approx(1.6)


@pytest.mark.parametrize("env_id", SHIPPED)
def test_every_shipped_environment_has_a_rule_that_beats_random_play(env_id):
    env = gym.make(env_id, horizon=12)
    rule = Textbook(env, episodes=8_000)
    assert ace.evaluate(rule, env, 100).cost < ace.evaluate(Random(env, 0), env, 100).cost
