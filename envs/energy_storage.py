"""A grid battery that trades at day-ahead prices."""

import tomllib
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING, Any, ClassVar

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
from numpy.typing import ArrayLike

from ace_gym import ModelError, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EnergyStorage(TaskEnv):
    """A battery buys and sells energy each hour, at a price that it sees first.

    State `energy`, actions `charge` and `discharge` (MWh at the grid), Markov chain `price`.
    It may do both in one hour, which pays at a negative price, where losses earn money.

    Args:
        horizon: The number of hours, from midnight, or `math.inf` or `"inf"` for no end.
        capacity_mwh: The most energy that the battery holds.
        power_mw: The most that charge and discharge add up to in an hour.
        efficiency: The share of energy kept on the way in, and again on the way out.
        wear: The wear in EUR is this times the square of charge plus discharge.
        initial_mwh: The energy at the start. What is left at the end is worth nothing.
        prices: EUR/MWh by hour and mode, repeated on longer horizons. By default, a fit to
            Energinet's DK1 prices of 2024.
        transitions: Probabilities by hour, mode and next mode. Give them with `prices`.
        initial_mode: The mode of the first hour. By default the middle one.
        discount: The discount factor of one hour. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 24,
        capacity_mwh: float = 4,
        power_mw: float = 1,
        efficiency: float = 0.95,
        wear: float = 4,
        initial_mwh: float = 0,
        prices: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
        initial_mode: int | None = None,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if prices is None and transitions is None:
            prices, transitions = _danish_chain()
        if prices is None or transitions is None:
            raise ModelError("prices and transitions describe one Markov chain. Give both.")
        table = numbers("prices", prices, (None, None), signed=True)
        hours, modes = table.shape
        first = modes // 2 if initial_mode is None else initial_mode
        capacity = positive("capacity_mwh", capacity_mwh)
        battery = _Battery(
            capacity,
            positive("power_mw", power_mw),
            positive("efficiency", efficiency, most=1),
            number("wear", wear),
            number("initial_mwh", initial_mwh, most=capacity),
            table,
            numbers("transitions", transitions, (hours, modes, modes)),
            whole("initial_mode", first, least=0, most=modes - 1),
        )
        super().__init__(battery, horizon, render_mode, discount, max_episode_steps)


def _danish_chain() -> tuple[Floats, Floats]:
    fit = tomllib.loads((files(__package__) / "dk1_prices.toml").read_text(encoding="utf-8"))
    counts = np.array([hour["counts"] for hour in fit["hour"]])
    prices = np.array([hour["prices"] for hour in fit["hour"]])
    return prices, counts / counts.sum(axis=2, keepdims=True)


@dataclass(frozen=True, eq=False)
class _Battery:
    units: ClassVar = dict.fromkeys(("energy", "charge", "discharge"), "MWh") | {
        "price": "EUR/MWh",
        "cost": "EUR",
    }

    capacity: float
    power: float
    efficiency: float
    wear: float
    initial: float
    prices: Floats
    transitions: Floats
    first_mode: int

    @property
    def period(self) -> int:
        return len(self.prices)

    def stage(self, s: Stage) -> None:
        hour = s.t % len(self.prices)
        energy = s.state("energy", 0, self.capacity, self.initial)
        price = s.markov("price", self.prices[hour], self.transitions[hour], self.first_mode)
        charge = s.action("charge", 0, self.power)
        discharge = s.action("discharge", 0, self.power)
        s.require(charge + discharge <= self.power)
        s.cost(price * (charge - discharge))
        if self.wear:
            s.cost(self.wear * cp.square(charge + discharge))
        s.next(energy=energy + self.efficiency * charge - discharge / self.efficiency)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return _split_hour(actions, states, self.capacity, self.power, self.efficiency)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        charge, discharge = actions[:, 0], actions[:, 1]
        costs = seen[:, 0] * (charge - discharge) + self.wear * np.square(charge + discharge)
        energy = states + actions.dot([[self.efficiency], [-1 / self.efficiency]])
        return costs, np.minimum(np.maximum(energy, 0.0), self.capacity)

    def picture(self, episode: Episode) -> Picture:
        def system(axes: "Axes") -> None:
            values = [episode.latest(name)[0] for name in ("charge", "energy", "discharge")]
            limits = [self.power, self.capacity, self.power]
            labels = ["bought last hour", "stored now", "sold last hour"]
            tanks(axes, labels, values, limits, [BLUE, GREEN, ORANGE], "MWh")

        hours = np.arange(episode.length) % len(self.prices)
        middle = Curve(
            "middle mode", np.median(self.prices, axis=1)[hours], color=GREY, dashed=True
        )
        panels = [
            Panel("MWh", [curve._replace(color=GREEN) for curve in curves(episode, "energy")]),
            Panel("MW", [*curves(episode, "charge"), *curves(episode, "discharge")]),
            Panel("EUR/MWh", [*(c._replace(color=RED) for c in curves(episode, "price")), middle]),
        ]
        return Picture("Energy storage", "hour", system, panels)


def _split_hour(
    wanted: Floats, energy: Floats, capacity: float, power: float, efficiency: float
) -> Floats:
    """Return each row's nearest (c, d) >= 0 with c + d <= power that keeps the energy in bounds.

    The energy gains `efficiency * c - d / efficiency`. If the nearest point of the triangle gains
    too much or too little, the answer lies on the line where the gain is exactly its limit.
    """
    least: Any
    most: Any
    stored: Any
    if len(wanted) == 1:  # the same formulas, on plain floats
        (c, d), stored, least, most = wanted[0].tolist(), energy.item(), min, max
    else:
        (c, d), stored, least, most = wanted.T, energy[:, 0], np.minimum, np.maximum
    excess = most(c + d - power, 0.0) / 2
    gain = efficiency * (c - excess) - (d - excess) / efficiency
    allowed = least(most(gain, -stored), capacity - stored)
    # On that line, d = slope * c - drop.
    slope, drop = efficiency**2, efficiency * allowed
    along = (c + slope * (d + drop)) / (1 + slope**2)
    along = least(most(along, most(allowed / efficiency, 0.0)), (power + drop) / (1 + slope))
    inside, outside = allowed == gain, allowed != gain
    charge = inside * (c - excess) + outside * along
    discharge = inside * (d - excess) + outside * most(slope * along - drop, 0.0)
    return np.array([charge, discharge]).T.reshape(-1, 2)
