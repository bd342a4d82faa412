"""A shipped environment's module works as the start of a user's own."""

import ast
import importlib
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._gym import shipped
from ace_gym._model.problem import compiled
from tests.envs.cases import assert_close, make, play, random_policy, shop


def source_of(name):
    return Path(importlib.import_module(shipped.module_of(name)).__file__)


@pytest.mark.parametrize("name", shipped.SUMMARIES)
def test_a_module_imports_only_public_names(name):
    for node in ast.walk(ast.parse(source_of(name).read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            parts = [*(node.module or "").split("."), *(each.name for each in node.names)]
            assert node.level == 0
            assert not any(part.startswith("_") for part in parts)


def test_a_copy_elsewhere_plays_alike_and_is_not_taken_for_the_original():
    copy = runpy.run_path(source_of("LostSales"))["LostSales"]
    env = gym.make(gym.envs.registration.EnvSpec("my/Shop-v0", copy))
    assert compiled(env.unwrapped.problem).shipped is None
    assert_close(*(tuple(play(e, random_policy(env))[1]) for e in (env, make("LostSales"))))


class Shop:
    stage = staticmethod(shop)


class Quick(Shop):
    """Its closed form leaves the recourse out, and forgets the holding cost if asked to."""

    def __init__(self, holding):
        self.holding = holding

    def advance(self, t, states, actions, modes, seen, hidden):
        left = states + actions - hidden
        return (2 * actions + np.maximum(self.holding * left, -4 * left))[:, 0], left.clip(0)


@pytest.mark.parametrize("system", [Shop(), Quick(0.2)])
def test_every_hook_is_optional(system):
    env = ace.envs.TaskEnv(system, 10)
    ace.envs.check_dynamics(env)
    assert_close(*(tuple(play(e, random_policy(env))[1]) for e in (env, make("shop"))))


def test_a_closed_form_that_differs_from_the_model_is_found():
    with pytest.raises(ace.ModelError, match=r"stage 0 at stock=0, order=.* closed form's cost"):
        ace.envs.check_dynamics(ace.envs.TaskEnv(Quick(0), 10))
