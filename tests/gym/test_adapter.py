"""A model's agent in someone else's simulator."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env

import ace_gym as ace
from tests.envs.cases import assert_close, make, play, problem_of, random_policy


class Kiosk(gym.Env):
    """The shop in whole tenths of a unit, with discrete spaces. It refuses an overfull shelf."""

    observation_space, action_space = MultiDiscrete([100, 151]), Discrete(151)

    def __init__(self, days=10):
        self.days, self.steps = days, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = self.shelf = 0
        return np.array([0, 0]), {"open": True}

    def step(self, order):
        assert self.shelf + order <= 150
        left = self.shelf + order - int(self.np_random.integers(100))
        self.day, self.shelf, self.steps = self.day + 1, max(left, 0), self.steps + 1
        cost = (2 * order + max(0.2 * left, -4 * left)) / 10
        return np.array([self.day, self.shelf]), -cost, self.day == self.days, False, {}


def read_shelf(observation):
    return observation[0], {"stock": observation[1] / 10}


def adapt(kiosk, to_state=read_shelf):
    return ace.AdaptedEnv(kiosk, problem_of("shop"), to_state, lambda a: round(10 * a["order"]))


def test_agent_refines_on_the_simulator_and_acts_well_in_it():
    kiosk = Kiosk()
    env = adapt(kiosk)
    agent = ace.ACE(env.problem, seed=0).refine(40, env=env)
    assert kiosk.steps == 400
    assert 110 < agent.bounds().lower <= 112.805324
    returns = []
    for seed in range(100):
        observation, total = env.reset(seed=seed)[0], 0
        for _ in range(10):
            observation, reward, *_ = env.step(agent.predict(observation)[0])
            total += reward
        returns.append(total)
    assert -np.mean(returns) == pytest.approx(112.805, abs=3 * np.std(returns) / 10)


@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
def test_passes_gymnasiums_checker():
    check_env(adapt(Kiosk()), skip_render_check=True)


def test_actions_are_made_feasible_and_the_simulators_info_stays():
    start, steps = play(adapt(Kiosk()), lambda info: [1])
    assert start[1]["open"]
    assert steps[1][4]["action"]["order"] == pytest.approx(15 - steps[0][4]["state"]["stock"])


@pytest.mark.parametrize(("days", "ending"), [(4, (4, True, False)), (50, (10, False, True))])
def test_episode_ends_with_the_simulator_or_the_horizon(days, ending):
    _, steps = play(adapt(Kiosk(days)), lambda info: [0])
    assert (len(steps), *steps[-1][2:4]) == ending


def test_observed_noise_and_modes_are_shown_as_problem_env_shows_them():
    class Raw(gym.Wrapper):
        def reset(self, **keywords):
            return self.env.reset(**keywords)[1], {}

        def step(self, named):
            *results, info = self.env.step(self.env.to_action(**named))
            return info, *results[1:], {}

    def to_state(info):
        return info["t"], info["state"], info["observed"]

    env = ace.AdaptedEnv(Raw(make("market")), problem_of("market"), to_state, dict)
    episodes = [play(each, random_policy(env), seed=2) for each in (env, make("market"))]
    assert_close(*((start[0], *(step[:4] for step in steps)) for start, steps in episodes), 1e-5)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"stock": 0}, r"must return \(t, state\)"),
        ((0.5, {"stock": 0}), "the stage first"),
        ((10, {"stock": 0}), "run from 0 to 9"),
        ((0, {"stok": 0}), "Did you mean 'stock'"),
        ((0, {"stock": 0}, {"demand": 1}), "no noise 'demand'"),
    ],
)
def test_a_wrong_to_state_is_explained(answer, message):
    with pytest.raises(ace.ModelError, match=message):
        adapt(Kiosk(), lambda observation: answer).reset()
