import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace


@pytest.fixture
def env():
    return gym.make("ace/Inventory-v0")


@pytest.fixture(scope="session")
def reference():
    return ace.ACE(gym.make("ace/Inventory-v0"), seed=0).partition(0.01)


@pytest.fixture(scope="session")
def up_to_seven():
    """The order-up-to-7 rule on scaled observations, where stock and order span 0 to 15."""
    return lambda observations: np.maximum(7 - 7.5 * (observations[:, :1] + 1), 0) / 7.5 - 1
