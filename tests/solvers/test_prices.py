"""Prices against finite differences of the scenario tree, and against CVXPY's multipliers."""

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent.agent import trained
from ace_gym._model.problem import compiled
from ace_gym._solvers.prices import prices
from ace_gym._solvers.tables import Future
from tests.oracles.tree import tree_optimum


def plant(curved, unit=1.0, more=(0, 0, 0, 0)):
    def stage(s):
        eased = np.multiply(more, s.t == 0)
        stock, made = (
            s.state("stock", 0, 20 * unit, unit),
            s.action("made", 0, np.full(3, 9 * unit)),
        )
        demand, sold = s.noise("demand", unit * np.array([2.0, 9.0])), s.recourse("sold", 0)
        named = {
            "capacity": made[:2] <= unit * (np.array([1.5, 8]) + eased[:2]),
            "contract": made[2] == unit * (0.5 + eased[2]),
            "demand": unit * eased[3] + demand >= sold,
        }
        for name, constraint in named.items():
            s.require(constraint, **({"name": name} if unit != 1 else {}))
        s.cost(np.array([1, 2.5, 7]) @ made / unit - 6 * sold / unit + 0.4 * stock / unit)
        s.cost(0.1 * (made[1] / unit) ** 1.5 if curved else 0)
        s.next(stock=stock + cp.sum(made) - sold)

    return stage


@pytest.mark.parametrize("curved", [False, True])
def test_a_price_is_the_saving_from_a_unit_more_room(curved):
    unit, step = 1e5, 1e-2
    value = trained(
        ace.ACE(ace.Problem(plant(curved, unit), 2), 0, threads=1).learn(gap=1e-6)
    ).value
    found = prices(value.program(0), value.future(0), value.start, 0, 0)
    optimum = tree_optimum(plant(curved), 2)
    savings = [(optimum - tree_optimum(plant(curved, more=step * e), 2)) / step for e in np.eye(4)]
    assert {name: np.shape(price) for name, price in found.items()} == {
        "capacity": (2,),
        "contract": (),
        "demand": (),
    }
    assert unit * np.hstack(list(found.values())) == pytest.approx(savings, abs=5e-3)
    assert savings[0] > 1 > -1 > savings[2]


CONSTRAINTS = {
    "atom": lambda u: [cp.sum_squares(u) + cp.abs(u[0]) <= 900],
    "two": lambda u: [u[0] <= 3, u[1] <= 5],
    "soc": lambda u: [cp.SOC(cp.Constant(30.0), u)],
    "exp": lambda u: [cp.ExpCone(u[0] / 20, cp.Constant(2.0), 300 - 4 * u[1])],
    "pow": lambda u: [cp.PowCone3D(60 - u[0], 900 - 20 * u[1], cp.Constant(200.0), 0.3)],
    "psd": lambda u: [np.array([[40.0, 90], [90, 3000]]) - cp.diag(cp.multiply([1, 100], u)) >> 0],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_prices_are_cvxpys_multipliers(name):
    def stage(s):
        u = s.action("u", -np.full(2, 100), 100)
        s.require(*CONSTRAINTS[name](u), name="limit")
        s.cost(cp.sum_squares(u - 80) / 50)
        s.next(x=s.state("x", 0, 1, 0))

    program = compiled(ace.Problem(stage, 1)).stages[0].program
    u = cp.Variable(2)
    limits = CONSTRAINTS[name](u)
    cp.Problem(cp.Minimize(cp.sum_squares(u - 80) / 50), limits).solve(cp.CLARABEL)
    right = np.squeeze([c.dual_value[0] if name == "soc" else c.dual_value for c in limits])
    found = prices(program, Future.nothing(1, 1), np.zeros(1), 0, 0)["limit"]
    assert found.squeeze() == pytest.approx(right, rel=1e-3)
    assert abs(right).min() > 0
