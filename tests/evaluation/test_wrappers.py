"""A wrapper either leaves the gap as it is, or there is none."""

import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import ace_gym as ace
from tests.evaluation import tank

pytestmark = pytest.mark.filterwarnings("error")
ID = "ace/Inventory-v0"


class Resetting(gym.Wrapper):
    def __init__(self, env, **arguments):
        super().__init__(env)
        self.arguments = arguments

    def reset(self, *, seed=None, options=None):
        return self.env.reset(**{"seed": seed} | self.arguments)


class Silent(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}


class Uncopyable(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


class Generous(ace.ProblemEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 1, *rest


def reading_the_original(env):
    def observe(_):
        return env.unwrapped._observe()[0]

    return wrappers.TransformObservation(env, observe, env.observation_space)


def vector(mode, autoreset="NextStep"):
    options = {"vector_kwargs": {"autoreset_mode": autoreset}} if mode == "sync" else {}
    return gym.make_vec(ID, 4, vectorization_mode=mode, **options)


HARMLESS = {
    "a long time limit": lambda env: wrappers.TimeLimit(env, 10),
    "statistics": wrappers.RecordEpisodeStatistics,
    "clipped actions": wrappers.ClipAction,
    "rewards left alone": lambda env: wrappers.TransformReward(env, lambda r: r),
    "no copies": Uncopyable,
    "normalised rewards": wrappers.NormalizeReward,
    "normalised and clipped": lambda env: wrappers.ClipReward(wrappers.NormalizeReward(env), -1, 1),
    "a normalised vector": lambda env: wrappers.vector.NormalizeReward(vector("sync")),
    "infos as a list": lambda env: wrappers.vector.DictInfoToList(vector("sync")),
    "a closure": reading_the_original,
    "native vector": lambda env: vector("vector_entry_point"),
    "wrapped vector": lambda env: wrappers.vector.ClipAction(vector("vector_entry_point")),
    "sync vector": lambda env: vector("sync"),
    "same-step vector": lambda env: vector("sync", "SameStep"),
}
HARMFUL = {
    "took 9 steps": lambda env: wrappers.TimeLimit(env, 9),
    "changes the rewards": lambda env: wrappers.TransformReward(env, lambda r: 0.999 * r),
    "the rewards": lambda env: wrappers.NormalizeReward(wrappers.ClipReward(env, -9.0, 0.0)),
    "rewards": lambda env: Generous(env.unwrapped.problem),
    "a wrapper": lambda env: wrappers.vector.ClipReward(vector("vector_entry_point"), -9.0, 0.0),
    "the start": lambda env: Resetting(env, options={"noise": {"demand": [3] * 10}}),
    "the noise": lambda env: Resetting(env, seed=0),
    "hides info": Silent,
    "horizon": lambda env: gym.make(ID, horizon=9),
    "cost of stage 0": lambda env: gym.make(ID, penalty=4.01),
    "initial state": lambda env: gym.make(ID, initial_stock=1),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_wrapper_changes_nothing(env, reference, up_to_seven, name):
    expected = ace.evaluate(up_to_seven, env, 70, reference=reference)
    result = ace.evaluate(up_to_seven, HARMLESS[name](env), 70, reference=reference)
    assert result.costs == pytest.approx(expected.costs, abs=1e-4)
    assert result.regrets == pytest.approx(expected.regrets, abs=1e-4)


@pytest.mark.parametrize("words", HARMFUL)
def test_an_invalid_reference_gives_no_gap_and_says_why(env, reference, up_to_seven, words):
    with pytest.warns(ace.GapWarning, match=words):
        result = ace.evaluate(up_to_seven, HARMFUL[words](env), 5, reference=reference)
    assert (result.gap, result.gap_to_upper, result.gap_by_stage, result.bounds) == (None,) * 4
    assert words in str(result)
    assert len(result.costs) == 5


def test_an_untrained_reference_gives_no_gap(env, up_to_seven):
    with pytest.warns(ace.GapWarning, match="no lower bound yet"):
        assert ace.evaluate(up_to_seven, env, 2, reference=ace.ACE(env)).gap is None


def test_any_environment_has_a_cost_but_only_the_model_a_gap(reference):
    env = gym.make("CartPole-v1")
    with pytest.warns(ace.GapWarning, match="not a ProblemEnv"):
        result = ace.evaluate(lambda o: np.zeros(len(o), dtype=int), env, 9, reference=reference)
    for seed, cost in zip(result.seeds, result.costs, strict=True):
        env.reset(seed=seed)
        assert cost == -next(n for n in range(1, 99) if env.step(0)[2])


def test_a_rule_reads_an_adapted_simulator_in_its_models_units(env, reference, up_to_seven):
    adapted = ace.AdaptedEnv(
        simulator := gym.make(ID, capacity=20),
        env.unwrapped.problem,
        lambda o: (round((o[1] + 1) * 5), {"stock": (o[0] + 1) * 10}),
        lambda action: simulator.unwrapped.to_action(**action),
    )
    with pytest.warns(ace.GapWarning, match="differ"):
        result = ace.evaluate(lambda t, s: {"order": 7 - s["stock"]}, adapted, 5, 0, reference)
    assert result.costs == pytest.approx(ace.evaluate(up_to_seven, env, 5).costs, abs=1e-3)


def test_the_policy_sees_what_the_wrappers_show_and_acts_through_them(env, reference):
    def policy(stacks):
        return np.maximum(7 - 7.5 * (stacks[:, -1, :1] + 1), 0).astype(np.float32)

    physical = wrappers.RescaleAction(env, np.float32(0), np.float32(15))
    result = ace.evaluate(policy, wrappers.FrameStackObservation(physical, 3), 200, 0, reference)
    assert abs(result.expected_cost - 117.64) < 3 * result.gap_stderr < 0.1


def test_a_physical_policy_refuses_rescaled_actions(env, reference):
    with pytest.raises(ace.ModelError, match="without the wrapper that changes the actions"):
        ace.evaluate(reference, wrappers.RescaleAction(env, np.float32(0), np.float32(15)), 2)


def test_a_physical_policy_refuses_rescaled_observations(env, reference):
    rescaled = wrappers.RescaleObservation(env, np.float32(0), np.float32(1))
    for policy in (reference, lambda t, state: {"order": 1}):
        with pytest.raises(ace.ModelError, match="a wrapper changes them"):
            ace.evaluate(policy, rescaled, 2)


def test_running_statistics_stand_still(env):
    normalised = Uncopyable(wrappers.NormalizeObservation(env))
    ace.evaluate(lambda o: o[:, :1], normalised, 3)
    assert normalised.env.obs_rms.count < 1
    assert normalised.env.update_running_mean


def episode(env, policy, **reset):
    observation, infos, over = env.reset(**reset)[0], [], False
    while not over:
        observation, _, *ends, info = env.step(policy.predict(observation)[0])
        infos.append(info)
        over = any(ends)
    return infos


def test_the_wrappers_regrets_have_the_exact_mean_over_the_scenario_tree():
    problem = tank.problem(2)
    reference = ace.ACE(problem, seed=0).partition(50.0)
    env, rule = ace.RegretWrapper(ace.ProblemEnv(problem), reference), ace.Rule(tank.rule, problem)
    seeds = {tank.path_of(env.unwrapped, seed): seed for seed in range(700)}
    mean = 0.0
    for path, chance in tank.paths(2):
        infos = episode(env, rule, seed=seeds[path])
        assert infos[-1]["episode_regret"] == pytest.approx(sum(info["regret"] for info in infos))
        mean += chance * infos[-1]["episode_regret"]
    assert reference.bounds().lower + mean == pytest.approx(tank.exact_rule_cost(2), abs=1e-5)


def test_the_last_stages_regret_is_the_newsvendors(reference):
    env = ace.RegretWrapper(gym.make(ID), reference)
    nothing = ace.Rule(lambda t, state: {"order": 0}, env)
    infos = episode(copy.deepcopy(env), nothing, seed=0, options={"state": {"stock": 0}})
    assert infos[-1]["regret"] == pytest.approx(4 * 4.95 - 15.1376, abs=0.011)


@pytest.mark.parametrize("words", ["changes the rewards", "the start", "hides info"])
def test_the_wrapper_gives_no_regret_that_is_invalid(env, reference, words):
    wrapped = ace.RegretWrapper(HARMFUL[words](env), reference)
    with pytest.warns(ace.GapWarning):
        infos = episode(wrapped, reference, seed=0)
    assert not any("regret" in info or "episode_regret" in info for info in infos)


def test_the_wrapper_gives_no_regret_on_a_replay(env, reference):
    with pytest.warns(ace.GapWarning, match="replayed"):
        infos = episode(
            ace.RegretWrapper(env, reference), reference, options={"noise": {"demand": [1] * 10}}
        )
    assert not any("regret" in info for info in infos)


@pytest.mark.parametrize(("name", "words"), [("took 9 steps", "time limit"), ("horizon", "differ")])
def test_the_wrapper_refuses_another_problem(env, reference, name, words):
    with pytest.raises(ace.ModelError, match=words):
        ace.RegretWrapper(HARMFUL[name](env), reference)


def fixed_charge(s):
    s.next(x=s.state("x", 0, 1, 0))
    s.cost(s.action("u", 1, 2) + (2e6 if s.t == 0 else 0))


def test_a_change_of_rewards_is_seen_beside_one_huge_cost():
    problem = ace.Problem(fixed_charge, 5)
    agent = ace.ACE(problem).learn()
    env = gym.wrappers.TransformReward(ace.ProblemEnv(problem), lambda reward: reward - 1.5)
    with pytest.warns(ace.GapWarning, match="changes the rewards"):
        assert ace.evaluate(agent, env, 3, reference=agent).gap is None


def test_a_subclass_of_the_vector_environment_is_played(env, reference):
    class Taxed(ace.ProblemVectorEnv):
        def step(self, actions):
            observations, rewards, *rest = super().step(actions)
            return observations, rewards - 10, *rest

    with pytest.warns(ace.GapWarning, match="changes the rewards"):
        result = ace.evaluate(reference, Taxed(env, 4), 8, reference=reference)
    assert result.cost == pytest.approx(ace.evaluate(reference, env, 8).cost + 100)


def test_a_shipped_environment_with_another_recourse_has_no_upper_bound(tmp_path):
    flat = {"arrivals": [1] * 24, "prices": [100] * 24}
    with pytest.warns(ace.RecourseWarning):
        env = gym.make("ace/BatteryStation-v0", horizon=4, penalty=1, levels=1, **flat)
    with pytest.warns(ace.RecourseWarning):
        agent = ace.ACE(env, seed=0).learn(gap=1e-4)
    agent.save(tmp_path / "a")
    for reference in (agent, ace.ACE.load(tmp_path / "a", env)):
        assert ace.evaluate(agent, env, 10, reference=reference).gap_to_upper is None
