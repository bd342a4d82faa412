"""Finding the shipped environments."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import pytest

import ace_gym as ace
from ace_gym._gym import registry
from tests.envs.cases import NAMES, assert_close, make, play, random_policy


def test_import_registers_everything_and_loads_nothing_heavy():
    script = (
        "import sys, ace_gym, gymnasium;"
        "print(*sorted(i for i in gymnasium.registry if i.startswith('ace/')));"
        "print(*{'cvxpy', 'torch', 'scipy', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", script], text=True)
    assert output.split() == sorted(f"ace/{name}-v0" for name in NAMES)


def test_a_spawned_process_makes_each_by_its_module_prefix():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        made = list(pool.map(gym.make, [f"ace_gym:ace/{name}-v0" for name in NAMES]))
    for name, env in zip(NAMES, made, strict=True):
        assert_close(*(tuple(play(each, random_policy(env))[1]) for each in (env, make(name))))


@pytest.mark.parametrize("spelling", ["ace/LostSales-v0", "LostSales-v0", "LostSales"])
def test_short_ids(spelling):
    env = registry.make(spelling, horizon=3)
    assert (env.spec.id, env.unwrapped.problem.horizon) == ("ace/LostSales-v0", 3)


@pytest.mark.parametrize(
    ("spelling", "advice"),
    [
        ("ace/Inventroy-v0", "Did you mean 'ace/Inventory-v0'"),
        ("battery", "Did you mean 'ace/BatteryStation-v0'"),
        ("Inventory-v1", "Did you mean 'ace/Inventory-v0'"),
        ("CartPole-v1", "Choose from: ace/Inventory-v0, ace/BatteryStation-v0"),
        ("os:system", "Choose from"),
    ],
)
def test_other_ids_are_refused_with_advice(spelling, advice):
    with pytest.raises(ace.ModelError, match=advice):
        registry.make(spelling)


@pytest.mark.parametrize("maker", [gym.make, gym.make_vec, registry.make])
def test_a_misspelt_argument_is_refused_on_every_route(maker):
    with pytest.raises(ace.ModelError, match="Did you mean 'lead_time'"):
        maker("ace/LostSales-v0", leadtime=3)


def test_gymnasiums_own_keywords_are_not_arguments():
    with pytest.raises(ace.ModelError, match="no argument 'max_episode_steps'"):
        registry.make("HydroValley", max_episode_steps=3)


@pytest.mark.filterwarnings("error")
def test_registering_again_is_silent():
    registry.register()
