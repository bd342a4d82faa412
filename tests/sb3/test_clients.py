"""Bare networks, models that have lost their statistics, and `EvalCallback`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import ace_gym as ace
from ace_gym.sb3 import GapCallback, make_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL = {"n_steps": 16, "batch_size": 32, "n_epochs": 1}


def shop(**arguments):
    return gym.make("ace/Inventory-v0", **arguments)


def up_to_seven_layer():
    layer = nn.Linear(2, 1)
    layer.load_state_dict(
        {"weight": torch.tensor([[-1.0, 0]]), "bias": torch.tensor([7 / 7.5 - 2])}
    )
    return layer


class WithoutForward(nn.Module):
    def __init__(self):
        super().__init__()
        self.actor_mean = up_to_seven_layer()

    def get_action_and_value(self, x):
        return self.actor_mean(x), None, None, None


class Gaussian(WithoutForward):
    def forward(self, x):
        return torch.distributions.Normal(self.actor_mean(x), 5)


class OwnTensors(WithoutForward):
    def forward(self, x):
        return self.actor_mean(torch.from_numpy(x))


def test_every_form_of_a_network_is_played_and_left_in_its_mode(env, up_to_seven):
    dropping = nn.Sequential(nn.Dropout(), up_to_seven_layer().double())
    expected = ace.evaluate(up_to_seven, env, 5).costs
    forms = (
        dropping,
        WithoutForward(),
        WithoutForward().get_action_and_value,
        Gaussian(),
        OwnTensors(),
    )
    for network in forms:
        assert ace.evaluate(network, env, 5).costs == pytest.approx(expected, abs=1e-3)
    assert dropping[0].training


def test_a_q_network_on_whole_orders_keeps_its_gap(env, reference):
    discrete, scores = ace.DiscreteActions(env), nn.Linear(2, 16)
    scores.load_state_dict({"weight": torch.zeros(16, 2), "bias": torch.eye(16)[4]})
    result = ace.evaluate(scores, discrete, 5, reference=reference)
    expected = ace.evaluate(lambda t, state: {"order": 4}, env, 5, reference=reference)
    assert result.regrets == pytest.approx(expected.regrets, abs=1e-4)


@pytest.mark.parametrize("norm_obs", [True, False])
def test_forgotten_statistics_are_noticed(tmp_path, norm_obs):
    vector = VecNormalize(make_vec_env(shop, 2), norm_obs=norm_obs)
    PPO("MlpPolicy", vector, seed=0, **SMALL).learn(32).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model")
    assert ace.evaluate(model, vector, 2).note is None
    if not norm_obs:
        assert ace.evaluate(model, shop(), 2).note is None
        return
    for env in (shop(), VecNormalize(make_vec_env(shop, 1))):
        with pytest.warns(UserWarning, match="without its statistics"):
            assert "vecnormalize.pkl" in ace.evaluate(model, env, 2).note


@pytest.mark.parametrize("normalised", [False, True])
def test_eval_callback_scores_the_normalised_policy_in_true_rewards(tmp_path, normalised):
    def certain():
        return Monitor(shop(demand=[3]))

    env = VecNormalize(make_vec_env(certain, 1)) if normalised else certain()
    callback = EvalCallback(env, None, None, 1, 32, best_model_save_path=tmp_path, verbose=0)
    model = make_model("ppo", certain(), 0, n_envs=2, **SMALL).learn(64, [callback])
    best = PPO.load(tmp_path / "best_model.zip")
    assert callback.best_mean_reward == pytest.approx(-ace.evaluate(best, certain(), 1).cost, 1e-4)
    assert [episode["l"] for episode in model.ep_info_buffer] == [10] * 6


def test_an_endless_problem_gives_its_gamma_and_bootstraps_at_truncation():
    env = shop(horizon="inf", discount=0.5)
    model = make_model("ppo", env, 0, n_envs=2, **SMALL)
    assert model.gamma == model.get_vec_normalize_env().gamma == 0.5
    model.learn(32, callback := GapCallback(ace.ACE(env, seed=0).learn(), episodes=5))
    assert callback.history[-1][1].gap > 0
    vector = model.get_env()
    vector.reset()
    *_, over, infos = [vector.step(np.zeros((2, 1))) for _ in range(10)][-1]
    assert over.all()
    assert infos[0]["TimeLimit.truncated"]
