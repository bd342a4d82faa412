"""One product from two suppliers: a slow cheap one, and a fast dear one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import MOST_STATES, distribution, number, numbers, positive, whole
from ace_gym.envs.drawing import BLUE, GREEN, ORANGE, RED, Episode, Panel, Picture, curves, tanks
from numpy.typing import ArrayLike

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DualSourcing(TaskEnv):
    """Regular orders take some periods, expedited ones arrive at once, and unmet demand waits.

    States `stock` (with this period's arrival, negative for a backlog) and, for a lead time above
    1, `pipeline` (the next arrival first). Actions `regular` and `expedited`, each at most the
    largest demand. Hidden noise `demand`. The shop starts empty.

    Args:
        horizon: The number of periods, or `math.inf` or `"inf"` for no end.
        lead_time: The periods that a regular order takes.
        expediting_cost: The cost of an expedited unit. Regular ones are free.
        holding: The cost of a unit left at the end of a period.
        penalty: The cost of a unit of unmet demand, in each period that it waits.
        demand: The possible demands.
        probabilities: Those of the demands. By default all are equal.
        discount: The discount factor of one period. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 30,
        lead_time: int = 3,
        expediting_cost: float = 10,
        holding: float = 5,
        penalty: float = 495,
        demand: ArrayLike = (0, 1, 2, 3, 4),
        probabilities: ArrayLike | None = None,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        values, chances = distribution("demand", numbers("demand", demand), probabilities)
        shop = _TwoSupplierShop(
            whole("lead_time", lead_time, most=MOST_STATES),
            number("expediting_cost", expediting_cost),
            number("holding", holding),
            positive("penalty", penalty),
            positive("The largest demand", values.max()),
            values,
            chances,
        )
        super().__init__(shop, horizon, render_mode, discount, max_episode_steps)


@dataclass(frozen=True, eq=False)
class _TwoSupplierShop:
    units: ClassVar = dict.fromkeys(
        ("stock", "pipeline", "regular", "expedited", "demand"), "units"
    )
    unsigned = ("demand",)

    lead: int
    expediting_cost: float
    holding: float
    penalty: float
    largest: float  # demand, and order of either kind
    demand: Floats
    probabilities: Floats

    @property
    def floor(self) -> float:
        """The lowest stock. Expediting is raised to keep above it."""
        return -2 * self.largest

    @property
    def ceiling(self) -> float:
        """The most on hand and on order: enough for any demand until a regular order is in."""
        return (self.lead + 1) * self.largest

    def stage(self, s: Stage) -> None:
        stock = s.state("stock", self.floor, self.ceiling, 0)
        regular = s.action("regular", 0, self.largest)
        expedited = s.action("expedited", 0, self.largest)
        left = stock + expedited - s.noise("demand", self.demand, self.probabilities)
        position, arriving = stock, regular
        if self.lead > 1:
            pipeline = s.state("pipeline", 0, self.largest, np.zeros(self.lead - 1))
            position, arriving = stock + cp.sum(pipeline), pipeline[0]
            s.require(position <= self.ceiling)
            s.next(pipeline=cp.hstack([pipeline, regular])[1:])
        s.require(position + regular + expedited <= self.ceiling)
        s.require(stock + expedited >= self.floor + self.largest)
        s.cost(self.expediting_cost * expedited)
        s.cost(cp.maximum(self.holding * left, -self.penalty * left))
        s.next(stock=left + arriving)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Past the ceiling both orders give way equally, as far as their own limits let them."""
        regular, wanted = actions.T
        least = np.maximum(self.floor + self.largest - states[:, 0], 0.0)
        room = np.maximum(self.ceiling - np.add.reduce(states, 1), 0.0)
        excess = np.maximum(regular + wanted - room, 0.0)
        expedited = np.maximum(np.minimum(wanted - excess / 2, room), least)
        return np.column_stack([np.minimum(regular, room - expedited), expedited])

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        left = states[:, 0] + actions[:, 1] - hidden[:, 0]
        costs = np.maximum(self.holding * left, -self.penalty * left)
        following = np.concatenate((states[:, 1:], actions[:, :1]), axis=1)
        following[:, 0] += left
        return costs + self.expediting_cost * actions[:, 1], following

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            values = np.concatenate([np.ravel(part) for part in episode.states[-1].values()])[::-1]
            labels = [*(f"in {wait}" for wait in range(self.lead - 1, 0, -1)), "on hand"]
            limits = [self.largest] * (self.lead - 1) + [self.ceiling]
            tanks(axes, labels, values, limits, [GREEN] * (self.lead - 1) + [BLUE], "units")
            axes.set_xlabel("periods until arrival", size=11)

        def coloured(name: str, color: str) -> list:
            return [curve._replace(color=color) for curve in curves(episode, name)]

        panels = [
            Panel("units", curves(episode, "stock") + coloured("demand", ORANGE)),
            Panel("units ordered", coloured("regular", GREEN) + coloured("expedited", RED)),
        ]
        return Picture("Dual sourcing", "period", system, panels)
