"""What is known of one stage's cost-to-go: cuts from below and points from above."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._kernel import kernels
from ace_gym._kernel.growth import NEGLIGIBLE, append_cuts, append_points
from ace_gym._kernel.types import SOLVED
from ace_gym._model.domain import Domain
from ace_gym._solvers.dense import solve_dense
from ace_gym._solvers.tables import Table, highest_cuts, lowest_mixes

_FEW = 24  # tables no longer than this are not worth pruning


@dataclass(eq=False)
class Envelopes:
    """One lower and one upper envelope per mode, in scaled states.

    Every cut is at most the true cost-to-go everywhere, and every point's value at least the true
    one at its state. So neither goes stale when another stage improves. A table changes in one
    assignment, so an interrupt leaves it true.
    """

    cuts: Table
    points: Table
    error: float = np.inf  # the lower envelope's, anywhere in the domain, summed as in the paper
    own_error: float = np.inf  # this stage's part of that sum
    cornered: bool = False  # whether each corner of the domain has been tried
    pruned: int = 0  # the cuts and points that the last pruning left
    steepness: float = field(init=False)

    def __post_init__(self) -> None:
        slopes = (abs(self.cuts.of(mode)[:, 1:]).max(initial=0) for mode in range(self.modes))
        self.steepness = float(max(slopes))

    @classmethod
    def empty(cls, modes: int, size: int) -> "Envelopes":
        return cls(Table.empty(modes, size), Table.empty(modes, size))

    @property
    def modes(self) -> int:
        return len(self.cuts.counts)

    def lower(self, mode: int, states: Floats) -> Floats:
        return highest_cuts(self.cuts, mode, states).values

    def upper(self, mode: int, states: Floats) -> Floats:
        return lowest_mixes(self.points, mode, states, self.steepness).values

    def add_cuts(
        self, mode: int, states: Floats, cuts: Floats, gain: float = 0.0, most: int = sys.maxsize
    ) -> int:
        """Keep the cuts that raise the envelope at their states by more than `gain`.

        Stop once the mode has `most`, and return how many were kept.
        """
        table, before = _with_room(self.cuts, mode, len(cuts)), self.cuts.counts[mode]
        kernels(append_cuts, *table, mode, *map(np.ascontiguousarray, (states, cuts)), gain, most)
        kept = table.data[mode, 1:, before : table.counts[mode]]
        self.steepness = max(self.steepness, float(abs(kept).max(initial=0)))
        self.cuts = table
        return kept.shape[1]

    def add_points(self, mode: int, states: Floats, values: Floats) -> int:
        """Keep the points that lie below the upper envelope, and return how many there were."""
        table, before = _with_room(self.points, mode, len(values)), self.points.counts[mode]
        kernels(append_points, *table, mode, *map(np.ascontiguousarray, (states, values)))
        self.points = table
        return int(table.counts[mode] - before)

    def lower_points(self, mode: int, part: slice, values: Floats) -> None:
        """Lower the values of points that are already there."""
        stored = self.points.of(mode)[part, 0]
        stored[:] = np.minimum(stored, values)

    def prune(self, domain: Domain, poll: Callable[[], None], growth: float = 1.5) -> None:
        """Once the tables have grown, drop what counts nowhere. Neither envelope changes."""
        if self._size() <= max(growth * self.pruned, _FEW * self.modes):
            return
        for mode in range(self.modes):
            points = self.points.of(mode)
            keep = np.ones(len(points), dtype=bool)
            for start in range(0, len(points), 256):
                poll()
                part = points[start : start + 256]
                margin = 10 * NEGLIGIBLE * abs(part[:, 0])
                hull = lowest_mixes(self.points, mode, part[:, 1:], self.steepness, persist=False)
                keep[start : start + 256] = hull.values >= part[:, 0] - margin
            self.points = _filtered(self.points, mode, keep)
            needed = _needed_cuts(self.cuts, mode, points[:, 1:], domain, poll)
            self.cuts = _filtered(self.cuts, mode, needed)
        self.pruned = self._size()

    def _size(self) -> int:
        return int(self.cuts.counts.sum() + self.points.counts.sum())


def _with_room(table: Table, mode: int, more: int) -> Table:
    """Return a table that can take more rows. It shares the old one's memory where it can."""
    data, wanted = table.data, table.counts[mode] + more
    if wanted > data.shape[2]:
        data = np.zeros((*data.shape[:2], int(1.5 * wanted) + 8))
        data[:, :, : table.data.shape[2]] = table.data
    return Table(data, table.counts.copy())


def extended(table: Table, mode: int, rows: Floats) -> Table:
    data, counts = table = _with_room(table, mode, len(rows))
    data[mode, :, counts[mode] : counts[mode] + len(rows)] = rows.T
    counts[mode] += len(rows)
    return table


def _filtered(table: Table, mode: int, keep: Bools) -> Table:
    if keep.all():
        return table
    data, counts = table.data.copy(), table.counts.copy()
    counts[mode] = keep.sum()
    data[mode, :, : counts[mode]] = table.of(mode)[keep].T
    return Table(data, counts)


def _needed_cuts(
    table: Table, mode: int, witnesses: Floats, domain: Domain, poll: Callable[[], None]
) -> Bools:
    """Mark every cut but those proven to lie strictly below the others on the whole domain."""
    cuts = table.of(mode)
    count, size = len(cuts), cuts.shape[1] - 1
    needed = np.zeros(count, dtype=bool)
    if count < 2 or count * 2**size > 2**17:  # in many dimensions, a cut nearly always counts
        return ~needed
    needed[highest_cuts(table, mode, witnesses).members[:, 0]] = True
    # Minimise z - cut(x) over z >= every cut, with z scaled to lie in [-1, 1].
    scaled = cuts / (abs(cuts).sum(axis=1).max() or 1.0)
    faces = np.column_stack([domain.faces, np.zeros(len(domain.faces))])
    rows = np.vstack([np.column_stack([-scaled, np.ones(count)]), faces])
    low, high = np.array([1, *domain.low, -1.0]), np.array([1, *domain.high, 1.0])
    doubtful = np.flatnonzero(~needed)
    for part in np.array_split(doubtful, len(doubtful) // 128 + 1):
        poll()
        vectors = np.eye(1, size + 2).repeat(len(part), axis=0)
        found = solve_dense(rows[None], rows[part], low, high, np.arange(1, size + 2), vectors)
        needed[part] = (found.statuses != SOLVED) | ~(found.bounds[:, 0] > 1e-13)
    return needed
