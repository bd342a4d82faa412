"""The Bellman kernel against an oracle, on random stages of every kind that it takes."""

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._jit import Packed
from ace_gym._kernel import kernels
from ace_gym._kernel.bellman import STATUS, solve_states
from ace_gym._kernel.records import DenseFuture
from ace_gym._kernel.types import UNFINISHED
from ace_gym._model.problem import compiled
from ace_gym._solvers import blocks
from ace_gym._solvers.bellman import BellmanSolver
from ace_gym._solvers.tables import Future
from experiments import _models, solver_choice
from tests.solvers.random_stages import TOP, Case

KINDS = {
    "wide": (6, 40, "seen", "equations"),
    "priced by mode": (3, 5, "seen", "modes", "priced", "squares"),
    "simple recourse": (5, 5, "hidden", "simple", "fences"),
    "one product": (1, 2, "hidden", "simple", "modes", "seen"),
    "general recourse": (3, 4, "hidden", "general", "modes", "fences"),
    "multiplied": (3, 3, "hidden", "multiplied", "tight", "cones"),
    "curved recourse": (2, 2, "hidden", "simple", "late squares", "multiplied"),
    "dead ends": (2, 3, "seen", "tight", "fences"),
}


def asked(case, count=6):
    """Return a stage, physical states, and a question about them in the last mode."""
    stage, rng = case.model(), np.random.default_rng(case.seed)
    states = rng.uniform(0, TOP, (count, case.size)) * rng.random((count, 1))
    states[0], states[1] = 0, TOP * rng.integers(2, size=case.size)
    modes = np.full(count, case.modes - 1)
    future = case.future(stage.domain.scale)
    return stage, states, (future, stage.domain.scaled(states), modes, modes * stage.observed)


def check(case, upper=True):
    """Hold values, cuts, fences and upper values against the oracle. Return the fallbacks."""
    stage, states, question = asked(case)
    solver, last = BellmanSolver(stage.program), stage.observed - 1
    solved = solver.solve(*question, stage.observed, upper_sweeps=500 * upper)
    exact = np.array([*map(case.oracle(case.modes - 1, last), states)])
    feasible, slack = np.isfinite(exact), 1e-6 * (1 + abs(exact[np.isfinite(exact)]))
    cuts = solved.cuts[:, last]
    heights = cuts[:, :1] + cuts[:, 1:] @ question[1].T  # [cut, state]
    assert solver.is_dense
    assert (solved.feasible[:, last] == feasible).all()
    assert (abs(solved.values[feasible, last] - exact[feasible]) <= slack).all()
    assert (abs(heights.diagonal()[feasible] - exact[feasible]) <= slack).all()
    assert (heights[feasible][:, feasible] <= exact[feasible] + slack).all()
    assert (heights.diagonal()[~feasible] > 0).all()
    assert (heights[~feasible][:, feasible] <= 1e-12).all()
    if upper:
        exact = [*map(case.oracle(case.modes - 1, last, upper=True), states[feasible][:2])]
        assert solved.uppers[feasible, last][:2] == pytest.approx(exact, rel=1e-6, abs=1e-6)
    return solver.fallbacks


def case_of(kind):
    size, actions, *features = KINDS[kind]
    return Case(frozenset(features), size, actions, seed=1)


@pytest.mark.parametrize("kind", KINDS)
def test_answers_match_the_oracle_without_a_fallback(kind):
    assert check(case_of(kind)) == 0


def test_some_of_the_dead_ends_are_dead_and_some_alive():
    stage, _, question = asked(case_of("dead ends"))
    solved = BellmanSolver(stage.program).solve(*question, stage.observed)
    assert solved.infeasible.any()
    assert solved.feasible.any()


