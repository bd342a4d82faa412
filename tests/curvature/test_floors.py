import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ace_gym as ace
from ace_gym._agent.agent import trained
from ace_gym._curvature.floors import find_floors, floors_from
from ace_gym._model.problem import compiled
from experiments._models import regulator
from tests.oracles.models import shop
from tests.oracles.quadratic import FEATURES, quadratic_problem
from tests.oracles.tree import tree_optimum

pytestmark = pytest.mark.filterwarnings("ignore::ace_gym.RecourseWarning")
MIXED = [("markov", "observed gain", "recourse"), ("observed", "late equality", "hidden gain")]
CASES = list(enumerate([*((feature,) for feature in FEATURES), *MIXED]))


def floored(arguments, timesteps=60, **options):
    agent = ace.ACE(ace.Problem(*arguments), seed=0, curvature=True, threads=1)
    assert trained(agent).value.floors is not None
    return agent.learn(timesteps, gap=1e-7, **options)


@pytest.mark.parametrize(("seed", "features"), CASES, ids=str)
def test_bounds_bracket_the_tree_where_limits_bind(seed, features):
    arguments = quadratic_problem(seed, features, horizon=2)
    lower, upper = floored(arguments, 12 if "cones" in features else 60).bounds()
    optimum = tree_optimum(*arguments)
    assert lower - 1e-6 <= optimum <= upper + 1e-6
    assert optimum - lower < 0.02


@pytest.mark.parametrize(
    ("seed", "features"), [c for c in CASES if c[1][0] not in ("other costs", "cones")], ids=str
)
def test_the_floor_is_all_the_curvature_where_nothing_binds(seed, features):
    """The rest is then affine, so the cuts of one state are exact at another."""
    arguments = quadratic_problem(seed, features, limit=20, horizon=2)
    agent = floored(arguments, 16, proof=False)
    state = {"x": agent.problem.initial_state["x"] - 1.3}
    assert agent.bounds(state).lower == pytest.approx(tree_optimum(*arguments, state), abs=2e-5)


@pytest.mark.parametrize(
    ("unit", "price", "shift"), [(1e-3, 1e8, 0), (1e6, 1e-4, 0), (1, 1, 1e6), (1e-3, 1, -40)]
)
def test_units_change_nothing(unit, price, shift):
    features = ("markov", "recourse", "equality")
    optimum = tree_optimum(*quadratic_problem(4, features, horizon=2))
    arguments = quadratic_problem(4, features, unit=unit, price=price, shift=shift, horizon=2)
    lower, upper = np.divide(floored(arguments).bounds(), price)
    assert optimum - 0.02 < lower <= optimum + 1e-6 <= upper + 2e-6


def test_twelve_states_reach_the_riccati_value():
    agent = ace.ACE(regulator(12, limit=5), seed=0, threads=1).learn(100)
    rng = np.random.default_rng(12)
    a = rng.normal(size=(12, 12))
    a *= 0.98 / abs(np.linalg.eigvals(a)).max()
    b, noise = rng.uniform(-0.5, 0.5, (12, 3)), rng.normal(size=(16, 12)) * 0.4
    p, constant = np.zeros((12, 12)), 0.0
    for _ in range(10):
        constant += np.trace(p @ np.cov(noise.T, bias=True))
        p = np.eye(12) + a.T @ (p - p @ b @ np.linalg.solve(np.eye(3) + b.T @ p @ b, b.T @ p)) @ a
    assert agent.bounds().lower == pytest.approx(p.sum() / 4 + constant, abs=1e-6)


A, B = np.array([[1.0, 0.4], [0.0, 0.9]]), np.array([[0.3, 0.0], [0.5, 1.0]])
PUSHES = 0.1 * np.vstack([np.eye(2), -np.eye(2)])


def plant(s):
    x, u = s.state("x", -5, 5, np.ones(2)), s.action("u", -30, np.full(2, 30.0))
    s.cost(cp.sum_squares(x) + cp.sum_squares(u))
    s.next(x=A @ x + B @ u + s.noise("w", PUSHES))


@pytest.mark.parametrize("period", [1, 2])
def test_an_endless_floor_solves_the_algebraic_riccati_equation(period):
    problem = ace.Problem(plant, math.inf, discount=0.9, period=period)
    agent = ace.ACE(problem, seed=0, curvature=True, threads=1).learn(600, gap=0, proof=False)
    p = solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, np.eye(2), np.eye(2))
    optimum = p.sum() + 9 * np.trace(p @ np.cov(PUSHES.T, bias=True))
    assert optimum - 1e-6 < agent.bounds().lower <= optimum + 1e-9
    gain = np.linalg.solve(np.eye(2) + 0.9 * B.T @ p @ B, 0.9 * B.T @ p @ A)
    assert agent.act({"x": [1, -1]})["u"] == pytest.approx(-gain @ [1, -1], abs=1e-4)


