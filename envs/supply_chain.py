"""OR-Gym's InvManagement problem, with continuous shipments and a Markov observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import MOST_STATES, flag, number, numbers, positive, whole
from ace_gym.envs.drawing import (
    COLORS,
    Episode,
    Panel,
    Picture,
    curves,
)
from ace_gym.envs.poisson import poisson_outcomes
from numpy.typing import ArrayLike

from ace_gym import ModelError, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SupplyChain(TaskEnv):
    """Goods move from an unlimited source through suppliers to a retailer, which is site 0.

    States `stock[i]`, `pipeline` (site by site, the next arrival first) and, with a backlog,
    `backlog`. Action `shipment[i]` into site i. Hidden noise `demand`.

    Args:
        horizon: The number of periods.
        backlog: Whether unmet demand waits instead of being lost.
        initial_stock: Each site's stock at the start. Its length is the number of sites.
        capacities: The largest shipment into each site.
        lead_times: The periods that a shipment into each site takes.
        holding: Each site's cost of a unit on hand at the end of a period.
        price: The revenue of a unit sold.
        unit_cost: The cost of a unit shipped into the last site.
        penalty: The cost of a unit of unmet demand, in each period that it waits.
        mean_demand: The mean of the Poisson demand.
        discount: The discount factor of one period.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 30,
        backlog: bool = True,
        initial_stock: ArrayLike = (100, 100, 200),
        capacities: ArrayLike = (100, 90, 80),
        lead_times: ArrayLike = (3, 5, 10),
        holding: ArrayLike = (0.15, 0.10, 0.05),
        price: float = 2,
        unit_cost: float = 0.5,
        penalty: float = 0.1,
        mean_demand: float = 20,
        discount: float = 0.97,
        render_mode: str | None = None,
    ) -> None:
        initial = numbers("initial_stock", initial_stock)
        sites = (len(initial),)
        times = numbers("lead_times", lead_times, sites, repeat=True).tolist()
        leads = np.array([whole("Each of lead_times", time) for time in times])
        size = int(leads.sum()) + len(initial)
        if size > MOST_STATES:
            raise ModelError(
                f"The state's size is {size:,}, above the limit of {MOST_STATES:,}. "
                "Shorten lead_times."
            )
        chain = _Chain(
            whole("horizon", horizon),
            flag("backlog", backlog),
            initial,
            numbers("capacities", capacities, sites, repeat=True),
            leads,
            numbers("holding", holding, sites, repeat=True),
            positive("price", price),
            number("unit_cost", unit_cost),
            number("penalty", penalty),
            *poisson_outcomes(positive("mean_demand", mean_demand)),
        )
        super().__init__(chain, horizon, render_mode, discount)


