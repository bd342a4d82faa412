"""Gaps on endless problems, from random starts, with chances by mode, and among dead ends."""

import math
from itertools import product

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace

pytestmark = pytest.mark.filterwarnings("error")
DISCOUNT, MOVES, FIRST = 0.7, np.array([[0.8, 0.2], [0.4, 0.6]]), [0.3, 0.7]
PRICES, DEMANDS, STARTS = [1.0, 2.0], [0, 2, 3], {0: 0.25, 2: 0.75}
CHANCES = np.array([[0.5, 0.5, 0.0], [0.1, 0.3, 0.6]])


def seasons(horizon, observed=False):
    def stage(s):
        stock, order = s.state("stock", 0, 4, 0), s.action("order", 0, 4)
        price = s.markov("price", PRICES, MOVES, initial=FIRST)
        demand = s.noise("demand", DEMANDS, CHANCES, observed=observed)
        sold = s.recourse("sold", low=0)
        s.require(sold <= demand, stock + order <= 4)
        s.cost((1 + s.t % 2) * price * order + 9 * (demand - sold))
        s.next(stock=stock + order - sold)

    period = {"period": 2} if horizon == math.inf else {}
    starts = {"starts": [{"stock": x} for x in STARTS], "start_probabilities": [*STARTS.values()]}
    return ace.Problem(stage, horizon, discount=DISCOUNT, **period, **starts)


def two_units(t, state):
    return {"order": max(2 - state["stock"], 0)}


def exact_cost(stages, starts=STARTS):
    """Evaluate that rule by backward induction on whole numbers."""
    values = np.zeros((3, 2))
    for t in reversed(range(stages)):
        ahead, values = DISCOUNT * values @ MOVES.T, np.zeros((3, 2))
        for stock, mode, (k, demand) in product(range(3), range(2), enumerate(DEMANDS)):
            cost = (1 + t % 2) * PRICES[mode] * (2 - stock) + 9 * max(demand - 2, 0)
            values[stock, mode] += CHANCES[mode, k] * (cost + ahead[max(2 - demand, 0), mode])
    return sum(chance * values[stock] @ FIRST for stock, chance in starts.items())


@pytest.fixture(scope="module")
def endless():
    return ace.ACE(seasons(math.inf), seed=0, threads=1).learn(gap=1e-3)


@pytest.mark.parametrize(("horizon", "observed"), [(3, False), (3, True), (math.inf, True)])
def test_the_estimate_meets_the_exact_cost(horizon, observed):
    agent = ace.ACE(seasons(horizon, observed), seed=0, threads=1).learn(gap=1e-3)
    result = ace.evaluate(two_units, agent.problem, 400, reference=agent)
    exact = exact_cost(min(horizon, 100))
    assert abs(result.expected_cost - exact) < 3.5 * result.gap_stderr < 3.5 * result.stderr
    assert abs(result.cost - exact) < 3.5 * result.stderr


def test_the_tail_of_a_short_episode_is_counted_and_noted(endless):
    env = ace.ProblemEnv(endless.problem, max_episode_steps=6)
    result = ace.evaluate(two_units, env, 600, reference=endless)
    assert result.regrets.shape == (600, 7)
    assert "12% of the discounted weight" in result.note
    assert abs(result.cost - exact_cost(6)) < 3.5 * result.stderr
    assert abs(result.expected_cost - exact_cost(100)) < 3.5 * result.gap_stderr
    assert result.gap_by_stage[-1] == pytest.approx(DISCOUNT**6 * result.gap, rel=0.3)


def test_wrappers_and_the_regret_wrapper_agree_on_endless_episodes(endless):
    env = gym.wrappers.TimeLimit(ace.ProblemEnv(endless.problem), 8)
    direct = ace.evaluate(two_units, env, 4, reference=endless)
    through = ace.evaluate(two_units, gym.Wrapper(env), 4, reference=endless)
    assert through.costs == pytest.approx(direct.costs)
    assert through.regrets == pytest.approx(direct.regrets)
    wrapped, rule = ace.RegretWrapper(env, endless), ace.Rule(two_units, env)
    observation, _ = wrapped.reset(seed=direct.seeds[0])
    for step in range(8):
        observation, *_, info = wrapped.step(rule.predict(observation)[0])
        assert DISCOUNT**step * info["regret"] == pytest.approx(direct.regrets[0, step], abs=1e-5)
    assert info["episode_regret"] == pytest.approx(direct.regrets[0, :8].sum(), abs=1e-5)


