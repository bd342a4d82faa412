import copy
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent import passes, steadying, tuning
from ace_gym._agent.agent import trained
from ace_gym._agent.rule import Rule, read_rule, rule_record
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._agent.steadied import acting
from ace_gym._model.problem import compiled


def distant_shop(s, unit=1.0):
    """Backlogged demand and orders that take seven stages, so a base-stock rule is optimal."""
    stock, coming = s.state("stock", -90 * unit, 150 * unit, 0), np.full(6, 2 * unit)
    coming, order = s.state("coming", 0, 8 * unit, coming), s.action("order", 0, 8 * unit)
    left = stock + coming[0] - s.noise("demand", np.array([0, 2, 4]) * unit)
    s.cost(cp.maximum(left, -4 * left) / unit)
    s.next(stock=left, coming=cp.hstack([coming[1:], order]))


def base_stock_cost(horizon):
    """The first six stages get what is coming. Each later one is a newsvendor's, for 7 demands."""
    totals, chances, total = np.zeros(1), np.ones(1), 0.0
    for t in range(horizon):
        if t < 7:
            chances, totals = np.convolve(chances, np.ones(3) / 3), 2.0 * np.arange(2 * t + 3)
        left = np.array([2.0 * (t + 1)] if t < 6 else totals)[:, None] - totals
        total += (np.maximum(left, -4 * left) @ chances).min()
    return total


@pytest.fixture(scope="module")
def steadied():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "STEPS", 100)
        patch.setattr(steadying, "FIRST_EPISODE", 16)
        patch.setattr(steadying, "SLOW", 0.0)
        patch.setattr(steadying, "COMPARED", 32)
        problem = ace.Problem(lambda s: distant_shop(s, 1e3), 14)
        agent = ace.ACE(problem, seed=0, threads=1)
        return agent.learn(14 * 170, gap=0, proof=False, callback=stop_once_tuned)


def stop_once_tuned(agent):
    rule = trained(agent).value.store.rule
    return rule is None or rule.steps < tuning.STEPS


def test_the_tuned_rule_is_nearly_optimal_and_the_bound_holds(steadied):
    value, _, memory = trained(steadied)
    value, optimum = copy.deepcopy(value), base_stock_cost(14)
    assert value.store.rule.steps == 100
    value.store.rule = replace(value.store.rule, pull=100.0)
    regrets = passes.forward(acting(Run(value, memory)), Mix(200, 0, 200, 14)).regrets
    lower = steadied.bounds().lower
    assert lower <= optimum + 1e-9
    assert lower + regrets.mean() == pytest.approx(optimum, rel=0.01)


def test_the_rule_is_saved_and_copied(steadied, tmp_path):
    agent = copy.deepcopy(steadied)
    store = trained(agent).value.store
    store.rule = replace(store.rule, pull=1.0)
    agent.save(tmp_path / "agent.ace")
    batch = np.random.default_rng(0).uniform(-0.4, -0.2, (20, 8))
    for twin in (ace.ACE.load(tmp_path / "agent.ace", agent.problem), copy.deepcopy(agent)):
        np.testing.assert_array_equal(twin.predict(batch)[0], agent.predict(batch)[0])
    pulled, store.rule = agent.predict(batch)[0], None
    assert (pulled != agent.predict(batch)[0]).any()


def test_a_damaged_rule_is_refused(steadied):
    value = trained(steadied).value
    record = rule_record(value.store.rule)
    for damaged in (record[:-1], record[:2], -record, np.r_[record[:-1], np.nan]):
        with pytest.raises(ValueError, match=r"range|shape|unpack"):
            read_rule(damaged, value.stages)


def mixer(s):
    x, u = s.state("x", 1, 9, np.array([4.0, 5.0])), s.action("u", [0.5, -3], [3, 3])
    price = s.markov("price", [1.0, 2.0], [[0.7, 0.3], [0.4, 0.6]])
    wind = s.noise("wind", [0.0, 0.5], observed=True)
    s.require(u[1] <= x[0] - 3.8)
    s.cost(cp.square(u[0] - wind) + price * u[0] + cp.square(u[1]) + cp.sum_squares(x - 4))
    s.next(x=0.5 * x + 0.3 * u + 2 + wind + s.noise("w", [[0.2, 0], [-0.2, 0.1]]))


@pytest.mark.parametrize("horizon", [3, math.inf])
def test_gradients_match_finite_differences(horizon):
    agent = ace.ACE(ace.Problem(mixer, horizon, discount=0.6), seed=0, threads=1).learn(12)
    value, _, memory = trained(agent)
    gains = np.random.default_rng(0).uniform(0, 0.15, (len(value.stages), 5, 2))

    def play(gains):
        rule, run = (
            Rule(gains, np.ones(2)),
            Run(value, replace(memory, rng=np.random.default_rng(1))),
        )
        return rule, *tuning.Paths(run).play(8, lambda t, x, _, seen: rule.actions(t, x, seen))

    def cost(gains):
        total = 0.0
        for step, each in enumerate(play(gains)[1]):
            (x, (price, wind)), u = np.split(each.features.T, 2), each.actions.T
            total += 0.6**step * (
                (u[0] - wind) ** 2 + price * u[0] + u[1] ** 2 + ((x - 4) ** 2).sum(0)
            )
        return total.sum()

    rule, played, slopes = play(gains)
    change = np.random.default_rng(2).normal(size=gains.shape) * 1e-6
    moved = [Rule(change, np.ones(2)).actions(p.t, *np.split(p.features, 2, 1)) for p in played]
    predicted = np.sum(np.multiply(tuning.gradients(rule, played, slopes, 0.6), moved))
    assert predicted == pytest.approx((cost(gains + change) - cost(gains - change)) / 2, rel=1e-4)


@pytest.mark.parametrize(("price", "wind"), [(2, 0.5), (1.5, 0.3)], ids=["listed", "unlisted"])
def test_the_pull_is_a_penalty_of_chords(price, wind):
    problem = ace.Problem(mixer, 1)
    agent, gains = ace.ACE(problem), np.zeros((1, 5, 2))
    gains[0, :, 0] = 0.1, 0.2, 0.0, 0.3, 1.0
    trained(agent).value.store.rule = Rule(gains, np.array([2.0, 1.0]), pull=8.0)
    assert compiled(problem).stages[0].program.offset.any()
    tried, knots = np.linspace(0.5, 3, 25_001), np.r_[0, 2.0 ** np.arange(-5, 3)]
    strays = abs(tried - (0.1 + 0.2 * 4 + 0.3 * price + wind)) / 2
    costs = (tried - wind) ** 2 + price * tried + 8 * np.interp(strays, knots, knots**2)
    action = agent.act({"x": [4, 5]}, 0, {"price": price, "wind": wind})["u"]
    assert action == pytest.approx([tried[costs.argmin()], 0], abs=2e-4)
