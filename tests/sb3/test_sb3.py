"""Stable-Baselines3's models, vector environments and callbacks."""

import csv
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import ace_gym as ace
from ace_gym._sb3.hyperparameters import ALGORITHMS, candidates
from ace_gym.sb3 import GapCallback, make_model

pytestmark = pytest.mark.filterwarnings("error::ace_gym.GapWarning")
torch.set_num_threads(1)


def shop():
    return gym.make("ace_gym:ace/Inventory-v0")


def small_ppo(vector):
    return PPO("MlpPolicy", vector, n_steps=32, n_epochs=2, learning_rate=0.01, seed=0)


@pytest.fixture(scope="module")
def model():
    return small_ppo(VecNormalize(make_vec_env(shop, 2))).learn(256)


def by_hand(model, seeds):
    statistics, env, costs = model.get_vec_normalize_env().obs_rms, shop(), []
    for seed in seeds:
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(10):
            seen = (observation - statistics.mean) / np.sqrt(statistics.var + 1e-8)
            observation, reward, *_ = env.step(model.predict(seen, deterministic=True)[0])
            total -= reward
        costs.append(total)
    return costs


def test_a_model_is_played_with_its_statistics_and_unscaled_rewards(model, reference, tmp_path):
    training = model.get_vec_normalize_env()
    model.save(tmp_path / "ppo")
    training.save(tmp_path / "statistics")
    restored = VecNormalize.load(tmp_path / "statistics", make_vec_env(shop, 3))
    logged = Monitor(shop(), str(tmp_path / "log"))
    count = training.obs_rms.count
    for policy, env in [
        (model, shop()),
        (model.predict, logged),
        (model, training),
        (PPO.load(tmp_path / "ppo"), restored),
    ]:
        result = ace.evaluate(policy, env, 5, reference=reference)
        assert result.costs == pytest.approx(by_hand(model, result.seeds), rel=1e-5)
        assert result.gap > 0
    logged.close()
    assert training.obs_rms.count == count


def test_physical_policies_ignore_vec_normalize(model, reference):
    expected = ace.evaluate(reference, shop(), 5).costs
    assert ace.evaluate(reference, model.get_vec_normalize_env(), 5).costs == pytest.approx(
        expected
    )


@pytest.mark.parametrize("processes", [False, True])
def test_other_vector_wrappers_are_played_through(reference, up_to_seven, processes):
    options = {"vec_env_cls": SubprocVecEnv} if processes else {}
    stacked = VecFrameStack(make_vec_env(shop, 1 if processes else 3, **options), 2)
    vector = VecNormalize(stacked, norm_obs=False)
    result = ace.evaluate(lambda stacks: up_to_seven(stacks[:, 2:]), vector, 7, reference=reference)
    vector.close()
    assert result.gap == pytest.approx(ace.evaluate(up_to_seven, shop(), 7, 0, reference).gap)
    assert vector.training
    assert vector.norm_reward


def test_a_short_limit_inside_a_vector_gives_no_gap(reference, up_to_seven):
    vector = make_vec_env(lambda: gym.wrappers.TimeLimit(shop(), 5), 2)
    with pytest.warns(ace.GapWarning, match="took 5 steps"):
        assert ace.evaluate(up_to_seven, vector, 4, reference=reference).gap is None


def test_the_callback_logs_the_gap_and_leaves_training_as_it_is(model, reference, tmp_path):
    watched = small_ppo(VecNormalize(make_vec_env(shop, 2)))
    watched.set_logger(configure(str(tmp_path), ["csv"]))
    watched.learn(256, callback := GapCallback(reference, every=128, episodes=20))
    watched.logger.close()
    final = ace.evaluate(model, shop(), 20, reference=reference)
    assert [steps for steps, _ in callback.history] == [128, 256]
    assert callback.history[-1][1].gap == final.gap
    with (tmp_path / "progress.csv").open() as file:
        logged = [float(row["ace/gap"]) for row in csv.DictReader(file) if row["ace/gap"]]
    assert (logged[0], logged[-1]) == (callback.history[0][1].gap, final.gap)


def test_the_callback_shares_statistics_with_a_second_environment(reference):
    callback = GapCallback(reference, episodes=5, env=VecNormalize(make_vec_env(shop, 1)))
    model = small_ppo(VecNormalize(make_vec_env(shop, 2))).learn(64, callback)
    result = callback.history[-1][1]
    assert result.costs == pytest.approx(by_hand(model, result.seeds), rel=1e-5)


