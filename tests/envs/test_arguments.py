"""Arguments of the shipped environments, right and wrong."""

import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym import envs
from ace_gym._gym import registry
from ace_gym._gym.task import defaults
from ace_gym._model.problem import compiled
from tests.envs.cases import NAMES, assert_close, make, play, random_policy


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Inventory", {"horizn": 3}, "no argument 'horizn'. Did you mean 'horizon'"),
        ("Inventory", {"horizon": 2.5}, "horizon must be a whole number"),
        ("Inventory", {"horizon": 10**12}, "horizon is .* above the limit"),
        ("Inventory", {"backlog": "no"}, "backlog must be True or False"),
        ("Inventory", {"initial_stock": 16}, "initial_stock must be a number from 0 to 15"),
        ("Inventory", {"backlog": True, "demand": [30]}, "Raise max_backlog"),
        ("Inventory", {"demand": [1, 2], "probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ("Inventory", {"render_mode": "asci"}, "Did you mean 'ansi'"),
        ("BatteryStation", {"prices": [1, 2]}, "prices must be 24 numbers"),
        ("BatteryStation", {"arrivals": [0] * 24}, "must not all be 0"),
        ("BatteryStation", {"levels": 10**6}, "levels is 1,000,000, above the limit"),
        ("BatteryStation", {"swaps_per_day": 1e11}, "Count in larger units"),
        ("SupplyChain", {"lead_times": [3, 5]}, "lead_times must be one number or 3 numbers"),
        ("SupplyChain", {"lead_times": [3, 0, 1]}, "whole number of at least 1"),
        ("SupplyChain", {"lead_times": 50_000}, "Shorten lead_times"),
        ("SupplyChain", {"discount": 1.1}, "discount must be a number above 0 and at most 1"),
        ("LostSales", {"lead_time": 0}, "lead_time must be a whole number of at least 1"),
        ("EnergyStorage", {"prices": [[1, 2]]}, "Give both"),
        ("EnergyStorage", {"prices": [[1]], "transitions": [[[0.5]]]}, "sum to 0.5"),
        ("EnergyStorage", {"initial_mode": 7}, "initial_mode is 7"),
        ("HydroValley", {"thermal_costs": [5, 4, 6, 7]}, "cheapest first"),
        ("HydroValley", {"capacity": [1, -1, 1]}, "capacity must lie from 0"),
        ("LinearQuadratic", {"action_limit": 0.5}, "Raise it to at least 0.95"),
        ("LinearQuadratic", {"dynamics": [[1]]}, "dynamics must be 2 x 2 numbers"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(name, arguments, message):
    with pytest.raises(ace.ModelError, match=message):
        getattr(envs, name)(**arguments)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("nonsense", ["many", float("nan"), float("inf"), [], {"a": 1}])
def test_every_argument_refuses_nonsense_by_name(name, nonsense):
    for argument in defaults(getattr(envs, name)).keys() - {"render_mode"}:
        with pytest.raises(ace.ModelError, match=argument):
            registry.make(name, **{argument: nonsense})


@pytest.mark.parametrize("name", NAMES)
def test_problem_carries_json_that_rebuilds_the_environment(name):
    env = make(name, "ansi")
    env_id, arguments = json.loads(json.dumps(compiled(env.problem).shipped, allow_nan=False))
    assert env_id == f"ace/{name}-v0"
    assert "render_mode" not in arguments
    again = registry.make(env_id, **arguments)
    assert_close(*(tuple(play(each, random_policy(env))[1]) for each in (again, env)))
    assert again.spec.max_episode_steps is None
    assert gym.spec(env_id).to_json()


def test_one_built_from_its_class_has_a_spec_that_makes_it_again():
    again = gym.make(envs.LostSales(lead_time=3, render_mode="ansi").spec)
    assert (again.observation_space.shape, again.render_mode) == ((4,), "ansi")


def test_numpy_arguments_are_recorded_as_json():
    env = envs.Inventory(demand=np.arange(3), horizon=np.int64(2), backlog=np.True_)
    arguments = json.loads(json.dumps(compiled(env.problem).shipped))[1]
    assert (arguments["demand"], arguments["horizon"], arguments["backlog"]) == ([0, 1, 2], 2, True)


def test_a_subclass_has_its_own_arguments_and_is_not_taken_for_a_shipped_one():
    class Short(envs.Inventory):
        def __init__(self, days=2, **others):
            super().__init__(horizon=days, **others)

    problem = Short(days=3, penalty=5).problem
    assert (problem.horizon, compiled(problem).shipped) == (3, None)


@pytest.mark.parametrize("name", NAMES)
def test_the_docs_page_lists_every_argument(name):
    page = re.sub("(?<=.)(?=[A-Z])", "-", name).lower()
    text = (Path(__file__).parents[2] / "docs" / "environments" / f"{page}.md").read_text("utf-8")
    firsts = re.findall(r"^\| (`[^|]*)\|", text.partition("## Arguments")[2], re.MULTILINE)
    listed = set(re.findall(r"\w+", " ".join(firsts)))
    assert listed == defaults(getattr(envs, name)).keys() - {"render_mode"}
