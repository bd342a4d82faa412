"""A grid battery that trades at day-ahead prices."""

import tomllib
from dataclasses import dataclass
from importlib.resources import files
from typing import ClassVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.stage import Stage

from ._arguments import number, numbers, positive, whole
from ._projections import split_hour
from ._shipped import ShippedEnv


class EnergyStorage(ShippedEnv):
    """A battery buys and sells energy each hour, at a price that it sees first.

    State `energy`, actions `charge` and `discharge` (MWh at the grid), Markov chain `price`.
    It may do both in one hour, which pays at a negative price, where losses earn money.

    Args:
        horizon: The number of hours, from midnight.
        capacity_mwh: The most energy that the battery holds.
        power_mw: The most that charge and discharge add up to in an hour.
        efficiency: The share of energy kept on the way in, and again on the way out.
        wear: The wear in EUR is this times the square of charge plus discharge.
        initial_mwh: The energy at the start. What is left at the end is worth nothing.
        prices: EUR/MWh by hour and mode, repeated on longer horizons. By default, a fit to
            Energinet's DK1 prices of 2024.
        transitions: Probabilities by hour, mode and next mode. Give them with `prices`.
        initial_mode: The mode of the first hour. By default the middle one.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    _units: ClassVar = dict.fromkeys(("energy", "charge", "discharge"), "MWh") | {
        "price": "EUR/MWh",
        "cost": "EUR",
    }

    def __init__(
        self,
        *,
        horizon: int = 24,
        capacity_mwh: float = 4,
        power_mw: float = 1,
        efficiency: float = 0.95,
        wear: float = 4,
        initial_mwh: float = 0,
        prices: ArrayLike | None = None,
        transitions: ArrayLike | None = None,
        initial_mode: int | None = None,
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
        super().__init__(battery, horizon, render_mode)


def _danish_chain() -> tuple[Floats, Floats]:
    fit = tomllib.loads((files(__package__) / "dk1_prices.toml").read_text(encoding="utf-8"))
    counts = np.array([hour["counts"] for hour in fit["hour"]])
    prices = np.array([hour["prices"] for hour in fit["hour"]])
    return prices, counts / counts.sum(axis=2, keepdims=True)


@dataclass(frozen=True, eq=False)
class _Battery:
    capacity: float
    power: float
    efficiency: float
    wear: float
    initial: float
    prices: Floats
    transitions: Floats
    first_mode: int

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
        return split_hour(actions, states, self.capacity, self.power, self.efficiency)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        charge, discharge = actions[:, 0], actions[:, 1]
        costs = seen[:, 0] * (charge - discharge) + self.wear * np.square(charge + discharge)
        energy = states + actions.dot([[self.efficiency], [-1 / self.efficiency]])
        return costs, np.minimum(np.maximum(energy, 0.0), self.capacity)
