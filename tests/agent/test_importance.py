"""States from outside: another policy's episodes, or any observations."""

import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace


def drift(s):
    x = s.state("x", -4, 4, [0.0, 0.0])
    u = s.action("u", -np.ones(2), 1)
    s.cost(1 + x[0] ** 2 + (x[0] + x[1]) ** 2 + u[0] ** 2 + u[1] ** 2)
    s.next(x=0.8 * x + 0.5 * u)


def push(t, state):
    return {"u": [1.0, 0.7]}


def pushed_state(t):
    return {"x": np.array([0.5, 0.35]) * (1 - 0.8**t) / 0.2}


@pytest.mark.parametrize("policy", [push, lambda batch: np.tile([1.0, 0.7], (len(batch), 1))])
def test_refine_tightens_where_the_given_policy_goes(policy):
    problem = ace.Problem(drift, 4)
    greedy, guided = (ace.ACE(problem, seed=0).refine(2, policy=p) for p in (None, policy))
    assert (
        guided.bounds(pushed_state(3), 3).gap < 1e-5 < 0.1 < greedy.bounds(pushed_state(3), 3).gap
    )
    assert guided.history[-1].timesteps == 8


def test_refine_at_closes_intervals_at_a_replay_buffer():
    env = gym.make("ace/BatteryStation-v0", horizon=4)
    env.action_space.seed(0)
    rows, places = [], []
    for seed in range(10):
        observation, info = env.reset(seed=seed)
        for t in range(4):
            rows.append(observation)
            places.append((info["state"], t))
            observation, *_, info = env.step(env.action_space.sample())
    agent = ace.ACE(env, seed=0).learn(gap=0.05)
    before = np.array([agent.bounds(*place) for place in places])
    agent.refine_at(np.random.default_rng(0).permutation(rows).reshape(20, 2, -1))
    after = np.array([agent.bounds(*place) for place in places])
    assert (after[:, 0] >= before[:, 0] - 1e-9).all()
    assert (after[:, 1] <= before[:, 1] + 1e-9).all()
    assert np.diff(after).sum() < 0.5 * np.diff(before).sum()


def test_refine_at_takes_one_none_or_a_wrong_observation():
    problem = ace.Problem(drift, 4)
    agent, observation = ace.ACE(problem, seed=0), ace.ProblemEnv(problem).reset(seed=0)[0]
    assert agent.refine_at(np.empty((0, 3))).bounds().lower == -np.inf
    assert -np.inf < agent.refine_at(observation).bounds().lower <= 4 <= agent.bounds().upper
    with pytest.raises(ace.ModelError, match="without normalisation"):
        agent.refine_at(3 * np.ones((5, 3)))
