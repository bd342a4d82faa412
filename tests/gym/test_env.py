"""`ProblemEnv` on users' problems: rewards, noise, replay and mistakes."""

import re

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._gym.env import mechanics
from tests.envs import plain
from tests.envs.cases import assert_close, make, play, random_policy


def tank(s):
    level = s.state("level", 0, 10, 5)
    pump = s.action("pump", 0, 2)
    rain = s.noise("rain", [0, 1], observed=True)
    leak = s.noise("leak", [0, 1])
    s.cost(pump)
    s.next(level=level + rain - pump - leak)


def test_users_shop_matches_a_plain_simulator():
    env, oracle = make("shop"), plain.Inventory()
    for _, reward, _, _, info in play(env, random_policy(env))[1]:
        assert oracle.allows(info["action"], {})
        assert reward == pytest.approx(oracle.step(info["action"], info["noise"]), abs=1e-6)
        assert_close(info["state"], oracle.state(), 1e-6)


def test_return_is_minus_the_discounted_objective():
    env, objective = make("market"), 0
    _, steps = play(env, random_policy(env))
    for t, (*_, info) in enumerate(steps):
        buy, noise = info["action"]["buy"], info["noise"]
        cost = (noise["price"] + noise["fee"]) * buy.sum() + buy @ buy
        objective += 0.9**t * (cost + abs(info["action"]["tip"] - noise.get("mood", 0)))
    objective -= 0.9**5 * info["state"]["level"].sum()
    assert sum(step[1] for step in steps) == pytest.approx(-objective, abs=1e-6)


def test_observation_is_states_then_observed_noise_then_modes_then_time():
    env = make("market")
    noise = {"rain": [0.5] * 5, "mood": [0.2] * 5, "price": [4, 3, 2, 1, 2], "fee": [0] * 5}
    observation, _ = env.reset(options={"noise": noise})
    assert observation.tolist() == [-0.5, 0, 1, 0, 1, -1, -1]
    observation = env.step(env.to_action(buy=0))[0]
    assert observation[2:] == pytest.approx([1, -1, 0, -1, -0.6])


def test_infeasible_action_becomes_the_nearest_feasible_one():
    env = make("disc")
    env.reset(seed=0)
    assert env.step([1, 0.75])[4]["action"]["move"] == pytest.approx([0.8, 0.6], abs=1e-4)


def test_noise_and_modes_follow_their_distributions():
    sampler = mechanics(make("market")).sampler
    uniforms = np.random.default_rng(0).random((5, 40_000, sampler.draws[1]))
    modes, values = sampler.paths(uniforms, {})
    paths = sampler.layout.unpack(values)
    price, fee = paths["price"], paths["fee"]
    assert (price[0] == 4).all()
    assert [(price[1] == p).mean() for p in (1, 3, 5)] == pytest.approx([0, 0.3, 0.7], abs=0.01)
    assert (price[2][price[1] == 5] == 4).mean() == pytest.approx(0.9, abs=0.01)
    assert (fee[2] == 0.5).mean() == pytest.approx(0.9 * 0.1 + 0.1 * 0.8, abs=0.01)
    assert (modes[1] == (price[1] - 1) + 2 * fee[1]).all()
    both = (paths["leak"][..., 0] == 0.2) & (paths["rain"] == 0.5)
    assert both.mean(axis=1) == pytest.approx([0.7 / 3] * 5, abs=0.01)


@pytest.mark.parametrize(
    ("uniform", "price"), [(0, [4, 3, 2, 1, 2]), (1 - 2**-53, [4, 5, 4, 5, 4])]
)
@pytest.mark.parametrize("episodes", [1, 2])
def test_extreme_draws_give_only_possible_outcomes(uniform, price, episodes):
    sampler = mechanics(make("market")).sampler
    _, values = sampler.paths(np.full((5, episodes, sampler.draws[1]), uniform), {})
    paths = sampler.layout.unpack(values[:, 0])
    assert paths["price"].tolist() == price
    assert set(paths["rain"]) == {0.5 if uniform else 0}


