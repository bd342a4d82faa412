"""Normalising wrappers, as CleanRL stacks them, hold still and come back unchanged."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import ace_gym as ace

pytestmark = pytest.mark.filterwarnings("error")


def normalised():
    env = wrappers.ClipAction(wrappers.RecordEpisodeStatistics(gym.make("ace/Inventory-v0")))
    env = wrappers.NormalizeObservation(env)
    env = wrappers.TransformObservation(env, lambda o: np.clip(o, -10, 10), env.observation_space)
    return wrappers.TransformReward(wrappers.NormalizeReward(env), lambda r: np.clip(r, -10, 10))


def policy(observations):
    return -0.5 - 0.4 * observations[:, :1]


def statistics(vector):
    held = zip(*map(vector.get_attr, ("obs_rms", "return_rms", "discounted_reward")), strict=True)
    return [(o.count, *o.mean, *o.var, r.count, float(r.var), *carried) for o, r, carried in held]


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_statistics_inside_a_vector_hold_still_and_keep_the_gap(kind, env, reference):
    vector = kind([normalised] * 2)
    try:
        vector.reset(seed=0)
        for action in np.random.default_rng(0).uniform(-1, 0, (35, 2, 1)).astype(np.float32):
            vector.step(action)
        before = statistics(vector)
        result = ace.evaluate(policy, vector, 6, reference=reference)
        assert statistics(vector) == before
        for i, own in enumerate(vector.get_attr("obs_rms")):

            def by_hand(observations, own=own):
                return policy((observations - own.mean) / np.sqrt(own.var + 1e-8))

            plain = ace.evaluate(by_hand, env, 6, reference=reference)
            assert result.costs[i::2] == pytest.approx(plain.costs[i::2], rel=1e-5)
            assert result.regrets[i::2] == pytest.approx(plain.regrets[i::2], abs=1e-4)
        vector.reset()
        assert statistics(vector)[0][0] == before[0][0] + 1  # and they learn again
    finally:
        vector.close()


def test_statistics_come_back_after_a_policy_fails():
    vector = gym.vector.SyncVectorEnv([normalised])
    before = statistics(vector)
    with pytest.raises(ZeroDivisionError):
        ace.evaluate(lambda observations: 1 / 0, vector, 2)
    assert statistics(vector) == before
