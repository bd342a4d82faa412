"""Reservoirs along one river, which share a seasonal demand with thermal plants."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, positive, whole
from ace_gym.envs.drawing import (
    BLUE,
    FAINT,
    GREY,
    MOST_LABELS,
    RED,
    Curve,
    Episode,
    Panel,
    Picture,
    curves,
)
from numpy.typing import ArrayLike

from ace_gym import ModelError, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A year is 13 periods of four weeks, from the start of spring: the melt comes before the winter.
_PHASE = 2 * np.pi * (np.arange(52) // 4) / 13
_MELT, _WINTER = np.sin(_PHASE + np.pi / 13), np.cos(_PHASE - 2 * np.pi * 10 / 13)


class HydroValley(TaskEnv):
    """Each week, dams release water through their turbines; thermal plants cover the rest.

    State `volume[i]`, with reservoir 0 at the top. Observed noise `inflow[i]`. Action `release[i]`,
    which reaches the next reservoir a week later. What the turbines cannot take goes over the
    spillway, to the same place. Costs are in thousands of EUR.

    Args:
        horizon: The number of weeks, from the start of spring.
        reservoirs: The number of reservoirs. The next five arguments take one number for all of
            them, or one for each.
        capacity: The hm3 that a reservoir can keep after its release.
        initial_fill: The share of that which it starts with.
        mean_inflow: Its own inflow in hm3 a week, over a year.
        productivity: GWh from one hm3 through its turbines.
        turbine_ratio: What its turbines can take, as a multiple of the river's mean flow there.
        wetness: The equally likely factors on a week's inflow, the same along the valley.
        inflow_swing: How far the melt lifts inflow above its mean, as a share of it.
        demand_swing: The same for demand in winter.
        hydro_share: The share of a year's demand that the mean inflow can meet.
        thermal_costs: EUR/MWh of each thermal plant, rising. The last has no limit.
        thermal_shares: The capacity of each of the others, as a share of mean demand.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 52,
        reservoirs: int = 3,
        capacity: ArrayLike = 300,
        initial_fill: ArrayLike = 0.2,
        mean_inflow: ArrayLike = 15,
        productivity: ArrayLike = 0.25,
        turbine_ratio: ArrayLike = 2,
        wetness: ArrayLike = (0.2, 0.6, 1.0, 1.4, 1.8),
        inflow_swing: float = 0.8,
        demand_swing: float = 0.3,
        hydro_share: float = 0.6,
        thermal_costs: ArrayLike = (20, 50, 120, 400),
        thermal_shares: ArrayLike = (0.3, 0.2, 0.2),
        render_mode: str | None = None,
    ) -> None:
        each = (whole("reservoirs", reservoirs, most=100),)
        capacities = numbers("capacity", capacity, each, repeat=True)
        fill = numbers("initial_fill", initial_fill, each, repeat=True)
        inflow = numbers("mean_inflow", mean_inflow, each, repeat=True)
        energy = numbers("productivity", productivity, each, repeat=True)
        costs = numbers("thermal_costs", thermal_costs)
        if len(costs) < 2 or (np.diff(costs) < 0).any():
            raise ModelError(f"thermal_costs must be two or more, cheapest first: got {costs}.")
        shares = numbers("thermal_shares", thermal_shares, (len(costs) - 1,), repeat=True)
        number("initial_fill", fill.max(), most=1)
        demand = energy @ inflow.cumsum() / positive("hydro_share", hydro_share)
        season = 1 + number("inflow_swing", inflow_swing, most=1) * _MELT
        valley = _Valley(
            capacities,
            capacities * fill,
            season[:, None, None] * numbers("wetness", wetness)[:, None] * inflow,
            energy,
            numbers("turbine_ratio", turbine_ratio, each, repeat=True) * inflow.cumsum(),
            demand * (1 + number("demand_swing", demand_swing, most=1) * _WINTER),
            np.append(0, costs),
            np.append([0, 0], -(np.diff(costs) * demand * shares.cumsum()).cumsum()),
        )
        super().__init__(valley, whole("horizon", horizon), render_mode)


