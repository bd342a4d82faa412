"""The inventory example of Sheng Yu, "Introducing the Adaptive Convex Enveloping"."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import distribution, flag, number, numbers, positive
from ace_gym.envs.drawing import (
    BLUE,
    GREEN,
    ORANGE,
    RED,
    Episode,
    Picture,
    shop_panels,
    tanks,
)
from numpy.typing import ArrayLike

from ace_gym import ModelError, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Inventory(TaskEnv):
    """A shop orders stock, which arrives at once, and then meets a random demand.

    State `stock`, action `order`, hidden noise `demand`.

    Args:
        horizon: The number of periods, or `math.inf` or `"inf"` for no end.
        backlog: Whether unmet demand waits, as negative stock, instead of being lost.
        capacity: The most that stock and order may add up to.
        max_backlog: The most demand that may wait. Orders are raised to keep within it.
        order_cost: The cost of a unit ordered.
        penalty: The cost of a unit of unmet demand, in each period that it waits.
        holding: The cost of a unit left at the end of a period.
        initial_stock: The stock at the start.
        demand: The possible demands. By default 0, 0.1, ..., 9.9.
        probabilities: Those of the demands. By default all are equal.
        discount: The discount factor of one period. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 10,
        backlog: bool = False,
        capacity: float = 15,
        max_backlog: float = 10,
        order_cost: float = 2,
        penalty: float = 4,
        holding: float = 0.2,
        initial_stock: float = 0,
        demand: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        values = np.arange(100) / 10 if demand is None else numbers("demand", demand)
        values, chances = distribution("demand", values, probabilities)
        backlog, capacity = flag("backlog", backlog), positive("capacity", capacity)
        floor = 0.0 - number("max_backlog", max_backlog) * backlog
        least = floor + values.max() if backlog else 0.0
        if least > capacity:
            raise ModelError(
                f"A demand of {values.max():g} would leave more than max_backlog="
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
            values,
            chances,
        )
        super().__init__(shop, horizon, render_mode, discount, max_episode_steps)


@dataclass(frozen=True, eq=False)
class _Shop:
    units: ClassVar = {"stock": "units", "order": "units", "demand": "units", "sold": "units"}
    unsigned = ("demand",)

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
    ) -> tuple[Floats, ...]:
        left = states + actions - hidden
        costs = self.order_cost * actions + np.maximum(self.holding * left, -self.penalty * left)
        if self.backlog:
            return costs[:, 0], left
        return costs[:, 0], np.maximum(left, 0.0), np.minimum(states + actions, hidden)

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            values = [episode.latest(name)[0] for name in ("order", "demand", "stock")]
            labels = ["last order", "last demand", "stock now"]
            colors = [GREEN, ORANGE, BLUE if values[2] >= 0 else RED]
            tanks(axes, labels, values, [0, 0, self.capacity], colors, "units")
            axes.set_ylim(1.15 * min(self.floor, *values), 1.08 * max(self.capacity, *values))

        return Picture("Inventory", "period", system, shop_panels(episode))
