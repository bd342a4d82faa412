import itertools
from functools import partial

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._agent import run
from ace_gym._kernel import kernels
from experiments._published import PUBLISHED
from tests.oracles.lattice import inventory_table
from tests.oracles.models import bowl, shop
from tests.oracles.tree import tree_optimum


def station(**arguments):
    return gym.make("ace/BatteryStation-v0", **arguments)


def test_the_station_is_certified_around_its_reference_values():
    agent = ace.ACE(station(), seed=0).learn()
    assert agent.status == ace.Status.CERTIFIED
    lower, upper = agent.bounds()
    assert 337 <= lower <= 340.7742
    assert 340.68 <= upper <= lower / 0.99
    assert agent.bounds({"waiting": [36, 0, 0]}).lower <= 497.1436 + 1e-4
    assert agent.bounds({"waiting": [12, 6, 6]}).lower <= 405.3699 + 1e-4
    for before, after in itertools.pairwise(agent.history):
        assert before.time <= after.time
        assert before.lower <= after.lower <= after.upper <= before.upper


def test_eight_levels_have_a_finite_gap():
    agent = ace.ACE(station(levels=8), seed=0).learn(24 * 16)
    assert agent.status == "budget"
    assert 0 < agent.bounds().gap < 0.3
    assert agent.history[-1].timesteps == 24 * 16


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima_are_bracketed(name, public_data):
    _, build, optimum, digits = PUBLISHED[name]
    if "Brazil" in name:
        public_data("brazil")
    agent = ace.ACE(build(), seed=0).learn(gap=1e-3)
    assert agent.status == "certified"
    lower, upper = agent.bounds()
    assert lower - digits - 1e-6 <= optimum <= upper + digits + 1e-6


def test_the_same_seed_gives_the_same_cuts_on_any_number_of_threads():
    one, two, other = (
        ace.ACE(station(horizon=10), seed, threads=threads).learn(400, gap=0).refine(3)
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    )
    for t in range(10):
        np.testing.assert_array_equal(one.cuts(t)[1], two.cuts(t)[1])
    assert one.bounds() == two.bounds() != other.bounds()


@pytest.mark.parametrize("verb", ["learn", "refine"])
def test_a_rare_costly_outcome_gets_its_solves(verb):
    def stage(s):
        stock = s.state("stock", -2500, 50, 0)
        order = s.action("order", 0, 2000)
        left = stock + order - s.noise("demand", [5, 10, 1000], [0.499, 0.5, 0.001])
        s.cost(order + 0.01 * cp.square(order) + 0.1 * cp.square(cp.neg(left)) + cp.pos(left))
        s.next(stock=left)

    agent = ace.ACE(ace.Problem(stage, 3), seed=0)
    lower, upper = (agent.learn(300, gap=1e-4) if verb == "learn" else agent.refine(40)).bounds()
    assert lower - 1e-3 <= tree_optimum(stage, 3) <= upper + 1e-3
    assert upper - lower <= 1e-3 * upper


def test_a_wide_box_has_no_upper_bound_and_stops_on_a_simulated_gap():
    def stage(s):
        x = s.state("x", -2, 2, np.zeros(21))
        u = s.action("u", -1, 1)
        push = s.noise("push", [-0.5, 0.1, 0.5])
        s.cost(1 + cp.abs(x[0]) + 0.3 * cp.abs(u) + cp.abs(x[1] - 0.2))
        s.next(x=cp.hstack([0.5 * x[0] + u + push, x[:-1]]))

    agent = ace.ACE(ace.Problem(stage, 4), seed=0).learn()
    optimum = tree_optimum(stage, 4)
    assert agent.status == "estimated"
    assert agent.bounds().upper == agent.error_bound() == np.inf
    assert 0.99 * optimum <= agent.bounds().lower <= optimum + 1e-9
    assert agent.history[-1].estimate == pytest.approx(optimum, rel=0.01)


def test_an_optimum_of_zero_ends():
    def stage(s):
        x = s.state("x", -1, 1, 0.5)
        u = s.action("u", -1, 1)
        s.cost(cp.abs(x + u))
        s.next(x=x + u)

    agent = ace.ACE(ace.Problem(stage, 3), seed=0).learn()
    assert agent.status in ("certified", "stalled")
    assert agent.bounds() == pytest.approx((0, 0), abs=1e-9)


def test_a_gap_out_of_reach_ends():
    agent = ace.ACE(gym.make("ace/LinearQuadratic-v0", horizon=4), seed=0).learn(gap=0)
    assert agent.status == "stalled"
    assert agent.bounds().gap < 0.01


def test_the_time_limit_is_read_between_small_pieces_of_work(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(run, "time", type("Clock", (), {"perf_counter": lambda: next(clock) / 100}))
    agent = ace.ACE(station(), seed=0).learn(gap=0, time_limit=5)
    assert agent.status == "time_limit"
    assert 5 <= agent.history[-1].time <= 5.1


def test_a_callback_sees_each_round_and_can_stop():
    seen = []
    agent = ace.ACE(station(horizon=12), seed=0)
    agent.learn(gap=0, callback=lambda a: seen.append(a.bounds()) or len(seen) < 3)
    assert agent.status == "interrupted"
    assert len(seen) == 3
    assert seen[-1] == agent.bounds()


@pytest.mark.parametrize("verb", ["partition", "refine", "learn"])
@pytest.mark.parametrize("calls", [1, 9, 47, 130])
def test_ctrl_c_leaves_a_usable_agent_with_true_bounds(verb, calls, monkeypatch):
    env, count, call = gym.make("ace/Inventory-v0"), itertools.count(1), type(kernels).__call__
    agent = ace.ACE(env, seed=0)

    def interrupt(self, *arguments):
        call(self, *arguments)
        if next(count) == calls:
            raise KeyboardInterrupt

    monkeypatch.setattr(type(kernels), "__call__", interrupt)
    getattr(agent, verb)({"partition": 0.01, "refine": 10, "learn": None}[verb])
    assert agent.status == "interrupted"
    states, table, _ = inventory_table(backlog=False)
    for t, i in itertools.product(range(10), range(0, 151, 25)):
        lower, upper = agent.bounds({"stock": states[i]}, t)
        assert lower - 1e-9 <= table[t, i] <= upper + 1e-9
    assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0])
    assert agent.learn().status == "certified"


