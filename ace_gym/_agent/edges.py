"""Keeps cuts no steeper than they need be, near an edge where a cost's slope is infinite.

An early policy spends all its wealth, and under a utility of -1 / c**2 the cut there is a wall,
1e20 times as steep as any that matters. It teaches the policy only to stop a hair short, and no
solver can follow both. A cut from further in is as true, and turns the policy well away. If the
policy comes back, the next cut is steeper, and so on until one is steep enough.
"""

from collections.abc import Callable

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._model.domain import Domain
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.tables import highest_cuts

_WALL = 1e3  # a cut this many times as steep as the envelope at its state is taken further in
_STEEPER = 10  # where it must still be this many times as steep
_SHARES = 0.1 ** np.arange(1, 13)  # of the way to the middle of the domain, tried in turn


def temper(
    cuts: Floats,
    states: Floats,
    modes: Ints,
    envelopes: Envelopes,
    domain: Domain,
    cut_at: Callable[[Floats, Ints], Floats],
) -> None:
    """Replace the walls among `cuts`, in place. NaN stands for no cut, here and from `cut_at`."""
    known = np.full(cuts.shape, np.nan)
    for mode in np.flatnonzero(envelopes.cuts.counts).tolist():
        known[modes == mode] = highest_cuts(envelopes.cuts, mode, states[modes == mode]).planes
    walls = np.flatnonzero(_slopes(cuts) > _WALL * _slopes(known))
    if not len(walls):
        return
    middle = into_polytope(domain, (domain.low + domain.high)[None] / 2)
    for share in _SHARES:
        at = states[walls]
        inner = cut_at(at + share * (middle - at), modes[walls])
        rises = (inner - known[walls])[:, 0] + ((inner - known[walls])[:, 1:] * at).sum(axis=1) > 0
        serves = rises & (_slopes(inner) > _STEEPER * _slopes(known[walls]))
        cuts[walls[serves]] = inner[serves]
        if not len(walls := walls[~serves]):
            return


def _slopes(cuts: Floats) -> Floats:
    return abs(cuts[:, 1:]).max(axis=1)
