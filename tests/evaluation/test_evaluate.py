"""The estimate of the gap, against exact values."""

from unittest import mock

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from tests.evaluation import tank

pytestmark = pytest.mark.filterwarnings("error")
UP_TO_SEVEN = 117.64


@pytest.mark.parametrize(("tolerance", "gain"), [(10.0, 1), (0.01, 100)])
def test_ordering_up_to_seven_is_estimated_with_coarse_and_with_fine_cuts(
    env, up_to_seven, tolerance, gain
):
    reference = ace.ACE(env, seed=0).partition(tolerance)
    result = ace.evaluate(up_to_seven, env, reference=reference)
    lower, upper = reference.bounds()
    assert (upper - lower > 1) == (tolerance > 1)
    assert abs(lower + result.gap - UP_TO_SEVEN) < 3 * result.gap_stderr + 1e-5  # float32
    assert abs(result.cost - UP_TO_SEVEN) < 3 * result.stderr
    assert result.stderr**2 > gain * result.gap_stderr**2
    assert result.gap_by_stage.shape == (10,)
    assert result.gap_by_stage.sum() == pytest.approx(result.gap)
    assert result.gap_to_upper == pytest.approx(lower + result.gap - upper)
    assert result.relative_gap == pytest.approx(result.gap / lower)


@pytest.mark.parametrize("tolerance", [50.0, 0.001])
def test_the_estimate_is_exactly_unbiased_over_the_whole_scenario_tree(tolerance):
    env = ace.ProblemEnv(tank.problem(2))
    reference = ace.ACE(env, seed=0).partition(tolerance)
    result = ace.evaluate(tank.rule, env, 700, reference=reference)
    played = [tank.path_of(env, seed) for seed in result.seeds]
    assert result.costs == pytest.approx([tank.rule_cost(path) for path in played], abs=1e-5)
    gaps = dict(zip(played, result.regrets.sum(axis=1), strict=True))
    mean = sum(chance * gaps[path] for path, chance in tank.paths(2))
    assert result.bounds.lower + mean == pytest.approx(tank.exact_rule_cost(2), abs=1e-5)


def test_observed_noise_and_modes_add_little_variance():
    problem = tank.problem(4)
    result = ace.evaluate(tank.rule, problem, reference=ace.ACE(problem, seed=0).partition(0.001))
    assert abs(result.expected_cost - tank.exact_rule_cost(4)) < 3 * result.gap_stderr
    assert (result.stderr / result.gap_stderr) ** 2 > 100


def test_cuts_from_a_few_states_stand_in_where_solves_are_dear():
    problem = tank.problem(5)
    reference = ace.ACE(problem, seed=0, threads=1).partition(0.01)
    with mock.patch("ace_gym._evaluation.luck._KERNEL_SOLVES", 16):
        few = ace.evaluate(tank.rule, problem, 300, reference=reference)
    every = ace.evaluate(tank.rule, problem, 300, reference=reference)
    difference = few.regrets.sum(axis=1) - every.regrets.sum(axis=1)
    assert abs(difference.mean()) < 4 * difference.std() / 300**0.5 < few.stderr


def test_regret_is_found_in_the_stage_of_the_mistake(env, reference):
    def careless(t, state):
        return {"order": 0.0} if t == 6 else reference.act(state, t)

    result = ace.evaluate(careless, env, 50, reference=reference)
    assert result.gap_by_stage[6] > 0.99 * result.gap > 1
    assert "in stage 6" in str(result)


@pytest.mark.parametrize("name", ["BatteryStation", "SupplyChain", "EnergyStorage", "HydroValley"])
def test_costs_are_minus_the_returns_of_the_seeded_episodes(name):
    env = gym.make(f"ace/{name}-v0", horizon=6)

    def policy(observations):
        return np.tile(np.sin(3 * observations.sum(axis=1, keepdims=True)), env.action_space.shape)

    result = ace.evaluate(policy, env, 3, seed=4)
    for seed, cost in zip(result.seeds, result.costs, strict=True):
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(6):
            observation, reward, *_ = env.step(policy(observation[None])[0])
            total -= reward
        assert cost == pytest.approx(total)
    assert (result.gap, result.gap_stderr, result.gap_by_stage, result.note) == (None,) * 4


def test_seeds_give_separate_episodes_and_more_episodes_extend_fewer(env, up_to_seven):
    few, many = (ace.evaluate(up_to_seven, env, count) for count in (10, 5000))
    other = ace.evaluate(up_to_seven, env, 5000, seed=1)
    assert (many.costs[:10] == few.costs).all()
    assert 10**9 < many.seeds[0] < many.seeds[-1] < other.seeds[0]


