"""Turns linear rows into limits on variables, which cost the simplex less than rows do."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._model.forms import squeezed

# A row on one variable becomes a bound on it, unless that magnifies its rounding by more than this.
_MOST_MAGNIFIED = 1024.0


class Limits(NamedTuple):
    """Linear rows as `sides * target + scales * (the rest of the row) >= 0`, sorted by target."""

    rows: Ints  # an equation appears twice
    targets: Ints  # an own column; then the constant zero, theta, and the `general` rows
    sides: Floats
    scales: Floats
    general: Floats  # [seen, hidden, distinct row, own column]

    def only(self, keep: Bools) -> "Limits":
        rows, targets, sides, scales, general = self
        return Limits(rows[keep], targets[keep], sides[keep], scales[keep], general)


def limits_of(own: Floats, keep: Bools, equal: Bools) -> Limits:
    """Sort the kept rows by their own part, which is [seen, hidden, row, own column]."""
    kept = np.flatnonzero(keep)
    own, width = squeezed(own[:, :, kept]), own.shape[3]
    steady = (own == own[:1, :1]).all(axis=(0, 1, 3))
    general: dict[bytes, tuple[int, Floats]] = {}
    found = []
    for i, row in enumerate(kept.tolist()):
        entries = own[0, 0, i]
        (columns,) = entries.nonzero()
        leading = float(entries[columns[0]]) if len(columns) else 1.0
        side, scale = (1.0 if leading > 0 else -1.0), 1.0
        if steady[i] and len(columns) == 0:
            target = width
        elif steady[i] and len(columns) == 1 and abs(leading) * _MOST_MAGNIFIED >= 1:
            target, scale = int(columns[0]), 1 / abs(leading)
        else:
            signed = side * own[:, :, i] + 0.0  # adding zero removes the sign of a zero
            target = general.setdefault(signed.tobytes(), (width + 2 + len(general), signed))[0]
        found.append((target, side, row, scale))
        if equal[row]:
            found.append((target, -side, row, -scale))
    targets, sides, rows, scales = np.array(sorted(found)).reshape(-1, 4).T.copy()
    lines = [line[:, :, None] for _, line in general.values()]
    matrix = squeezed(np.concatenate([own[:, :, :0], *lines], axis=2))
    return Limits(rows.astype(np.int64), targets.astype(np.int64), sides, scales, matrix)
