"""What every environment promises, shipped or a user's."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import ace_gym as ace
from ace_gym._gym.env import mechanics
from ace_gym._model.problem import compiled
from tests.envs.cases import NAMES, SHIPPED, USERS, assert_close, make, play, random_policy

pytestmark = pytest.mark.filterwarnings("error")
every = pytest.mark.parametrize("case", [*SHIPPED, *USERS])
defaults = pytest.mark.parametrize("case", [*NAMES, *USERS])


@defaults
def test_passes_gymnasiums_checker(case):
    check_env(make(case))


@every
def test_passes_stable_baselines_checker(case):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(make(case))


@every
@pytest.mark.parametrize("push", [-1, 1, np.inf])
def test_extreme_actions_last_the_whole_horizon(case, push):
    env = make(case)
    _, steps = play(env, lambda info: np.full(env.action_space.shape, push, dtype=np.float32))
    assert [step[2] for step in steps] == [False] * (env.problem.horizon - 1) + [True]
    for stage, (observation, reward, _, truncated, info) in zip(
        compiled(env.problem).stages, steps, strict=True
    ):
        assert observation in env.observation_space
        assert type(reward) is float
        assert np.isfinite(reward)
        assert truncated is False
        assert stage.next_domain.violation(stage.states.pack(info["state"])) is None


@every
def test_observation_holds_stage_state_and_what_was_seen(case):
    env = make(case)
    start, steps = play(env, random_policy(env))
    for t, (observation, *_, info) in enumerate([start, *steps[:-1]]):
        stage = compiled(env.problem).stages[t]
        states, _, seen = mechanics(env).codec.stages[t].decode(observation[None])
        assert info["t"] == mechanics(env).codec.times(observation[None])[0] == t
        assert_close(stage.states.unpack(states[0]), info["state"], 1e-3)
        assert_close(stage.seen.layout.unpack(seen[0]), info["observed"], 1e-5)
        assert_close(
            {name: steps[t][4]["noise"][name] for name in info["observed"]}, info["observed"]
        )


@every
def test_seed_fixes_the_noise_whatever_the_actions(case):
    env = make(case)

    def noise(policy_seed, seed):
        return tuple(
            step[4]["noise"] for step in play(env, random_policy(env, policy_seed), seed)[1]
        )

    assert_close(noise(0, seed=5), noise(1, seed=5), 0)
    assert len({str(noise(0, seed)) for seed in range(4)}) > 1


@defaults
def test_changing_what_was_returned_changes_nothing_else(case):
    env = make(case)
    policy = random_policy(env)

    def vandal(info):
        for group in ("state", "observed", "action", "noise"):
            for value in info.get(group, {}).values():
                if isinstance(value, np.ndarray):
                    value.fill(np.nan)
        return policy(info)

    env.reset(seed=0)[0].fill(np.nan)
    start, steps = play(env, vandal)
    clean_start, clean = play(make(case), random_policy(env))
    assert_close(
        (start[0], *(s[:4] for s in steps)), (clean_start[0], *(s[:4] for s in clean)), 1e-6
    )


@every
def test_replaying_an_episodes_noise_repeats_it(case):
    env = make(case)
    _, steps = play(env, random_policy(env), seed=1)
    noises = [step[4]["noise"] for step in steps]
    paths = {name: [noise.get(name, 0) for noise in noises] for name in noises[1]}
    _, again = play(env, random_policy(env), seed=2, options={"noise": paths})
    assert_close(tuple(again), tuple(steps), 1e-6)


@defaults
def test_applied_action_scales_back_to_itself(case):
    env, twin = make(case), make(case)
    _, steps = play(env, random_policy(env))
    twin.reset(seed=0)
    for *_, info in steps:
        action = twin.to_action(**info["action"])
        assert action in twin.action_space
        assert_close(twin.step(action)[4]["action"], info["action"], 1e-3)


@defaults
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_from_the_middle_of_an_episode(case, clone):
    env = make(case, "ansi")
    action = random_policy(env)(None)
    env.reset(seed=3)
    env.step(action)
    twin = clone(env)
    for _ in range(env.problem.horizon - 1):
        assert_close(twin.step(action), env.step(action), 1e-6)
    assert twin.render().count("\n") == env.problem.horizon + 3
    assert_close(twin.reset(), env.reset())
    assert_close(twin.step(action), env.step(action), 1e-6)


@defaults
def test_bad_actions_raise_and_cost_no_step(case):
    env = make(case)
    env.reset(seed=0)
    shape = env.action_space.shape
    with pytest.raises(ace.ModelError, match="NaN"):
        env.step(np.full(shape, np.nan, dtype=np.float32))
    for wrong in [(), (1, *shape), (shape[0] + 1,)]:
        with pytest.raises(ace.ModelError, match="shape"):
            env.step(np.zeros(wrong, dtype=np.float32))
    assert env.step([0] * shape[0])[4]["t"] == 1


@defaults
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_native_vector_agrees_with_sync(case, mode):
    if case in USERS:
        native = ace.ProblemVectorEnv(make(case).problem, 3, mode)
    else:
        native = gym.make_vec(f"ace/{case}-v0", 3, autoreset_mode=mode)
    sync = SyncVectorEnv([lambda: make(case)] * 3, autoreset_mode=mode)
    assert isinstance(native, ace.ProblemVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    assert (native.observation_space, native.action_space) == (
        sync.observation_space,
        sync.action_space,
    )
    assert_close(native.reset(seed=7), sync.reset(seed=7))
    policy = random_policy(native)
    for step in range(native.problem.horizon + 5):
        actions = policy(None)
        results = sync.step(actions)
        assert_close(native.step(actions), results, 1e-6)
        # Put the copies at different stages, and restart any that will not by themselves.
        mask = (results[2] & (mode is AutoresetMode.DISABLED)) | [False, step == 1, False]
        if mask.any():
            assert_close(
                *(each.reset(options={"reset_mask": mask}) for each in (native, sync)), 1e-6
            )


@defaults
def test_picture_changes_with_the_episode(case):
    env = make(case, "rgb_array")
    env.reset(seed=0)
    first = env.render()
    play(env, random_policy(env))
    last = env.render()
    assert (first.shape, first.dtype) == (last.shape, last.dtype) == ((560, 1040, 3), np.uint8)
    assert (first != last)[60:, :420].any()  # the system
    assert (first != last)[60:, 480:].any()  # its history


@every
def test_text_shows_every_stage_and_the_return(case):
    env = make(case, "ansi")
    _, steps = play(env, random_policy(env))
    heading, header, *rows = env.render().splitlines()
    assert f"{sum(step[1] for step in steps):,.2f}" in heading
    assert all(
        name in header for group in ("state", "action", "noise") for name in steps[0][4][group]
    )
    rewards = [float(row.split()[-1]) for row in rows[:-1]]
    assert rewards == pytest.approx([step[1] for step in steps], rel=1e-4)