def test_replay_takes_a_start_and_values_outside_the_model_for_one_episode():
    env = make("shop")
    env.reset(options={"state": {"stock": 3}, "noise": {"demand": [12.345] * 10}})
    _, reward, _, truncated, info = env.step(env.to_action(order=3))
    assert reward == pytest.approx(-(2 * 3 + 4 * 6.345), abs=1e-5)
    assert (truncated, info["noise"]) == (False, {"demand": 12.345})
    assert env.reset()[1]["state"] == {"stock": 0}
    assert env.step([0])[4]["noise"]["demand"] < 10


def test_replaying_one_noise_leaves_the_others_to_the_seed():
    env = make("market")
    _, drawn = play(env, random_policy(env), seed=4)
    _, mixed = play(env, random_policy(env), seed=4, options={"noise": {"price": [2.2] * 5}})
    for before, after in zip(drawn, mixed, strict=True):
        assert_close(after[4]["noise"], before[4]["noise"] | {"price": 2.2})


@pytest.mark.parametrize(
    ("noise", "reason"),
    [({"leak": [0, 20, 0]}, "requires 0 <= level <= 10"), ({"rain": [0, 20, 0]}, "(?i)stage 1")],
)
def test_replay_that_leaves_the_domain_truncates_and_says_why(noise, reason):
    env = ace.ProblemEnv(ace.Problem(tank, 3), "ansi")
    _, steps = play(env, lambda info: [-1], options={"noise": noise})
    observation, _, terminated, truncated, info = steps[-1]
    assert (len(steps), terminated, truncated) == (2, False, True)
    assert observation in env.observation_space
    assert re.search(reason, info["truncation"])
    assert info["truncation"] in env.render()


def test_a_dead_end_of_the_model_itself_raises_for_its_own_stage():
    def filling(s):
        level = s.state("level", 0, 2.5, 0)
        s.next(level=level + s.action("flow", 1, 2))

    env = ace.ProblemEnv(ace.Problem(filling, 5))
    with pytest.raises(ace.InfeasibleError, match=r"(?i)stage 2"):
        play(env, lambda info: [-1])


def test_matrix_states_and_a_problem_without_noise():
    def grid(s):
        cells = s.state("cells", 0, 9, [[1, 2], [3, 4]])
        s.cost(cp.sum(cells))
        s.next(cells=cells + s.action("add", 0, np.ones((2, 2))))

    env = ace.ProblemEnv(ace.Problem(grid, 1))
    env.reset()
    _, reward, terminated, _, info = env.step(env.to_action(add=[[0, 1], [0, 0]]))
    assert (reward, terminated, info["noise"]) == (pytest.approx(-10), True, {})
    assert_close(info["state"]["cells"], [[1, 3], [3, 4]], 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stat": {}}, "Did you mean 'state'"),
        ({"state": {"stok": 1}}, "Did you mean 'stock'"),
        ({"state": {"stock": 16}}, "requires 0 <= stock <= 15"),
        ({"state": [1]}, "must map names to values"),
        ({"noise": {"demnad": [1] * 10}}, "Did you mean 'demand'"),
        ({"noise": {"demand": [1] * 9}}, "each of the 10 stages"),
        ({"noise": {"demand": [np.nan] * 10}}, "NaN"),
        ({"noise": {"demand": [np.inf] * 10}}, "finite"),
        ({"noise": {"demand": [-1] * 10}}, "must not be negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ace.ModelError, match=message):
        make("Inventory").reset(options=options)


def test_misuse_is_explained():
    env = make("Inventory")
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0])
    play(env, random_policy(env))
    with pytest.raises(ace.AceError, match="Call reset"):
        env.step([0])
    env.reset()
    with pytest.raises(ace.ModelError, match="to_action"):
        env.step({"order": 1})
    with pytest.raises(ace.ModelError, match="Did you mean 'order'"):
        env.to_action(ordr=1)
    with pytest.raises(ace.ModelError, match=r"needs an ace\.Problem"):
        ace.ProblemEnv(tank)
