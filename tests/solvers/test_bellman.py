"""The kernel against HiGHS, and both against the paper's program written straight in CVXPY."""

import numpy as np
import pytest

import ace_gym as ace
from ace_gym._kernel import kernels
from ace_gym._kernel.bellman import STATUS, solve_states
from ace_gym._kernel.types import FAILED
from ace_gym._model.problem import compiled
from ace_gym._solvers import backends
from ace_gym._solvers.bellman import BellmanSolver
from ace_gym._solvers.tables import Future, Table
from experiments import _models, _plain_cvxpy
from tests.oracles.models import random_problem

CUSTOMERS = np.linspace(0, 12, 9)


def random_station(seed):
    rng = np.random.default_rng(seed)
    touching = 36 * rng.dirichlet(np.ones(4), 40)[:, :3]
    slopes = 0.3 * touching + rng.uniform(-2, 2, 3)
    intercepts = -0.15 * (touching**2).sum(axis=1)
    stage = compiled(ace.Problem(_models.station_hour(CUSTOMERS, 1.3), 1)).stages[0]
    cuts = np.column_stack([intercepts, slopes * stage.domain.scale]).T[None].copy()
    future = Future(
        np.ones((1, 1)), Table(cuts, np.array([40])), Table.empty(1, 3), 1e3, Table.empty(1, 3)
    )
    states = np.vstack([36 * rng.dirichlet(np.ones(4), 6)[:, :3], 36 * np.eye(3), np.zeros(3)])
    return stage, future, states, _plain_cvxpy.station_stage(CUSTOMERS, 1.3, intercepts, slopes)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_values_and_cuts_match_the_papers_program(seed, fast):
    stage, future, states, paper = random_station(seed)
    exact = np.array([paper(state)[0] for state in states])
    scaled, zeros = stage.domain.scaled(states), np.zeros(len(states), dtype=int)
    solver = BellmanSolver(stage.program, fast)
    solved = solver.solve(future, scaled, zeros, zeros)
    assert solver.fallbacks == 0
    assert solved.values[:, 0] == pytest.approx(exact, abs=1e-7)
    at_each_state = solved.cuts[:, 0, :1] + solved.cuts[:, 0, 1:] @ scaled.T
    assert at_each_state.diagonal() == pytest.approx(exact, abs=1e-7)
    assert (at_each_state <= exact + 1e-8).all()


@pytest.mark.parametrize(
    "flavour", ["flat", "recourse", "observed", "markov", "multiplied", "quadratic"]
)
@pytest.mark.filterwarnings("ignore::ace_gym.RecourseWarning")
def test_the_kernel_matches_the_plain_solvers_and_its_own_interpreter(flavour, monkeypatch):
    arguments, draw = random_problem(5, flavour)
    value = ace.ACE(ace.Problem(*arguments), seed=0).learn(24, gap=0)._value
    stage, rng = value.stages[0], np.random.default_rng(0)
    states = stage.domain.scaled(np.array([draw(rng)["x"] for _ in range(4)]))
    modes = rng.integers(stage.modes, size=4)
    question = (value.future(0), states, modes, modes * stage.observed, stage.observed)
    fast, plain = (
        BellmanSolver(stage.program, f).solve(*question, upper_sweeps=99) for f in (1, 0)
    )
    assert fast.values == pytest.approx(plain.values, abs=1e-5)
    assert (fast.values - 1e-9 <= fast.uppers).all()
    assert (fast.uppers <= plain.uppers + 1e-5).all()
    monkeypatch.setattr(kernels, "interpret", True)
    interpreted = BellmanSolver(stage.program).solve(*question, upper_sweeps=99)
    np.testing.assert_array_equal(interpreted.table, fast.table)


def test_what_the_kernel_cannot_verify_goes_to_highs(monkeypatch):
    stage, future, states, paper = random_station(0)
    call = type(kernels).__call__

    def failing(self, entry, *arguments):
        call(self, entry, *arguments)
        if entry is solve_states:
            arguments[-2][:] = np.nan
            arguments[-2][..., STATUS] = FAILED

    monkeypatch.setattr(type(kernels), "__call__", failing)
    solver, zeros = BellmanSolver(stage.program), np.zeros(2, dtype=int)
    solved = solver.solve(future, stage.domain.scaled(states[:2]), zeros, zeros)
    assert solver.fallbacks == 2
    assert solved.values[:, 0] == pytest.approx([paper(state)[0] for state in states[:2]])


def test_highs_stays_warm_and_retries_a_bad_answer_from_cold(monkeypatch):
    stage, future, states, paper = random_station(1)
    built, checks, checked, build = [], [], backends._checked, backends.Highs.__init__
    monkeypatch.setattr(backends.Highs, "__init__", lambda *a: built.append(build(*a)))
    monkeypatch.setattr(
        backends, "_checked", lambda *a: checks.append(1) or (len(checks) % 3 and checked(*a))
    )
    zeros = np.zeros(len(states), dtype=int)
    solved = BellmanSolver(stage.program, False).solve(
        future, stage.domain.scaled(states), zeros, zeros
    )
    assert len(built) == 1
    assert solved.values[:, 0] == pytest.approx([paper(state)[0] for state in states], abs=1e-7)


def test_training_makes_no_cvxpy_call(monkeypatch):
    problem = ace.Problem(_models.shop, 4)
    ace.evaluate(lambda t, state: {"order": 1}, problem, 2)  # an environment reads its terms once
    monkeypatch.setattr("cvxpy.Expression.__init__", None, raising=False)
    monkeypatch.setattr("cvxpy.atoms.atom.Atom.__init__", None)
    monkeypatch.setattr("cvxpy.Problem.__init__", None)
    for solver in ("auto", "plain"):
        assert ace.ACE(problem, solver=solver).partition(0.5).refine(1).bounds().gap < 0.02
