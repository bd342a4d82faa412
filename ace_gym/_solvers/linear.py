"""Small linear programs, by the kernel."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._kernel import kernels
from ace_gym._kernel.linear import solve_programs


class Minima(NamedTuple):
    solutions: Floats  # [program, entry]
    bounds: Floats  # [program]: proven to be at most the optimum, or -inf if the solve failed


def minimise_each(costs: Floats, rows: Floats, low: Floats, high: Floats) -> Minima:
    """Minimise each `cost @ v` with `rows @ v >= 0` and v within bounds. The first entry is 1."""
    found = Minima(np.empty(costs.shape), np.empty(len(costs)))
    kernels(solve_programs, *map(np.ascontiguousarray, (rows.T, costs, low, high)), *found)
    return found
