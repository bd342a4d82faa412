"""The model-based baselines, against programs written straight in CVXPY."""

import pickle

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._gym.registry import SHIPPED
from ace_gym.baselines import MPC, Myopic, Random, clairvoyant
from tests.evaluation import tank

pytestmark = pytest.mark.filterwarnings("error")


def first_action(policy, env, **options):
    return env.step(policy.predict(env.reset(seed=0, options=options)[0])[0])[4]["action"]


def test_each_mpc_action_begins_a_best_plan_for_the_mean_outcome():
    env = ace.ProblemEnv(tank.problem(4))
    mpc = pickle.loads(pickle.dumps(MPC(env)))
    for options in [{}, {}, {"noise": {"inflow": [0.7, 1.3, 2.0, 0.1], "price": [1, 3, 3, 1]}}]:
        observation, info = env.reset(seed=len(mpc._chains), options=options)
        for t in range(4):
            level, seen = info["state"]["level"], info["observed"]
            chances = np.eye(2)[tank.PRICES.index(seen["price"])]
            ahead = [np.linalg.matrix_power(tank.TRANSITION, k) for k in range(4 - t)]
            path = [(chances @ steps @ tank.PRICES, 1.2, 1.6) for steps in ahead]
            path[0] = (seen["price"], seen["inflow"], 1.6)
            observation, *_, info = env.step(mpc.predict(observation)[0])
            taken = tank.best_cost(path, level, info["action"]["buy"])
            assert taken == pytest.approx(tank.best_cost(path, level), abs=1e-5)


def test_mpc_is_optimal_for_a_linear_system_with_quadratic_cost():
    def stage(s):
        x, u = s.state("x", -9, 9, 1), s.action("u", -5, 5)
        s.cost(cp.square(x) + cp.square(u))
        s.next(x=x + u + s.noise("w", [-0.5, 0.5]))

    weight = 1.0
    for _ in range(2):  # Riccati's recursion, back from the terminal cost
        weight = 1 + weight / (1 + weight)
    env = ace.ProblemEnv(ace.Problem(stage, 3, lambda x: cp.square(x)))
    assert first_action(MPC(env), env)["u"] == pytest.approx(-weight / (1 + weight), abs=1e-6)
    assert first_action(MPC(env), env, state={"x": 0})["u"] == pytest.approx(0, abs=1e-6)


def test_mpc_keeps_squares_that_are_not_plain_costs():
    def stage(s):
        x, u, v = s.state("x", 0, 1, 0), s.action("u", 0, 4), s.action("v", 0, 4)
        s.require(cp.square(u) <= 2)
        s.cost(cp.square(u - 3) + cp.maximum(cp.square(v), 6 - v))
        s.next(x=x)

    env = ace.ProblemEnv(ace.Problem(stage, 2))
    assert first_action(MPC(env), env) == pytest.approx({"u": 2**0.5, "v": 2}, abs=1e-4)


def test_mpc_takes_the_best_action_that_is_feasible_for_every_outcome():
    def stage(s):
        x = s.state("x", 0, 1, 0)
        cheap, dear = s.action("cheap", 0, 9), s.action("dear", 0, 9)
        s.require(cheap + dear >= s.noise("need", [0.0, 8.0]))
        s.cost(cheap + 3 * dear)
        s.next(x=x)

    env = ace.ProblemEnv(ace.Problem(stage, 2))
    # The mean's plan (4, 0) would be projected to (6, 2).
    assert first_action(MPC(env), env) == pytest.approx({"cheap": 8, "dear": 0}, abs=1e-5)


def test_mpc_looks_less_far_where_the_mean_outcome_has_no_plan():
    def stage(s):
        x, make = s.state("x", 0, 9, 0), s.action("make", 0, 1)
        sign = s.noise("sign", [-1.0, 1.0], observed=True)
        if s.t == 3:  # feasible for either sign, but not for their mean
            s.require(sign * s.action("side", -1, 1) >= 1)
        s.cost(make + 5 * cp.pos(s.t - x))
        s.next(x=x + make)

    env = ace.ProblemEnv(ace.Problem(stage, 4))
    assert first_action(MPC(env), env)["make"] == pytest.approx(1)
    assert np.isfinite(ace.evaluate(MPC(env), env, 4).costs).all()


def test_mpc_names_the_constraints_where_no_action_is_feasible():
    def stage(s):
        x, u = s.state("x", 0, 1, 0), s.action("u", 0, 1)
        s.require(u >= 2 - x)
        s.cost(u)
        s.next(x=x)

    problem = ace.Problem(stage, 2)
    with pytest.raises(ace.InfeasibleError, match="no feasible action"):
        ace.evaluate(MPC(problem), problem, 1)
    with pytest.raises(ace.InfeasibleError, match="no plan of finite cost"):
        clairvoyant(problem, 1)


def test_the_clairvoyant_cost_is_each_paths_optimum():
    env = ace.ProblemEnv(tank.problem(4))
    result = clairvoyant(env, 12, seed=3)
    assert result.seeds == ace.evaluate(tank.rule, env, 12, seed=3).seeds
    best = [tank.best_cost(tank.path_of(env, seed)) for seed in result.seeds]
    assert result.costs == pytest.approx(best, abs=1e-6)


def test_a_clairvoyant_shop_buys_just_the_demand(env):
    result = clairvoyant(env, 5)
    for seed, cost in zip(result.seeds, result.costs, strict=True):
        env.reset(seed=seed)
        demands = [env.step(np.zeros(1, np.float32))[4]["noise"]["demand"] for _ in range(10)]
        assert cost == pytest.approx(2 * sum(demands))


@pytest.mark.parametrize("name", SHIPPED)
def test_no_policy_beats_the_clairvoyant_in_any_episode(name):
    env = gym.make(name, horizon=6)
    bound = clairvoyant(env, 4).costs
    for policy in (MPC(env), Myopic(env), Random(env, 0)):
        assert (ace.evaluate(policy, env, 4).costs >= bound - 1e-6 * (1 + abs(bound))).all()


def test_myopic_is_the_newsvendor(env):
    assert first_action(Myopic(env), env, state={"stock": 1})["order"] == pytest.approx(3.7)


def test_random_is_seeded_and_uniform(env):
    actions, again = (Random(env, 5).predict(np.zeros((4000, 2)))[0] for _ in range(2))
    assert (actions == again).all()
    assert np.quantile(actions, [0, 0.25, 0.5, 1]) == pytest.approx([-1, -0.5, 0, 1], abs=0.05)
