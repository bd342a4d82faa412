"""The shipped environments. Each is also registered with Gymnasium as `ace/<Name>-v0`."""

from .battery_station import BatteryStation
from .energy_storage import EnergyStorage
from .hydro_valley import HydroValley
from .inventory import Inventory
from .linear_quadratic import LinearQuadratic
from .lost_sales import LostSales
from .supply_chain import SupplyChain

__all__ = [
    "BatteryStation",
    "EnergyStorage",
    "HydroValley",
    "Inventory",
    "LinearQuadratic",
    "LostSales",
    "SupplyChain",
]
