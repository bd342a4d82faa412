"""A fitted chain recovers the one that made its history, and keeps the history's means."""

import math

import numpy as np
import pandas as pd
import pytest

import ace_gym as ace

LEVELS = np.array([10.0, 30.0, 80.0])
MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])


def history(count):
    rng, modes = np.random.default_rng(0), [0]
    for uniform in rng.random(count - 1):
        modes.append(int((MOVES[modes[-1]].cumsum() < uniform).sum()))
    return LEVELS[modes] + rng.normal(0, 1, count)


@pytest.mark.parametrize("shape", [(-1,), (-1, 3)])
def test_the_true_chain_is_recovered(shape):
    chain = ace.markov_chain(history(9000).reshape(shape), 3)
    for t in range(3):
        values, transition = chain.at(t)
        assert values == pytest.approx(LEVELS, abs=0.2)
        assert transition == pytest.approx(MOVES, abs=0.06)


def test_every_stage_keeps_its_mean_in_any_units_and_around_the_period():
    paths = np.random.default_rng(1).lognormal(size=(40, 4, 2)).cumsum(axis=1)
    paths[:, 0] = 5
    units = np.array([1e-4, 1e8])
    chain, plain = (ace.markov_chain(paths * each, [3, 2, 5, 4]) for each in (units, 1))
    chances = chain.initial
    for t in [0, 1, 2, 3, 0, 1]:
        values, transition = chain.at(t)
        assert len(values) == [1, 2, 5, 4][t]
        assert chances @ values / units == pytest.approx(paths[:, t].mean(axis=0))
        assert transition == pytest.approx(plain.at(t)[1])
        chances = chances @ transition


@pytest.mark.parametrize("endless", [False, True])
def test_a_problem_takes_the_chain_as_it_comes(endless):
    paths = history(60).reshape(20, 3)
    chain = ace.markov_chain(pd.DataFrame(paths), 4)

    def stage(s):
        s.cost(s.markov("price", *chain.at(s.t), initial=chain.initial))
        s.next(x=s.state("x", 0, 1, 0))

    length = {"horizon": math.inf, "period": 3} if endless else {"horizon": 3}
    agent = ace.ACE(ace.Problem(stage, discount=0.5, **length), seed=0, threads=1).learn(gap=1e-6)
    total = paths.mean(axis=0) @ [1, 0.5, 0.25] / (1 - 0.125 * endless)
    assert agent.bounds() == pytest.approx((total, total), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: ace.markov_chain([[1, 2], [3]], 2), "regular array"),
        (lambda: ace.markov_chain([[1, np.nan]], 2), "NaN"),
        (lambda: ace.markov_chain([[1, np.inf]], 2), "finite"),
        (lambda: ace.markov_chain([], 2), "one row per episode"),
        (lambda: ace.markov_chain(np.eye(3), 0), "modes must be"),
        (lambda: ace.markov_chain(np.eye(3), [2, 2]), "2 entries, but the paths have 3"),
        (lambda: ace.markov_chain(np.eye(3), 2).at(3), r"s.t % 3"),
    ],
)
def test_a_wrong_call(call, text):
    with pytest.raises(ace.ModelError, match=text):
        call()


def test_a_price_that_is_a_state_points_here():
    def stage(s):
        price = s.state("price", 0, 9, 1)
        s.cost(price * s.action("buy", 0, 1))
        s.next(price=price)

    with pytest.raises(ace.ModelError, match=r"ace\.markov_chain"):
        ace.Problem(stage, 2)
