"""The plain solvers can be stopped in mid-solve, and a conic answer has no memory."""

import pickle

import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent.agent import trained
from ace_gym._solvers import backends, clarabel_call
from ace_gym._solvers.plain import PlainBellman
from experiments._models import portfolio, products


def question(problem):
    value = trained(ace.ACE(problem, seed=0, threads=1).learn(12, proof=False)).value
    return value.program(0), (value.future(0), value.start, 0, 0)


@pytest.mark.parametrize("problem", [lambda: products(8, 2), lambda: portfolio(3, 2)])
def test_a_long_solve_polls_and_may_be_abandoned(problem, monkeypatch):
    program, asked = question(problem())
    right, polls = PlainBellman(program, warm=False).solve(*asked).value, []
    monkeypatch.setattr(backends, "_SPELL", 0)
    monkeypatch.setattr(clarabel_call, "_LARGE", 0)
    solver = PlainBellman(program, warm=True)

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solver.solve(*asked, interrupt)
    assert solver.solve(*asked, lambda: polls.append(1)).value == pytest.approx(right, rel=1e-9)
    assert len(polls) > 1


def test_a_conic_answer_depends_on_the_question_alone():
    program, (future, start, *outcome) = question(portfolio(3, 3))
    used, fresh = (
        PlainBellman(p, warm=True) for p in (program, pickle.loads(pickle.dumps(program)))
    )
    used.solve(future, start / 2, *outcome)
    for one, other in zip(*(s.solve(future, start, *outcome) for s in (used, fresh)), strict=True):
        np.testing.assert_array_equal(one, other)
