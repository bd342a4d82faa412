"""The two benchmark problems as one linear program per stage, every outcome written out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, stats

Vector = NDArray[np.float64]
Terms = Sequence[tuple[int, float]]

INFINITY = 1e30  # Clp reads this as no bound.

# fmt: off
PRICES = (
    67.3, 62.9, 60.3, 58.1, 57.8, 61.5, 72.9, 86.6, 86.7, 73.9, 61.8, 53.8,
    48.5, 45.7, 47.0, 53.5, 64.8, 85.2, 97.7, 106.4, 103.0, 89.4, 79.8, 71.0,
)
ARRIVALS = (
    12, 16, 7, 5, 4, 13, 30, 35, 65, 105, 99, 141,
    133, 124, 128, 153, 145, 149, 156, 114, 79, 90, 48, 27,
)
# fmt: on


class Program:
    """One stage's LP. Its first columns are the incoming state.

    `admissible` is the state at which the first cut is made; at stage 0 it is the initial state.
    """

    def __init__(self, admissible: Sequence[float]) -> None:
        self._admissible = admissible
        self._columns: list[tuple[float, float, float]] = []
        self._rows: list[tuple[Terms, float, float]] = []
        self._probabilities: list[float] = []
        self._next: list[int] = []
        self.state = [self.column() for _ in admissible]

    def column(self, low: float = 0.0, high: float = INFINITY, cost: float = 0.0) -> int:
        self._columns.append((low, high, cost))
        return len(self._columns) - 1

    def row(self, terms: Terms, low: float = -INFINITY, high: float = INFINITY) -> None:
        self._rows.append((terms, low, high))

    def define(
        self, terms: Terms, constant: float = 0.0, low: float = -INFINITY, cost: float = 0.0
    ) -> int:
        """Return a new column that equals the terms plus the constant."""
        column = self.column(low, cost=cost)
        self.row([*terms, (column, -1.0)], -constant, -constant)
        return column

    def outcome(self, probability: float, next_state: Sequence[int]) -> None:
        """Add an outcome that leads to the state in these columns."""
        self._probabilities.append(probability)
        self._next.extend(next_state)

    def arrays(self) -> list[ArrayLike]:
        """Return the arrays in the order that the driver reads them."""
        dense = np.zeros((len(self._rows), len(self._columns)))
        for index, (terms, _, _) in enumerate(self._rows):
            for column, coefficient in terms:
                dense[index, column] += coefficient
        matrix = sparse.csc_array(dense)
        return [
            self._admissible,
            self._probabilities,
            self._next,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            *zip(*self._columns, strict=True),
            [low for _, low, _ in self._rows],
            [high for _, _, high in self._rows],
        ]


def serialize(programs: Sequence[Program]) -> str:
    """Return the driver's input: one array per line, its length first."""
    arrays: list[ArrayLike] = [[len(programs)]]
    for program in programs:
        arrays += program.arrays()
    lists = (np.ravel(array).tolist() for array in arrays)
    return "".join(" ".join(map(str, [len(values), *values])) + "\n" for values in lists)


def inventory() -> list[Program]:
    """Return the stages of Inventory with backlog."""
    horizon, lowest, capacity, largest_order = 10, -10.0, 15.0, 25.0
    price, shortage, holding = 2.0, 4.0, 0.2
    demands = np.arange(100) / 10
    probability = 1 / len(demands)

    lp = Program([0.0])
    order = lp.column(high=largest_order, cost=price)
    level = lp.column(lowest + demands.max(), capacity)
    lp.row([(lp.state[0], 1), (order, 1), (level, -1)], 0, 0)
    for demand in demands:
        # The stock on hand is stock + short, so `short` pays for holding too.
        stock = lp.define([(level, 1)], -demand, cost=probability * holding)
        short = lp.column(cost=probability * (holding + shortage))
        lp.row([(stock, 1), (short, 1)], low=0)
        lp.outcome(probability, [stock])
    return [lp] * horizon


def truncated_poisson(mean: float) -> tuple[Vector, Vector]:
    """Return counts up to the 0.999 quantile, which takes the tail's mass, and probabilities."""
    counts = np.arange(stats.poisson.ppf(0.999, mean) + 1)
    probabilities = stats.poisson.pmf(counts, mean)
    probabilities[-1] += 1 - probabilities.sum()
    return counts, probabilities


def station() -> list[Program]:
    """Return the stages of the default battery station."""
    batteries, chargers, levels, swaps_per_day, penalty = 36, 14, 3, 80, 15.0
    step_mwh = 60 / levels / 1000
    refill = [(levels - level) * step_mwh * float(np.mean(PRICES)) for level in range(levels)]

    programs = []
    for hour, price in enumerate(PRICES):
        lp = Program([0.0] * levels)
        waiting = lp.state
        full = lp.define([(column, -1) for column in waiting], batteries)
        charge = [lp.column(high=chargers, cost=price * step_mwh) for _ in waiting]
        lp.row([(column, 1) for column in charge], high=chargers)
        after = [lp.define([(waiting[0], 1), (charge[0], -1)], low=0)]
        for level in range(1, levels):
            staying = [(waiting[level], 1), (charge[level], -1)]
            lp.row(staying, low=0)
            after.append(lp.define([*staying, (charge[level - 1], 1)], low=0))

        mean = swaps_per_day * ARRIVALS[hour] / sum(ARRIVALS)
        for customers, probability in zip(*truncated_poisson(mean), strict=True):
            lost = lp.column(high=customers, cost=probability * penalty)
            lp.row([(full, 1), (lost, 1)], low=customers)
            next_state = [lp.define([(after[0], 1), (lost, -1)], customers), *after[1:]]
            lp.outcome(probability, next_state)
            if hour == len(PRICES) - 1:
                lp.define(list(zip(next_state, refill, strict=True)), cost=probability)
        programs.append(lp)
    return programs
