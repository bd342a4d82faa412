"""What training reports."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Bounds(NamedTuple):
    """`lower <= optimum <= upper`. A side that is not proven is infinite."""

    lower: float
    upper: float

    @property
    def gap(self) -> float:
        """`upper - lower`, as a share of the larger of their sizes."""
        width = 0.0 if self.upper == self.lower else self.upper - self.lower
        return width / max(abs(self.lower), abs(self.upper)) if 0 < width < math.inf else width


class Status(StrEnum):
    """Why training stopped."""

    CERTIFIED = "certified"  # the gap or tolerance is proven
    ESTIMATED = "estimated"  # the gap is met by simulation only
    BUDGET = "budget"  # the cuts, episodes or timesteps are spent
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"  # more training would not meet the gap or tolerance
    INTERRUPTED = "interrupted"  # by Ctrl-C, the callback, or an error

    # The spelling of the values works too.
    certified = CERTIFIED
    estimated = ESTIMATED
    budget = BUDGET
    time_limit = TIME_LIMIT
    stalled = STALLED
    interrupted = INTERRUPTED


@dataclass(frozen=True, slots=True)
class Round:
    """The agent after one round of training. Counts run on from one call to the next."""

    time: float  # seconds spent training
    timesteps: int  # stages played
    cuts: int  # in all stages and modes
    lower: float  # at the initial state
    upper: float
    estimate: float | None = None  # the greedy policy's simulated cost, which proves nothing
