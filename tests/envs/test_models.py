"""Each environment's numbers, against published values and exact calculations."""

import csv
import itertools
import math

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ace_gym as ace
from ace_gym import envs
from ace_gym._gym.env import mechanics
from ace_gym._model.problem import compiled
from tests.envs import plain
from tests.envs.cases import make, play


def poisson(mean, count):
    return math.exp(-mean) * mean**count / math.factorial(count)


def outcomes(env, t=0):
    hidden = compiled(env.problem).stages[t].hidden
    return hidden.values[:, 0], hidden.probabilities


def test_ordering_up_to_seven_costs_its_exact_value():
    env = gym.make_vec("ace/Inventory-v0", 4000)
    _, info = env.reset(seed=0)
    costs = np.zeros(4000)
    for _ in range(10):
        _, rewards, _, _, info = env.step((7 - info["state"]["stock"][:, None]) / 7.5 - 1)
        costs -= rewards
    assert costs.mean() == pytest.approx(117.64, abs=3 * costs.std() / 4000**0.5)


@pytest.mark.parametrize(("hour", "weight"), [(0, 12), (4, 4), (18, 156)])
def test_station_customers_are_poisson_cut_at_the_999th_permille(hour, weight):
    masses = [poisson(80 * weight / 1878, 0)]
    while sum(masses) < 0.999:
        masses.append(poisson(80 * weight / 1878, len(masses)))
    masses[-1] += 1 - sum(masses)
    counts, probabilities = outcomes(make("BatteryStation"), hour)
    assert counts.tolist() == list(range(len(masses)))
    assert probabilities == pytest.approx(masses)


def test_station_with_an_empty_hour_has_no_customers_then():
    env = envs.BatteryStation(arrivals=[0] + [1] * 23, horizon=2)
    assert outcomes(env)[0].tolist() == [0]


def test_station_warns_when_turning_customers_away_would_pay():
    with pytest.warns(ace.RecourseWarning, match="costs 18 at the mean price"):
        envs.BatteryStation(prices=[300] * 24, horizon=1)


@pytest.mark.parametrize(("case", "mean"), [("SupplyChain", 20), ("LostSales", 5)])
def test_demand_is_poisson_but_for_its_far_tails(case, mean):
    counts, probabilities = outcomes(make(case))
    assert len(counts) <= 40
    assert probabilities == pytest.approx([poisson(mean, int(n)) for n in counts], abs=1e-5)
    assert counts @ probabilities == pytest.approx(mean, abs=2e-5)


def clairvoyant_shipments(demand, backlog):
    periods = len(demand)
    ship, sold = cp.Variable((periods, 3), nonneg=True), cp.Variable(periods, nonneg=True)
    total = np.tri(periods)
    outflows = [sold, ship[:, 0], ship[:, 1]]
    stocks = [
        start + np.tri(periods, k=-lead) @ ship[:, site] - total @ outflows[site]
        for site, (start, lead) in enumerate([(100, 3), (100, 5), (200, 10)])
    ]
    unmet = total @ (demand - sold) if backlog else demand - sold
    rules = [ship <= np.tile([100, 90, 80], (periods, 1)), unmet >= 0, stocks[0] >= 0]
    rules += [ship[:, i] <= cp.hstack([[100, 200][i], stocks[i + 1][:-1]]) for i in (0, 1)]
    profit = 2 * sold - 0.5 * ship[:, 2] - 0.1 * unmet
    profit -= 0.15 * stocks[0] + 0.1 * stocks[1] + 0.05 * stocks[2]
    cp.Problem(cp.Maximize(0.97 ** np.arange(periods) @ profit), rules).solve(cp.HIGHS)
    return ship.value


@pytest.mark.parametrize("path", range(20))
def test_supply_chain_reproduces_the_clairvoyant_returns(path, public_data):
    rows = list(
        csv.DictReader(public_data("orgym_paper_demand_paths.csv").read_text().splitlines())
    )
    assert len(rows) == 20
    row = rows[path]
    demand, backlog = np.array([float(row[f"d{t}"]) for t in range(30)]), row["env"].endswith("v0")
    shipments = clairvoyant_shipments(demand, backlog)
    env = make("SupplyChain" if backlog else "SupplyChain-lost")
    _, steps = play(
        env,
        lambda info: env.to_action(shipment=shipments[info["t"]]),
        options={"noise": {"demand": demand}},
    )
    assert sum(step[1] for step in steps) == pytest.approx(float(row["oracle_return"]), abs=1e-3)


@pytest.mark.parametrize("push", list(itertools.product([-1.0, 1.0], repeat=3)))
@pytest.mark.parametrize("demand", [4, 42])
def test_supply_chain_ceilings_never_bind(push, demand):
    env, oracle = make("SupplyChain"), plain.SupplyChain()
    env.reset(options={"noise": {"demand": [demand] * 30}})
    for _ in range(30):
        most = np.array([min(100, oracle.stock[1]), min(90, oracle.stock[2]), 80])
        *_, truncated, info = env.step(np.array(push))
        assert not truncated
        assert info["action"]["shipment"] == pytest.approx(most * (np.array(push) > 0))
        oracle.step(info["action"], info["noise"])


