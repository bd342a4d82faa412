"""A stylised Brazilian power system: four regions' reservoirs, thermal plants and lines."""

import tomllib
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, whole
from ace_gym.envs.drawing import BLUE, COLORS, GREY, RED, Curve, Episode, Panel, Picture, tanks
from ace_gym.envs.scenarios import standard_normals
from numpy.typing import ArrayLike

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REGIONS = ("south-east", "south", "north-east", "north")
_MONTHS = 12
_SPILLING = 0.001  # the cost of a GW-month: enough that no water is spilt while there is room


class Hydrothermal(TaskEnv):
    """Each month, four regions meet their demand from water, fuel and each other.

    States `storage[i]` and `wetness[i]`: last month's inflow as a share of its mean. Observed noise
    `weather[i]`, towards which the wetness moves. Actions `hydro[i]`, and `flow[j]` along each of
    four lines. Thermal plants cover the rest in order of cost, and then demand goes unmet. What a
    reservoir cannot hold is spilt. The figures summarise the data in Lingquan Ding's msppy.

    Args:
        horizon: The number of months, from January.
        initial_fill: Each reservoir's share of its capacity at the start, or one for all. By
            default that of the data, which is low: 25% to 41%.
        initial_wetness: Each region's, or one for all.
        refill_cost: The cost of each GW-month by which a reservoir ends below its start.
        outcomes: The number of equally likely joint weathers.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 12,
        initial_fill: ArrayLike | None = None,
        initial_wetness: ArrayLike = 1,
        refill_cost: float = 500,
        outcomes: int = 12,
        render_mode: str | None = None,
    ) -> None:
        text = (files("ace_gym.envs") / "brazil_summary.toml").read_text(encoding="utf-8")
        data = {name: np.array(table) for name, table in tomllib.loads(text).items()}
        each, initial = (len(_REGIONS),), data["initial"]
        if initial_fill is not None:
            fill = numbers("initial_fill", initial_fill, each, repeat=True)
            number("initial_fill", fill.max(), most=1)
            initial = fill * data["capacity"]
        normals = standard_normals(whole("outcomes", outcomes, len(_REGIONS) + 1, 1000), *each)
        spread = np.sqrt(np.log1p(data["shock_deviation"] ** 2))  # of a lognormal's logarithm
        weather = np.exp(spread * (normals @ np.linalg.cholesky(data["shock_correlation"]).T))
        grid = _Grid(
            whole("horizon", horizon),
            data,
            initial,
            numbers("initial_wetness", initial_wetness, each, repeat=True),
            number("refill_cost", refill_cost),
            weather / weather.mean(axis=0),
        )
        super().__init__(grid, horizon, render_mode)


@dataclass(frozen=True, eq=False)
class _Grid:
    units: ClassVar = dict.fromkeys(("storage", "hydro", "flow", "spill"), "GW-months")
    unsigned = ("weather",)

    horizon: int
    data: dict[str, Floats]  # of brazil_summary.toml
    initial: Floats
    initial_wetness: Floats
    refill_cost: float
    weather: Floats  # by outcome and region

    @cached_property
    def imports(self) -> Floats:
        """`flow @ imports` is what each region gains. A positive flow runs from a line's first."""
        regions = np.eye(len(_REGIONS))[self.data["lines"].astype(int)]
        return regions[:, 1] - regions[:, 0]

    @cached_property
    def merit_order(self) -> tuple[Floats, Floats]:
        """Covering x costs `max(slopes[region] * x + intercepts[month, region])`, or 0 if x < 0."""
        data, count = self.data, len(_REGIONS)
        blocks = data["thermal_costs"].shape[1]
        prices = [np.zeros((count, 1)), data["thermal_costs"], [data["deficit_costs"]] * count]
        slopes = np.hstack(prices)
        plants = np.outer(data["thermal_capacity"], np.arange(blocks + 1) / blocks)
        unmet = data["demand"][..., None] * data["deficit_shares"][:-1].cumsum()
        kinks = np.dstack(
            [np.broadcast_to(plants, (_MONTHS, *plants.shape)), plants[:, -1:] + unmet]
        )
        drops = (np.diff(slopes) * kinks).cumsum(axis=2)
        return slopes, np.dstack([np.zeros((_MONTHS, count)), -drops])

    def stage(self, s: Stage) -> None:
        data, month, (slopes, intercepts) = self.data, s.t % _MONTHS, self.merit_order
        wettest = np.maximum(self.weather.max(axis=0), self.initial_wetness)
        storage = s.state("storage", 0, data["capacity"], self.initial)
        before = s.state("wetness", 0, wettest, self.initial_wetness)
        weather = s.noise("weather", self.weather, observed=True)
        hydro = s.action("hydro", 0, data["turbines"])
        flow = s.action("flow", *data["line_limits"].T)
        spill = s.recourse("spill", low=0, shape=len(_REGIONS))
        wetness = weather + cp.multiply(data["persistence"], before - weather)
        left = storage + cp.multiply(data["inflow"][month], wetness) - hydro
        rest = data["demand"][month] - hydro - flow @ self.imports
        s.require(left >= 0, name="water")
        for i in range(len(_REGIONS)):
            s.cost(cp.max(slopes[i] * rest[i] + intercepts[month, i]))
        s.cost(_SPILLING * cp.sum(spill))
        s.next(storage=left - spill, wetness=wetness)

    def terminal(self, storage: cp.Expression, wetness: cp.Expression) -> cp.Expression:
        return self.refill_cost * cp.sum(cp.pos(self.initial - storage))

    def water(self, t: int, states: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """Return this month's wetness, and the storage with its inflow."""
        storage, before = states[:, : len(_REGIONS)], states[:, len(_REGIONS) :]
        wetness = seen + self.data["persistence"] * (before - seen)
        return wetness, storage + self.data["inflow"][t % _MONTHS] * wetness

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        hydro = np.minimum(actions[:, : len(_REGIONS)], self.water(t, states, seen)[1])
        return np.concatenate((hydro, actions[:, len(_REGIONS) :]), axis=1)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        hydro, flow = actions[:, : len(_REGIONS)], actions[:, len(_REGIONS) :]
        (wetness, water), (slopes, intercepts) = self.water(t, states, seen), self.merit_order
        storage = np.minimum(water - hydro, self.data["capacity"])
        spill = water - hydro - storage
        rest = self.data["demand"][t % _MONTHS] - hydro - flow.dot(self.imports)
        costs = (rest[..., None] * slopes + intercepts[t % _MONTHS]).max(axis=2) + _SPILLING * spill
        if t == self.horizon - 1:
            costs += self.refill_cost * np.maximum(self.initial - storage, 0.0)
        return costs.sum(axis=1), np.concatenate((storage, wetness), axis=1), spill

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            storage, limits = episode.latest("storage"), self.data["capacity"]
            tanks(axes, _REGIONS, storage, limits, COLORS[: len(_REGIONS)], "GW-months stored")

        def by_region(table: Floats) -> list[Curve]:
            return [Curve(*pair, True) for pair in zip(_REGIONS, table.T, strict=True)]

        demand = self.data["demand"].sum(axis=1)[np.arange(self.horizon) % _MONTHS]
        hydro = episode.series("hydro").sum(axis=1)
        power = [
            Curve("hydro", hydro, color=BLUE),
            Curve("thermal or unmet", np.maximum(demand[: episode.t] - hydro, 0), color=RED),
            Curve("demand", demand, color=GREY, dashed=True),
        ]
        panels = [
            Panel("% full", by_region(100 * episode.series("storage") / self.data["capacity"])),
            Panel("wetness", by_region(episode.series("wetness"))),
            Panel("GW", power),
        ]
        return Picture("Hydrothermal", "month", system, panels)
