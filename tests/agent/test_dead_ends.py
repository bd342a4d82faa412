"""States with no feasible future are learnt and avoided. Only a doomed start is an error."""

import math

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from tests.oracles.tree import tree_optimum

PRICES = [20, 50, 90]


def battery(unit=1.0, horizon=4, target=2):
    def stage(s):
        energy = s.state("energy", 0, 4 * unit, 2 * unit)
        charge = s.action("charge", -unit, unit)
        s.cost(s.noise("price", PRICES, observed=True) * charge / unit)
        s.next(energy=energy + charge)

    return ace.Problem(stage, horizon, final=lambda energy: [energy == target * unit])


def battery_optimum(horizon):
    values = {2: 0.0}
    for _ in range(horizon):
        values = {
            e: np.mean([min(p * u + values.get(e + u, np.inf) for u in (-1, 0, 1)) for p in PRICES])
            for e in range(5)
        }
    return values[2]


@pytest.mark.parametrize("unit", [1e-3, 1.0, 3e8])
@pytest.mark.parametrize("verb", ["learn", "partition", "plain"])
def test_a_battery_ends_as_full_as_it_began(verb, unit):
    agent = ace.ACE(battery(unit), seed=0, solver="plain" if verb == "plain" else "auto")
    agent.partition(1e-6) if verb == "partition" else agent.learn(gap=1e-7)
    assert agent.status == "certified"
    assert agent.bounds() == pytest.approx([battery_optimum(4)] * 2, abs=1e-5)
    assert agent.bounds({"energy": 0.5 * unit}, t=3) == (math.inf, math.inf)
    assert agent.act({"energy": unit}, 2, {"price": 90})["charge"] == pytest.approx(
        0, abs=1e-6 * unit
    )


def test_the_policy_plays_whole_episodes_without_a_proof():
    problem = battery(horizon=8)
    agent = ace.ACE(problem, seed=0).learn(gap=1e-4, proof=False)
    assert agent.status == "estimated"
    assert agent.bounds().lower == pytest.approx(battery_optimum(8), rel=1e-4)
    env = ace.ProblemEnv(problem)
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        for _ in range(8):
            observation, *_, info = env.step(agent.predict(observation)[0])
        assert info["state"]["energy"] == pytest.approx(2, abs=1e-5)


def test_a_doomed_start_names_the_stage_and_its_constraints():
    with pytest.raises(ace.InfeasibleError) as caught:
        ace.ACE(battery(horizon=1, target=3.5)).learn()
    assert "Stage 0 has no feasible action at energy=2" in str(caught.value)

    def stage(s):
        stock = s.state("stock", 0, 100, 0)
        order = s.action("order", 0, 5)
        s.require(stock >= (30 if s.t == 4 else 0) + 0 * order, name="contract")
        s.cost(order)
        s.next(stock=stock + order)

    for train in (ace.ACE.learn, lambda agent: agent.partition(0.1), lambda agent: agent.refine(2)):
        with pytest.raises(
            ace.InfeasibleError, match=r"(?s)from stock=0.*Stage 4.*=(20|19.9999).*'contract'"
        ):
            train(ace.ACE(ace.Problem(stage, 6), seed=0))


def test_a_state_that_nothing_steers_is_told_to_widen():
    def stage(s):
        inflow = s.state("inflow", 0, 100, 40)
        s.cost(s.action("idle", 0, 1))
        s.next(inflow=s.noise("shock", [0.7, 1.3]) * (8 + 0.8 * inflow))

    with pytest.raises(ace.InfeasibleError, match=r"(?i)widen"):
        ace.ACE(ace.Problem(stage, 6), seed=0).learn()


def test_a_conic_target_is_reached():
    def stage(s):
        place = s.state("place", -5, 5, [2.0, 1.0])
        step = s.action("step", -np.ones(2), 1)
        moved = place + step + s.noise("wind", [[0.05, 0.0], [-0.05, 0.05]])
        s.require(cp.norm(step) <= 1)
        if s.t == 2:
            s.require(cp.norm(moved) <= 0.3)
        s.cost(3 - place[0] + 0.1 * cp.norm(step))
        s.next(place=moved)

    problem = ace.Problem(stage, 3)
    agent = ace.ACE(problem, seed=0).learn(gap=1e-3)
    assert agent.status == "certified"
    assert agent.bounds().lower - 1e-5 <= tree_optimum(stage, 3) <= agent.bounds().upper + 1e-5
    assert ace.evaluate(agent, problem, 8, reference=agent).gap < 0.01  # or it would raise


@pytest.mark.parametrize("seed", range(3))
def test_infeasible_far_corners_do_not_stall_learn(seed):
    growths = [[1.25, 1.14, 1.10], [1.06, 1.12, 1.20], [1.12, 1.15, 1.04]]

    def stage(s):
        held = s.state("held", 0, 1000, np.zeros(3))
        wealth = s.noise("growth", growths, observed=True) @ held if s.t else 55
        if s.t < 3:
            bought = s.action("bought", np.zeros(3), 1000)
            s.require(cp.sum(bought) == wealth)
            s.next(held=bought)
        else:
            over, short = s.action("over", 0, 1000), s.action("short", 0, 1000)
            s.require(wealth - over + short == 80)
            s.cost(6 * short - 2 * over)
            s.next(held=held)

    agent = ace.ACE(ace.Problem(stage, 4), seed=seed).learn(gap=1e-4)
    assert agent.status == "certified"
    assert agent.bounds() == pytest.approx([-0.5832958] * 2, abs=1e-4)


def test_fences_are_saved(tmp_path):
    agent = ace.ACE(battery(), seed=0).learn()
    agent.save(tmp_path / "agent")
    loaded = ace.ACE.load(tmp_path / "agent", battery())
    assert loaded.bounds({"energy": 0}, t=3).lower == math.inf
    question = ({"energy": 1}, 2, {"price": 90})
    assert loaded.act(*question) == agent.act(*question)


@pytest.mark.parametrize("observed", [False, True])
def test_limits_on_single_states_are_known_before_a_path_meets_them(observed):
    growths = np.array([[1.0, 1.3, 1.6, 0.9, 2.0], [1.2, 1.0, 1.1, 1.0, 1.5]])

    def stage(s):
        held, trade = s.state("held", 0, 5, np.ones(5)), s.action("trade", -1, np.ones(5))
        s.cost(cp.sum(trade) - cp.sum(held))
        s.next(held=cp.multiply(s.noise("growth", growths, observed=observed), held + trade))

    agent = ace.ACE(ace.Problem(stage, 2), seed=0).learn(0, proof=False)
    for i, most in enumerate(1 + 5 / growths.max(axis=0)):
        inside, outside = ({"held": np.eye(5)[i] * min(most + d, 5)} for d in (-1e-9, 1e-3))
        assert agent.bounds(inside, t=1).lower < math.inf
        assert (agent.bounds(outside, t=1).lower == math.inf) == (most < 5)
    lower, upper = agent.learn(gap=1e-6).bounds()
    assert lower - 1e-6 <= tree_optimum(stage, 2) <= upper + 1e-6
