"""How each shipped environment is drawn. Nothing here affects what happens in one."""

from functools import partial, singledispatch
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ace_gym._gym.episode import Episode
from ace_gym._gym.picture import BLUE, GREEN, GREY, ORANGE, RED, Curve, Panel, Picture, curves

from . import _sketches as sketch
from .battery_station import _Station
from .energy_storage import _Battery
from .hydro_valley import _Valley
from .inventory import _Shop
from .linear_quadratic import _Plant
from .lost_sales import _DistantShop
from .supply_chain import _Chain


@singledispatch
def picture(system: Any, episode: Episode) -> Picture:
    """Return the picture of an episode of one of the shipped systems."""
    raise TypeError(f"{type(system).__name__} is not a shipped system.")


@picture.register
def _inventory(shop: _Shop, episode: Episode) -> Picture:
    def system(axes: Axes) -> None:
        values = [episode.latest(name)[0] for name in ("order", "demand", "stock")]
        labels = ["last order", "last demand", "stock now"]
        colors = [GREEN, ORANGE, BLUE if values[2] >= 0 else RED]
        sketch.tanks(axes, labels, values, [0, 0, shop.capacity], colors, "units")
        axes.set_ylim(1.15 * min(shop.floor, *values), 1.08 * max(shop.capacity, *values))

    return Picture("Inventory", "period", system, _shop_panels(episode))


@picture.register
def _lost_sales(shop: _DistantShop, episode: Episode) -> Picture:
    def system(axes: Axes) -> None:
        values = np.concatenate([np.ravel(part) for part in episode.states[-1].values()])[::-1]
        labels = [*(f"in {wait}" for wait in range(shop.lead - 1, 0, -1)), "on hand"]
        limits = [shop.max_order] * (shop.lead - 1) + [shop.max_position]
        sketch.tanks(axes, labels, values, limits, [GREEN] * (shop.lead - 1) + [BLUE], "units")
        axes.set_xlabel("periods until arrival", size=11)

    return Picture("Lost sales", "period", system, _shop_panels(episode))


def _shop_panels(episode: Episode) -> list[Panel]:
    order, demand = (curves(episode, name) for name in ("order", "demand"))
    flows = [c._replace(color=GREEN) for c in order] + [c._replace(color=ORANGE) for c in demand]
    return [Panel("units", curves(episode, "stock")), Panel("units a period", flows)]


@picture.register
def _battery_station(station: _Station, episode: Episode) -> Picture:
    hours = np.arange(station.horizon) % 24
    full = station.batteries - episode.series("waiting").sum(axis=1)
    charging = episode.series("charge").sum(axis=1)

    def system(axes: Axes) -> None:
        labels = [f"{level / station.levels:.0%}" for level in range(station.levels + 1)]
        values = [*episode.latest("waiting"), full[-1]]
        colors = [ORANGE] * station.levels + [GREEN]
        sketch.tanks(axes, labels, values, [station.batteries] * len(values), colors, "batteries")
        axes.set_xlabel(f"state of charge at {episode.t % 24:02d}:00", size=11)

    batteries = [Curve("full", full, True, GREEN), Curve("charging", charging, color=BLUE)]
    mean = Curve("mean", station.customers[hours], color=GREY, dashed=True)
    panels = [
        Panel("batteries", batteries),
        Panel("per hour", [*curves(episode, "customers"), mean]),
        Panel("EUR/MWh", [Curve("price", station.prices[hours], color=RED)]),
    ]
    return Picture("Battery station", "hour", system, panels)


@picture.register
def _supply_chain(chain: _Chain, episode: Episode) -> Picture:
    names = ["retailer", *(f"supplier {site}" for site in range(1, len(chain.leads)))]
    pipelines = np.split(episode.latest("pipeline"), chain.leads.cumsum()[:-1])
    system = partial(sketch.chain, names=names, stocks=episode.latest("stock"), pipelines=pipelines)
    backlog = curves(episode, "backlog") if chain.backlog else []
    panels = [
        Panel("stock (units)", curves(episode, "stock", names)),
        Panel("shipped (units)", curves(episode, "shipment", [f"to {name}" for name in names])),
        Panel("units", [*curves(episode, "demand"), *backlog]),
    ]
    return Picture("Supply chain", "period", system, panels)


@picture.register
def _energy_storage(battery: _Battery, episode: Episode) -> Picture:
    def system(axes: Axes) -> None:
        values = [episode.latest(name)[0] for name in ("charge", "energy", "discharge")]
        limits = [battery.power, battery.capacity, battery.power]
        labels = ["bought last hour", "stored now", "sold last hour"]
        sketch.tanks(axes, labels, values, limits, [BLUE, GREEN, ORANGE], "MWh")

    hours = np.arange(episode.problem.horizon) % len(battery.prices)
    middle = Curve("middle mode", np.median(battery.prices, axis=1)[hours], color=GREY, dashed=True)
    panels = [
        Panel("MWh", [curve._replace(color=GREEN) for curve in curves(episode, "energy")]),
        Panel("MW", [*curves(episode, "charge"), *curves(episode, "discharge")]),
        Panel("EUR/MWh", [*(c._replace(color=RED) for c in curves(episode, "price")), middle]),
    ]
    return Picture("Energy storage", "hour", system, panels)


@picture.register
def _hydro_valley(valley: _Valley, episode: Episode) -> Picture:
    count = len(valley.capacity)
    names = [f"dam {i}" for i in range(count)]
    released = episode.series("release").reshape(episode.t, count)
    hydro = np.minimum(released, valley.turbines) @ valley.productivity
    demand = valley.demand[np.arange(episode.problem.horizon) % 52]
    volumes, releases = episode.latest("volume"), episode.latest("release", count)
    system = partial(sketch.cascade, volumes=volumes, capacities=valley.capacity, releases=releases)
    power = [
        Curve("hydro", hydro, color=BLUE),
        Curve("thermal", np.maximum(demand[: episode.t] - hydro, 0), color=RED),
        Curve("demand", demand, color=GREY, dashed=True),
    ]
    panels = [
        Panel("volume (hm³)", curves(episode, "volume", names)),
        Panel("hm³ a week", [Curve("inflow to the valley", episode.series("inflow").sum(axis=1))]),
        Panel("GWh a week", power),
    ]
    return Picture("Hydro valley", "week", system, panels)


@picture.register
def _linear_quadratic(plant: _Plant, episode: Episode) -> Picture:
    system = partial(sketch.trajectory, path=episode.series("x"), limit=plant.state_limit)
    kinds = {"state": "x", "action": "u", "noise": "w"}
    panels = [Panel(kind, curves(episode, name)) for kind, name in kinds.items()]
    return Picture("Linear quadratic", "stage", system, panels)
