"""What is known of one stage's cost-to-go: cuts from below, points from above, and dead ends."""

import sys
from dataclasses import dataclass, field, replace

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._kernel import kernels
from ace_gym._kernel.growth import append_cuts, append_points
from ace_gym._solvers.tables import Table, highest_cuts, lowest_mixes

# A scaled state this little beyond a fence may have been rounded there, by float32 or a solver.
MARGINAL = 1e-6


@dataclass(eq=False)
class Envelopes:
    """One lower and one upper envelope per mode, in scaled states.

    Every cut is at most the true cost-to-go everywhere, and every point's value at least the true
    one at its state. So neither goes stale when another stage improves. A table's rows are written
    before its count, so an interrupt leaves it true.
    """

    cuts: Table  # those that solves scan
    points: Table
    retired: Table  # cuts that only the reported bounds still use
    origins: Table  # rows (0, state): where cuts were made
    fences: Table  # (intercept, slopes): a state where one is positive is a dead end
    pinned: Ints  # by mode: so many leading cuts are never retired
    error: float = np.inf  # the lower envelope's, anywhere in the domain, summed as in the paper
    own_error: float = np.inf  # this stage's part of that sum
    cornered: bool = False  # whether each corner of the domain has been tried
    pruned: int = 0  # the cuts and points that the last pruning left
    steepest: Floats = field(init=False)  # one entry, which kernels raise: see `steepness`

    def __post_init__(self) -> None:
        slopes = (abs(self.every_cut(mode)[:, 1:]).max(initial=0) for mode in range(self.modes))
        self.steepest = np.array([max(slopes)])

    @classmethod
    def empty(cls, modes: int, size: int) -> "Envelopes":
        cuts, points, retired, origins, fences = (Table.empty(modes, size) for _ in range(5))
        return cls(cuts, points, retired, origins, fences, np.zeros(modes, dtype=np.int64))

    def copy(self) -> "Envelopes":
        tables = {name: each for name, each in vars(self).items() if isinstance(each, Table)}
        copies = {
            name: Table(each.data.copy(), each.counts.copy()) for name, each in tables.items()
        }
        return replace(self, pinned=self.pinned.copy(), **copies)  # type: ignore[arg-type]

    @property
    def modes(self) -> int:
        return len(self.cuts.counts)

    @property
    def steepness(self) -> float:
        """The largest slope of any cut so far."""
        return float(self.steepest[0])

    @property
    def scanned_error(self) -> float:
        """The most that the cuts which solves scan are off."""
        return np.inf if any(self.retired.counts.tolist()) else self.error

    def every_cut(self, mode: int) -> Floats:
        if not self.retired.counts[mode]:
            return self.cuts.of(mode)
        return np.vstack([self.cuts.of(mode), self.retired.of(mode)])

    def scanned(self, mode: int, states: Floats) -> Floats:
        return highest_cuts(self.cuts, mode, states).values

    def lower(self, mode: int, states: Floats) -> Floats:
        """Return the highest of all cuts, retired or not."""
        values = self.scanned(mode, states)
        if self.retired.counts[mode]:
            return np.maximum(values, highest_cuts(self.retired, mode, states).values)
        return values

    def upper(self, mode: int, states: Floats) -> Floats:
        return lowest_mixes(self.points, mode, states, self.steepness).values

    def trespass(self, mode: int, states: Floats) -> Floats:
        """Return how far beyond the fences each state is; negative inside them."""
        return highest_cuts(self.fences, mode, states).values

    def add_cuts(
        self, mode: int, states: Floats, cuts: Floats, gain: float = 0.0, most: int = sys.maxsize
    ) -> int:
        """Keep the cuts that raise the envelope at their states by more than `gain`.

        Stop once the mode has `most`, and return how many were kept.
        """
        self.make_room(len(cuts), 0)
        before, given = int(self.cuts.counts[mode]), map(np.ascontiguousarray, (states, cuts))
        kernels(append_cuts, *self.cuts, *self.origins, self.steepest, mode, *given, gain, most)
        return int(self.cuts.counts[mode]) - before

    def add_points(self, mode: int, states: Floats, values: Floats) -> int:
        """Keep the points that lie below the upper envelope, and return how many there were."""
        self.points, before = with_room(self.points, len(values)), self.points.counts[mode]
        kernels(append_points, *self.points, mode, *map(np.ascontiguousarray, (states, values)))
        return int(self.points.counts[mode] - before)

    def add_fences(self, mode: int, states: Floats, fences: Floats) -> int:
        """Keep the fences that put their states further out than before, and return how many."""
        before = int(self.fences.counts[mode])
        for state, fence in zip(states, fences, strict=True):
            fence = fence / (abs(fence[1:]).max() or abs(fence[0]) or 1.0)
            known = max(self.trespass(mode, state[None])[0], 0.0)
            if fence[0] + fence[1:] @ state > 1.001 * known + 1e-13:
                self.fences = extended(self.fences, mode, fence[None])
        return int(self.fences.counts[mode]) - before

    def make_room(self, cuts: int, points: int) -> None:
        """Let every mode take so many more, without a table being replaced."""
        self.cuts, self.origins = with_room(self.cuts, cuts), with_room(self.origins, cuts)
        self.points = with_room(self.points, points)

    def lower_points(self, mode: int, part: slice, values: Floats) -> None:
        """Lower the values of points that are already there."""
        stored = self.points.of(mode)[part, 0]
        stored[:] = np.minimum(stored, values)

    def pin(self) -> None:
        """Scan every cut so far from now on, wherever it was made."""
        for mode in np.flatnonzero(self.retired.counts).tolist():
            self.cuts = extended(self.cuts, mode, self.retired.of(mode))
            self.retired.counts[mode] = 0
        self.pinned = self.cuts.counts.copy()


def with_room(table: Table, more: int) -> Table:
    """Return the table if it can take more rows, or else a larger copy."""
    wanted = max(table.counts.tolist()) + more
    if wanted <= table.data.shape[2]:
        return table
    data = np.zeros((*table.data.shape[:2], int(1.5 * wanted) + 24))
    data[:, :, : table.data.shape[2]] = table.data
    return Table(data, table.counts.copy())


def extended(table: Table, mode: int, rows: Floats) -> Table:
    data, counts = table = with_room(table, len(rows))
    data[mode, :, counts[mode] : counts[mode] + len(rows)] = rows.T
    counts[mode] += len(rows)
    return table


def filtered(table: Table, mode: int, keep: Bools) -> Table:
    if keep.all():
        return table
    data, counts = table.data.copy(), table.counts.copy()
    counts[mode] = keep.sum()
    data[mode, :, : counts[mode]] = table.of(mode)[keep].T
    return Table(data, counts)
