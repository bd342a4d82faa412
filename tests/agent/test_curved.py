"""Curved terms give the right value in any units, at any edge and under any bounds."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from experiments.units import trial
from tests.oracles.tree import tree_optimum
from tests.oracles.units import Model

pytestmark = pytest.mark.filterwarnings("ignore")


def certifies(problem, optimum, gap=1e-3, **options):
    agent = ace.ACE(problem, seed=0, threads=1, **options).learn(300, gap=gap)
    (lower, upper), slack = agent.bounds(), 1e-7 * abs(optimum)
    assert lower - slack <= optimum <= upper + slack
    assert agent.status == "certified"


TOP = np.array([1e8, 2.0])
TILTED = np.array([[1, 0.5], [0.5, 1]]) / np.outer(TOP, TOP)
# A term, and the point at which the constraints hold its argument.
HELD = {
    "quad_form": (lambda u: cp.quad_form(u, cp.psd_wrap(TILTED)), TOP),
    "matrix_frac": (
        lambda u: cp.matrix_frac(cp.vstack([u, u]).T, cp.Constant(np.diag(TOP**2))),
        TOP,
    ),
    "cube": (lambda u: u**3, 1e4),
    "power 1.5": (lambda u: u**1.5, 1e6),
    "power 4": (lambda u: u**4, 1e-4),
    "power -2": (lambda u: u**-2, 1e6),
    "squares by axis": (lambda u: cp.sum(cp.sum_squares(cp.vstack([u, u]), axis=0)), 1e-2 * TOP),
    "geo_mean": (lambda u: -cp.geo_mean(u, [1, 3]), TOP),
    "exp": (cp.exp, 30.0),
    "entr": (lambda u: -cp.entr(u), 1e8),
    "log_det": (lambda u: -cp.log_det(cp.diag(u)), TOP),
    "tr_inv": (lambda u: cp.tr_inv(cp.diag(u)), TOP),
    "von_neumann_entr": (lambda u: -cp.von_neumann_entr(cp.diag(u)), np.array([1.0, 2.0])),
}


@pytest.mark.parametrize("name", HELD)
def test_a_term_has_its_own_value_in_any_units(name):
    term, point = HELD[name]

    def stage(s):
        x, u = s.state("x", point / 10, point, point), s.action("u", 0 * point, 2 * point)
        s.require(u == x)
        s.cost(term(u))
        s.next(x=x)

    problem, right = ace.Problem(stage, 1), float(term(cp.Constant(point)).value)
    certifies(problem, right, gap=1e-5)
    env = ace.ProblemEnv(problem)
    env.reset(seed=0)
    assert -env.step(env.to_action(u=point))[1] == pytest.approx(right, rel=1e-7)


GROWTH, PATIENCE = np.array([0.9, 1.2]), 0.95


def cake_optimum(power, wealth, horizon):
    """The closed form: the value is a * wealth**power, or a * log(wealth) + b."""
    a, b = 1.0, 0.0
    for _ in range(horizon):
        if power:
            a = (1 + (PATIENCE * a * np.mean(GROWTH**power)) ** (1 / (1 - power))) ** (1 - power)
        else:
            kept, a = PATIENCE * a, 1 + PATIENCE * a
            b = PATIENCE * b - np.log(a) + kept * np.mean(np.log(GROWTH * kept / a))
    return -np.sign(power) * a * wealth**power if power else -(a * np.log(wealth) + b)


@pytest.mark.parametrize(
    ("power", "wealth", "width"),
    [(0.5, 1e9, 4), (0.5, 1e-3, 1e6), (0.1, 100, 4), (0, 10, 4), (-4, 1e5, 4)],
)
def test_cake_eating_certifies(power, wealth, width):
    def loss(w):
        return -np.sign(power) * w**power if power else -cp.log(w)

    def stage(s):
        w, eaten = s.state("w", 0, width * wealth, wealth), s.action("eaten", 0, width * wealth)
        s.require(eaten <= w)
        s.cost(loss(eaten))
        s.next(w=s.noise("growth", GROWTH) * (w - eaten))

    certifies(ace.Problem(stage, 2, loss, PATIENCE), cake_optimum(power, wealth, 2))


@pytest.mark.parametrize("utility", [lambda c: c**0.1, cp.log])
def test_no_crumb_is_eaten_from_an_empty_plate(utility):
    def stage(s):
        w, eaten = s.state("w", 0, 1, 0.5), s.action("eaten", np.zeros(2), 1)
        s.require(cp.sum(eaten) <= w)
        s.cost(-cp.sum(utility(eaten)))
        s.next(w=w)

    agent = ace.ACE(ace.Problem(stage, 1), seed=0, threads=1).partition(0.1, budget=8)
    lower, upper = agent.bounds({"w": 0})
    assert lower <= -2 * utility(cp.Constant(0.0)).value <= upper


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("term", [lambda u, y: 0.1 * u**2, lambda u, y: cp.huber(y)])
def test_a_bound_a_million_times_too_wide(term, solver):
    def stage(s, most=50):
        x, u = s.state("x", -20, 20, 0), s.action("u", 0, most)
        y = x + u - s.noise("demand", [2.0, 5.0, 9.0])
        s.cost(u + 0.5 * cp.pos(y) + 4 * cp.neg(y) + term(u, y))
        s.next(x=y)

    certifies(ace.Problem(lambda s: stage(s, 5e7), 2), tree_optimum(stage, 2), solver=solver)


def test_a_panic_is_a_retry_and_then_a_solver_error(monkeypatch):
    def stage(s):
        x, u = s.state("x", 0, 1, 1), s.action("u", 0, 1)
        s.cost(cp.exp(u) - 2 * u + x)
        s.next(x=x)

    def panicking(every):
        def solver(*arguments):
            calls.append(1)
            if len(calls) % every == 1 % every:
                raise type("PanicException", (BaseException,), {})("index out of bounds")
            return real(*arguments)

        return solver

    real, calls, problem = clarabel.DefaultSolver, [], ace.Problem(stage, 1)
    monkeypatch.setattr(clarabel, "DefaultSolver", panicking(every=2))
    certifies(problem, 3 - 2 * np.log(2), solver="plain")
    monkeypatch.setattr(clarabel, "DefaultSolver", panicking(every=1))
    with pytest.raises(ace.SolverError, match="Panic"):
        ace.ACE(problem, threads=1, solver="plain").learn()


@pytest.mark.parametrize("seed", range(9))
def test_answers_do_not_depend_on_units(seed):
    result = trial(seed)
    assert (result["wrong"], result["status"]) == ([], "certified"), Model(seed)
