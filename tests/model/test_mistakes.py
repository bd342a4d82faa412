"""Mistakes as a new user makes them: each is named in the user's words, with a remedy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import ace_gym as ace


def model(change, horizon=3, initial=0, move=True, **arguments):
    def stage(s):
        stock = s.state("stock", 0, 15, initial)
        order = s.action("order", 0, 15)
        change(s, stock, order)
        if move:
            s.next(stock=stock)

    return ace.Problem(stage, horizon, **arguments)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda s, x, u: s.cost(x + cp.sqrt(u)), r"Stage 0: The cost term .*order, 0\.5.* convex"),
        (lambda s, x, u: s.cost((1 - s.t) * cp.square(u)), "Stage 2: The cost term"),
        (lambda s, x, u: s.cost(x * u), "multiplies two variables"),
        (lambda s, x, u: s.cost(s.noise("p", [1, -2]) * cp.abs(u)), "not convex when p=-2"),
        (
            lambda s, x, u: s.require(cp.square(u) >= 1),
            "constraint .* not convex.*convex <= concave",
        ),
        (lambda s, x, u: s.require(cp.abs(x) == 1), "constraint .*stock.* not convex"),
        (lambda s, x, u: s.cost(cp.Variable(name="z")), "'z', which this stage did not declare"),
        (lambda s, x, u: s.require(u == cp.Variable(integer=True)), "integer variable.*round"),
        (lambda s, x, u: s.cost(cp.Parameter(name="c") * u), "'c', which has no value"),
        (lambda s, x, u: s.noise("demand", [1, np.nan]), "'demand' must not hold NaN"),
        (lambda s, x, u: s.noise("demand", [1, np.inf]), "'demand' must be finite"),
        (lambda s, x, u: s.noise("demand", []), "'demand' has no outcomes"),
        (lambda s, x, u: s.noise("demand", [[1], [2, 3]]), "regular array"),
        (lambda s, x, u: s.noise("demand", [1, 2], [0.5, 0.4]), "sum to 0.9, not 1"),
        (lambda s, x, u: s.noise("demand", [1, 2], [1.5, -0.5]), "must not be negative"),
        (lambda s, x, u: s.noise("demand", [1, 2], [1]), "one probability per row"),
        (lambda s, x, u: s.markov("p", [1, 2], [[1, 0], [1, 1]]), "row 1 .* sum to 2"),
        (lambda s, x, u: s.markov("p", [1, 2], [[1], [1]]), "1 columns, but .* 2 modes"),
        (lambda s, x, u: s.markov("p", [1, 2], np.eye(2), 2), "initial mode"),
        (lambda s, x, u: s.next(stok=x), "Did you mean 'stock'"),
        (lambda s, x, u: s.next(stock=x), "given twice"),
        (lambda s, x, u: s.action("order", 0, 1), "declared twice"),
        (lambda s, x, u: s.action("more", 0, np.inf), "No upper bound .* action 'more'"),
        (lambda s, x, u: s.action("more", 2, 1), "No value of 'more'"),
        (lambda s, x, u: s.action("more", 0, x), "Put the rest in s.require"),
        (lambda s, x, u: s.cost(cp.hstack([x, u])), "Use cp.sum"),
        (lambda s, x, u: s.cost(np.nan * u), "NaN"),
        (lambda s, x, u: s.cost(u / s.noise("d", [0, 1])), "division by zero"),
        (lambda s, x, u: s.cost(max(x, u)), "cp.maximum"),
        (lambda s, x, u: s.require(3 > 2), "takes CVXPY constraints"),
        (lambda s, x, u: s.require(x >= 1), "the start stock=0 is outside.*1.0 <= stock"),
        (lambda s, x, u: s.t and s.next(more=s.state("more", 0, 1, 0)), "Stage 1: The states"),
        (lambda s, x, u: [s.noise(n, np.arange(100)) for n in "abc"], "1,000,000, above the limit"),
        (lambda s, x, u: s.recourse("y", shape=10**9), "above the limit of 5,000"),
        (lambda s, x, u: s.next(y=s.state("y", 0, 1, np.zeros(2000))), "above the limit of 1,000"),
        (
            lambda s, x, u: s.cost(
                cp.sum(s.noise("w", np.arange(9e4)) * s.recourse("y", shape=99))
            ),
            "number of coefficients",
        ),
    ],
)
def test_a_wrong_stage(change, text):
    with pytest.raises(ace.ModelError, match=text):
        model(change)


def nothing(s, stock, order):
    pass


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"move": False}, r"'stock' has no next value. Add s.next\(stock="),
        ({"initial": 16}, "stock=16 is outside the domain, which requires 0 <= stock <= 15"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 10**9}, "above the limit of 100,000"),
        ({"discount": 1.5}, "discount must be"),
        ({"terminal": lambda stock: cp.sqrt(stock)}, "terminal cost term .* not convex"),
        ({"terminal": lambda stok: stok}, "terminal cost, called with stock="),
    ],
)
def test_a_wrong_problem(arguments, text):
    with pytest.raises(ace.ModelError, match=text):
        model(nothing, **arguments)


def test_pos_in_a_transition_points_to_recourse():
    with pytest.raises(ace.ModelError, match=r"'stock'.* not affine.*s.recourse"):
        model(lambda s, x, u: s.next(stock=cp.pos(x + u - 3)), move=False)


@pytest.mark.parametrize("curved", [False, True])
def test_an_unbounded_stage_names_its_recourse(curved):
    def change(s, stock, order):
        s.recourse("kept", low=0)
        s.cost(-s.recourse("sold", low=0) + (cp.exp(order) if curved else 0))

    problem = model(change)
    with pytest.raises(ace.ModelError, match=r"Stage 2 is unbounded .* as 'sold' moves"):
        ace.ACE(problem).learn()
    env = ace.ProblemEnv(problem)
    env.reset()
    with pytest.raises(ace.ModelError, match="Stage 0 is unbounded"):
        env.step(np.zeros(1))


def test_a_clash_names_only_its_constraints_and_its_outcome():
    def change(s, stock, order):
        s.require(order <= 14, order <= 3, stock + order >= s.noise("demand", [1, 9, 2]))

    with pytest.raises(ace.InfeasibleError) as caught:
        ace.ACE(model(change)).learn()
    assert "Stage 0 has no feasible action at stock=0, demand=9" in str(caught.value)
    assert "clash: order <= 3.0; demand <= stock + order." in str(caught.value)
    assert "penalised slack" in str(caught.value)


def test_a_stage_that_is_infeasible_everywhere():
    with pytest.raises(ace.InfeasibleError, match=r"Stage 2.*\n.*bounds of 'order' \(0 to 15\)"):
        ace.ACE(model(lambda s, x, u: s.require(u >= 20))).learn()


def test_a_rule_that_early_choices_can_make_impossible_is_met():
    def stage(s):
        stock = s.state("stock", 0, 10, 10)
        sell = s.action("sell", 0, 4)
        if s.t == 2:
            s.require(stock - sell == 0)
        s.cost(-(s.t - 1) * sell)
        s.next(stock=stock - sell)

    for verb in (ace.ACE.learn, lambda agent: agent.partition(0.1)):
        assert verb(ace.ACE(ace.Problem(stage, 3), seed=0)).bounds() == pytest.approx((-2, -2))


def test_an_exception_in_a_stage_function_is_located_and_not_blamed_on_cvxpy():
    with pytest.raises(
        ace.ModelError, match=r"IndexError in .*test_mistakes.py, line \d+"
    ) as raised:
        model(lambda s, x, u: s.cost([1, 2][s.t] * u))
    assert "cp.maximum" not in str(raised.value)


def test_a_discretized_distribution_is_never_two_outcomes():
    pair = ace.discretize(stats.uniform(0, 8), 4)
    problem = model(lambda s, x, u: s.cost(cp.square(s.noise("d", pair))), horizon=1)
    assert ace.ACE(problem).learn().bounds() == pytest.approx([(1 + 9 + 25 + 49) / 4] * 2)
    with pytest.raises(ace.ModelError, match="Pass the first"):
        model(lambda s, x, u: s.markov("p", pair, np.eye(2)))
