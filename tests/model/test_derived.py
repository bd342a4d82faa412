"""Bounds that are left out never bind, and advice about bounds points the right way."""

import math
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.identity import difference
from ace_gym._model.outgrown import outgrown
from ace_gym._model.problem import compiled
from tests.oracles.tree import tree_optimum

ENDLESS = {"horizon": math.inf, "discount": 0.9}
LIMITS = {
    "linear": lambda u, x, k: [cp.norm1(u) <= k + 0.1 * x[0], x[0] >= -5 * k],
    "ball": lambda u, x, k: [cp.norm(u) <= k],
    "squares": lambda u, x, k: [cp.sum_squares(u / k - 0.5) <= 2],
    "exponential": lambda u, x, k: [cp.log_sum_exp(u / k) <= 1, cp.log(2 + u / k) >= -1],
    "power": lambda u, x, k: [cp.sum(cp.power(cp.abs(u / k), 1.5)) <= 1],
    "semidefinite": lambda u, x, k: [np.eye(2) + cp.bmat([[u[0], u[1]], [u[1], -u[0]]]) / k >> 0],
}


def steered(seed, limit, k):
    """Return a stage with no bound at all, whose costs push the state as far as it can go."""
    rng = np.random.default_rng(seed)
    a, b, push = rng.uniform(-0.9, 0.9, (2, 2)), rng.normal(size=(2, 2)), rng.normal(size=2)
    shocks, observed = rng.uniform(-0.2, 0.2, (2, 3)), bool(seed % 2)

    def stage(s):
        x, u = s.state("x", initial=np.array([1, -2]) * k), s.action("u", shape=2)
        w = s.noise("w", shocks, observed=observed)
        s.require(*LIMITS[limit](u, x, k))
        s.reward(push @ x / k)
        s.next(x=(1 + w[2]) * (a @ x + b @ u) + k * w[:2])

    return stage, lambda x: -push @ x / k


@pytest.mark.parametrize(("seed", "limit"), list(enumerate(LIMITS)))
def test_no_optimum_changes_in_any_units(seed, limit):
    stage, terminal = steered(seed, limit, 1.0)
    optimum = tree_optimum(stage, 2, terminal)
    stage, terminal = steered(seed, limit, [1e-4, 1e8, 1e3][seed % 3])
    lower, upper = ace.ACE(ace.Problem(stage, 2, terminal), 0, threads=1).learn(gap=1e-4).bounds()
    assert lower - 1e-5 <= optimum <= upper + 1e-5
    assert upper - lower <= 2e-4 * abs(optimum)


def shop(s, k=1.0):
    stock, order = s.state("stock", low=0, initial=0), s.action("order", 0, np.inf)
    s.require(stock + order <= 15 * k)
    s.next(stock=stock + order - s.recourse("sold", 0, 9 * k))


def two_lags(s):
    q = s.state("q", initial=[0, 0])
    s.next(q=[0.6 * q[0] + 0.39 * q[1] + s.noise("e", [-1, 2]), q[0]])


def slow_to_fill(s):
    x, y, u = s.state("x", 0, initial=0), s.state("y", initial=0), s.action("u", 0, 1)
    s.require(x + u <= 1000)
    s.next(x=x + u, y=0.99 * y + x, still=s.state("still", initial=0.1))


def pipeline(s):
    x, coming = s.state("x", 0, 30, 0), s.state("coming", 0, [None, None], 0)
    s.next(x=x + coming[0] - s.recourse("sold", 0, 5), coming=[coming[1], s.action("order", 0)])


def growth(s):
    capital, kept = s.state("capital", 0, initial=1), s.action("kept", 0)
    s.reward(cp.log(cp.power(capital, 0.5) + 0.9 * capital - kept))
    s.next(capital=kept)


@pytest.mark.parametrize(
    ("stage", "low", "high"),
    [
        *((partial(shop, k=k), [0], [15 * k]) for k in (1e-4, 1, 1e8)),
        (two_lags, [-100, -100], [200, 200]),
        (slow_to_fill, [0, 0, 0.1], [1000, 1e5, 0.1]),
        (pipeline, [0, 0, 0], [30, 35, 35]),
        (growth, [0], [100]),
    ],
)
def test_an_endless_range_is_the_least_that_holds(stage, low, high):
    states = compiled(ace.Problem(stage, **ENDLESS)).stages[0].states
    assert np.append(states.low, states.high) == pytest.approx(low + high, rel=0.01)
    assert (np.append(-states.low, states.high) >= np.append(np.negative(low), high)).all()


