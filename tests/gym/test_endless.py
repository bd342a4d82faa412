"""Endless problems, random starts, chances by mode, and dead ends."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import ace_gym as ace
from ace_gym._gym import registry
from ace_gym._gym.env import mechanics
from ace_gym._gym.inputs import read_histories
from ace_gym._model.problem import compiled
from tests.envs.cases import assert_close, play, random_policy


def seasons(s):
    level = s.state("level", 0, 10)
    weather = s.markov("weather", [1, 2], [[0.9, 0.1], [0.3, 0.7]], initial=[0.25, 0.75])
    rain = s.noise("rain", [0, 1, 4], [[0.5, 0.5, 0], [0.1, 0.2, 0.7]])
    draw = s.action("draw", 0, 9)
    s.cost((1 + s.t) * weather * draw)
    s.next(level=level + rain - draw)


def filling(s):
    """Every episode overflows, and sooner if it pours in more."""
    level = s.state("level", 0, 3.5, 0)
    flow = s.action("flow", 1, 2)
    s.cost(flow)
    s.next(level=level + flow)


@pytest.fixture(scope="module")
def problem():
    starts = [{"level": 1}, {"level": 8}]
    return ace.Problem(
        seasons, math.inf, discount=0.5, period=3, starts=starts, start_probabilities=[0.2, 0.8]
    )


@pytest.mark.filterwarnings("error")
def test_rewards_are_undiscounted_and_the_end_is_a_truncation(problem):
    env = ace.ProblemEnv(problem, "ansi")
    check_env(env)
    _, steps = play(env, random_policy(env))
    assert len(steps) == env.max_episode_steps == 10  # 0.5**10 is the first power under 0.001
    assert [step[2:4] for step in steps] == [(False, False)] * 9 + [(False, True)]
    for step, (observation, reward, _, _, info) in enumerate(steps):
        place = (step + 1) % 3
        assert (info["t"], observation[-1]) == (place, pytest.approx(2 * place / 3 - 1))
        cost = (1 + step % 3) * info["noise"]["weather"] * info["action"]["draw"]
        assert reward == pytest.approx(-cost)
    assert "10 of 10" in env.render()


def test_a_longer_episode_begins_as_a_shorter_one_and_the_last_observation_is_a_true_one(problem):
    short, long = (ace.ProblemEnv(problem, max_episode_steps=steps) for steps in (4, 9))
    for seed in range(5):
        first, second = (play(env, random_policy(env), seed)[1] for env in (short, long))
        assert_close(*(tuple((s[0], s[1], s[4]) for s in each[:4]) for each in (first, second)), 0)


def test_starts_modes_and_noise_follow_their_chances(problem):
    env = ace.ProblemVectorEnv(problem, 4000)
    _, info = env.reset(seed=0)
    high, wet = info["state"]["level"] == 8, info["observed"]["weather"] == 2
    assert [high.mean(), wet.mean(), wet[high].mean()] == pytest.approx([0.8, 0.75, 0.75], abs=0.03)
    info = env.step(-np.ones((4000, 1)))[4]
    rain = info["noise"]["rain"]
    assert [(rain[wet] == r).mean() for r in (0, 1, 4)] == pytest.approx([0.1, 0.2, 0.7], abs=0.03)
    assert set(rain[~wet]) == {0, 1}
    # Room must be made only for the rain that the mode allows.
    assert (info["action"]["draw"] == np.where(high & wet, 2, 0)).all()


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", ["endless", "dead ends"])
def test_the_vector_agrees_with_single_copies(problem, kind, mode):
    arguments = {"max_episode_steps": 7} if kind == "endless" else {"dead_end_cost": 50}
    problem = problem if kind == "endless" else ace.Problem(filling, 4, discount=0.9)
    native = ace.ProblemVectorEnv(problem, 3, mode, **arguments)
    sync = SyncVectorEnv([lambda: ace.ProblemEnv(problem, **arguments)] * 3, autoreset_mode=mode)
    assert_close(native.reset(seed=1), sync.reset(seed=1))
    policy = random_policy(native)
    for step in range(18):
        results = sync.step(actions := policy(None))
        assert_close(native.step(actions), results)
        mask = ((results[2] | results[3]) & (mode is AutoresetMode.DISABLED)) | [0, step == 2, 0]
        if mask.any():
            assert_close(*(e.reset(options={"reset_mask": mask > 0}) for e in (native, sync)))


def test_a_dead_end_costs_what_was_stated_and_terminates():
    problem = ace.Problem(filling, 5, discount=0.9)
    env = ace.ProblemEnv(problem, "ansi", dead_end_cost=50)
    _, steps = play(env, lambda info: [1])
    assert [step[1] for step in steps] == pytest.approx([-2, -0.9 * 1.5, -0.81 * 50])
    assert [(*s[2:4], s[4]["dead_end"]) for s in steps[1:]] == [(False,) * 3, (True, False, True)]
    assert "Dead end" in env.render()
    with pytest.raises(ace.InfeasibleError) as raised:
        play(ace.ProblemEnv(problem), lambda info: [1])
    assert "dead_end_cost" in raised.value.__notes__[0]


def test_a_history_sets_the_length_of_an_endless_episode(problem):
    env = ace.ProblemEnv(problem)
    options = {"state": {"level": 5}, "noise": {"rain": [0.5, 0.7, 0.2]}}
    start, steps = play(env, lambda info: [-1], options=options)
    assert (start[1]["state"], steps[-1][3]) == ({"level": 5}, True)
    assert [step[4]["noise"]["rain"] for step in steps] == [0.5, 0.7, 0.2]
    with pytest.raises(ace.ModelError, match="max_episode_steps=11"):
        env.reset(options={"noise": {"rain": [0] * 11}})
    with pytest.raises(ace.ModelError, match="equally long"):
        env.reset(options={"noise": {"rain": [0] * 3, "weather": [1] * 4}})


def test_histories_in_a_batch_are_those_that_reset_replays(problem):
    env, histories = ace.ProblemEnv(problem), np.array([[1, 2.2, 2], [1.9, 0.3, 1]])
    world = mechanics(env)
    paths = world.episodes([7, 8], read_histories({"weather": histories}, world, 2))
    for i, history in enumerate(histories):
        _, steps = play(env, lambda info: [1], 7 + i, {"noise": {"weather": history}})
        assert_close([list(s[4]["noise"].values()) for s in steps], paths.noise[:3, i], 0)


@pytest.mark.parametrize("horizon", [math.inf, "inf", None])
@pytest.mark.parametrize("name", ["Inventory", "LostSales", "EnergyStorage"])
def test_shipped_environments_go_on_without_end_and_survive_json(name, horizon):
    env = registry.make(name, horizon=horizon, discount=0.9, max_episode_steps=30).unwrapped
    env_id, arguments = json.loads(json.dumps(compiled(env.problem).shipped, allow_nan=False))
    assert (env.problem.horizon, env.problem.discount) == (math.inf, 0.9)
    assert registry.make(env_id, **arguments).unwrapped.problem is env.problem
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert len(play(again, random_policy(env))[1]) == 30
    if horizon is None:
        ace.envs.check_dynamics(env, 4)


def test_an_endless_picture_follows_the_episode():
    env = ace.envs.EnergyStorage(horizon="inf", discount=0.99, render_mode="rgb_array")
    env.reset(seed=0)
    for _ in range(130):
        env.step(env.action_space.sample())
    assert env.render().shape == (560, 1040, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: ace.ProblemEnv(p, max_episode_steps=0), "whole number of at least 1"),
        (lambda p: ace.ProblemEnv(p, max_episode_steps=10**9), "above the limit"),
        (lambda p: ace.ProblemEnv(p, dead_end_cost=math.inf), "finite number"),
        (lambda p: ace.ProblemVectorEnv(ace.ProblemEnv(p), 2, dead_end_cost=1), "Give them to it"),
        (lambda p: ace.envs.Inventory(max_episode_steps=5), "is for an endless problem"),
        (lambda p: ace.envs.Inventory(horizon="inf"), "needs a discount below 1"),
    ],
)
def test_misuse_is_explained(problem, make, message):
    with pytest.raises(ace.ModelError, match=message):
        make(problem)
