"""The shipped environments. Each is also registered with Gymnasium as `ace/<Name>-v0`."""

from .battery_station import BatteryStation
from .inventory import Inventory

__all__ = ["BatteryStation", "Inventory"]
