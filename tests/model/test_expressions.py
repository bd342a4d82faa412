"""Whatever is DCP once the noise is fixed gives CVXPY's own optimum."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse, stats

import ace_gym as ace
from ace_gym._model.problem import compiled
from tests.oracles.tree import tree_optimum

M = np.array([[2.0, 0.5], [0.5, 1.0]])
COSTS = {
    "abs": lambda x, u, w, v: cp.sum(cp.abs(x + u - v)),
    "noise times noise": lambda x, u, w, v: w * cp.pos(v[0] - u[0]) + w * (w - u[1]),
    "sign known only by outcome": lambda x, u, w, v: (w - 0.4) * cp.square(u[0] - x[1]),
    "function of noise": lambda x, u, w, v: cp.exp(w) * cp.abs(u[0] - cp.sqrt(w)),
    "divided by noise": lambda x, u, w, v: cp.sum_squares(u / w - x),
    "noise as a row": lambda x, u, w, v: cp.abs(v @ u - 1) + cp.abs(u @ M @ v),
    "stacked with noise": lambda x, u, w, v: cp.norm_inf(cp.hstack([u - x, w * u[0] - w])),
    "quad_form": lambda x, u, w, v: cp.quad_form(u - v, M) - cp.quad_form(x + u, -M),
    "quad_over_lin": lambda x, u, w, v: (
        cp.pos(cp.quad_over_lin(u - v, 3 + u[0])) + cp.quad_over_lin(u, w)
    ),
    "huber": lambda x, u, w, v: cp.sum(cp.huber(3 * (u - v), 0.4)),
    "norms": lambda x, u, w, v: cp.norm(u - v) + cp.pnorm(u + x, 3),
    "norms by column": lambda x, u, w, v: cp.sum(cp.norm(cp.vstack([u - v, x, u + 1]), axis=0)),
    "norms by row": lambda x, u, w, v: cp.sum(cp.norm(cp.vstack([u - v, x, u + 1]), axis=1)),
    "exponential": lambda x, u, w, v: cp.log_sum_exp(w * u) - cp.sum(cp.log(2.5 + u - x)),
    "entropy": lambda x, u, w, v: -cp.entr(u[0] + 0.5) + cp.logistic(w * u[1]) + u[0],
    "powers": lambda x, u, w, v: cp.inv_pos(u[0] + w) - cp.sqrt(u[1]) + cp.power(u[0] - 0.1, 4),
    "convex only by sign": lambda x, u, w, v: cp.xexp(cp.abs(u[0] - w)) + cp.sum(u),
    "geo_mean": lambda x, u, w, v: -cp.geo_mean(u + 1) + cp.sum_squares(u),
    "eigenvalue": lambda x, u, w, v: cp.lambda_max(cp.diag(u - v) + M) + cp.sum_squares(u),
    "log_det": lambda x, u, w, v: -cp.log_det(cp.diag(u) + M) + w * cp.sum_squares(u),
    "largest": lambda x, u, w, v: cp.sum_largest(cp.cumsum(cp.hstack([u, -x, -2 * u])), 2),
    "matrices": lambda x, u, w, v: cp.sum(cp.abs(cp.kron(M, cp.diag(u)).T[::2] - w)),
    "reshaped": lambda x, u, w, v: cp.norm1(cp.reshape(cp.vstack([u, x]), 4, "F")[:3] - w / 3),
    "sparse": lambda x, u, w, v: cp.norm1(sparse.csc_array(M) @ u - v[[1, 0]]),
    "nested": lambda x, u, w, v: cp.square(cp.maximum(cp.abs(u[0] - w), x[0]) + cp.pos(u[1])),
}
CONSTRAINTS = {
    "cone": lambda x, u, w: [cp.SOC(0.5 * w + x[0], u)],
    "exponential cone": lambda x, u, w: [cp.ExpCone(u[0], cp.Constant(1), 1.5 + w - u[1])],
    "power cone": lambda x, u, w: [cp.PowCone3D(1 - u[0], w + x[0], u[1], 0.3)],
    "semidefinite": lambda x, u, w: [w * M - cp.diag(u) >> 0],
    "square": lambda x, u, w: [cp.sum_squares(u) <= w],
    "equality": lambda x, u, w: [u[0] + 2 * u[1] == x[0]],
    "infinite": lambda x, u, w: [u <= np.array([0.2, np.inf])],
}


def stage_with(cost, constraints=None, observed=False):
    def stage(s):
        x = s.state("x", -1, 1, [0.3, -0.6])
        w = s.noise("w", [0.5, 1.0, 2.0], [0.2, 0.5, 0.3], observed=observed)
        u = s.action("u", [-1, -1], 1)
        v = s.noise("v", [[0.2, -0.4], [0.7, 0.1]])
        s.cost(cost(x, u, w, v))
        s.require(*(constraints(x, u, w) if constraints else []))
        s.next(x=x)

    return stage


def agrees(stage, horizon=1, **arguments):
    lower, upper = ace.ACE(ace.Problem(stage, horizon, **arguments), 0).learn(gap=1e-5).bounds()
    optimum = tree_optimum(stage, horizon, **arguments)
    assert lower - 1e-6 <= optimum <= upper + 1e-6
    assert upper - lower <= 2e-5 * (1 + abs(optimum))


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("name", COSTS)
def test_costs(name, observed):
    agrees(stage_with(COSTS[name], observed=observed))


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name):
    agrees(stage_with(lambda x, u, w, v: -u[0] - 2 * u[1], CONSTRAINTS[name]))


def test_matrix_noise_and_matrix_states():
    def stage(s):
        x = s.state("x", -3, 3, np.eye(2))
        a = s.noise("a", [0.3 * M, 0.2 * np.eye(2)])
        u = s.action("u", [-1, -1], 1)
        s.cost(cp.quad_form(u - x[0], a) + cp.sum(cp.abs(x[1])))
        s.next(x=a @ x + cp.diag(u))

    agrees(stage, 2)


def test_names_bounds_and_chains_may_vary_by_stage():
    def stage(s):
        x = s.state("x", 0, [0, 4, 9][s.t], 0)
        a = s.markov("a", [1, 3], [[0.3, 0.7], [1, 0]], initial=1)
        b = s.markov("b", [[0], [0, 1, 2], [1, 2]][s.t], TRANSITIONS[s.t])
        buy = s.action("buy", 0, 6) if s.t < 2 else 0
        sell = s.action("sell", 0, 9) if s.t else 0
        s.cost(a * buy - (a + b) * sell + (s.noise("fee", [1, 2, 99], [0.5, 0.5, 0]) if s.t else 0))
        s.next(x=x + buy - sell)

    agrees(stage, 3, terminal=lambda x: cp.abs(x - 1), discount=0.8)


TRANSITIONS = [[[0.2, 0.3, 0.5]], [[1, 0], [0.5, 0.5], [0, 1]], [[1], [1]]]


def test_a_parameter_is_read_when_the_problem_is_built():
    price = cp.Parameter(nonneg=True)

    def stage(s):
        price.value = s.t + 1
        s.cost(price * s.action("u", 1, 2))
        s.next(x=s.state("x", 0, 1, 0))

    problem = ace.Problem(stage, 3)
    price.value = 100
    assert ace.ACE(problem).learn().bounds() == pytest.approx((6, 6))


def test_equal_stages_compile_once():
    def stage(s, periodic):
        calls.append(s)
        s.cost((s.t % 2 if periodic else 1) * s.action("u", 0, 1))
        s.next(x=s.state("x", 0, 1, 0))

    for periodic, horizon, kinds in [(False, 40_000, 1), (True, 40, 3)]:
        calls = []
        assert (
            len(set(compiled(ace.Problem(partial(stage, periodic=periodic), horizon)).stages))
            == kinds
        )
        assert len(calls) == 40 if periodic else len(calls) < 4000


@pytest.mark.parametrize(
    "distribution",
    [stats.norm(5, 2), stats.expon(scale=3), stats.lognorm(1), stats.poisson(4), stats.geom(0.2)],
)
def test_discretize_keeps_the_mean_and_underestimates_convex_costs(distribution):
    values, probabilities = ace.discretize(distribution, 7)
    assert len(values) <= 7
    assert probabilities.sum() == pytest.approx(1)
    assert probabilities @ values == pytest.approx(distribution.mean(), rel=1e-7)
    for level in np.linspace(0.5, 9, 7):
        exact = distribution.expect(
            lambda x, level=level: x - level,
            lb=np.ceil(level) if hasattr(distribution, "pmf") else level,
        )
        assert probabilities @ np.maximum(values - level, 0) <= exact + 1e-7


def test_discretize_by_hand():
    for shape, scale in [(4, 1), (2, 1e-9)]:
        values, _ = ace.discretize(stats.lognorm(shape, scale=scale), 5)
        below = stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, 6)) - shape)
        assert values == pytest.approx(5 * scale * np.exp(shape**2 / 2) * np.diff(below), rel=1e-6)
    assert ace.discretize(stats.uniform(0, 8), 4)[0] == pytest.approx([1, 3, 5, 7])
    np.testing.assert_allclose(
        ace.discretize(stats.binom(2, 0.5), 5), [[0, 1, 2], [0.25, 0.5, 0.25]]
    )
    for wrong in [(stats.cauchy(), 3), (stats.norm(), 0), ([1, 2], 3)]:
        with pytest.raises(ace.ModelError):
            ace.discretize(*wrong)