@pytest.mark.parametrize(
    ("lead_time", "penalty", "published"),
    [(1, 4, 4.0407), (2, 4, 4.3953), (3, 4, 4.5987), (1, 19, 6.6757), (2, 19, 7.6644)],
)
def test_lost_sales_has_the_published_long_run_cost_despite_its_caps(lead_time, penalty, published):
    """Value iteration over whole orders, on the environment's own transitions."""
    env = envs.LostSales(lead_time=lead_time, penalty=penalty)
    stage, dynamics = compiled(env.problem).stages[0], mechanics(env)
    shape = (*(stage.states.high.astype(int) + 1), int(stage.actions.high[0]) + 1)
    pairs = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    pairs = pairs[pairs.sum(axis=1) <= stage.states.high[0]]
    states, orders = pairs[:, :-1], pairs[:, -1:]
    assert (dynamics.project(0, states, orders, None, None) == orders).all()

    def index(rows):
        return np.ravel_multi_index(tuple(rows.astype(int).T), shape[:-1])

    counts, probabilities = outcomes(env)
    moves = [dynamics.advance(0, states, orders, None, None, orders * 0 + n) for n in counts]
    costs = probabilities @ [cost for cost, _ in moves]
    here, there = index(states), np.array([index(following) for _, following in moves])
    values, starts = np.zeros(math.prod(shape[:-1])), np.flatnonzero(np.diff(here, prepend=-1))
    for _ in range(60):
        before = values[0]
        values[here[starts]] = np.minimum.reduceat(costs + probabilities @ values[there], starts)
    assert values[0] - before == pytest.approx(published, abs=1e-3)


def test_price_chain_is_what_the_script_fits(tmp_path, public_data):
    from experiments import fit_prices

    means, counts = fit_prices.fit(public_data("dk1_day_ahead_2024.csv"))
    assert fit_prices.to_toml(means, counts) == fit_prices.TARGET.read_text(encoding="utf-8")
    shares = counts.sum(axis=2) / counts.sum(axis=(1, 2))[:, None]
    assert (means * shares).sum(axis=1) == pytest.approx(plain.PRICES, abs=0.5)


def test_simulated_prices_have_the_danish_profile_and_go_negative():
    env = gym.make_vec("ace/EnergyStorage-v0", 2000, horizon=72)
    env.reset(seed=0)
    prices = np.array([env.step(np.zeros((2000, 2)))[4]["noise"]["price"] for _ in range(72)])[48:]
    assert prices.mean(axis=1) == pytest.approx(plain.PRICES, rel=0.08)
    assert 0.01 < (prices < 0).mean() < 0.08


def test_full_battery_earns_by_wasting_energy_at_a_negative_price():
    env = make("EnergyStorage")
    env.reset(options={"state": {"energy": 4}, "noise": {"price": [-200] * 24}})
    _, reward, _, _, info = env.step(env.to_action(charge=0.5, discharge=0.5 * 0.95**2))
    assert reward == pytest.approx(200 * 0.5 * (1 - 0.95**2) - 4 * (0.5 * (1 + 0.95**2)) ** 2)
    assert info["state"]["energy"] == pytest.approx(4)


def test_saving_water_clearly_beats_myopic_use():
    env, flows = make("HydroValley"), np.array([15, 30, 45])

    def cost(thermal):
        """Leave `thermal` GWh of each week's demand to the plants."""

        def policy(info):
            oracle = plain.HydroValley()
            oracle.week = info["t"]
            return env.to_action(release=flows * (oracle.demand() - thermal) / 22.5)

        return -np.mean([sum(step[1] for step in play(env, policy, seed)[1]) for seed in range(10)])

    assert cost(thermal=15) < 0.5 * cost(thermal=0)


def test_flood_beyond_the_model_goes_over_the_dam():
    env = make("HydroValley-1")
    env.reset(options={"noise": {"inflow": [500] * 52}})
    *_, truncated, info = env.step([-1])
    assert (truncated, info["action"]["release"], info["state"]["volume"]) == (False, 260, 300)


@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
def test_riccati_policy_meets_no_limit_from_any_state(dimension):
    env, unit = envs.LinearQuadratic(dimension=dimension), np.eye(dimension)
    a, value = unit + 0.3 * np.eye(dimension, k=1), unit
    corners = np.array(list(itertools.product([-1.5, 1.5], repeat=dimension)))
    for t in reversed(range(10)):
        gain = np.linalg.solve(unit + value, value @ a)
        value = unit + a.T @ value @ (a - gain)
        actions = -corners @ gain.T
        assert abs(actions).max() <= compiled(env.problem).stages[t].actions.high.min()
        assert mechanics(env).project(t, corners, actions, None, None) == pytest.approx(actions)


@pytest.mark.filterwarnings("error::ace_gym.RecourseWarning")
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Inventory", {"demand": [0, 4, 9]}),
        ("BatteryStation", {"batteries": 3, "chargers": 1, "levels": 2, "swaps_per_day": 200}),
        ("SupplyChain", {"initial_stock": [1, 2], "capacities": 2, "lead_times": 1, "holding": 0.1,
                         "mean_demand": 1}),
        ("LostSales", {"lead_time": 1, "mean_demand": 1}),
    ],
)  # fmt: skip
def test_recourse_is_the_solvers_so_the_agent_earns_what_its_bounds_say(name, arguments):
    """The exact cost of the agent in the environment, over every path of three stages."""
    env = getattr(envs, name)(horizon=3, **arguments)
    agent = ace.ACE(env, seed=0).learn(gap=1e-4)
    expected = 0
    for path in itertools.product(*(zip(*outcomes(env, t), strict=True) for t in range(3))):
        counts, probabilities = zip(*path, strict=True)
        observation, _ = env.reset(options={"noise": {mechanics(env).unsigned[0]: counts}})
        for _ in range(3):
            observation, reward, *_ = env.step(agent.predict(observation)[0])
            expected -= math.prod(probabilities) * reward
    lower, upper = agent.bounds()
    assert upper - lower < 0.01
    assert lower - 1e-4 <= expected <= upper + 1e-4
