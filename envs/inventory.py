"""The inventory example of Sheng Yu, "Introducing the Adaptive Convex Enveloping"."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.noise import independent_noise
from ace_gym._model.stage import Stage

from ._arguments import flag, number, numbers, positive
from ._shipped import ShippedEnv


class Inventory(ShippedEnv):
    """A shop orders stock, which arrives at once, and then meets a random demand.

    State `stock`, action `order`, hidden noise `demand`.

    Args:
        horizon: The number of periods.
        backlog: Whether unmet demand waits, as negative stock, instead of being lost.
        capacity: The most that stock and order may add up to.
        max_backlog: The most demand that may wait. Orders are raised to keep within it.
        order_cost: The cost of a unit ordered.
        penalty: The cost of a unit of unmet demand, in each period that it waits.
        holding: The cost of a unit left at the end of a period.
        initial_stock: The stock at the start.
        demand: The possible demands. By default 0, 0.1, ..., 9.9.
        probabilities: Those of the demands. By default all are equal.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    _units: ClassVar = {"stock": "units", "order": "units", "demand": "units"}
    _unsigned = ("demand",)

    def __init__(
        self,
        *,
        horizon: int = 10,
        backlog: bool = False,
        capacity: float = 15,
        max_backlog: float = 10,
        order_cost: float = 2,
        penalty: float = 4,
        holding: float = 0.2,
        initial_stock: float = 0,
        demand: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        values = np.arange(100) / 10 if demand is None else numbers("demand", demand)
        noise = independent_noise("demand", values, probabilities, observed=False)
        backlog, capacity = flag("backlog", backlog), positive("capacity", capacity)
        floor = 0.0 - number("max_backlog", max_backlog) * backlog
        least = floor + noise.values.max() if backlog else 0.0
        if least > capacity:
            raise ModelError(
                f"A demand of {noise.values.max():g} would leave more than max_backlog="
                f"{max_backlog:g} waiting even from a full shop. Raise max_backlog or capacity."
            )
        shop = _Shop(
            backlog,
            floor,
            least,
            capacity,
            number("order_cost", order_cost),
            positive("penalty", penalty),
            number("holding", holding),
            number("initial_stock", initial_stock, floor, capacity),
            noise.values,
            noise.probabilities,
        )
        super().__init__(shop, horizon, render_mode)


@dataclass(frozen=True, eq=False)
class _Shop:
    backlog: bool
    floor: float  # of the stock
    least: float  # the stock after ordering from which no demand can pass the floor
    capacity: float
    order_cost: float
    penalty: float
    holding: float
    initial: float
    demand: Floats
    probabilities: Floats

    def stage(self, s: Stage) -> None:
        stock = s.state("stock", self.floor, self.capacity, self.initial)
        order = s.action("order", 0, self.capacity - self.floor)
        demand = s.noise("demand", self.demand, self.probabilities)
        s.require(stock + order <= self.capacity)
        s.cost(self.order_cost * order)
        if self.backlog:
            left = stock + order - demand
            s.cost(cp.maximum(self.holding * left, -self.penalty * left))
        else:
            sold = s.recourse("sold", low=0)
            left = stock + order - sold
            s.require(sold <= demand, left >= 0)
            s.cost(self.penalty * (demand - sold) + self.holding * left)
        s.next(stock=left)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return np.minimum(np.maximum(actions, self.least - states), self.capacity - states)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        left = states + actions - hidden
        costs = self.order_cost * actions + np.maximum(self.holding * left, -self.penalty * left)
        return costs[:, 0], left if self.backlog else np.maximum(left, 0.0)
