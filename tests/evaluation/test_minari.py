"""Datasets, from the command and from Minari's own collector."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from typer.testing import CliRunner

import ace_gym as ace
from ace_gym._cli import app

minari = pytest.importorskip("minari")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.chdir(tmp_path)


def dataset(*arguments, name="shop/data-v0"):
    fixed = ["dataset", "Inventory", "--id", name, "--episodes", "3", "--reference", "shop.ace"]
    return CliRunner().invoke(app, [*fixed, *arguments])


@pytest.mark.parametrize("endless", [False, True])
def test_a_dataset_replays_in_its_environment_with_the_same_regrets(reference, endless):
    settings = ["--set", "horizon=inf", "--set", "discount=0.5"] * endless
    if endless:
        reference = ace.ACE(gym.make("ace/Inventory-v0", horizon="inf", discount=0.5)).learn()
    reference.save("shop.ace")
    assert "Wrote 30 steps" in dataset(*settings).output
    written = minari.load_dataset("shop/data-v0")
    env = ace.RegretWrapper(written.recover_environment(), reference)
    seeds = [each["seed"] for each in written.storage.get_episode_metadata(range(3))]
    for episode, seed in zip(written, seeds, strict=True):
        assert env.reset(seed=int(seed))[0] == pytest.approx(episode.observations[0])
        for t, action in enumerate(episode.actions):
            observation, reward, *ends, info = env.step(action)
            assert observation == pytest.approx(episode.observations[t + 1], abs=1e-5)
            assert reward == pytest.approx(episode.rewards[t], abs=1e-4)
            assert ends == [episode.terminations[t], episode.truncations[t]]
            assert info["regret"] == pytest.approx(episode.infos["regret"][t + 1], abs=1e-4)


def test_mistakes_are_named_and_no_dataset_is_overwritten(reference):
    reference.save("shop.ace")
    assert dataset("--policy", "shop.ace").exit_code == 0
    assert "already" in str(dataset().exception)
    assert "not a dataset id" in str(dataset(name="../up").exception)
    assert "Did you mean 'myopic'" in str(dataset("--policy", "myopc", name="b-v0").exception)
    assert minari.load_dataset("shop/data-v0")[0].infos["regret"].sum() < 0.05


@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_minaris_collector_records_the_wrappers_infos(env, reference):
    pytest.importorskip("jax")
    collector = minari.DataCollector(ace.RegretWrapper(env, reference), record_infos=True)
    collector.reset(seed=0)
    regrets = [collector.step(np.zeros(1, np.float32))[4]["regret"] for _ in range(10)]
    infos = collector.create_dataset("collected-v0")[0].infos
    collector.close()
    assert infos["regret"] == pytest.approx([0, *regrets])
    assert infos["episode_regret"] == pytest.approx([np.nan] * 10 + [sum(regrets)], nan_ok=True)


def test_the_wrappers_spec_makes_it_again_and_is_json(env, reference):
    spec = ace.RegretWrapper(env, reference).spec
    again = gym.make(spec)
    again.reset(seed=0)
    info = again.step(again.unwrapped.to_action(order=9))[4]
    assert info["regret"] == pytest.approx(0, abs=0.02)
    assert "episode_regret" not in info
    (written,) = EnvSpec.from_json(spec.to_json()).additional_wrappers
    assert (written.entry_point, written.kwargs["reference"]) == ("ace_gym:RegretWrapper", "auto")
