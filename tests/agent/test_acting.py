import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.models import shop


def observations(env, count):
    return np.random.default_rng(0).uniform(-1, 1, (count, *env.observation_space.shape))


@pytest.fixture(scope="module", params=["Inventory", "BatteryStation", "EnergyStorage"])
def trained(request):
    env = gym.make(f"ace/{request.param}-v0", horizon=10)
    return ace.ACE(env, seed=0).learn(gap=0.02), env


def test_an_answer_depends_on_nothing_but_its_observation(trained):
    agent, env = trained
    batch = observations(env, 60)
    together, state = copy.deepcopy(agent).predict(batch)
    assert state is None
    assert together.dtype == np.float32
    singly = [agent.predict(row)[0] for row in batch[::-1]][::-1]
    np.testing.assert_array_equal(together, singly)
    assert all(env.action_space.contains(action) for action in singly)
    assert agent.predict(batch[:0])[0].shape == (0, *env.action_space.shape)


def test_predict_is_safe_from_several_threads(trained):
    agent, env = trained
    batches = np.split(observations(env, 400), 40)
    fresh = pickle.loads(pickle.dumps(agent))
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda batch: fresh.predict(batch)[0], batches))
    np.testing.assert_array_equal(found, [agent.predict(batch)[0] for batch in batches])


def test_copies_train_apart(trained):
    agent, _ = trained
    before = agent.bounds()
    for twin in (copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert twin.bounds() == before
        assert twin.learn(80, gap=0).bounds().gap < before.gap
    assert agent.bounds() == before


def test_stable_baselines_evaluates_it_as_it_is():
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    from stable_baselines3.common.env_util import make_vec_env

    agent = ace.ACE(gym.make("ace/Inventory-v0"), seed=0).learn()
    envs = make_vec_env(lambda: gym.make("ace/Inventory-v0"), 4, seed=0)
    mean, deviation = evaluation.evaluate_policy(agent, envs, n_eval_episodes=400)
    assert -mean == pytest.approx(112.805, abs=4 * deviation / 20)


def test_the_table_of_one_state_gives_optimal_actions():
    demands = np.random.default_rng(0).uniform(0, 10, 15)
    agent = ace.ACE(ace.Problem(lambda s: shop(s, demands), 3), seed=0).partition(0.05)
    intercepts, slopes = agent.cuts(1)

    def cost(stock, order):
        left = np.maximum(stock + order - demands, 0)
        ahead = (intercepts + left[:, None] * slopes[:, 0]).max(axis=1)
        return 2 * order + (4 * (demands - stock - order + left) + 0.2 * left + ahead).mean()

    for stock in np.linspace(0, 15, 23):
        best = min(cost(stock, order) for order in np.linspace(0, 15 - stock, 1501))
        assert cost(stock, agent.act({"stock": stock})["order"]) <= best + 1e-8


def test_actions_follow_further_training():
    agent = ace.ACE(gym.make("ace/Inventory-v0"))
    assert agent.bounds() == (-np.inf, np.inf)
    assert agent.act({"stock": 0})["order"] == pytest.approx(4.7)  # myopic, with nothing learnt
    assert agent.partition(0.01).act({"stock": 0})["order"] == pytest.approx(9.0)


def market(s):
    level = s.state("level", 0, 4, 2)
    price = s.markov("price", [1.0, 5.0], [[0.9, 0.1], [0.2, 0.8]])
    target = s.noise("target", [0.0, 1.0], observed=True)
    flow = s.action("flow", -10, 10)
    s.cost(cp.square(flow - target) + price * flow)
    s.next(level=level)


def test_act_takes_observed_values_listed_or_not():
    agent = ace.ACE(ace.Problem(market, 2), seed=0).learn()
    for price, target in [(1, 0), (5, 1), (4.2, 0.25), (-3, 7)]:
        action = agent.act({"level": 1}, 1, {"price": price, "target": target})
        assert action["flow"] == pytest.approx(target - price / 2, abs=1e-3)
    assert agent.act({"level": 1}, 1, {"target": 0}, mode=1)["flow"] == pytest.approx(
        -2.5, abs=1e-3
    )
    assert agent.bounds(t=1, mode={"price": 1}) == pytest.approx([2.5 - 6.25] * 2, abs=1e-6)
    with pytest.raises(ace.ModelError, match="'target' is missing"):
        agent.act({"level": 1}, 1, {"price": 1})
    with pytest.raises(ace.ModelError, match="2 modes of price"):
        agent.bounds(t=1)
