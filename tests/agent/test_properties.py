"""Bounds hold at any state and stage, and never get worse, whatever is done in whatever order."""

import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.models import FLAVOURS, random_problem
from tests.oracles.tree import tree_optimum

pytestmark = pytest.mark.filterwarnings("ignore::ace_gym.RecourseWarning")


def check(seed, flavour, solver, path):
    arguments, draw = random_problem(seed, flavour)
    problem, rng = ace.Problem(*arguments), np.random.default_rng(seed)
    probes = []
    for t in (0, 1, 1, 2):
        state, mode = draw(rng), int(rng.integers(2)) if flavour == "markov" else 0
        optimum = tree_optimum(*arguments, state=state, t=t, modes={"price": mode})
        probes.append((state, t, mode, optimum))

    def reload(agent):
        agent.save(path)
        return ace.ACE.load(path, ace.Problem(*arguments))

    steps = [
        lambda agent: agent.partition(0.5, budget=20),
        lambda agent: agent.partition(1.0, budget=12, rule="paper"),
        lambda agent: agent.refine(2),
        lambda agent: agent.learn(12, gap=1e-3),
        reload,
    ]
    agent = ace.ACE(problem, seed, solver=solver)
    before = [(-np.inf, np.inf)] * len(probes)
    slack = 1e-5 if flavour in ("conic", "curved", "quadratic") else 1e-7
    for step in rng.permutation(len(steps)):
        agent = steps[step](agent)
        for i, (state, t, mode, optimum) in enumerate(probes):
            lower, upper = agent.bounds(state, t, mode)
            assert lower - slack <= optimum <= upper + slack
            assert optimum - lower <= agent.error_bound(t) + slack
            assert lower >= before[i][0] - 1e-8
            assert upper <= before[i][1] + 1e-8
            before[i] = lower, upper
    assert np.isfinite(before).all()
    lower, upper = agent.learn(gap=1e-3).bounds()
    assert agent.status == "certified"
    assert lower - slack <= tree_optimum(*arguments) <= upper + slack


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("seed", range(3))
def test_bounds_bracket_the_scenario_tree(seed, flavour, tmp_path):
    check(seed, flavour, "auto", tmp_path / "agent.ace")


@pytest.mark.parametrize("flavour", ["plain", "flat", "recourse", "observed", "markov"])
def test_plain_solvers_bracket_it_too(flavour, tmp_path):
    check(3, flavour, "plain", tmp_path / "agent.ace")