def test_a_lower_floor_keeps_the_optimum_and_a_higher_one_is_refused():
    arguments = quadratic_problem(5, ("markov", "observed gain"), horizon=2)
    agent = ace.ACE(ace.Problem(*arguments), seed=0, curvature=True, threads=1)
    model, store = compiled(agent.problem), trained(agent).value.store
    first, second = (floor.roots for floor in store.floors)
    for roots in ([1.001 * first, second], [first, 0 * second], [first], [np.nan * first, second]):
        with pytest.raises(ValueError, match="quadratic floor"):
            floors_from(model, roots)
    store.floors = floors_from(model, [0.3 * first, 0.7 * second])
    lower, upper = agent.learn(120, gap=1e-7).bounds()
    optimum = tree_optimum(*arguments)
    assert optimum - 0.02 < lower <= optimum + 1e-6 <= upper + 2e-6


def test_each_observed_outcome_has_its_true_value_and_slope():
    arguments = quadratic_problem(1, ("observed", "observed gain", "markov"), limit=20, horizon=1)
    problem = ace.Problem(*arguments)
    plain, curved = (trained(ace.ACE(problem, curvature=c, threads=1)).value for c in (False, True))
    states, modes = np.tile(plain.start, (2, 1)), np.arange(2)
    wanted, found = (value.solve(0, states, modes) for value in (plain, curved))
    assert found.values == pytest.approx(wanted.values, rel=1e-5)
    slopes = curved.floors[0].left_out_slopes(states, np.arange(8).reshape(2, 4))
    assert found.cuts[..., 1:] + slopes == pytest.approx(wanted.cuts[..., 1:], rel=1e-3, abs=0.1)


def one_state(cost, move=lambda x, u: x / 2 + u):
    def stage(s):
        x, u = s.state("x", -1, 1, 0.5), s.action("u", -0.4, 0.4)
        s.cost(cost(x, u))
        s.next(x=move(x, u))

    return ace.Problem(stage, 3)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: cp.square(cp.pos(x)),
        lambda x, u: cp.huber(x, 0.1),
        lambda x, u: cp.square(x - u),
        lambda x, u: cp.square(u) + cp.abs(x),
        lambda x, u: cp.maximum(cp.square(x), 0.3),
    ],
)
def test_squares_that_promise_no_curvature_give_no_floor(cost):
    assert find_floors(compiled(one_state(cost, lambda x, u: u))) is None


def test_linear_problems_and_diverging_recursions_have_none():
    assert find_floors(compiled(ace.Problem(shop, 3))) is None

    def runaway(s):
        x = s.state("x", -1, 1, 0)
        s.cost(cp.square(x))
        s.next(x=3 * x)

    assert find_floors(compiled(ace.Problem(runaway, math.inf, discount=0.9))) is None


def test_a_long_horizon_shares_its_settled_floor():
    floors = find_floors(compiled(ace.Problem(plant, 5_000)))
    assert len({id(floor) for floor in floors}) < 60


def test_a_saved_floor_gives_the_same_bounds_cuts_and_actions(tmp_path):
    arguments = quadratic_problem(2, ("plain",))
    agent = floored(arguments)
    agent.save(tmp_path / "agent.ace")
    loaded = ace.ACE.load(tmp_path / "agent.ace", agent.problem)
    state = {"x": agent.problem.initial_state["x"] / 2}
    assert loaded.bounds(state, 1) == agent.bounds(state, 1)
    np.testing.assert_array_equal(loaded.act(state, 1)["u"], agent.act(state, 1)["u"])
    intercepts, slopes = loaded.cuts(1)
    assert (intercepts + slopes @ state["x"]).max() <= tree_optimum(*arguments, state, 1) + 1e-6


def seasons(s):
    x, u = s.state("x", -3, 5, 1), s.action("u", -0.6, 0.9)
    price = s.markov("price", [1.0, 3.0], [[0.8, 0.2], [0.3, 0.7]], initial=[0.5, 0.5])
    drift = s.noise("drift", [-0.4, 0.5], [[1, 0], [0.3, 0.7]], observed=True)
    w = s.noise("w", [-0.3, 0, 0.6], [[0.5, 0.5, 0], [0.2, 0.3, 0.5]])
    s.cost(price * cp.square(u - drift) + (1 + s.t % 2) * cp.square(x - 2) + cp.abs(u) + 0.3 * x)
    s.next(x=(0.6 + 0.1 * w) * x + u + drift + w)


@pytest.mark.parametrize(
    "ending",
    [
        {"horizon": 4, "final": lambda x: [x >= 0.3]},
        {"horizon": math.inf, "discount": 0.8, "period": 2},
    ],
    ids=["end target", "endless"],
)
def test_chances_by_mode_give_the_same_optimum_with_a_floor_and_without(ending):
    problem = ace.Problem(seasons, **ending)
    agents = (ace.ACE(problem, seed=0, curvature=c, threads=1) for c in (False, True))
    flat, curved = (agent.learn(300, gap=1e-3).bounds() for agent in agents)
    assert max(flat.lower, curved.lower) <= min(flat.upper, curved.upper)
    assert curved.gap <= 1e-3