class Counting(gym.Wrapper):
    resets = steps = 0

    def reset(self, **arguments):
        self.resets += 1
        return self.env.reset(**arguments, options={"state": {"x": [0.81, 0.37]}})

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


def steer(s):
    x = s.state("x", 0, 1, [0.2, 0.2])
    u = s.action("u", 0, 1)
    s.cost(cp.sum_squares(x) + u)
    s.next(x=x)


def test_refine_solves_where_the_environment_goes():
    problem = ace.Problem(steer, 4)
    env, agent = Counting(ace.ProblemEnv(problem)), ace.ACE(problem, seed=0).partition(1.0)
    assert agent.bounds({"x": [0.81, 0.37]}).gap > 0.1
    agent.refine(3, env)
    assert (env.resets, env.steps) == (3, 12)
    assert agent.bounds({"x": [0.81, 0.37]}) == pytest.approx([4 * 0.793] * 2, abs=1e-5)


def test_refine_passes_over_states_within_the_tolerance():
    agent = ace.ACE(ace.Problem(steer, 4), seed=0).partition(1.0)
    cuts = agent.history[-1].cuts
    assert agent.refine(20, tolerance=100).history[-1].cuts == cuts


def test_refine_refuses_another_problems_environment():
    with pytest.raises(ace.ModelError, match="AdaptedEnv"):
        ace.ACE(ace.Problem(steer, 4)).refine(1, gym.make("ace/Inventory-v0"))


def test_recourse_that_looks_ahead_is_warned_of():
    def stage(s):
        stock = s.state("stock", 0, 10, 10)
        s.action("idle", 0, 1)
        sold = s.recourse("sold", low=0)
        s.require(sold <= s.noise("demand", [6, 9]))
        s.cost(-(1 + s.t) * sold)  # the solver keeps stock for later; the environment sells it
        s.next(stock=stock - sold)

    with pytest.warns(ace.RecourseWarning, match="upper bound may not.*'sold'"):
        ace.ACE(ace.Problem(stage, 3), seed=0).learn()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("ace/")])
def test_shipped_environments_agree_with_the_solver(env_id):
    agent = ace.ACE(gym.make(env_id, horizon=12), seed=0).refine(1).learn(240)
    assert agent.bounds().lower <= agent.bounds().upper


def test_an_unreached_infeasible_corner_stops_no_verb():
    def stage(s):
        stock = s.state("stock", 0, 15, 0)
        order = s.action("order", 0, 15)
        demand = s.noise("demand", [5, 6, 7])
        s.require(order >= 5, stock + order <= 15)
        s.cost(order + cp.square(stock + order - demand - 1))
        s.next(stock=stock + order - demand)

    problem = ace.Problem(stage, 3)
    for agent in (ace.ACE(problem).partition(0.1), ace.ACE(problem, seed=0).learn(gap=1e-4)):
        assert agent.status == "certified"
        assert agent.bounds().lower - 1e-6 <= tree_optimum(stage, 3) <= agent.bounds().upper + 1e-6
        assert agent.bounds({"stock": 12}) == (np.inf, np.inf)
        assert agent.error_bound() < np.inf


def test_a_mode_that_never_comes_may_be_infeasible():
    def stage(s):
        u = s.action("u", 0, 5)
        s.require(u >= s.markov("need", [2, 9], np.eye(2)))
        s.cost(u)
        s.next(x=s.state("x", 0, 1, 0))

    assert ace.ACE(ace.Problem(stage, 3)).learn().bounds() == pytest.approx((6, 6))


def test_many_observed_outcomes_are_solved_in_parts():
    def stage(s):
        u = s.action("u", 0, 1000)
        s.require(u >= s.noise("need", np.arange(601), observed=True))
        s.cost(u)
        s.next(x=s.state("x", 0, 1, 0))

    assert ace.ACE(ace.Problem(stage, 2)).learn().bounds() == pytest.approx((600, 600))


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda a: a.partition(-1), "tolerance must be"),
        (lambda a: a.partition(0), "give a budget"),
        (lambda a: a.partition(1, rule="hul"), "Did you mean 'hull'"),
        (lambda a: a.refine(2.5), "episodes must be a whole number"),
        (lambda a: a.learn(gap=float("nan")), "gap must be"),
        (lambda a: a.bounds(t=3), "from 0 to 2"),
        (lambda a: a.bounds({"stok": 1}), "Did you mean 'stock'"),
        (lambda a: a.bounds({"stock": 16}), "0 <= stock <= 15"),
        (lambda a: a.act({"stock": [1, 2]}), "has shape"),
        (lambda a: a.predict([0.0, 0.0, 0.0]), r"shape \(2,\)"),
        (lambda a: a.predict([np.nan, 0.0]), "holds nan"),
        (lambda a: ace.ACE(partial(shop)), "Expected an ace.Problem"),
        (lambda a: ace.ACE(ace.Problem(bowl(1), 1), solver="higs"), "no solver"),
    ],
)
def test_bad_arguments_are_named(call, text):
    with pytest.raises(ace.ModelError, match=text):
        call(ace.ACE(ace.Problem(shop, 3)))
