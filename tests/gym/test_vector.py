"""`ProblemVectorEnv` beyond the contract suite: truncation, seeds, copies and mistakes."""

import pickle

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

import ace_gym as ace
from tests.envs.cases import assert_close, make, random_policy


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_copies_truncated_by_a_replay_restart_on_their_own(mode):
    native = ace.ProblemVectorEnv(make("Inventory-backlog", "ansi"), 3, mode)
    sync = SyncVectorEnv([lambda: make("Inventory-backlog", "ansi")] * 3, autoreset_mode=mode)
    options = {"state": {"stock": 1}, "noise": {"demand": [0, 18] + [1] * 8}}
    assert_close(*(env.reset(seed=[9, 2, 5], options=options) for env in (native, sync)))
    actions, truncations = np.array([[-1.0], [1.0], [-0.9]]), []
    for _ in range(14):
        results = native.step(actions)
        assert_close(results, sync.step(actions))
        assert native.render() == sync.render()
        truncations.append(results[3])
    assert np.argwhere(truncations).tolist() == [[1, 0], [1, 2]]


def test_a_replay_with_no_feasible_action_stops_only_the_copies_that_it_traps():
    def tank(s):
        level = s.state("level", 0, 10, 5)
        s.next(level=level + s.noise("rain", [0, 1], observed=True) - s.action("pump", 0, 2))

    problem, options = ace.Problem(tank, 3), {"noise": {"rain": [0, 8, 0]}}
    envs = ace.ProblemVectorEnv(problem, 2), SyncVectorEnv([lambda: ace.ProblemEnv(problem)] * 2)
    assert_close(*(env.reset(seed=0, options=options) for env in envs))
    for truncated in ([False, False], [False, True], [False, False]):
        results = [env.step(np.array([[1.0], [-1.0]])) for env in envs]
        assert_close(*results, 1e-6)
        assert results[0][3].tolist() == truncated


def test_pickle_keeps_the_episodes_and_their_generators():
    env = ace.ProblemVectorEnv(make("LostSales"), 2)
    env.reset(seed=0)
    actions = random_policy(env)(None)
    env.step(actions)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(45):
        assert_close(twin.step(actions), env.step(actions))


def test_gymnasiums_vector_wrappers_read_it():
    def play(wrapper):
        env = wrapper(ace.ProblemVectorEnv(make("Inventory"), 2))
        env.reset(seed=0)
        return [env.step(np.zeros((2, 1))) for _ in range(10)]

    steps = play(RecordEpisodeStatistics)
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))
    listed = [info["noise"]["demand"] for info in play(DictInfoToList)[-1][4]]
    assert listed == steps[-1][4]["noise"]["demand"].tolist()


def test_misuse_is_explained():
    single = make("Inventory")
    for arguments, message in [
        ((single, 0), "num_envs must be a whole number"),
        ((single, 10**9), "above the limit"),
        ((single, 2, "NextSteps"), "Did you mean 'NextStep'"),
        (("ace/Inventory-v0", 2), "needs an ace.Problem"),
    ]:
        with pytest.raises(ace.ModelError, match=message):
            ace.ProblemVectorEnv(*arguments)
    env = ace.ProblemVectorEnv(single, 2)
    with pytest.raises(ace.AceError, match="Call reset"):
        env.step(np.zeros((2, 1)))
    with pytest.raises(ace.ModelError, match="one seed, or 2"):
        env.reset(seed=[1])
    with pytest.raises(ace.ModelError, match="2 booleans"):
        env.reset(options={"reset_mask": np.array([0, 1])})
    env.reset()
    with pytest.raises(ace.ModelError, match="NaN"):
        env.step(np.array([[0], [np.nan]]))
    with pytest.raises(ace.ModelError, match="shape"):
        env.step(np.zeros(2))
