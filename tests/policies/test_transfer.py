"""A policy that knows a model acts in physical units, on its own problem and on others."""

import math

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym.baselines import MPC, Myopic

TRAIN, TEST = [20, 40, 60, 80], [20, 40, 60, 80, 300, 35]
WRAPPINGS = {
    "bare": lambda problem: problem,
    "wrapped": lambda problem: gym.Wrapper(ace.ProblemEnv(problem)),
    "vector": lambda problem: gym.vector.SyncVectorEnv([lambda: ace.ProblemEnv(problem)] * 3),
}


def battery(prices, size=1, power=1, horizon=4, name="e", **more):
    def stage(s):
        e, u = s.state(name, 0, size, 0), s.action("u", -power, power)
        s.cost(s.noise("p", prices, observed=True) * u)
        s.next(**{name: e + u})

    return ace.Problem(stage, horizon, **more)


def by_thresholds(problem, seeds):
    """Play the optimal policy for TRAIN, by backward induction, on another problem's prices."""
    worth, values = [], np.zeros(2)
    for _ in range(4):
        worth.insert(0, values[0] - values[1])
        values = np.array(
            [np.mean([min(values[0], p + values[1]) - p * e for p in TRAIN]) for e in (0, 1)]
        )
    env, costs = ace.ProblemEnv(problem), []
    for seed in seeds:
        info, level, cost = env.reset(seed=seed)[1], 0, 0
        for t in range(4):
            price = info["observed"]["p"]
            cost, level = cost + price * ((price < worth[t]) - level), int(price < worth[t])
            info = env.step(np.zeros(1))[4]
        costs.append(cost)
    return costs


@pytest.fixture(scope="module")
def agent():
    return ace.ACE(battery(TRAIN), seed=0, threads=1).learn(gap=1e-6)


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_an_agent_out_of_sample_keeps_its_thresholds(agent, wrapping):
    test = battery(TEST, size=3, power=7)
    result = ace.evaluate(agent, WRAPPINGS[wrapping](test), 12)
    assert result.costs == pytest.approx(by_thresholds(test, result.seeds), abs=1e-6)


def test_each_copy_of_a_mixed_vector_is_read_by_its_own_scales(agent):
    problems = [battery(TEST), battery(TRAIN, power=5)]
    vector = gym.vector.SyncVectorEnv([lambda p=p: ace.ProblemEnv(p) for p in problems])
    result = ace.evaluate(agent, vector, 8)
    for i, problem in enumerate(problems):
        assert result.costs[i::2] == pytest.approx(by_thresholds(problem, result.seeds[i::2]))


@pytest.mark.parametrize("kind", [MPC, Myopic])
def test_a_baseline_does_the_same_under_other_bounds(kind):
    own, other = battery(TRAIN), battery(TRAIN, size=5, power=9)
    expected = ace.evaluate(kind(own), own, 8).costs
    assert ace.evaluate(kind(own), other, 8).costs == pytest.approx(expected, abs=1e-5)


def test_a_rule_sees_true_values_beyond_its_own_problems_bounds():
    def function(t, state, observed):
        return {"u": 3 - state["e"] if observed["p"] < 100 else -state["e"]}

    test = battery(TEST, size=3, power=7)
    expected = ace.evaluate(function, test, 20).costs
    assert (ace.evaluate(ace.Rule(function, battery(TRAIN)), test, 20).costs == expected).all()


def test_names_match_in_any_order_and_a_chain_by_its_values():
    def problem(order, prices):
        def stage(s):
            x = {name: s.state(name, 0, 9, {"a": 1, "b": 5}[name]) for name in order}
            u = {name: s.action(f"u{name}", 0, 9) for name in order}
            price = s.markov("price", prices, [[0.5, 0.5]] * 2, initial=prices.index(2.0))
            s.cost(cp.square(u["a"] - x["a"]) + cp.square(u["b"] - x["b"]) + price * u["a"])
            s.next(**x)

        return ace.Problem(stage, 3)

    trained = ace.ACE(problem("ab", [1.0, 2.0]), seed=0, threads=1).learn(gap=1e-4)
    table = ace.evaluate(trained, other := problem("ba", [2.0, 1.0]), 10)
    assert table.costs == pytest.approx(ace.evaluate(Myopic(other), other, 10).costs, abs=1e-3)


def test_a_state_beyond_the_agents_bounds_is_noted(agent):
    full = battery(TRAIN, size=3, starts=[{"e": 3}])
    with pytest.warns(UserWarning, match="outside the bounds of the policy's own problem"):
        assert "nearest one inside" in ace.evaluate(agent, full, 2).note


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"name": "level"}, "its states are 'e', but the environment's are 'level'"),
        ({"horizon": 5}, "knows 4 stages, but the horizon is 5"),
        ({"horizon": math.inf, "discount": 0.5}, "knows 4 stages"),
    ],
)
def test_other_names_or_a_longer_horizon_are_refused(agent, changes, words):
    with pytest.raises(ace.ModelError, match=words):
        ace.evaluate(agent, battery(TRAIN, **changes), 2)


class Strict(gym.Wrapper):
    def step(self, action):
        assert self.action_space.contains(action)
        return self.env.step(action)


def test_a_wrapper_that_insists_on_float32_gets_it(agent):
    result = ace.evaluate(agent, Strict(ace.ProblemEnv(agent.problem)), 5)
    assert result.costs == pytest.approx(by_thresholds(agent.problem, result.seeds))


@pytest.mark.filterwarnings("ignore:.*float32")
@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_an_agent_is_scored_exactly_under_bounds_too_wide_for_float32(wrapping):
    def stage(s):
        order = s.action("order", 0, 1e9)
        left = s.state("x", -1e9, 1e9, 0) + order - s.noise("d", [3, 7, 12])
        s.cost(order + 0.2 * cp.pos(left) + 4 * cp.neg(left))
        s.next(x=left)

    problem = ace.Problem(stage, 4)
    agent = ace.ACE(problem, seed=0, threads=1).learn(gap=1e-4)
    result = ace.evaluate(agent, WRAPPINGS[wrapping](problem), 9, reference=agent)
    assert result.expected_cost == pytest.approx(37.7333, abs=1e-3)  # by dynamic programming


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.ClipAction])
def test_actions_in_physical_units_are_noticed(env, wrap):
    with pytest.warns(UserWarning, match="probably in physical units"):
        result = ace.evaluate(lambda o: np.maximum(7 - 7.5 * (o[:, :1] + 1), 0), wrap(env), 5)
    assert "physical units" in result.note
    assert ace.evaluate(lambda o: 0 * o[:, :1] - 1.6, wrap(env), 5).note is None
