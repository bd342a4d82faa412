"""The recipes in the manual solve the problems that they say they do."""

import re
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.tree import tree_optimum

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")


def recipe(title):
    """Run one recipe, and return the names that it defines."""
    names = {}
    for section in (PAGE, PAGE.partition(f"## {title}\n")[2]):
        exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], names)
    return names


def assert_brackets(agent, optimum):
    lower, upper = agent.bounds()
    assert lower - 1e-6 <= optimum <= upper + 1e-6


def test_autoregressive_inflows():
    stage = recipe("Autoregressive inflows")["hydro"]
    agent = ace.ACE(ace.Problem(stage, 3), seed=0, threads=1).learn(gap=1e-5)
    assert_brackets(agent, tree_optimum(stage, 3))


def test_an_investment_pays_while_two_days_in_three_use_it():
    bought = np.mean(np.maximum(np.array([20, 50, 90]) - 50, 0))
    optimum = 45 * 50 + 3 * (10 * 160 / 3 + 30 * bought)
    assert_brackets(recipe("A first-stage investment")["agent"], optimum)


def test_the_extra_state_gives_the_least_cvar():
    days = list(product([2, 5, 9], repeat=3))
    buys = {day[: t + 1]: cp.Variable(bounds=[0, 6]) for day in days for t in range(3)}
    totals = cp.hstack([sum(day[t] * buys[day[: t + 1]] for t in range(3)) for day in days])
    bought = [sum(buys[day[: t + 1]] for t in range(3)) == 10 for day in days]
    optimum = cp.Problem(cp.Minimize(cp.cvar(totals, 0.8)), bought).solve(cp.CLARABEL)
    agent = recipe("CVaR of the total cost")["agent"]
    assert agent.bounds() == pytest.approx((optimum, optimum), rel=1.1e-3)