class FromOne(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"state": {"stock": 1}})


def test_a_start_that_a_wrapper_chooses_gets_its_own_bounds():
    agent = ace.ACE(seasons(3), seed=0, threads=1).partition(1e-3)
    result = ace.evaluate(two_units, FromOne(ace.ProblemEnv(agent.problem)), 200, reference=agent)
    own = [agent.bounds({"stock": 1}, mode=mode).lower for mode in range(2)]
    assert result.bounds.lower == pytest.approx(np.dot(own, FIRST))
    assert abs(result.expected_cost - exact_cost(3, {1: 1.0})) < 3.5 * result.gap_stderr
    wrapped = ace.RegretWrapper(FromOne(ace.ProblemEnv(agent.problem)), agent)
    wrapped.reset(seed=0)
    assert wrapped.step(np.ones(1, np.float32))[4]["regret"] >= -1e-3


@pytest.fixture(scope="module")
def filling():
    """Three units must be in store at the end, and a stage adds at most 1.3, less a leak."""

    def stage(s):
        level, buy = s.state("level", 0, 7, 1), s.action("buy", 0, 1.3)
        s.cost((3 - s.t) * buy + 0 * cp.abs(level))
        s.next(level=level + buy - s.noise("leak", [0.0, 0.1]))

    return ace.ACE(ace.Problem(stage, 3, final=lambda level: [level >= 3]), threads=1).partition(
        1e-4
    )


def idle(t, state):
    return {"buy": 0}


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_a_dead_end_is_charged_and_noted(filling, wrap):
    env = wrap(ace.ProblemEnv(filling.problem, dead_end_cost=50))
    result = ace.evaluate(idle, env, 8, reference=filling)
    assert result.cost == pytest.approx(50)
    assert result.expected_cost == pytest.approx(50, abs=0.2)
    assert "met one in 8 of 8" in result.note
    assert ace.simulate(idle, env, 1).dead_end.tolist() == [False, False, True]


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_a_policy_that_solves_its_stage_may_meet_a_dead_end(filling, wrap):
    env = wrap(ace.ProblemEnv(filling.problem, dead_end_cost=50))
    assert ace.evaluate(ace.baselines.Myopic(filling.problem), env, 3).cost == pytest.approx(50)


def test_an_agent_on_the_edge_of_a_dead_end_has_its_gap(filling):
    for policy in (filling, lambda observations: filling.predict(observations)[0]):
        env = ace.ProblemEnv(filling.problem, dead_end_cost=50)
        result = ace.evaluate(policy, env, 20, reference=filling)
        assert (result.note, result.gap) == (None, pytest.approx(0, abs=1e-3))


def test_no_gap_where_a_dead_end_pays(filling):
    with pytest.warns(ace.GapWarning, match="Raise dead_end_cost"):
        result = ace.evaluate(idle, ace.ProblemEnv(filling.problem, dead_end_cost=1), 8, 0, filling)
    assert result.gap is None


def test_the_oracle_knows_a_dead_end(filling):
    oracle, at = ace.Oracle(filling), [[1 / 3.5 - 1, 1 / 3], [2 / 3.5 - 1, 1 / 3]]
    for low, high in (oracle.value(at), oracle.q_value(at, [-1, -1])):
        assert low[0] == high[0] == -np.inf
        assert (low[1], high[1]) == pytest.approx((-1.1, -1.1), abs=1e-4)
    assert (
        pytest.approx(np.array([[-np.inf, 0], [-0.2, -0.2]]), abs=1e-4)
        == np.array(oracle.advantage(at, [1, 1])).T
    )
