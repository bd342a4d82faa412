"""A battery swap station that buys its energy by the hour."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, positive, whole
from ace_gym.envs.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Curve,
    Episode,
    Panel,
    Picture,
    curves,
    tanks,
)
from ace_gym.envs.poisson import poisson_outcomes
from ace_gym.envs.projections import share_budget
from numpy.typing import ArrayLike

from ace_gym import ModelError, RecourseWarning, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# fmt: off
# Mean DK1 day-ahead prices of 2024 by local hour. Source: Energinet (www.energidataservice.dk).
_PRICES = (67.3, 62.9, 60.3, 58.1, 57.8, 61.5, 72.9, 86.6, 86.7, 73.9, 61.8, 53.8,
           48.5, 45.7, 47.0, 53.5, 64.8, 85.2, 97.7, 106.4, 103.0, 89.4, 79.8, 71.0)
# Sessions by hour at one fast charger. Source: EPFL DESL's Level-3 EV charging dataset.
_ARRIVALS = (12, 16, 7, 5, 4, 13, 30, 35, 65, 105, 99, 141,
             133, 124, 128, 153, 145, 149, 156, 114, 79, 90, 48, 27)
# fmt: on


class BatteryStation(TaskEnv):
    """Customers swap empty batteries for full ones, and the station chooses when to charge.

    State `waiting[i]`: the batteries that hold `i / levels` of a charge; the rest are full.
    Action `charge[i]`: how many of them rise one level this hour. Hidden noise `customers`.

    Args:
        horizon: The number of hours, from midnight.
        batteries: The number of batteries. All start full.
        chargers: The most batteries that can charge at once.
        levels: The hours that an empty battery needs on a charger.
        capacity_kwh: The energy in a full battery.
        swaps_per_day: The mean number of customers in a day.
        penalty: EUR for each customer turned away.
        prices: EUR/MWh for each of the 24 hours.
        arrivals: The relative number of customers in each of the 24 hours.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 24,
        batteries: float = 36,
        chargers: float = 14,
        levels: int = 3,
        capacity_kwh: float = 60,
        swaps_per_day: float = 80,
        penalty: float = 15,
        prices: ArrayLike = _PRICES,
        arrivals: ArrayLike = _ARRIVALS,
        render_mode: str | None = None,
    ) -> None:
        weights = numbers("arrivals", arrivals, (24,))
        if not weights.any():
            raise ModelError("arrivals must not all be 0. For no customers, set swaps_per_day=0.")
        station = _Station(
            whole("horizon", horizon),
            positive("batteries", batteries),
            number("chargers", chargers),
            whole("levels", levels, most=200),
            positive("capacity_kwh", capacity_kwh) / 1000,
            positive("penalty", penalty),
            numbers("prices", prices, (24,), signed=True),
            number("swaps_per_day", swaps_per_day) * weights / weights.sum(),
        )
        super().__init__(station, horizon, render_mode)
        if station.penalty < station.refill[0]:
            warnings.warn(
                f"A charge costs {station.refill[0]:.4g} at the mean price, more than penalty="
                f"{penalty:g}. The model may then turn away customers whom the station serves, so "
                "only the lower bound holds for it. Raise penalty, or check the unit of prices.",
                RecourseWarning,
                stacklevel=2,
            )


@dataclass(frozen=True, eq=False)
class _Station:
    units: ClassVar = {
        "waiting": "batteries",
        "charge": "batteries",
        "swaps": "batteries",
        "cost": "EUR",
    }
    unsigned = ("customers",)

    horizon: int
    batteries: float
    chargers: float
    levels: int
    capacity: float  # MWh
    penalty: float
    prices: Floats
    customers: Floats  # the mean in each hour

    @cached_property
    def refill(self) -> Floats:
        """The cost at the mean price of filling a battery from each level."""
        return self.prices.mean() * self.capacity * (1 - np.arange(self.levels) / self.levels)

    @cached_property
    def tariff(self) -> Floats:
        """The cost, in each hour, of raising a battery from each level to the next."""
        return np.outer(self.prices, np.full(self.levels, self.capacity / self.levels))

    @cached_property
    def rise(self) -> Floats:
        """`charge @ rise` is what charging adds to each level."""
        return np.eye(self.levels, k=1) - np.eye(self.levels)

    def stage(self, s: Stage) -> None:
        hour, zeros = s.t % 24, np.zeros(self.levels)
        waiting = s.state("waiting", 0, self.batteries, zeros)
        charge = s.action("charge", zeros, min(self.chargers, self.batteries))
        customers = s.noise("customers", *poisson_outcomes(self.customers[hour], 0, 0.001))
        swaps = s.recourse("swaps", low=0)
        full = self.batteries - cp.sum(waiting)
        s.require(full >= 0, charge <= waiting, cp.sum(charge) <= self.chargers)
        s.require(swaps <= customers, swaps <= full)
        s.cost(charge @ self.tariff[hour] + self.penalty * (customers - swaps))
        s.next(waiting=waiting + charge @ self.rise + swaps * np.eye(self.levels)[0])

    def terminal(self, waiting: cp.Expression) -> cp.Expression:
        return waiting @ self.refill

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return share_budget(actions, states, self.chargers)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        customers = hidden[:, 0]
        swaps = np.minimum(customers, np.maximum(self.batteries - np.add.reduce(states, 1), 0.0))
        costs = actions.dot(self.tariff[t % 24]) + self.penalty * (customers - swaps)
        waiting = states + actions.dot(self.rise)
        waiting[:, 0] += swaps
        if t == self.horizon - 1:
            costs += waiting.dot(self.refill)
        return costs, waiting, swaps[:, None]

    def picture(self, episode: Episode) -> Picture:
        hours = np.arange(self.horizon) % 24
        full = self.batteries - episode.series("waiting").sum(axis=1)
        charging = episode.series("charge").sum(axis=1)

        def system(axes: "Axes") -> None:
            labels = [f"{level / self.levels:.0%}" for level in range(self.levels + 1)]
            values = [*episode.latest("waiting"), full[-1]]
            colors = [ORANGE] * self.levels + [GREEN]
            tanks(axes, labels, values, [self.batteries] * len(values), colors, "batteries")
            axes.set_xlabel(f"state of charge at {episode.t % 24:02d}:00", size=11)

        batteries = [Curve("full", full, True, GREEN), Curve("charging", charging, color=BLUE)]
        mean = Curve("mean", self.customers[hours], color=GREY, dashed=True)
        panels = [
            Panel("batteries", batteries),
            Panel("per hour", [*curves(episode, "customers"), mean]),
            Panel("EUR/MWh", [Curve("price", self.prices[hours], color=RED)]),
        ]
        return Picture("Battery station", "hour", system, panels)
