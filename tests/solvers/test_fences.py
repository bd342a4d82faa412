"""Feasibility cuts in the plain solvers, against sets that are known by hand."""

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.problem import compiled
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.plain import PlainBellman
from ace_gym._solvers.tables import Future, Table

SCALE = 8.0  # of a state from 0 to 8


def drain(curved):
    """Two tanks lose 1 or 2 each, and can be topped up by 1 each, or by 1 in the 2-norm."""

    def stage(s):
        level, fill = s.state("level", 0, 8, [4, 4]), s.action("fill", 0, np.ones(2))
        s.require(cp.norm(fill) <= 1 if curved else cp.sum(fill) <= 2)
        s.cost(cp.sum(fill))
        s.next(level=level + fill - s.noise("loss", [1.0, 2.0]))

    return PlainBellman(compiled(ace.Problem(stage, 2)).stages[0].program, warm=not curved)


def needing(total):
    """A future that costs nothing, but is a dead end unless the levels sum to `total`."""
    flat = Table(np.zeros((1, 3, 1)), np.array([1]))
    fence = Table(np.array([[[total / SCALE], [-1.0], [-1.0]]]), np.array([1]))
    return Future(np.ones((1, 1)), flat, Table.empty(1, 2), 0.0, fence)


@pytest.mark.parametrize("curved", [False, True])
def test_a_solve_stays_behind_the_fences(curved):
    solver = drain(curved)
    answer = solver.solve(needing(5), np.array([4, 4]) / SCALE, 0, 0)
    assert answer.value == pytest.approx(1, abs=1e-6)
    assert answer.cut[1:] / SCALE == pytest.approx([-1, -1], abs=1e-5)
    with pytest.raises(NoSolution):
        solver.solve(needing(5), np.array([3, 3]) / SCALE, 0, 0)


@pytest.mark.parametrize("curved", [False, True])
def test_a_fence_cuts_off_its_state_and_no_feasible_one(curved):
    solver, states = drain(curved), np.random.default_rng(0).uniform(0, 6, (300, 2))
    needed = np.maximum(2 - states, 0)
    angles = np.linspace(0, np.pi / 2, 2001)
    fills = np.column_stack([np.cos(angles), np.sin(angles)]) if curved else np.ones((1, 2))
    works = (fills >= needed[:, None]).all(axis=2)
    feasible = (works & (states.sum(axis=1)[:, None] + fills.sum(axis=1) >= 7)).any(axis=1)
    for state, fine in zip(states[:20] / SCALE, feasible, strict=False):
        fence = solver.fence(needing(3), state, 0, 0)
        assert (fence is None) == fine
        if not fine:
            assert fence[0] + fence[1:] @ state > 0
            assert (fence[0] + states[feasible] / SCALE @ fence[1:] <= 1e-9).all()
    assert solver.fence(needing(20), np.ones(2), 0, 0).tolist() == [1, 0, 0]