def test_every_form_of_one_policy_costs_the_same(env, up_to_seven):
    class Bare:
        def predict(self, observations):
            return up_to_seven(observations)[:, 0].tolist()

    forms = [
        Bare(),
        lambda t, state: {"order": max(7 - state["stock"], 0)},
        ace.Rule(lambda t, state: {"order": 7 - state["stock"]}, env, batched=True),
    ]
    expected = ace.evaluate(up_to_seven, env, 20).costs
    for policy in forms:
        assert ace.evaluate(policy, env, 20).costs == pytest.approx(expected, abs=1e-4)


def test_a_recurrent_policy_gets_its_memory_back(env):
    class Counter:
        def __init__(self):
            self.calls = []

        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            self.calls.append((state, bool(episode_start[0]), deterministic))
            return np.zeros((len(observation), 1)), (state or 0) + 1

    ace.evaluate(policy := Counter(), env, 3, deterministic=False)
    assert policy.calls == [(None, True, False), *((t, False, False) for t in range(1, 10))]


def test_without_an_upper_bound_only_that_gap_is_absent():
    env = gym.make("ace/SupplyChain-v0", horizon=12)
    agent = ace.ACE(env, seed=0).learn(48)
    result = ace.evaluate(agent, env, 20, reference=agent)
    assert result.gap > 0
    assert result.gap_to_upper is None
    assert "No upper bound" in str(result)


def test_no_gap_to_an_upper_bound_that_the_environments_recourse_breaks(tmp_path):
    def stage(s):
        stock = s.state("stock", 0, 4, 4)
        s.action("idle", 0, 1)
        sold = s.recourse("sold", low=0)
        s.require(sold <= s.noise("demand", [3.0, 4.0]), sold <= stock)
        s.cost(-(1 + 9 * s.t) * sold)
        s.next(stock=stock - sold)

    problem = ace.Problem(stage, 2)
    with pytest.warns(ace.RecourseWarning):
        ace.ACE(problem, seed=0).partition(1e-3).save(tmp_path / "agent")
    agent = ace.ACE.load(tmp_path / "agent", problem)
    result = ace.evaluate(agent, problem, reference=agent)
    assert abs(result.expected_cost - -8.5) < 4 * result.gap_stderr + 1e-6
    assert result.gap_to_upper is None


def test_auto_takes_the_cached_reference_of_a_shipped_environment(env, up_to_seven):
    result = ace.evaluate(up_to_seven, gym.Wrapper(env), 20, reference="auto")
    assert result.bounds == ace.reference(env).bounds()
    assert result.expected_cost == pytest.approx(UP_TO_SEVEN, abs=0.3)
    for other in (tank.problem(2), gym.make("CartPole-v1")):
        with pytest.raises(ace.ModelError, match="problem of your own"):
            ace.evaluate(up_to_seven, other, 2, reference="auto")


def test_conic_costs():
    def stage(s):
        x, u = s.state("x", -2, 2, 1), s.action("u", -1, 1)
        s.cost(cp.exp(x) + cp.square(u))
        s.next(x=x / 2 + u / 2 + s.noise("w", [-0.5, 0.5]))

    problem = ace.Problem(stage, 2)
    result = ace.evaluate(lambda t, x: {"u": 0}, problem, 200, 0, ace.ACE(problem).partition(0.01))
    exact = np.e + (1 + np.e) / 2
    assert result.expected_cost == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"episodes": 0}, "episodes must be"),
        ({"seed": -1}, "seed must be"),
        ({"reference": "agent.ace"}, "reference must be a trained agent"),
        ({"env": "Inventory"}, "Expected an environment"),
        ({"policy": 3}, "A policy is"),
        ({"policy": lambda o: np.zeros(1)}, r"shape \(1,\) for a batch of 5"),
        ({"policy": lambda o: np.full((5, 1), np.nan)}, "NaN"),
        ({"policy": lambda t, s: {"ordr": 1}}, "Did you mean 'order'"),
        ({"policy": lambda t, s: {}}, "leaves out 'order'"),
        ({"policy": lambda t, s: 1.0}, "must return order by name"),
        ({"policy": lambda t, s: {"order": [1, 2]}}, r"shape \(2,\)"),
    ],
)
def test_bad_input_is_named(env, up_to_seven, changes, words):
    with pytest.raises(ace.ModelError, match=words):
        ace.evaluate(**{"policy": up_to_seven, "env": env, "episodes": 5} | changes)
