"""The oracle's intervals, against scenario trees that are written out in CVXPY."""

import math
from itertools import product

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from tests.evaluation import tank

pytestmark = pytest.mark.filterwarnings("error")
HORIZON = 3


def tree_cost(t, level, price, inflow, buy=None):
    """Return the tank's least expected cost from stage t on, discounted to stage 0."""
    constraints = []

    def node(t, level, mode, inflow, chosen=None):
        bought, total = cp.Variable(bounds=[0, 4]), 0
        constraints.extend([] if chosen is None else [bought == chosen])
        for demand, chance in tank.DEMANDS.items():
            cost = tank.PRICES[mode] * (bought + demand) + 9 * inflow
            cost += 5 * cp.pos(demand - 0.3 * level - bought)
            reached = (level + inflow + bought) / 2 + (3 - demand) / 4
            after = 2 * cp.abs(reached - 5)
            if t + 1 < HORIZON:
                after = sum(
                    tank.TRANSITION[mode][m] * tank.INFLOWS[i] * node(t + 1, reached, m, i)
                    for m, i in product(range(2), tank.INFLOWS)
                )
            total += chance * (cost + tank.DISCOUNT * after)
        return total

    objective = cp.Minimize(node(t, level, tank.PRICES.index(price), inflow, buy))
    return tank.DISCOUNT**t * cp.Problem(objective, constraints).solve("HIGHS")


@pytest.fixture(scope="module")
def visits():
    """Observations and actions of the last two stages, with their true V and Q."""
    env, rng, rows = ace.ProblemEnv(tank.problem(HORIZON)), np.random.default_rng(0), []
    for seed in range(4):
        observation, info = env.reset(seed=seed)
        for t in range(HORIZON):
            action = rng.uniform(-1.3, 1.3, 1)
            known = t, info["state"]["level"], info["observed"]["price"], info["observed"]["inflow"]
            following, *_, info = env.step(action)
            if t:
                truth = -tree_cost(*known), -tree_cost(*known, info["action"]["buy"])
                rows.append((observation, action, *truth))
            observation = following
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("tolerance", [None, 30.0, 1e-4])
def test_the_intervals_hold_the_trees_values_at_any_stage_of_training(visits, tolerance):
    (observations, actions, v, q), agent = visits, ace.ACE(tank.problem(HORIZON), threads=1)
    oracle = ace.Oracle(agent)
    if tolerance:
        agent.partition(tolerance)
    for truth, (low, high) in [
        (v, oracle.value(observations)),
        (q, oracle.q_value(observations, actions)),
        (q - v, oracle.advantage(observations, actions)),
    ]:
        assert (low - 1e-5 <= truth).all()
        assert (truth <= high + 1e-5).all()
        assert tolerance != 1e-4 or (high - low).max() < 1e-3


def test_a_value_is_the_remaining_sum_of_rewards_in_any_shape(env, reference):
    oracle, (first, _) = ace.Oracle(reference), env.reset(seed=0)
    low, high = oracle.value(first)
    assert low.shape == ()
    assert high - 0.03 < low <= -112.805323 <= high  # by dynamic programming
    for _ in range(10):
        last = env.step(np.zeros(1, np.float32))[0]
    grid = oracle.value([[first, last]] * 3)
    assert grid.low.tolist() == [[low, 0]] * 3
    assert oracle.advantage([last], [0.5]) == (0, 0)
    assert oracle.value(np.empty((0, 2))).low.shape == (0,)


def test_refining_at_observations_closes_their_intervals():
    env = gym.make("ace/BatteryStation-v0", horizon=3)
    agent, seen = ace.ACE(env, seed=0, threads=1).learn(gap=0.05), []
    ace.evaluate(lambda o: seen.append(o) or 0 * o[:, : env.action_space.shape[0]] - 0.8, env, 10)
    oracle, seen = ace.Oracle(agent), np.concatenate(seen)
    before = oracle.value(seen)
    agent.refine_at(seen)
    after = oracle.value(seen)
    assert (after.low >= before.low - 1e-6).all()
    assert (after.high <= before.high + 1e-6).all()
    assert np.ptp(after, axis=0).mean() < np.ptp(before, axis=0).mean() / 2


def test_an_endless_value_with_a_floor_and_observed_noise_is_riccatis():
    def stage(s):
        x, u = s.state("x", -9, 9, 1), s.action("u", -20, 20)
        s.cost(cp.square(x) + cp.square(u))
        s.next(x=x + u + s.noise("w", [-1, 1], observed=True))

    problem = ace.Problem(stage, math.inf, discount=0.5)
    oracle = ace.Oracle(ace.ACE(problem, seed=0, curvature=True, threads=1).learn(gap=1e-5))
    x, w = np.array([(1, -1), (1, 1), (-3, 1), (1, 0.5)]).T
    low, high = oracle.value(np.column_stack([x / 9, w, 0 * x - 1]))
    k = 2**0.5 - 1  # V = x^2 + k (x + w)^2 + c, where c = (k + c) / 2
    truth = -(x**2 + k * (x + w) ** 2 + k)
    assert high[:3] == pytest.approx(truth[:3], abs=1e-3)
    assert (low - 1e-6 <= truth).all()
    assert (truth <= high + 1e-6).all()
    assert high[3] == np.inf  # none of the model's outcomes


def test_no_low_side_where_the_environment_settles_recourse_worse_than_the_solver():
    def stage(s):
        stock, sold = s.state("stock", 0, 4, 4), s.recourse("sold", low=0)
        s.require(sold <= s.noise("demand", [3.0, 4.0]), sold <= stock)
        s.cost(s.action("idle", 0, 1) - (1 + 9 * s.t) * sold)
        s.next(stock=stock - sold)

    with pytest.warns(ace.RecourseWarning):
        agent = ace.ACE(ace.Problem(stage, 2), seed=0).partition(1e-3)
    low, high = ace.Oracle(agent).value([1.0, -1.0])
    assert low == -np.inf
    assert high >= 8.5


def test_bad_input_is_named(reference):
    oracle = ace.Oracle(reference)
    for call, words in [
        (lambda: ace.Oracle("shop.ace"), "needs an agent"),
        (lambda: oracle.value(np.zeros((4, 3))), r"shape \(2,\)"),
        (lambda: oracle.value([[2.5, 0]]), "without normalisation"),
        (lambda: oracle.value([[np.nan, 0]]), "NaN"),
        (lambda: oracle.q_value(np.zeros((4, 2)), np.zeros((3, 1))), r"\(4, 1\) is needed"),
    ]:
        with pytest.raises(ace.ModelError, match=words):
            call()
