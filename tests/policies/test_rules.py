"""Rules with thresholds, which rounding would turn into other policies."""

import cvxpy as cp
import gymnasium as gym
import pytest

import ace_gym as ace


def reorder(point, level):
    return lambda t, state: {"order": level - state["stock"] if state["stock"] <= point else 0}


def by_hand(env, rule, seed):
    """Play in whole numbers, taking only the demands from the environment."""
    env.reset(seed=int(seed))
    stock, cost = 0, 0.0
    for t in range(10):
        demand = round(env.step(env.action_space.low)[4]["noise"]["demand"])
        order = rule(t, {"stock": stock})["order"]
        cost += 2 * order + 4 * max(demand - stock - order, 0)
        stock = max(stock + order - demand, 0)
        cost += 0.2 * stock
    return cost


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("levels", [(1, 4), (2, 5), (3, 9), (4, 12)])
def test_a_reorder_point_is_met_exactly(levels, wrapped):
    env, rule = gym.make("ace/Inventory-v0", demand=[1, 2, 3]), reorder(*levels)
    result = ace.evaluate(rule, gym.Wrapper(env) if wrapped else env, 30)
    assert result.costs == pytest.approx([by_hand(env, rule, s) for s in result.seeds], abs=1e-4)


def test_a_rule_is_exact_under_bounds_too_wide_for_float32():
    def stage(s):
        stock, order = s.state("stock", 0, 1e9, 3), s.action("order", 0, 1e9)
        s.cost(order)
        s.next(stock=stock + order - 1)

    assert ace.evaluate(reorder(2, 5), ace.Problem(stage, 5), 2).cost == pytest.approx(6)


@pytest.mark.parametrize("wrapped", [False, True])
def test_observed_outcomes_arrive_as_they_are_listed(wrapped):
    def stage(s):
        x, u = s.state("x", 0, 1, 0), s.action("u", 0, 5)
        w = s.noise("w", [[0.0], [-1.0, 0.1, 2.0]][s.t], observed=True)
        s.cost(u + (w * u if s.t else w * cp.square(u)))
        s.next(x=x)

    env, seen = ace.ProblemEnv(ace.Problem(stage, 2)), set()
    played = gym.Wrapper(env) if wrapped else env
    ace.evaluate(lambda t, state, observed: seen.add(observed["w"]) or {"u": 0}, played, 30)
    assert seen == {-1, 0, 0.1, 2}
    assert ace.evaluate(ace.ACE(env, seed=0).learn(), played, 30).cost == pytest.approx(0)


def test_a_rule_with_its_arguments_wrong_is_told_how_it_was_called(env):
    with pytest.raises(TypeError, match="in that order"):
        ace.evaluate(lambda state, t: {"order": state["stock"]}, env, 2)
    with pytest.raises(IndexError, match="takes two arguments"):
        ace.evaluate(lambda state: {"order": state["stock"]}, env, 2)


def test_an_agents_act_stands_for_the_agent(env, reference):
    assert ace.evaluate(reference.act, env, 5).cost == ace.evaluate(reference, env, 5).cost