@dataclass(frozen=True, eq=False)
class _Chain:
    """`goods` are the stocks and then the pipeline: the state without its backlog."""

    units: ClassVar = dict.fromkeys(
        ("stock", "pipeline", "backlog", "shipment", "demand", "sold"), "units"
    )
    unsigned = ("demand",)

    horizon: int
    backlog: bool
    initial: Floats
    capacities: Floats
    leads: Ints
    holding: Floats
    price: float
    unit_cost: float
    penalty: float
    demand: Floats
    probabilities: Floats

    @cached_property
    def ceilings(self) -> Floats:
        """Each site's stock plus all that it could be sent: from the start, these never bind."""
        sites = len(self.initial)
        sent = np.zeros((self.horizon + 1, sites))  # in total, before each period
        for t in range(self.horizon):
            received = self.initial + sent[np.maximum(t - self.leads, 0), np.arange(sites)]
            sent[t + 1] = np.minimum(sent[t] + self.capacities, np.append(received[1:], np.inf))
        return self.initial + sent[-1]

    @cached_property
    def owners(self) -> Floats:
        """`goods @ owners` is each site's stock plus what is on its way there."""
        sites = np.eye(len(self.initial))
        return np.vstack([sites, sites.repeat(self.leads, axis=0)])

    @cached_property
    def flows(self) -> tuple[Floats, Floats]:
        """Before sales, the next goods are `goods @ flows[0] + shipment @ flows[1]`."""
        sites, goods = len(self.initial), np.eye(len(self.owners))
        ends = sites + self.leads.cumsum()
        targets = np.append(np.arange(sites), np.arange(sites, len(goods)) - 1)
        targets[ends - self.leads] = np.arange(sites)  # the head of each pipeline arrives
        shipped = goods[ends - 1]
        shipped[:-1] -= goods[1:sites]
        return goods[targets], shipped

    def stage(self, s: Stage) -> None:
        sites = len(self.initial)
        stock = s.state("stock", 0, self.ceilings, self.initial)
        pipeline = s.state("pipeline", 0, self.capacities.repeat(self.leads), 0)
        shipment = s.action("shipment", 0, self.capacities)
        owed = s.noise("demand", self.demand, self.probabilities)
        sold = s.recourse("sold", low=0)
        if self.backlog:
            owed = owed + s.state("backlog", 0, self.horizon * self.demand[-1], 0)
            s.next(backlog=owed - sold)
        goods = cp.hstack([stock, pipeline])
        held = goods @ self.owners
        s.require(held <= self.ceilings, held + shipment <= self.ceilings, sold <= owed)
        if sites > 1:
            s.require(shipment[:-1] <= stock[1:])
        moved = goods @ self.flows[0] + shipment @ self.flows[1]
        left = moved[:sites] - sold * np.eye(sites)[0]
        s.cost(self.unit_cost * shipment[-1] + self.holding @ left)
        s.cost(self.penalty * (owed - sold) - self.price * sold)
        s.next(stock=left, pipeline=moved[sites:])

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """`limits[0] + state @ limits[1]` is the room under each ceiling, then at each source."""
        sites = len(self.initial)
        slopes = np.zeros((len(self.owners) + self.backlog, 2 * sites))
        slopes[: len(self.owners), :sites] = -self.owners
        slopes[1:sites, sites:-1] = np.eye(sites - 1)
        return np.concatenate([self.ceilings, np.zeros(sites - 1), [np.inf]]), slopes

    @cached_property
    def ledger(self) -> tuple[Floats, Floats]:
        """(goods, unmet demand, cost) is `(state, shipment, demand) @ [0] + sold * [1]`."""
        kept, shipped = self.flows
        goods = np.vstack([kept, np.zeros((int(self.backlog), len(kept))), shipped, 0 * kept[0]])
        unmet = np.zeros(len(goods))
        unmet[len(kept)], unmet[-1] = self.backlog, 1
        cost = goods[:, : len(self.initial)] @ self.holding + self.penalty * unmet
        cost[-2] += self.unit_cost
        sale = np.append(-np.eye(len(kept))[0], [-1, -self.holding[0] - self.penalty - self.price])
        return np.column_stack([goods, unmet, cost]), sale

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        room, sites = self.limits[0] + states.dot(self.limits[1]), actions.shape[1]
        return np.maximum(np.minimum(actions, np.minimum(room[:, :sites], room[:, sites:])), 0.0)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        books = np.concatenate((states, actions, hidden), axis=1).dot(self.ledger[0])
        sold = np.minimum(books[:, :1], books[:, -2:-1])
        books += sold * self.ledger[1]
        return books[:, -1], books[:, : states.shape[1]], sold

    def picture(self, episode: Episode) -> Picture:
        names = ["retailer", *(f"supplier {site}" for site in range(1, len(self.leads)))]
        pipelines = np.split(episode.latest("pipeline"), self.leads.cumsum()[:-1])
        system = partial(
            _draw_chain, names=names, stocks=episode.latest("stock"), pipelines=pipelines
        )
        backlog = curves(episode, "backlog") if self.backlog else []
        panels = [
            Panel("stock (units)", curves(episode, "stock", names)),
            Panel("shipped (units)", curves(episode, "shipment", [f"to {name}" for name in names])),
            Panel("units", [*curves(episode, "demand"), *backlog]),
        ]
        return Picture("Supply chain", "period", system, panels)


def _draw_chain(
    axes: "Axes", names: Sequence[str], stocks: Floats, pipelines: Sequence[Floats]
) -> None:
    """Draw goods on their way from the top down: each site's pipeline, then its stock."""
    row, ticks = 0.0, {}
    for site in reversed(range(len(names))):
        color, pipeline = COLORS[site % len(COLORS)], pipelines[site]
        rows = row + np.arange(len(pipeline))
        axes.barh(rows, pipeline[::-1], 0.7, color=color, alpha=0.45)
        ticks[rows.mean()] = "in transit"
        row += len(pipeline) + 0.6
        bars = axes.barh(row, stocks[site], 1.6, color=color)
        axes.bar_label(bars, fmt="{:.0f}", padding=4, size=12)
        ticks[row] = names[site]
        row += 2
    axes.set_yticks(list(ticks), list(ticks.values()), size=10)
    axes.set(ylim=(row - 0.5, -1), xlim=(0, 1.15 * max(1, *stocks, *np.concatenate(pipelines))))
    axes.set_xlabel("units (one bar in transit for each period)", size=11)
