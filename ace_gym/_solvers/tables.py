"""Envelopes as the solvers take them: tables of cuts and of points, in scaled states."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import SolverError
from ace_gym._kernel import kernels
from ace_gym._kernel.envelope import evaluate_envelope
from ace_gym._kernel.types import FAILED
from ace_gym._solvers import backends


class Table(NamedTuple):
    """`data[mode, :, i]` is a cut (intercept, slopes) or a point (value, state), i < its count."""

    data: Floats
    counts: Ints

    @classmethod
    def empty(cls, modes: int, size: int) -> "Table":
        return cls(np.zeros((modes, size + 1, 8)), np.zeros(modes, dtype=np.int64))

    def of(self, mode: int) -> Floats:
        """Return a view with one row per cut or point."""
        return self.data[mode, :, : self.counts[mode]].T


class Future(NamedTuple):
    """What a stage looks ahead to."""

    weights: Floats  # [mode, next mode]: the transition's probability times the discount
    cuts: Table
    points: Table
    steepness: float  # the largest slope of a cut
    fences: Table  # (intercept, slopes): a state where one is positive is a dead end

    @classmethod
    def nothing(cls, modes: int, size: int) -> "Future":
        """Return the future of the last stage."""
        none = Table.empty(1, size)
        return cls(np.zeros((modes, 1)), none, none, 0.0, none)


class Evaluation(NamedTuple):
    values: Floats
    planes: Floats  # (intercept, slopes) of the cut or facet at each state
    members: Ints  # the cut's index; or the facet's points, with -1 for none


def highest_cuts(cuts: Table, mode: int, states: Floats) -> Evaluation:
    """Evaluate the lower envelope, which is -inf without cuts."""
    return _evaluate(cuts, mode, states, False, 0.0)[0]


def lowest_mixes(
    points: Table, mode: int, states: Floats, steepness: float, persist: bool = True
) -> Evaluation:
    """Evaluate the upper envelope, which is inf outside the hull of the points.

    Where the kernel fails, HiGHS is asked; or without `persist`, the answer is inf.
    """
    found, statuses = _evaluate(points, mode, states, True, steepness)
    for b in (b for b, status in enumerate(statuses.tolist()) if persist and status == FAILED):
        found.members[b] = -1
        found.values[b] = _plain_mix(points.of(mode), states[b], steepness)
        found.planes[b] = np.nan
    return found


def _evaluate(
    table: Table, mode: int, states: Floats, hull: bool, steepness: float
) -> tuple[Evaluation, Ints]:
    shape, count = (len(states), states.shape[1] + 1), int(table.counts[mode])
    found = Evaluation(np.empty(len(states)), np.zeros(shape), np.empty(shape, dtype=np.int64))
    statuses = np.zeros(len(states), dtype=np.int64)
    if count:
        states = np.ascontiguousarray(states)
        arguments = (table.data, count, mode, hull, steepness, states, *found, statuses)
        kernels(evaluate_envelope, *arguments)
    else:
        found.values[:], found.members[:] = np.inf if hull else -np.inf, -1
    return found, statuses


def _plain_mix(points: Floats, state: Floats, steepness: float) -> float:
    """Find the least convex combination with HiGHS."""
    count, unit = len(points), abs(points[:, 0]).max() or 1.0
    rows = np.block([[-1.0, np.ones(count)], [-state[:, None], points[:, 1:].T]])
    program = backends.Conic(
        np.concatenate([[0], points[:, 0] / unit]),
        np.concatenate([[1], np.zeros(count)]),
        np.ones(count + 1),
        sparse.csr_array(rows),
        np.ones(len(rows), dtype=bool),
        sparse.csr_array((0, count + 1)),
    )
    try:
        weights = np.maximum(backends.solve(program).v[1:], 0)
    except (backends.NoSolution, SolverError):
        return np.inf
    mix = weights / weights.sum() @ points
    return float(mix[0] + steepness * abs(mix[1:] - state).sum())
