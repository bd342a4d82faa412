"""Policies that follow from any `Problem`, and the clairvoyant bound."""

from ace_gym._baselines.clairvoyant import clairvoyant
from ace_gym._baselines.mpc import MPC
from ace_gym._baselines.no_lookahead import Myopic, Random

__all__ = ["MPC", "Myopic", "Random", "clairvoyant"]
