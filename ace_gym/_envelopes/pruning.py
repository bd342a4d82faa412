"""Keeps the tables that solves scan short. No reported bound changes."""

from collections.abc import Callable

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._envelopes.envelopes import Envelopes, extended, filtered
from ace_gym._kernel.growth import NEGLIGIBLE
from ace_gym._model.domain import Domain
from ace_gym._solvers.linear import minimise_each
from ace_gym._solvers.tables import Table, highest_cuts, lowest_mixes

GROWTH = 1.5  # tables are pruned each time they grow by this factor
_FEW = 24  # tables no longer than this are not worth pruning
_SHORT_SCAN = 128  # a scan of so many cuts costs less than the rest of a solve, so none retires
_WITNESSES = 3  # origins kept for each cut: more make pruning slow, and save few cuts
_PIECE = 256  # states between two looks at the clock
_MOST_PROVEN = 2**17  # cuts times corners; beyond, nearly every cut counts somewhere


def is_due(envelopes: Envelopes, growth: float = GROWTH) -> bool:
    """A `growth` of 0 is always due."""
    return not growth or _size(envelopes) > max(growth * envelopes.pruned, _FEW * envelopes.modes)


def prune(
    envelopes: Envelopes, domain: Domain, poll: Callable[[], None], growth: float = GROWTH
) -> None:
    """Once the tables have grown, drop what counts nowhere, and retire what counts at no origin."""
    if not is_due(envelopes, growth):
        return
    for mode in range(envelopes.modes):
        _drop_high_points(envelopes, mode, poll)
        if envelopes.cuts.counts[mode] > max(_SHORT_SCAN, envelopes.pinned[mode]):
            _retire_cuts(envelopes, mode, poll)
        if envelopes.cuts.counts[mode] <= _SHORT_SCAN or envelopes.pinned[mode] > _SHORT_SCAN:
            _drop_low_cuts(envelopes, mode, domain, poll)
    envelopes.pruned = _size(envelopes)


def _size(envelopes: Envelopes) -> int:
    return sum(envelopes.cuts.counts.tolist()) + sum(envelopes.points.counts.tolist())


def _drop_high_points(envelopes: Envelopes, mode: int, poll: Callable[[], None]) -> None:
    points = envelopes.points.of(mode)
    keep = np.ones(len(points), dtype=bool)
    for start in range(0, len(points), _PIECE):
        poll()
        part = points[start : start + _PIECE]
        hull = lowest_mixes(envelopes.points, mode, part[:, 1:], envelopes.steepness, persist=False)
        margin = 10 * NEGLIGIBLE * abs(part[:, 0])
        keep[start : start + _PIECE] = hull.values >= part[:, 0] - margin
    envelopes.points = filtered(envelopes.points, mode, keep)


def _retire_cuts(envelopes: Envelopes, mode: int, poll: Callable[[], None]) -> None:
    """Take the cuts that are highest at no origin out of the scans."""
    origins = envelopes.origins.of(mode)[:, 1:]
    winners = np.empty(len(origins), dtype=np.int64)
    for start in range(0, len(origins), _PIECE):
        poll()
        part = slice(start, start + _PIECE)
        winners[part] = highest_cuts(envelopes.cuts, mode, origins[part]).members[:, 0]
    keep = np.arange(envelopes.cuts.counts[mode]) < envelopes.pinned[mode]
    keep[winners] = True
    # Sorted by winner and then by age, an origin is among its cut's newest if few follow it.
    order = winners.argsort(kind="stable")
    newest = np.ones(len(origins), dtype=bool)
    newest[order[:-_WITNESSES]] = winners[order[:-_WITNESSES]] != winners[order[_WITNESSES:]]
    envelopes.retired = extended(envelopes.retired, mode, envelopes.cuts.of(mode)[~keep])
    envelopes.cuts = filtered(envelopes.cuts, mode, keep)
    envelopes.origins = filtered(envelopes.origins, mode, newest)


def _drop_low_cuts(
    envelopes: Envelopes, mode: int, domain: Domain, poll: Callable[[], None]
) -> None:
    witnesses = envelopes.origins.of(mode)[:, 1:]
    needed = _needed_cuts(envelopes.cuts, mode, witnesses, domain, poll)
    pinned = needed[: envelopes.pinned[mode]].sum()
    envelopes.cuts, envelopes.pinned[mode] = filtered(envelopes.cuts, mode, needed), pinned


def _needed_cuts(
    table: Table, mode: int, witnesses: Floats, domain: Domain, poll: Callable[[], None]
) -> Bools:
    """Mark every cut but those proven to lie strictly below the others on the whole domain."""
    cuts = table.of(mode)
    count, size = len(cuts), cuts.shape[1] - 1
    needed = np.zeros(count, dtype=bool)
    if count < 2 or count * 2**size > _MOST_PROVEN:
        return ~needed
    needed[highest_cuts(table, mode, witnesses).members[:, 0]] = True
    # Minimise z - cut(x) over z >= every cut, with z scaled to lie in [-1, 1].
    scaled = cuts / (abs(cuts).sum(axis=1).max() or 1.0)
    faces = np.column_stack([domain.faces, np.zeros(len(domain.faces))])
    rows = np.vstack([np.column_stack([-scaled, np.ones(count)]), faces])
    low, high = np.array([1, *domain.low, -1.0]), np.array([1, *domain.high, 1.0])
    doubtful = np.flatnonzero(~needed)
    for start in range(0, len(doubtful), _PIECE):
        poll()
        part = doubtful[start : start + _PIECE]
        needed[part] = ~(minimise_each(rows[part], rows, low, high).bounds > 1e-13)
    return needed
