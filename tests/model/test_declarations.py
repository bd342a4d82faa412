"""What each of a problem's options hands to the rest of the library, and how it is refused."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import ace_gym as ace
from ace_gym._model.identity import difference
from ace_gym._model.problem import compiled

WEATHER = [[0.9, 0.1], [0.4, 0.6]]


def tank(change=lambda s, level, use: None, horizon=3, initial=4, **arguments):
    def stage(s):
        level, use = s.state("level", 0, 10, initial), s.action("use", 0, 5)
        change(s, level, use)
        s.next(level=level - use)

    return ace.Problem(stage, horizon, **arguments)


def test_an_endless_problem_is_one_period_that_leads_to_its_own_start():
    def stage(s):
        s.next(x=s.state("x", 0, [4, 5, 6][s.t], 0))

    problem = ace.Problem(stage, math.inf, discount=0.9, period=3)
    whole = compiled(problem)
    assert (problem.horizon, problem.period, whole.following(2)) == (math.inf, 3, 0)
    assert [each.next_domain.states.high[0] for each in whole.stages] == [5, 6, 4]


def test_final_narrows_the_last_next_domain_alone():
    first, _, last = compiled(tank(final=lambda level: [level >= 3])).stages
    assert last.next_domain.violation(np.array([2.0])) == "3.0 <= level"
    assert last.domain.violation(np.array([2.0])) is None
    assert first.next_domain.violation(np.array([2.0])) is None


@pytest.mark.parametrize("form", [list, iter, pd.DataFrame])
def test_starts_keep_the_declared_values_that_they_leave_out(form):
    def stage(s):
        s.next(a=s.state("a", 0, 9), b=s.state("b", 0, 9, [1, 2]))

    starts = form([{"a": 3}, {"a": 99}, {"a": 5}])
    whole = compiled(ace.Problem(stage, 2, starts=starts, start_probabilities=[0.25, 0, 0.75]))
    assert whole.starts.tolist() == [[3, 1, 2], [5, 1, 2]]
    assert whole.start_probabilities.tolist() == [0.25, 0.75]


def test_first_modes_multiply():
    def change(s, level, use):
        s.markov("a", [1, 2], WEATHER, initial=[0.25, 0.75])
        s.markov("b", [1, 2], WEATHER, initial=1)

    assert compiled(tank(change)).first_modes.tolist() == [0, 0.25, 0, 0.75]


def test_a_reward_is_a_cost_with_the_other_sign():
    gain = tank(lambda s, level, use: s.reward(cp.sqrt(use) + 1))
    assert difference(gain, tank(lambda s, level, use: s.cost(-(cp.sqrt(use) + 1)))) is None


def test_names_reach_the_rows_and_keep_stages_apart():
    def change(s, level, use):
        limit = use <= level
        s.require(limit, name=f"limit {s.t}")
        s.require([limit], name="again")
        s.require(use >= 1)

    for t, stage in enumerate(compiled(tank(change)).stages):
        assert stage.program.names[:3] == (f"limit {t}", "again", None)


@pytest.mark.parametrize("observed", [False, True])
def test_chances_follow_the_chain_that_is_named(observed):
    rows = np.array([[0.5, 0.5, 0], [0, 0.25, 0.75]])

    def change(s, level, use):
        s.require(use <= s.noise("rain", [1, 2, 3], rows, observed=observed, given="sky"))
        s.markov("sky", [0, 0], WEATHER)
        s.markov("price", [1, 2, 3], np.eye(3))

    stage = compiled(tank(change)).stages[0]
    chances = stage.observed_chances if observed else stage.hidden_chances
    assert np.array_equal(chances, rows.repeat(3, axis=0))
    rain = (stage.program.known * stage.program.scale[: stage.program.edges[3]])[..., 1]
    assert rain.reshape(6, 3)[[0, 5]].tolist() == [[1, 2, 1], [3, 2, 3]]
    if observed:
        assert stage.match_seen(np.array([[0, 1, 2.0], [0, 1, 3]]), np.zeros(2, int)).tolist() == [
            1,
            -1,
        ]
    else:
        assert np.array_equal(stage.program.chances, chances)
        assert np.array_equal(stage.pinned(np.array([0, 1.5]), mode=3).chances, rows[1:])


def by_mode(rows, initial=0, **options):
    def change(s, level, use):
        s.markov("sky", [0, 1], WEATHER, initial)
        s.cost(s.noise("rain", [1, 2], rows, **options) * use)

    return change


ENDLESS = {"horizon": math.inf, "discount": 0.9}
TWO = [{"level": 1}, {"level": 2}]


def test_each_option_is_part_of_the_identity():
    options = [
        {"discount": 0.9},
        {"horizon": 1, "discount": 0.9},
        ENDLESS,
        ENDLESS | {"period": 3},
        *({"final": lambda level, k=k: level >= k} for k in (1, 2)),
        {"change": lambda s, level, use: s.require(level >= 1)},
        {"starts": TWO[:1]},
        {"starts": TWO},
        {"starts": [TWO[0], {"level": 3}]},
        {"starts": TWO, "start_probabilities": [0.6, 0.4]},
        *({"change": by_mode([0.5, 0.5], first)} for first in (0, 1, [0.6, 0.4], [0.7, 0.3])),
        *(
            {"change": by_mode([[0.5, 0.5], [p, 1 - p]], observed=observed)}
            for p in (0.1, 0.2)
            for observed in (False, True)
        ),
    ]
    first, second = ([tank(**each) for each in options] for _ in range(2))
    same = [[difference(a, b) is None for b in second] for a in first]
    assert np.array_equal(same, np.eye(len(options)))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"horizon": math.inf}, "needs a discount below 1"),
        ({"horizon": -math.inf}, "horizon must be"),
        (ENDLESS | {"period": 0}, "period must be"),
        (ENDLESS | {"terminal": lambda level: level}, "Leave out terminal="),
        (ENDLESS | {"final": lambda level: level >= 1}, "Leave out final="),
        (ENDLESS | {"change": lambda s, *_: s.markov("p", [1], [[0.5, 0.5]])}, "2 columns"),
        ({"period": 2}, r"use s.t % 2"),
        ({"final": [1]}, "final must be a function"),
        ({"final": lambda level: level - 3}, "final must return constraints.*terminal="),
        ({"final": lambda level: None}, "final must return constraints"),
        ({"final": lambda levl: levl >= 1}, "final, called with level="),
        ({"final": lambda level: cp.abs(level) >= 1}, "not convex"),
        ({"starts": []}, "starts must be a list"),
        ({"starts": {"level": 1}}, "starts must be a list"),
        ({"starts": [{"levl": 1}]}, "Did you mean 'level'"),
        ({"starts": [{"level": 1}, {"level": 11}]}, "level=11 is outside"),
        ({"starts": [{"level": 1}, {}], "initial": None}, "'level' has no initial value"),
        ({"starts": TWO, "start_probabilities": [1]}, "number of starts is 2"),
        ({"starts": TWO, "start_probabilities": [1, 1]}, "sum to 2"),
        ({"change": by_mode(None, [1, 0, 0])}, "3 initial probabilities, but 2 modes"),
        ({"change": by_mode(None, [0.5, 0.4])}, "sum to 0.9"),
        ({"change": by_mode(None, 0.5)}, "a row's index, or a probability for each"),
        ({"change": by_mode([[0.5, 0.5]] * 3)}, "3 rows, but there are 2 modes of 'sky'"),
        ({"change": by_mode([[0.5, 0.5], [1, 1]])}, "in mode 1 sum to 2"),
        ({"change": by_mode(np.eye(2), given="skyy")}, "Did you mean 'sky'"),
        ({"change": lambda s, *_: s.noise("w", [1, 2], np.eye(2))}, "there is no chain"),
        ({"change": lambda s, x, u: s.require(u <= x, name=3)}, "name must be a string"),
        ({"change": lambda s, x, u: s.reward(cp.hstack([x, u]))}, "The reward .* Use cp.sum"),
    ],
)
def test_a_wrong_option(arguments, text):
    with pytest.raises(ace.ModelError, match=text):
        tank(**arguments)
