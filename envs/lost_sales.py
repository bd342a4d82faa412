"""Zipkin's test bed for inventory with lost sales and a lead time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import MOST_STATES, number, positive, whole
from ace_gym.envs.drawing import (
    BLUE,
    GREEN,
    Episode,
    Picture,
    shop_panels,
    tanks,
)
from ace_gym.envs.poisson import TAIL, poisson_outcomes
from scipy.stats import poisson

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LostSales(TaskEnv):
    """A shop whose orders take some periods to arrive, and whose unmet demand is lost.

    States `stock` (with this period's arrival) and, for a lead time above 1, `pipeline` (the next
    arrival first). Action `order`. Hidden noise `demand`. The shop starts empty.

    Args:
        horizon: The number of periods, or `math.inf` or `"inf"` for no end.
        lead_time: The periods that an order takes.
        penalty: The cost of a unit of lost demand.
        holding: The cost of a unit left at the end of a period.
        order_cost: The cost of a unit ordered.
        mean_demand: The mean of the Poisson demand.
        max_order: The largest order. By default the largest demand.
        max_position: The most that stock, pipeline and order may add up to. By default, what
            demand in `lead_time + 1` periods exceeds once in 100,000 times.
        discount: The discount factor of one period. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 40,
        lead_time: int = 2,
        penalty: float = 4,
        holding: float = 1,
        order_cost: float = 0,
        mean_demand: float = 5,
        max_order: float | None = None,
        max_position: float | None = None,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        lead = whole("lead_time", lead_time, most=MOST_STATES)
        mean = positive("mean_demand", mean_demand)
        demand, probabilities = poisson_outcomes(mean)
        penalty, holding = positive("penalty", penalty), number("holding", holding)
        # No optimal order passes the newsvendor level of one period, nor takes the position past
        # that of lead + 1 periods. The default caps lie above both.
        largest = max(demand[-1], 1)
        enough = poisson.isf(min(TAIL, holding / (holding + penalty)), (lead + 1) * mean)
        enough = max(np.fmin(enough, (lead + 1) * largest), largest)
        ceiling = enough if max_position is None else positive("max_position", max_position)
        largest = largest if max_order is None else positive("max_order", max_order)
        cost = number("order_cost", order_cost)
        shop = _DistantShop(
            lead, penalty, holding, cost, min(largest, ceiling), ceiling, demand, probabilities
        )
        super().__init__(shop, horizon, render_mode, discount, max_episode_steps)


@dataclass(frozen=True, eq=False)
class _DistantShop:
    units: ClassVar = dict.fromkeys(("stock", "pipeline", "order", "demand", "sold"), "units")
    unsigned = ("demand",)

    lead: int
    penalty: float
    holding: float
    order_cost: float
    max_order: float
    max_position: float
    demand: Floats
    probabilities: Floats

    def stage(self, s: Stage) -> None:
        stock = s.state("stock", 0, self.max_position, 0)
        order = s.action("order", 0, self.max_order)
        demand = s.noise("demand", self.demand, self.probabilities)
        sold = s.recourse("sold", low=0)
        position, arriving = stock, order
        if self.lead > 1:
            pipeline = s.state("pipeline", 0, self.max_order, np.zeros(self.lead - 1))
            position, arriving = stock + cp.sum(pipeline), pipeline[0]
            s.require(position <= self.max_position)
            s.next(pipeline=cp.hstack([pipeline, order])[1:])
        s.require(position + order <= self.max_position, sold <= stock, sold <= demand)
        s.cost(self.order_cost * order + self.holding * (stock - sold))
        s.cost(self.penalty * (demand - sold))
        s.next(stock=stock - sold + arriving)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        room = self.max_position - np.add.reduce(states, 1, keepdims=True)
        return np.maximum(np.minimum(actions, room), 0.0)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        left = states[:, 0] - hidden[:, 0]
        costs = np.maximum(self.holding * left, -self.penalty * left)
        following = np.concatenate((states[:, 1:], actions), axis=1)
        following[:, 0] += np.maximum(left, 0.0)
        return costs + self.order_cost * actions[:, 0], following, np.minimum(states[:, :1], hidden)

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            values = np.concatenate([np.ravel(part) for part in episode.states[-1].values()])[::-1]
            labels = [*(f"in {wait}" for wait in range(self.lead - 1, 0, -1)), "on hand"]
            limits = [self.max_order] * (self.lead - 1) + [self.max_position]
            tanks(axes, labels, values, limits, [GREEN] * (self.lead - 1) + [BLUE], "units")
            axes.set_xlabel("periods until arrival", size=11)

        return Picture("Lost sales", "period", system, shop_panels(episode))