@dataclass(frozen=True, eq=False)
class _Valley:
    units: ClassVar = dict.fromkeys(("volume", "release", "inflow"), "hm3") | {"cost": "kEUR"}
    unsigned = ("inflow",)

    capacity: Floats
    initial: Floats
    inflows: Floats  # by week, outcome and reservoir
    productivity: Floats
    turbines: Floats
    demand: Floats  # by week
    # Thermal output x costs max(slopes * x + intercepts).
    slopes: Floats
    intercepts: Floats

    @cached_property
    def gates(self) -> Floats:
        """The largest releases: enough for the turbines, and to pass any flood from above."""
        floods = self.inflows.max(axis=(0, 1)).cumsum()
        return floods + np.maximum.accumulate(np.maximum(self.turbines - floods, 0))

    @cached_property
    def river(self) -> Floats:
        """`release @ river` is what arrives from the dam above."""
        return np.eye(len(self.capacity), k=1)

    def stage(self, s: Stage) -> None:
        week = s.t % 52
        volume = s.state("volume", 0, self.capacity + self.gates @ self.river, self.initial)
        inflow = s.noise("inflow", self.inflows[week], observed=True)
        release = s.action("release", 0, self.gates)
        kept = volume + inflow - release
        thermal = self.demand[week] - self.productivity @ cp.minimum(release, self.turbines)
        s.require(kept >= 0, kept <= self.capacity)
        s.cost(cp.max(self.slopes * thermal + self.intercepts))
        s.next(volume=kept + release @ self.river)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        water = states + seen
        # Only a replayed flood can force more than the gates pass: it goes over the dam.
        return np.minimum(np.maximum(actions, water - self.capacity), water)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        thermal = self.demand[t % 52] - np.minimum(actions, self.turbines).dot(self.productivity)
        costs = np.maximum.reduce(thermal[:, None] * self.slopes + self.intercepts, 1)
        return costs, states + seen - actions + actions.dot(self.river)

    def picture(self, episode: Episode) -> Picture:
        count = len(self.capacity)
        names = [f"dam {i}" for i in range(count)]
        released = episode.series("release").reshape(episode.t, count)
        hydro = np.minimum(released, self.turbines) @ self.productivity
        demand = self.demand[np.arange(episode.length) % 52]
        volumes, releases = episode.latest("volume"), episode.latest("release", count)
        system = partial(
            _draw_cascade, volumes=volumes, capacities=self.capacity, releases=releases
        )
        power = [
            Curve("hydro", hydro, color=BLUE),
            Curve("thermal", np.maximum(demand[: episode.t] - hydro, 0), color=RED),
            Curve("demand", demand, color=GREY, dashed=True),
        ]
        panels = [
            Panel("volume (hm³)", curves(episode, "volume", names)),
            Panel(
                "hm³ a week", [Curve("inflow to the valley", episode.series("inflow").sum(axis=1))]
            ),
            Panel("GWh a week", power),
        ]
        return Picture("Hydro valley", "week", system, panels)


def _draw_cascade(axes: "Axes", volumes: Floats, capacities: Floats, releases: Floats) -> None:
    """Draw reservoirs stepping down a valley, each behind its dam."""
    count = len(volumes)
    for i, (volume, capacity, release) in enumerate(
        zip(volumes, capacities, releases, strict=True)
    ):
        floor, share = count - 1 - i, min(volume / capacity, 1) if capacity else 0
        depth = 0.7 * np.sqrt(share)  # a wedge, so that the area is the share
        axes.fill([i, i + 0.8, i + 0.8], [floor + 0.7, floor, floor + 0.7], color=FAINT)
        shore = i + 0.8 - depth * 8 / 7
        axes.fill([shore, i + 0.8, i + 0.8], [floor + depth, floor, floor + depth], color=BLUE)
        axes.plot([i, i + 0.8, i + 1], [floor + 0.7, floor, floor - 0.3], color=GREY)
        axes.plot([i + 0.8] * 2, [floor, floor + 0.74], color="black", linewidth=4)
        if count <= MOST_LABELS:
            size = min(11, 40 / count)
            label = f"dam {i}\n{volume:.0f} of {capacity:.0f} hm³"
            axes.text(i + 0.4, floor + 0.78, label, ha="center", va="bottom", size=size)
            label = f"released\n{release:.0f} hm³ ↘"
            axes.text(i + 0.72, floor - 0.05, label, ha="right", va="top", size=size, color=BLUE)
    axes.set(xlim=(0, count), ylim=(-0.4, count))
    axes.set_axis_off()
