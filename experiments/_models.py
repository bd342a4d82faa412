"""Models that several experiments share, written as a user would."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import ace_gym as ace
from ace_gym._arrays import Floats

StageFunction = Callable[[ace.Stage], None]


def shop(s: ace.Stage) -> None:
    """The paper's inventory example, with lost sales."""
    stock = s.state("stock", low=0, high=15, initial=0)
    order = s.action("order", low=0, high=15)
    demand = s.noise("demand", np.arange(100) / 10)
    sold = s.recourse("sold", low=0)
    left = stock + order - sold
    s.require(stock + order <= 15, sold <= demand, left >= 0)
    s.cost(2 * order + 4 * (demand - sold) + 0.2 * left)
    s.next(stock=left)


def station_hour(customers: Floats, price: float) -> StageFunction:
    """An hour of a three-level battery station, with equally likely `customers`."""

    def stage(s: ace.Stage) -> None:
        waiting = s.state("waiting", low=0, high=36, initial=np.zeros(3))
        charge = s.action("charge", low=np.zeros(3), high=14)
        arrived = s.noise("customers", customers)
        swaps = s.recourse("swaps", low=0)
        s.require(cp.sum(waiting) <= 36, charge <= waiting, cp.sum(charge) <= 14)
        s.require(swaps <= arrived, swaps <= 36 - cp.sum(waiting))
        s.cost(price * cp.sum(charge) + 15 * (arrived - swaps))
        s.next(waiting=waiting - charge + cp.hstack([swaps, charge[:2]]))

    return stage


def bowl(dimension: int, cost: Callable[[cp.Expression], cp.Expression]) -> ace.Problem:
    """One stage whose cost-to-go is `cost`, on the unit cube."""

    def stage(s: ace.Stage) -> None:
        x = s.state("x", low=0, high=1, initial=np.zeros(dimension))
        s.cost(cost(x))
        s.next(x=x)

    return ace.Problem(stage, horizon=1)


def reservoirs(size: int, horizon: int = 12, outcomes: int = 10) -> ace.Problem:
    """Dams in cascades of five meet a load, with fuel as the backstop. Inflows are observed."""
    rng = np.random.default_rng(size)
    wetness = rng.gamma(4, 5, (outcomes, 1))
    inflows = wetness * rng.uniform(0.6, 1.4, (outcomes, size))
    efficiency = rng.uniform(0.7, 1.3, size)
    from_above = np.zeros((size, size))
    for dam in range(size):
        if dam % 5:
            from_above[dam, dam - 1] = 1
    fuel_limits, fuel_prices = size * np.array([10.0, 10, 10, 200]), np.array([1.0, 2, 4, 10])

    def stage(s: ace.Stage) -> None:
        level = s.state("level", low=0, high=100, initial=np.full(size, 50.0))
        season = 1 + 0.5 * np.sin(s.t)
        rain = s.noise("rain", season * inflows, observed=True)
        flow = s.action("flow", low=np.zeros(size), high=80)
        spill = s.action("spill", low=np.zeros(size), high=500)
        fuel = s.action("fuel", low=0, high=fuel_limits)
        released = flow + spill
        s.require(efficiency @ flow + cp.sum(fuel) >= 75 * size)
        s.cost(fuel_prices @ fuel)
        s.next(level=level + rain - released + from_above @ released)

    return ace.Problem(stage, horizon)


def products(size: int, horizon: int = 12, outcomes: int = 30) -> ace.Problem:
    """Products share a factory and lose unmet demand, so each has a recourse variable."""
    rng = np.random.default_rng(size)
    mean_demand = rng.uniform(3, 8, size)
    demands = rng.poisson(mean_demand, (outcomes, size))
    penalties = rng.uniform(3, 9, size)

    def stage(s: ace.Stage) -> None:
        stock = s.state("stock", low=0, high=30, initial=np.zeros(size))
        order = s.action("order", low=np.zeros(size), high=20)
        demand = s.noise("demand", demands)
        sold = s.recourse("sold", low=0, shape=size)
        on_hand = stock + order
        s.require(cp.sum(order) <= 6 * size, sold <= demand, on_hand <= 30)
        s.cost(penalties @ (demand - sold) + 0.3 * cp.sum(on_hand - sold))
        s.next(stock=on_hand - sold)

    return ace.Problem(stage, horizon)


def portfolio(size: int, horizon: int = 8, outcomes: int = 20) -> ace.Problem:
    """Assets are traded under a limit on risk, at a 3/2-power cost, so the stage is conic."""
    rng = np.random.default_rng(size)
    growths = np.exp(rng.normal(0.01, 0.08, (outcomes, size)))
    exposures = 0.1 * rng.normal(size=(3, size))

    def stage(s: ace.Stage) -> None:
        held = s.state("held", low=0, high=5, initial=np.full(size, 0.5))
        trade = s.action("trade", low=-np.ones(size), high=1)
        growth = s.noise("growth", growths)
        position = held + trade
        s.require(cp.norm(exposures @ position) <= 0.3)
        s.cost(cp.sum(trade) + 0.01 * cp.sum(cp.abs(trade) ** 1.5))
        s.next(held=cp.multiply(growth, position))

    return ace.Problem(stage, horizon, terminal=lambda held: -cp.sum(held))


def regulator(size: int, limit: float = 0.4, horizon: int = 10, outcomes: int = 16) -> ace.Problem:
    """A nearly unstable linear system with quadratic costs, and one input to four states."""
    rng, inputs = np.random.default_rng(size), max(1, size // 4)
    drift = rng.normal(size=(size, size))
    drift *= 0.98 / abs(np.linalg.eigvals(drift)).max()
    steering = rng.uniform(-0.5, 0.5, (size, inputs))
    shocks = 0.4 * rng.normal(size=(outcomes, size))
    shocks -= shocks.mean(axis=0)

    def stage(s: ace.Stage) -> None:
        x = s.state("x", low=-60, high=60, initial=np.full(size, 0.5))
        u = s.action("u", low=np.full(inputs, -limit), high=limit)
        s.cost(cp.sum_squares(x) + cp.sum_squares(u))
        s.next(x=drift @ x + steering @ u + s.noise("w", shocks))

    return ace.Problem(stage, horizon)
