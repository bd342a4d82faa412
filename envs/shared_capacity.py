"""Many products made on one line, which cannot keep up with their peak season."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, positive, whole
from ace_gym.envs.drawing import BLUE, GREEN, GREY, ORANGE, Curve, Episode, Panel, Picture, tanks
from ace_gym.envs.scenarios import stratified_uniforms
from numpy.typing import ArrayLike
from scipy.stats import gamma

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MONTHS = 12
# In months of a product's mean demand. Wide enough that a good policy seldom meets either.
_LARGEST_BATCH, _SHELF = 3, 6


class SharedCapacity(TaskEnv):
    """Each month a factory divides its capacity among its products. Unmet demand is lost.

    State `stock[i]`, action `make[i]` (ready at once), hidden noise `demand[i]`. It starts with no
    stock, in the first month of a year whose demand peaks in the tenth.

    Args:
        horizon: The number of months, or `math.inf` or `"inf"` for no end.
        products: The number of products. The next three arguments take one number for all of
            them, or one for each.
        mean_demand: Units a month, over a year. By default rising from 3 to 8.
        penalty: The cost of a unit of lost demand. By default falling from 9 to 3.
        holding: The cost of a unit left at the end of a month.
        variation: A demand's standard deviation, as a share of its mean. It is gamma distributed.
        swing: How far the peak lifts demand above its mean, as a share of it.
        utilisation: A year's mean demand, as a share of a year's capacity.
        outcomes: The number of equally likely joint demands.
        discount: The discount factor of one month. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 12,
        products: int = 10,
        mean_demand: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
        holding: ArrayLike = 0.3,
        variation: float = 0.5,
        swing: float = 0.4,
        utilisation: float = 0.9,
        outcomes: int = 20,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        count = whole("products", products, most=200)
        means = np.linspace(3, 8, count) if mean_demand is None else mean_demand
        means = numbers("mean_demand", means, (count,), repeat=True)
        positive("Each mean_demand", means.min())
        penalties = np.linspace(9, 3, count) if penalty is None else penalty
        penalties = numbers("penalty", penalties, (count,), repeat=True)
        positive("Each penalty", penalties.min())
        shape = positive("variation", variation, most=10) ** -2
        luck = gamma.ppf(stratified_uniforms(whole("outcomes", outcomes, most=1000), count), shape)
        season = np.cos(2 * np.pi * (np.arange(_MONTHS) - 9) / _MONTHS)
        season = 1 + number("swing", swing, most=1) * season
        factory = _Factory(
            means,
            penalties,
            numbers("holding", holding, (count,), repeat=True),
            means.sum() / positive("utilisation", utilisation),
            season[:, None, None] * means * luck / luck.mean(axis=0),
        )
        super().__init__(factory, horizon, render_mode, discount, max_episode_steps)


@dataclass(frozen=True, eq=False)
class _Factory:
    units: ClassVar = dict.fromkeys(("stock", "make", "demand", "sold"), "units")
    unsigned = ("demand",)
    period = _MONTHS

    means: Floats
    penalty: Floats
    holding: Floats
    capacity: float
    demand: Floats  # by month, outcome and product

    def stage(self, s: Stage) -> None:
        stock = s.state("stock", 0, _SHELF * self.means, 0)
        make = s.action("make", 0, _LARGEST_BATCH * self.means)
        demand = s.noise("demand", self.demand[s.t % _MONTHS])
        sold = s.recourse("sold", low=0, shape=len(self.means))
        left = stock + make - sold
        s.require(cp.sum(make) <= self.capacity, name="capacity")
        s.require(stock + make <= _SHELF * self.means, sold <= demand, left >= 0)
        s.cost(self.penalty @ (demand - sold) + self.holding @ left)
        s.next(stock=left)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Nearness counts in shares of each action's range, so a cut falls by `means**2`.

        The answer is `clip(actions - cut * weights, 0, room)` for the least cut that fits. The
        total is linear in the cut between the knots at which an entry meets 0 or its room.
        """
        room, weights = np.maximum(_SHELF * self.means - states, 0.0), self.means**2
        made = np.minimum(actions, room)
        if len(over := np.flatnonzero(np.add.reduce(made, 1) > self.capacity)):
            wanted, room = actions[over], room[over]
            knots = np.hstack([wanted / weights, (wanted - room) / weights])
            order = np.argsort(-knots, axis=1)
            knots = np.take_along_axis(knots, order, axis=1)
            rates = np.append(weights, -weights)[order].cumsum(axis=1)[:, :-1]
            totals = (rates * -np.diff(knots, axis=1)).cumsum(axis=1)  # at each knot but the first
            at = np.arange(len(over)), (totals[:, :-1] <= self.capacity).sum(axis=1)
            rate = np.maximum(rates[at], weights.min())
            cut = knots[:, 1:][at] + (totals[at] - self.capacity) / rate
            made[over] = np.minimum(np.maximum(wanted - cut[:, None] * weights, 0.0), room)
        return made

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        sold = np.minimum(states + actions, hidden)
        left = states + actions - sold
        return (hidden - sold).dot(self.penalty) + left.dot(self.holding), left, sold

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            labels = [str(i) for i in range(len(self.means))]
            stock = episode.latest("stock").round(1)
            tanks(axes, labels, stock, _SHELF * self.means, [BLUE] * len(labels), "units in stock")
            axes.set_xlabel("product", size=11)

        stock, made, demand = (episode.series(n).sum(axis=1) for n in ("stock", "make", "demand"))
        flows = [
            Curve("made", made, color=GREEN),
            Curve("demand", demand, color=ORANGE),
            Curve("capacity", np.full(episode.length, self.capacity), color=GREY, dashed=True),
        ]
        panels = [Panel("units", [Curve("all stock", stock, True)]), Panel("units a month", flows)]
        return Picture("Shared capacity", "month", system, panels)
