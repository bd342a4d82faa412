"""Policies to compare with, and the clairvoyant bound."""

from ace_gym._baselines.clairvoyant import clairvoyant
from ace_gym._baselines.mpc import MPC
from ace_gym._baselines.no_lookahead import Myopic, Random
from ace_gym._baselines.tuned_rules import FixedSchedule, Textbook

__all__ = ["MPC", "FixedSchedule", "Myopic", "Random", "Textbook", "clairvoyant"]
