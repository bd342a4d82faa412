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
}


def module_of(name: str) -> str:
    return "ace_gym.envs." + re.sub("(?<=.)(?=[A-Z])", "_", name).lower()