def test_a_portfolio_is_bounded_by_its_wealth():
    def stage(s):
        held, trade = s.state("held", low=0, initial=np.ones(3)), s.action("trade", shape=3)
        s.require(cp.sum(trade) + 0.01 * cp.norm1(trade) <= 0, held + trade >= 0)
        s.next(held=cp.multiply(s.noise("r", [[1, 1.2, 0.9], [1, 0.9, 1.15]]), held + trade))

    def terminal(held):
        return cp.pos(3.2 - cp.sum(held)) - held[1]

    assert compiled(ace.Problem(stage, 10)).stages[-1].states.high.max() < 3 * 1.2**11
    agent = ace.ACE(ace.Problem(stage, 3, terminal), 0, threads=1).learn(gap=1e-5)
    assert agent.bounds() == pytest.approx([tree_optimum(stage, 3, terminal)] * 2, rel=2e-5)


def walk(s, low=None, high=None, most=1):
    s.next(x=s.state("x", low, high, 0) + s.action("u", 0, most))


@pytest.mark.parametrize(
    ("stage", "arguments", "text"),
    [
        (partial(walk, most=None), {"horizon": 3}, "No upper bound follows for the action 'u'"),
        (walk, ENDLESS, "No upper bound follows for the state 'x'.*for ever"),
        (
            lambda s: s.next(x=s.state("x", initial=[0, 0]) - np.array([0, 1e-6])),
            ENDLESS,
            r"lower.*x\[1\]",
        ),
        (lambda s: s.next(x=s.state("x", initial=1) * 100), {"horizon": 9}, "'x': by stage 7"),
        (pipeline, {"horizon": 6}, "action 'order': nothing limits it in stage 4"),
    ],
)
def test_where_no_bound_follows_the_variable_is_named(stage, arguments, text):
    with pytest.raises(ace.ModelError, match=text):
        ace.Problem(stage, **arguments)


def test_a_derived_bound_does_not_hold_the_final_state():
    derived, declared = ace.Problem(walk, 1), ace.Problem(partial(walk, low=0, high=1), 1)
    assert compiled(derived).stages[0].next_domain.states.high == 2
    assert difference(derived, declared) is not None
    with pytest.raises(ace.ModelError, match="derived from the start"):
        ace.ACE(derived).bounds({"x": 5})


def inflow(s, high, slope=0.8):
    level, q = s.state("level", 0, 100, 60), s.state("q", 0, high, 40)
    wet = s.markov("wet", [0.7, 1.3], [[0, 1], [1, 0]], initial=1)
    s.next(level=level + q - s.action("use", 0, 999), q=wet * (8 + slope * q))


def test_an_unsteered_state_is_followed_only_where_it_can_go():
    assert outgrown(ace.Problem(partial(inflow, high=52), 9)) is None
    advice = outgrown(ace.Problem(partial(inflow, high=51), 9))
    assert "'q', and it can reach 52 in stage 1" in advice
    assert "Widen that bound to at least 52," in advice
    assert "without limit" in outgrown(ace.Problem(partial(inflow, high=99, slope=1.1), **ENDLESS))


def last_stage(s, change):
    x, u = s.state("x", 0, 3 if change == "bound" and s.t == 2 else 10, 1), s.action("u", 0, 5)
    if change == "always" or (change in ("rule", "harmless") and s.t == 2):
        s.require(x >= 1)
    s.cost(s.t * u)
    s.next(x=u + (change == "harmless"))


@pytest.mark.parametrize(
    ("change", "final", "text"),
    [
        ("rule", None, "requires 1.0 <= x of its incoming state"),
        ("bound", None, "requires x <= 3 of its incoming state"),
        ("rule", lambda x: [x >= 1], None),
        ("always", None, None),
        ("harmless", None, None),
    ],
)
def test_a_condition_that_carries_over_to_the_end_is_pointed_out(change, final, text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ace.Problem(partial(last_stage, change=change), 3, final=final)
    found = [(text in str(each.message), each.filename) for each in caught]
    assert found == [(True, __file__)] * (text is not None)


def test_a_derived_bound_takes_no_share_of_a_price():
    def stage(s):
        level, fill = s.state("level", low=0, initial=0), s.action("fill", low=0)
        s.require(level + fill <= 6, name="tank")
        s.cost(fill)
        s.next(level=level + fill)

    agent = ace.ACE(ace.Problem(stage, 1, lambda level: -4 * level), threads=1).learn()
    for level in (0, 2):
        assert agent.prices({"level": level})["tank"] == pytest.approx(3)
