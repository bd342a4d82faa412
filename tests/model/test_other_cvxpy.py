"""Saved agents outlive an upgrade of CVXPY, and still know their own problem from any other."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.identity import mismatch, record
from tests.model.fixtures.curved import curved

FILES = sorted(Path(__file__).with_name("fixtures").glob("*.ace"))
OTHERS = [{"level": 0.61}, {"count": 2}, {"shift": 1.001}, {"power": 1.415}, {"kink": 0.9999}]


@pytest.fixture(scope="module")
def problems():
    return curved(), [curved(**change) for change in OTHERS]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_file_opens_with_its_own_problem_alone(path, problems):
    own, others = problems
    assert ace.ACE.load(path, own).bounds() == pytest.approx([7.5465433] * 2)
    for other in others:
        with pytest.raises(ace.ModelError, match="different problem"):
            ace.ACE.load(path, other)


def test_terms_are_known_by_their_values_when_a_release_builds_them_anew(monkeypatch, problems):
    header, arrays = record(problems[0])
    monkeypatch.setattr(cp, "inv_prod", lambda x: cp.exp(-cp.sum(cp.log(x))))
    rebuilt = curved()
    assert mismatch(rebuilt, header, iter(arrays)) == "cost of stage 0"
    monkeypatch.setattr(cp, "__version__", "99.0")
    assert mismatch(rebuilt, header, iter(arrays)) is None
    for change in OTHERS:
        assert mismatch(curved(**change), header, iter(arrays)) == "cost of stage 0"


def test_no_coefficient_is_too_small_to_count():
    def problem(weight):
        def stage(s):
            x = s.state("x", 0, 1e8, 1e8)
            s.cost(weight * cp.square(x))
            s.next(x=x)

        return ace.Problem(stage, 1)

    for weight in np.logspace(-16, -200, 3):
        header, arrays = record(problem(weight))
        assert mismatch(problem(9 * weight), header, iter(arrays)) == "cost of stage 0"
