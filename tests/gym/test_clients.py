"""Other libraries, as their users call them."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import ace_gym as ace
from tests.envs.cases import assert_close, make, play, problem_of, random_policy


def shapes(info):
    return {
        k: shapes(v) if isinstance(v, dict) else (type(v), np.shape(v)) for k, v in info.items()
    }


@pytest.mark.parametrize("case", ["shop", "EnergyStorage", "HydroValley", "SupplyChain"])
def test_reset_and_every_step_give_the_same_info(case):
    env = make(case)
    start, steps = play(env, random_policy(env))
    assert all(shapes(step[4]) == shapes(start[1]) for step in steps)


@pytest.mark.filterwarnings("ignore:.*is set to None", "ignore::DeprecationWarning")
@pytest.mark.parametrize("case", ["shop", "EnergyStorage"])
def test_minari_records_infos(case, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(make(case), record_infos=True)
    _, steps = play(collector, random_policy(collector))
    dataset = collector.create_dataset("recorded-v0")
    for name, values in dataset[0].infos["action"].items():
        assert values[1:].tolist() == [step[4]["action"][name] for step in steps]
    assert dataset.recover_environment().unwrapped.problem is problem_of(case)
    collector.close()


def test_a_spec_from_another_process_asks_for_the_problem():
    spec = EnvSpec.from_json(make("shop").spec.to_json().replace("#", "#other"))
    with pytest.raises(ace.ModelError, match="problem=problem"):
        gym.make(spec)
    assert gym.make(spec, problem=problem_of("shop")).spec.to_json()
    assert gym.make("ace/Inventory-v0", demand=np.arange(3)).spec.to_json()


def test_an_unknown_argument_is_also_pythons_own_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("ace/Inventory-v0", frameskip=1)


def test_call_and_get_attr_answer_as_for_separate_copies():
    native, sync = (
        gym.make_vec("ace/Inventory-v0", 2, mode, render_mode="ansi") for mode in (None, "sync")
    )
    assert_close(native.reset(seed=0), sync.reset(seed=0))
    assert native.autoreset_mode is sync.autoreset_mode
    assert native.get_attr("problem") == sync.get_attr("problem")
    assert native.call("render") == sync.call("render")
    assert_close(native.call("to_action", order=3), sync.call("to_action", order=3))
    with pytest.raises(ace.ModelError, match="vectorization_mode='sync'"):
        native.get_attr("np_random")


@pytest.mark.filterwarnings("ignore")
def test_torchrl_rolls_out_one_environment_and_a_vector():
    envs = pytest.importorskip("torchrl.envs")
    rollout = envs.GymEnv("ace/Inventory-v0", penalty=5).rollout(20)
    assert rollout["next", "terminated"].ravel().tolist() == [False] * 9 + [True]
    vector = envs.GymWrapper(gym.make_vec("ace/Inventory-v0", 3, autoreset_mode="Disabled"))
    rollout = vector.rollout(25, break_when_any_done=False)
    assert rollout["next", "done"][..., 0].nonzero()[:, 1].tolist() == [9, 19] * 3
    assert rollout["observation"][0, :, -1].tolist() == pytest.approx(np.arange(25) % 10 / 5 - 1)


def test_discrete_actions_are_whole_multiples_and_include_zero():
    env = ace.DiscreteActions(gym.make("ace/Inventory-v0"), step=2.5)
    assert env.action_space == gym.spaces.Discrete(7)
    for index in range(7):
        env.reset(seed=0)
        assert env.step(index)[4]["action"]["order"] == pytest.approx(2.5 * index, rel=1e-15, abs=0)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).action_space == env.action_space


def test_several_discrete_actions_cover_the_bounds_of_every_stage():
    env = ace.DiscreteActions(make("market"), {"buy": [1, 2], "tip": 0.1})
    assert env.action_space.nvec.tolist() == [3, 4, 11]
    env.reset(seed=0)
    choice = env.to_action(buy=[-1, 6], tip=0.3)
    assert_close(env.values(choice), {"buy": [-1, 6], "tip": 0.3})
    assert_close(env.step(env.to_action(buy=[0, 0], tip=0))[4]["action"], {"buy": [0, 0], "tip": 0})


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda env: ace.DiscreteActions(env, 0), "above 0"),
        (lambda env: ace.DiscreteActions(env, 1e-9), "larger step"),
        (lambda env: ace.DiscreteActions(env, {"ordr": 1}), "Did you mean 'order'"),
        (lambda env: ace.DiscreteActions(env).action(16), "not in Discrete"),
        (lambda env: ace.DiscreteActions(env).action(0.5), "whole numbers"),
        (lambda env: ace.DiscreteActions(ace.DiscreteActions(env)), "changes the actions"),
        (lambda env: ace.DiscreteActions(ace.ProblemVectorEnv(env, 2)), "wrap each copy"),
    ],
)
def test_misuse_of_discrete_actions_is_explained(misuse, message):
    with pytest.raises(ace.ModelError, match=message):
        misuse(make("Inventory"))


def test_dqn_trains_on_discrete_actions_and_is_measured_against_the_bound():
    sb3 = pytest.importorskip("stable_baselines3")
    env = ace.DiscreteActions(gym.make("ace/Inventory-v0"))
    model = sb3.DQN("MlpPolicy", env, buffer_size=200, seed=0).learn(150)
    reference = ace.ACE(env.unwrapped, seed=0, threads=1).learn(gap=1e-3)
    result = ace.evaluate(model, env, 20, reference=reference)
    assert result.gap > 0
    assert result.expected_cost > reference.bounds().lower
