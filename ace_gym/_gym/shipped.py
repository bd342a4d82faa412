"""The list of shipped environments. A new one is its module in `envs/`, and a line here."""

import re

# `LostSales` is the class of that name in `envs/lost_sales.py`, with the id `ace/LostSales-v0`.
SUMMARIES = {
    "Inventory": "Order stock for a shop, with lost sales or a backlog.",
    "BatteryStation": "Charge a swap station's batteries against hourly prices.",
    "SupplyChain": "Ship goods through two suppliers to a retailer.",
    "LostSales": "Order stock that arrives after a lead time.",
    "EnergyStorage": "Trade a grid battery at Markov prices.",
    "HydroValley": "Release water from a cascade of reservoirs over a year.",
    "LinearQuadratic": "Steer a noisy linear system at quadratic cost.",
    "DualSourcing": "Order from a slow cheap supplier and a fast dear one.",
    "SharedCapacity": "Divide a factory's capacity among products with seasonal demand.",
    "Portfolio": "Invest an endowment and pay out of it, with market impact.",
    "Hydrothermal": "Run four regions' reservoirs, thermal plants and lines for a year.",
    "Regulator": "Cool a ring of machines through bursts of heat, with limited coolers.",
}


def module_of(name: str) -> str:
    return "ace_gym.envs." + re.sub("(?<=.)(?=[A-Z])", "_", name).lower()
