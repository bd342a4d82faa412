"""What the Bellman kernel is given, and its scratch space."""

from typing import NamedTuple

from ace_gym._kernel.types import Floats1, Floats2, Floats3, Floats4, Ints1


class DenseStage(NamedTuple):
    """A `Program` split between the master and the recourse program."""

    known: Floats3
    probabilities: Floats1
    low: Floats1
    high: Floats1
    cost: Floats3
    next: Floats4
    early_rows: Floats3
    early_squares: Floats3
    late_rows: Floats4
    late_squares: Floats4
    early_own: Ints1
    late_own: Ints1
    late_moving: Ints1
    hidden_start: int
    state_start: int
    varies_seen: bool  # whether rows or late costs differ between seen outcomes
    varies_hidden: bool
    steepness: float  # of the cost, in scaled variables
    precision: float


class DenseFuture(NamedTuple):
    """The next stage's envelopes, and each mode's discounted chances of the next modes."""

    weights: Floats2
    cuts: Floats3
    cut_counts: Ints1
    points: Floats3
    point_counts: Ints1
    steepness: float


class Search(NamedTuple):
    """The envelope that one solve looks ahead to, and its scratch space."""

    table: Floats3
    counts: Ints1
    weights: Floats1
    hull: bool
    steepness: float
    tolerated: float
    state: Floats1  # (1, next state)
    origin: Floats1  # the same, with the recourse program's moving entries at zero
    plane: Floats1
    bound: Floats1  # the recourse program's latest lower bound
    mean: Floats1  # the master's next row
    barrier: Floats1  # the same, when some outcome has no recourse
    reached: Floats2  # each outcome's next state
