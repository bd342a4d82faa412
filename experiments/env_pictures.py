"""Draw each environment part of the way through an episode, for docs/environments/.

    python -m experiments.env_pictures

Each is played by a simple rule, so no training is needed.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

import ace_gym as ace
from experiments._report import DOCS

FOLDER = DOCS / "environments"

Rule = Callable[[dict[str, Any]], dict[str, Any]]


def order_up_to(level: float) -> Rule:
    return lambda info: {"order": level - sum(np.sum(part) for part in info["state"].values())}


def ship_to_base_stock(info: dict[str, Any]) -> dict[str, Any]:
    transit = np.add.reduceat(info["state"]["pipeline"], [0, 3, 8])
    positions = np.cumsum(info["state"]["stock"] + transit) - info["state"]["backlog"]
    return {"shipment": np.array([85, 190, 400]) - positions}


def trade_on_thresholds(info: dict[str, Any]) -> dict[str, Any]:
    price, energy = info["observed"]["price"], info["state"]["energy"]
    charge, discharge = min((65 - price) / 15, 4 - energy), min((price - 75) / 15, 0.95 * energy)
    return {"charge": charge, "discharge": discharge}


def save_for_winter(info: dict[str, Any]) -> dict[str, Any]:
    return {"release": [9, 20, 38] if info["t"] < 28 else [18, 38, 52]}


def dual_index(info: dict[str, Any]) -> dict[str, Any]:
    stock, on_order = info["state"]["stock"], info["state"]["pipeline"].sum()
    expedited = max(4 - stock, 0)
    return {"expedited": expedited, "regular": min(10 - stock - on_order - expedited, 3)}


def build_ahead(info: dict[str, Any]) -> dict[str, Any]:
    return {"make": (1.2 + 0.25 * info["t"]) * np.linspace(3, 8, 10) - info["state"]["stock"]}


# By page: the environment and its arguments, the rule, and the stages to play.
SCENES: dict[str, tuple[str, dict[str, Any], Rule, int]] = {
    "inventory": ("Inventory", {}, order_up_to(9), 8),
    "battery-station": (
        "BatteryStation",
        {},
        lambda info: {"charge": info["state"]["waiting"]},
        18,
    ),
    "supply-chain": ("SupplyChain", {}, ship_to_base_stock, 22),
    "lost-sales": ("LostSales", {"lead_time": 4}, order_up_to(25), 30),
    "energy-storage": ("EnergyStorage", {}, trade_on_thresholds, 19),
    "hydro-valley": ("HydroValley", {}, save_for_winter, 38),
    "linear-quadratic": ("LinearQuadratic", {}, lambda info: {"u": -0.65 * info["state"]["x"]}, 8),
    "dual-sourcing": ("DualSourcing", {}, dual_index, 22),
    "shared-capacity": ("SharedCapacity", {}, build_ahead, 9),
    "portfolio": ("Portfolio", {}, lambda info: {"trade": -0.05 * info["state"]["held"]}, 6),
    "hydrothermal": ("Hydrothermal", {}, lambda info: {"hydro": [36, 9, 7, 7], "flow": [0] * 4}, 9),
    "regulator": ("Regulator", {}, lambda info: {"u": 0.2 + info["state"]["x"][::6] / 4}, 5),
}


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    for page, (name, arguments, rule, stages) in SCENES.items():
        env = gym.make(f"ace/{name}-v0", render_mode="rgb_array", **arguments).unwrapped
        assert isinstance(env, ace.ProblemEnv)
        _, info = env.reset(seed=3)
        for _ in range(stages):
            *_, info = env.step(env.to_action(**rule(info)))
        image = Image.fromarray(env.render()).quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(FOLDER / f"{page}.png", optimize=True)
        print(f"Wrote {page}.png")


if __name__ == "__main__":
    main()
