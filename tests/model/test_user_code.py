"""Ordinary Python in a stage function gives the value that it means, or a clear error."""

import math
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import ace_gym as ace
from ace_gym._model import stage_model

NONE = np.zeros(2, bool)
SERIES, FRAME = pd.Series([3.0, 1.0], index=["a", "b"]), pd.DataFrame([[1.0, 2.0], [3.0, 5.0]])


def problem(cost, horizon=1, **arguments):
    """Return a problem in which x stays at (1, 2)."""

    def stage(s):
        x = s.state("x", [1, 2], [1, 2], [1, 2])
        s.cost(cost(s, x))
        s.next(x=x)

    return ace.Problem(stage, horizon, **arguments)


def optimum(built):
    return ace.ACE(built, seed=0, threads=1).learn(gap=1e-6).bounds().lower


@pytest.mark.skipif(cp.__version__.split(".")[:2] < ["1", "9"], reason="CVXPY refuses them")
@pytest.mark.parametrize(
    ("term", "value"),
    [
        (lambda x: cp.sum(x[2:]) + np.zeros(0) @ x[NONE], 0),
        (lambda x: cp.sum(cp.pos(x[NONE])) - cp.sum(cp.log(x[:0])), 0),
        (lambda x: cp.norm1(x[2:]) + cp.norm_inf(x[2:]) + cp.norm(x[2:]), 0),
        (lambda x: cp.sum(cp.abs(np.zeros((3, 0)) @ x[2:] - x[1])), 6),
        (lambda x: cp.sum(cp.maximum(np.zeros((0, 2)) @ x, x[0])), 0),
        (lambda x: cp.max(cp.hstack([cp.abs(x[NONE]), x])), 2),
        (lambda x: cp.sum_squares(cp.sum(cp.vstack([x, x])[:0], axis=0) + x), 5),
        (lambda x: cp.tv(cp.vstack([x])), 0),
    ],
)
def test_an_empty_slice_adds_nothing(term, value):
    def cost(s, x):
        s.require(x[2:] >= 9, x[NONE] == s.noise("w", np.eye(2))[NONE])
        return 1 + term(x)

    assert optimum(problem(cost)) == pytest.approx(1 + value, rel=1e-5)


@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda s, x: cp.sum(SERIES * x[1]), 8),
        (lambda s, x: cp.sum_squares(SERIES - x), 5),
        (lambda s, x: cp.sum(FRAME + cp.diag(x)), 14),
        (lambda s, x: cp.sum(SERIES * s.noise("w", [1, 3])), 8),
        (lambda s, x: s.require(SERIES + 0 * x <= (u := s.action("u", [0, 0], 9))) or sum(u), 4),
    ],
)
def test_pandas_on_the_left_acts_as_numpy_does(cost, value):
    assert optimum(problem(cost)) == pytest.approx(value, rel=1e-5)
    assert not hasattr(cp.Expression, "__pandas_priority__")


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda s, x: SERIES @ x, "to_numpy"),
        (lambda s, x: cp.sum(FRAME.dot(x)), "to_numpy"),
        (lambda s, x: np.dot(SERIES, x), "a @ x"),
        (lambda s, x: math.exp(x[0]), "cp functions"),
        (lambda s, x: np.exp(x[0]), "cp functions"),
        (lambda s, x: cp.sum(x + np.ones(3)), r"line \d+: [^\n]*$"),
        (lambda s, x: 10**400, "real numbers"),
    ],
)
def test_an_error_blames_its_cause(cost, text):
    with pytest.raises(ace.ModelError, match=text):
        problem(cost)


def test_no_raw_exception_escapes_a_build(monkeypatch):
    monkeypatch.setattr(stage_model, "compile_stage", lambda *_: [][0])
    with pytest.raises(ace.ModelError, match=r"Stage 0 could not be compiled \(IndexError"):
        problem(lambda s, x: 0)


@pytest.mark.parametrize("prices", [[1, -2, 4], [1, 1, 1, 1, 5]])
def test_data_from_an_iterator_count_stage_by_stage(prices):
    source = iter(prices)
    with pytest.warns(UserWarning, match="other data when called again") as caught:
        built = problem(lambda s, x: next(source) * x[0], len(prices))
    assert caught[0].filename == __file__
    assert optimum(built) == pytest.approx(sum(prices))


def test_data_that_can_be_read_only_once_hold_in_every_stage():
    source = iter([1, 3])
    with pytest.warns(UserWarning, match="failed when called again"):
        assert optimum(problem(lambda s, x: s.noise("w", list(source)), 3)) == pytest.approx(6)


def test_data_that_run_out_or_cannot_repeat_are_refused():
    source = iter([1, 3])
    with pytest.raises(ace.ModelError, match=r"Stage 2: .*its data ran out"):
        problem(lambda s, x: next(source), 3)
    rng = np.random.default_rng(0)
    with pytest.raises(ace.ModelError, match="Draw random samples outside"):
        problem(lambda s, x: rng.random(), math.inf, discount=0.9)


@pytest.mark.parametrize(
    "term",
    [
        lambda s, u: cp.outer(u, np.ones(500)),
        lambda s, u: cp.outer(u, u.size * s.noise("w", np.eye(2, 2000))),
        lambda s, u: u[np.zeros(10**6, int)],
        lambda s, u: cp.outer(u, np.ones(10**5)),
    ],
)
def test_the_size_limit_comes_before_the_memory(term):
    tracemalloc.start()
    try:
        with pytest.raises(ace.ModelError, match="above the limit"):
            problem(lambda s, x: cp.sum(term(s, s.action("u", np.zeros(2000), 1))))
        assert tracemalloc.get_traced_memory()[1] < 2**29
    finally:
        tracemalloc.stop()


def test_loose_bounds_do_not_excuse_a_start_outside_them():
    def start_at(value):
        return ace.Problem(lambda s: s.next(x=s.state("x", 0, 1e9, value)), 1)

    start_at(0.3 - 0.1 - 0.2)
    with pytest.raises(ace.ModelError, match="outside the domain"):
        start_at(-5)