@pytest.mark.parametrize("kind", ["wide", "simple recourse", "general recourse", "multiplied"])
def test_no_bit_depends_on_threads_neighbours_or_patience(kind, monkeypatch):
    stage, _, (future, *rows) = asked(case_of(kind))
    options = {"count": stage.observed, "upper_sweeps": 3, "reach": True}
    whole = BellmanSolver(stage.program).solve(future, *rows, **options)
    backwards = (row[::-1] for row in rows)
    threaded = BellmanSolver(stage.program).solve(future, *backwards, threads=3, **options)
    np.testing.assert_array_equal(threaded.table[::-1], whole.table)
    for patience in (1, 300_000):
        monkeypatch.setattr(blocks, "_PATIENCE", patience)
        hasty = BellmanSolver(stage.program).solve(future, *rows, **options)
        np.testing.assert_array_equal(hasty.table[hasty.feasible], whole.table[whole.feasible])
        np.testing.assert_array_equal(hasty.reached[hasty.feasible], whole.reached[whole.feasible])


@pytest.mark.parametrize("kind", ["simple recourse", "multiplied"])
def test_interpreted_code_gives_the_same_bits(kind, monkeypatch):
    stage, _, (future, *rows) = asked(case_of(kind), count=2)
    machine = BellmanSolver(stage.program).solve(future, *rows, upper_sweeps=1)
    monkeypatch.setattr(kernels, "interpret", True)
    interpreted = BellmanSolver(stage.program).solve(future, *rows, upper_sweeps=1)
    np.testing.assert_array_equal(interpreted.table, machine.table)


def test_next_states_come_in_the_models_order():
    case = case_of("multiplied")
    stage, states, question = asked(case)
    solved = BellmanSolver(stage.program).solve(*question, reach=True)
    (b, *_) = np.flatnonzero(solved.all_feasible)
    held = states[b] + case.steer @ (4 * solved.actions[b, 0]) + case.inflows[0]
    expected = (0.6 + case.demands / 10) * held
    assert stage.domain.physical(solved.reached[b, 0]) == pytest.approx(expected)


def test_a_stopped_call_leaves_its_states_unfinished():
    stage, _, (future, states, modes, first) = asked(case_of("simple recourse"))
    solver = BellmanSolver(stage.program)
    table, reached = solver.solve(future, states, modes, first)
    tables = (*future.cuts, *future.points, *future.fences)
    ahead = DenseFuture(future.weights, *tables, future.steepness)
    stopped = solver.dense.value._replace(stop=np.ones(1, dtype=np.int64))
    asking = (states, np.column_stack([modes, first]), 0, 1e-9, table, reached)
    kernels(solve_states, Packed(stopped), Packed(ahead), *asking)
    assert (table[..., STATUS] == UNFINISHED).all()


@pytest.mark.parametrize(
    ("build", "dense"),
    [
        (lambda: _models.reservoirs(100, 1), True),
        (lambda: _models.products(30, 1), True),
        (lambda: _models.portfolio(10, 1), True),
        (lambda: solver_choice.transport(20, 10), False),
        (lambda: solver_choice.coupled_squares(30), False),
    ],
)
def test_the_solver_is_chosen_from_the_shape(build, dense):
    assert BellmanSolver(compiled(build()).stages[0].program).is_dense == dense


def test_a_small_square_in_a_wide_box_keeps_its_digits():
    def stage(s):
        x, u = s.state("x", -1e7, 1e7, 2.0), s.action("u", -1, 1)
        s.cost(cp.square(x) + cp.square(u - 0.3) + u)
        s.next(x=u)

    model, zero = compiled(ace.Problem(stage, 1)).stages[0], np.zeros(1, dtype=int)
    state = model.domain.scaled(np.array([[2.0]]))
    solved = BellmanSolver(model.program).solve(Future.nothing(1, 1), state, zero, zero)
    height = solved.cuts[0, 0] @ [1, *state[0]]
    assert 4.05 - 1e-7 <= height <= 4.05 <= solved.values[0, 0] <= 4.05 + 1e-7
