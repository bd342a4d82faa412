"""The tape gives what CVXPY gives for the user's own expression."""

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.forms import Kind
from ace_gym._model.problem import compiled
from ace_gym._model.true_values import true_values

P = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
NOISE = [0.5, 2.0]
TERMS = {
    "powers": lambda u, w: u[0] ** 1.5 - cp.sqrt(w * u[1]) + u[2] ** -2 + (u[0] - 2) ** 4,
    "logs": lambda u, w: cp.exp(w * u[0]) - cp.log(u[1]) - cp.log1p(u[2]) + cp.logistic(u[0]),
    "entropies": lambda u, w: cp.sum(cp.kl_div(u, w) - cp.entr(u)) + cp.rel_entr(u[0], u[1]),
    "means": lambda u, w: -cp.geo_mean(u, [1, 2, 4]) - cp.harmonic_mean(u) - cp.pnorm(u, 0.5),
    "norms": lambda u, w: sum(cp.norm(u - w, p) for p in (1, 2, 3, "inf")),
    "axes": lambda u, w: (
        cp.sum(cp.max(cp.vstack([u, 2 - u]), axis=0) ** 1)
        + np.array([1, 3]) @ cp.log_sum_exp(cp.vstack([u, w - u]), axis=1)
    ),
    "quadratics": lambda u, w: cp.quad_form(u, P) + cp.quad_over_lin(u[:2] - w, u[2]),
    "huber": lambda u, w: cp.sum(cp.huber(u - w, 0.7)) + cp.xexp(cp.abs(u[0])),
    "matrices": lambda u, w: cp.lambda_max(cp.diag(u) + P) - cp.log_det(cp.diag(u) + P),
    "nested": lambda u, w: cp.square(cp.pos(cp.exp(u[0]) - w)) - cp.log(cp.min(cp.sqrt(u))),
    "signed by outcome": lambda u, w: ((w - 1) * cp.minimum(u[0] - 2, 0)) ** 4,
    "largest": lambda u, w: cp.sum_largest(u, 2) + cp.sum_largest(u, 5),
}


def truth_at(actions, cost=lambda u, w: 0, constraints=lambda u, w: []):
    def stage(s):
        u, w = s.action("u", -np.ones(3), 3), s.noise("w", NOISE)
        s.cost(cost(u, w))
        s.require(*constraints(u, w))
        s.next(x=s.state("x", 0, 1, 0))

    program = compiled(ace.Problem(stage, 1)).stages[0].program
    vectors, hidden = np.zeros((len(actions), program.width)), np.arange(len(actions)) % 2
    vectors[:, : program.edges[Kind.STATE]] = program.known[0, hidden % program.known.shape[1]]
    vectors[:, program.columns(Kind.ACTION)] = program.scaled(Kind.ACTION, np.array(actions))
    return true_values(program, vectors, 0 * hidden, hidden)


@pytest.mark.parametrize("name", TERMS)
def test_costs_are_the_users_own(name):
    actions = np.random.default_rng(0).uniform(0.1, 3, (4, 3))
    truth = truth_at(actions, TERMS[name])
    right = np.array(
        [TERMS[name](cp.Constant(u), NOISE[b % 2]).value for b, u in enumerate(actions)]
    )
    assert truth.cost == pytest.approx(right, rel=1e-12)
    assert truth.feasible().all()


def test_a_costs_domain_is_a_constraint():
    truth = truth_at([[0.5, 0, 0], [1, 0, 0], [2, 0, 0]], lambda u, w: -cp.log(1 - u[0] ** 2))
    assert truth.cost == pytest.approx([-np.log(0.75), np.inf, np.inf])
    assert truth.feasible().tolist() == [True, True, False]


@pytest.mark.parametrize(
    "constraint",
    [
        lambda u, w: cp.norm(u) + cp.exp(u[0]) <= 4 + w,
        lambda u, w: cp.SOC(u[0] + w, u[1:]),
        lambda u, w: cp.ExpCone(u[0], u[1] + 1.5, u[2] + w),
        lambda u, w: cp.PowCone3D(u[0], u[1] + w, u[2], 0.3),
        lambda u, w: w * P - cp.diag(u) >> 0,
    ],
)
def test_constraints_are_the_users_own(constraint):
    actions = np.random.default_rng(1).uniform(-1, 3, (30, 3))
    inside = {
        cp.SOC: lambda t, x: np.linalg.norm(x) <= t,
        cp.ExpCone: lambda x, y, z: y * np.exp(x / y) <= z,
        cp.PowCone3D: lambda x, y, z: min(x, y) >= 0 and x**0.3 * y**0.7 >= abs(z),
        cp.PSD: lambda x: np.linalg.eigvalsh(x).min() >= 0,
        cp.constraints.Inequality: lambda left, right: left <= right,
    }
    numeric = [constraint(cp.Constant(u), NOISE[b % 2]) for b, u in enumerate(actions)]
    right = [bool(inside[type(c)](*(arg.value for arg in c.args))) for c in numeric]
    assert 0 < sum(right) < len(right)
    assert truth_at(actions, constraints=lambda *a: [constraint(*a)]).feasible().tolist() == right
