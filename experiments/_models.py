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
