"""Policies that follow from any `Problem`, and the clairvoyant bound."""

from ace_gym._benchmarking.clairvoyant import clairvoyant
from ace_gym._benchmarking.mpc import MPC
from ace_gym._benchmarking.simple import Myopic, Random

__all__ = ["MPC", "Myopic", "Random", "clairvoyant"]
