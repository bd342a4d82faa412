"""Files that release 0.1.0 wrote name its modules inside. The fixtures are never regenerated."""

import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

import ace_gym as ace

FIXTURES = Path(__file__).with_name("fixtures")
COST = 139.18518052171092  # of the saved model, as that release measured it


def test_a_released_model_opens_scores_the_same_and_learns_on():
    sb3 = pytest.importorskip("stable_baselines3", minversion="2.9")  # which wrote the file
    env = gym.make("ace/Inventory-v0")
    model = sb3.PPO.load(FIXTURES / "ppo-0.1.0.zip", env)
    assert model.learning_rate(0.5) == pytest.approx(1e-3)
    assert ace.evaluate(model, env, 20).cost == pytest.approx(COST, rel=1e-5)
    assert model.learn(16).num_timesteps == 16


def test_a_released_result_opens_before_anything_is_imported():
    path = FIXTURES / "evaluation-0.1.0.pickle"
    assert isinstance(pickle.loads(path.read_bytes()), ace.Evaluation)
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).cost)"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    assert float(printed) == pytest.approx(COST)
