"""Profiles by hour of day, from files as markets publish them and spreadsheets save them."""

from ace_gym.data._hourly import hourly_arrivals, hourly_profile

__all__ = ["hourly_arrivals", "hourly_profile"]
