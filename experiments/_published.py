"""Published multistage problems, written through the public interface, with their known optima."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

import ace_gym as ace
from experiments._data import data_file


class Published(NamedTuple):
    source: str
    build: Callable[[], ace.Problem]
    optimum: float  # as a cost
    digits: float  # how far the published figure may be from the true one


def hydro_thermal() -> ace.Problem:
    def stage(s: ace.Stage) -> None:
        volume = s.state("volume", 0, 200, initial=200)
        inflow = s.noise("inflow", [0, 50, 100], observed=True)
        release, spill = s.action("release", 0, 150), s.action("spill", 0, 300)
        s.cost([50, 100, 150][s.t] * (150 - release))
        s.next(volume=volume + inflow - release - spill)

    return ace.Problem(stage, horizon=3)


def air_conditioners(chance_of_low: float) -> ace.Problem:
    def stage(s: ace.Stage) -> None:
        stock = s.state("stock", 0, 100, initial=0)
        outcomes = ([100, 300], [chance_of_low, 1 - chance_of_low]) if s.t else ([100], [1.0])
        demand = s.noise("demand", *outcomes, observed=True)
        made, overtime = s.action("made", 0, 200), s.action("overtime", 0, 400)
        left = stock + made + overtime - demand
        s.cost(100 * made + 300 * overtime + 50 * left)
        s.next(stock=left)

    return ace.Problem(stage, horizon=3)


def capacity_expansion(horizon: int, shortfall_cost: float) -> ace.Problem:
    running = np.outer([25, 80, 6.5, 160], np.array([8760, 7000, 1500]) / 8760)

    def stage(s: ace.Stage) -> None:
        capacity = s.state("capacity", 0, 20_000, initial=np.zeros(4))
        loads = [[3919, 3410, 2986], [7086, 1918, 2165]]
        outcomes = (loads, [0.9, 0.1]) if s.t else ([[0, 0, 0]], [1.0])
        demand = s.noise("demand", *outcomes, observed=True)
        added = s.action("added", np.zeros(4), 20_000 if s.t < horizon - 1 else 0)
        output = s.recourse("output", low=0, shape=(4, 3))
        shortfall = s.recourse("shortfall", low=0)
        s.require(cp.sum(output, axis=1) <= capacity, cp.sum(output, axis=0) + shortfall >= demand)
        s.cost(np.array([16, 5, 32, 2]) @ added + shortfall_cost * shortfall)
        s.cost(cp.sum(cp.multiply(running, output)))
        s.next(capacity=capacity + added)

    return ace.Problem(stage, horizon)


def two_dams(rain: bool) -> ace.Problem:
    prices = [[1], [2, 1], [3, 4]]
    transitions: list[list[list[float]]] = [[[0.6, 0.4]], [[0.6, 0.4], [0.3, 0.7]], [[1], [1]]]

    def stage(s: ace.Stage) -> None:
        level = s.state("level", 0, 200, initial=[200, 200])
        price = s.markov("price", prices[s.t], transitions[s.t])
        showers = [[0, 0], [20, 0], [50, 20]] if rain and s.t else [[0, 0]]
        fallen = s.noise("rain", showers, observed=True)
        weights = s.action("weights", np.zeros((2, 3)), 1)
        taken, spill = s.action("taken", [0, 0], 50), s.action("spill", [0, 0], 500)
        out = weights @ np.array([50, 60, 70]) + spill
        s.require(cp.sum(weights, axis=1) <= 1, taken <= fallen)
        s.cost(1000 * cp.sum(spill) - price * cp.sum(weights @ np.array([55, 65, 70])))
        s.next(level=level + taken - out + cp.hstack([0, out[0]]))

    return ace.Problem(stage, horizon=3)


def brazil(horizon: int = 3, folder: Path | None = None) -> ace.Problem:
    """Four reservoirs and a transit node. The data are msppy's, by Lingquan Ding."""
    folder = folder or data_file("brazil")

    def read(name: str, separator: str = ",") -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv", sep=separator, index_col=0)

    hydro, deficit, demand = read("hydro"), read("deficit"), read("demand").to_numpy()
    limits, tolls = read("exchange").to_numpy(), read("exchange_cost").to_numpy()
    plants = pd.concat([read(f"thermal_{i}").assign(region=i) for i in range(4)])
    regions = (plants["region"].to_numpy() == np.arange(4)[:, None]).astype(float)
    history = np.stack(
        [read(f"hist_{i}", ";").drop(1983).to_numpy(float) for i in range(4)], axis=2
    )
    january = [[39717.5640, 6632.5141, 15897.1830, 2525.2938]]
    stored = hydro.loc[[f"StoredEnergy_{i}" for i in range(4)]]
    turbines = hydro.loc[[f"hydro_{i}" for i in range(4)], "UB"].to_numpy()

    def stage(s: ace.Stage) -> None:
        month = s.t % 12
        energy = s.state("energy", 0, stored["UB"].to_numpy(), stored["INITIAL"].to_numpy())
        inflow = s.noise("inflow", history[:, month] if s.t else january, observed=True)
        release = s.action("release", 0, turbines)
        spill = s.action("spill", 0, history.max(axis=(0, 1)))
        thermal = s.action("thermal", plants["LB"].to_numpy(), plants["UB"].to_numpy())
        unmet = s.action("unmet", 0, np.outer(demand[month], deficit["DEPTH"]))
        sent = s.action("sent", 0, limits)
        imported = cp.sum(sent, axis=0) - cp.sum(sent, axis=1)
        supply = release + regions @ thermal + cp.sum(unmet, axis=1) + imported[:4]
        s.require(supply == demand[month], imported[4] == 0)
        s.cost(plants["OBJ"].to_numpy() @ thermal + cp.sum(unmet @ deficit["OBJ"].to_numpy()))
        s.cost(0.001 * cp.sum(spill) + cp.sum(cp.multiply(tolls, sent)))
        s.next(energy=energy + inflow - release - spill)

    return ace.Problem(stage, horizon, discount=0.9906)


PUBLISHED = {
    "Hydro-thermal": Published("SDDP.jl", hydro_thermal, 8333.333, 5e-4),
    "Air conditioners": Published("Birge and Louveaux", partial(air_conditioners, 0.5), 62500, 0),
    "Air conditioners, 0.4 and 0.6": Published(
        "Birge and Louveaux", partial(air_conditioners, 0.4), 68200, 0
    ),
    "Capacity expansion, 2 stages": Published(
        "SDDP.jl", partial(capacity_expansion, 2, 1e6), 340315.52, 5e-3
    ),
    "Capacity expansion, 3 stages": Published(
        "SDDP.jl", partial(capacity_expansion, 3, 1e5), 406712.49, 5e-3
    ),
    "Two dams, no rain": Published("SDDP.jl", partial(two_dams, False), -851.8, 0),
    "Two dams, rain": Published("SDDP.jl", partial(two_dams, True), -855, 0),
    "Brazilian power system": Published("msppy", brazil, 782309.2, 0.2),
}