def test_the_callback_will_not_play_the_training_environment(reference):
    stacked = small_ppo(VecFrameStack(make_vec_env(shop, 2), 2))
    with pytest.raises(ace.ModelError, match="Pass env="):
        stacked.learn(64, GapCallback(reference))


def test_the_native_vector_plays_what_a_dummy_one_does():
    native = make_model("ppo", shop(), 7, n_envs=3, batch_size=64).get_env().unwrapped
    dummy = make_vec_env(shop, 3, seed=7)
    assert (native.reset() == dummy.reset()).all()
    for actions in np.random.default_rng(0).uniform(-1, 1, (25, 3, 1)).astype(np.float32):
        ours, theirs = native.step(actions), dummy.step(actions)
        for own, expected in zip(ours[:3], theirs[:3], strict=True):
            assert own == pytest.approx(expected, abs=1e-5)
        if ours[2][1]:
            last = [each[3][1]["terminal_observation"] for each in (ours, theirs)]
            assert last[0] == pytest.approx(last[1])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_candidate_trains_undiscounted_and_normalised(algorithm):
    assert len(candidates(algorithm)) == len(candidates("ppo"))
    for candidate in candidates(algorithm):
        model = make_model(algorithm, shop(), 0, **candidate)
        statistics = model.get_vec_normalize_env()
        assert (model.gamma, statistics.gamma) == (1, 1)
        assert statistics.norm_obs
        assert statistics.norm_reward
    assert np.isfinite(ace.evaluate(model.learn(2040), shop(), 5).cost)


def test_a_misspelt_setting_is_named():
    with pytest.raises(ace.ModelError, match="Did you mean 'gae_lambda'"):
        make_model("ppo", shop(), gae_lamda=1)
    with pytest.raises(ace.ModelError, match="no algorithm 'dqn'"):
        make_model("dqn", shop())


def test_only_rl_needs_the_extra_and_its_error_gives_the_command():
    script = """
import sys
sys.modules["stable_baselines3"] = None
import gymnasium as gym, ace_gym as ace
from ace_gym._jobs.benchmark_options import Plan
env = gym.make("ace/Inventory-v0")
ace.evaluate(ace.baselines.MPC(env), env, 2)
for attempt in (lambda: ace.sb3, lambda: Plan.of("Inventory", {}, ["sac"], 1, 1, 2, 0, 0, 0)):
    try:
        attempt()
    except ace.AceError as error:
        print(error)
assert "torch" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.count('pip install ".[rl]"') == 2


@pytest.mark.parametrize("moved", [False, True])
def test_a_baseline_keeps_its_statistics_in_its_file(tmp_path, moved):
    model, path = make_model("PPO", shop(), 0, n_envs=2, n_steps=32, batch_size=32), tmp_path / "m"
    if moved:
        model.set_env(VecNormalize(make_vec_env(shop, 2)))
    model.learn(256).save(path)
    costs = by_hand(model, ace.evaluate(model, shop(), 5).seeds)
    PPO.load(path).save(path)
    for each in (model, PPO.load(path), PPO.load(path, shop())):
        assert ace.evaluate(each, shop(), 5).costs == pytest.approx(costs, abs=1e-4)

    PPO.load(path, shop()).learn(64).save(path)  # on raw observations, from here on
    raw = PPO.load(path)
    expected = ace.evaluate(lambda batch: raw.predict(batch, deterministic=True)[0], shop(), 5)
    assert ace.evaluate(raw, shop(), 5).costs == pytest.approx(expected.costs)


def test_a_subclass_of_a_vec_env_is_played(reference):
    class Taxed(DummyVecEnv):
        def step_wait(self):
            observations, rewards, *rest = super().step_wait()
            return observations, rewards - 10, *rest

    with pytest.warns(ace.GapWarning, match="changes the rewards"):
        result = ace.evaluate(reference, Taxed([shop]), 4, reference=reference)
    assert result.cost == pytest.approx(ace.evaluate(reference, shop(), 4).cost + 100)


def test_a_model_of_another_environment_is_refused(model):
    with pytest.raises(ace.ModelError, match=r"observations of shape \(2,\)"):
        ace.evaluate(model, gym.make("ace/LostSales-v0"), 5)
