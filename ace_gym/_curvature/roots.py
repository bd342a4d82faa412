"""Sums of squares, each held as its root: rows R that stand for |R v|^2.

Rows are only ever rotated, never multiplied out. So a quadratic stays convex whatever the rounding,
and keeps its digits far from the origin. Leading axes of an array run over outcomes or modes.
"""

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.forms import check_size, squeezed

# What a rotation leaves of an entry that should cancel, as a share of its column's length.
_RESIDUE = 64 * np.finfo(float).eps
# Equalities that are closer than this to dependent would need multipliers that lose digits.
_DEPENDENT = 1e-6


def stacked(*parts: Floats) -> Floats:
    """Return the root of the sum of the parts' quadratics."""
    outcomes = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    check_size((*outcomes, sum(part.shape[-2] for part in parts), parts[0].shape[-1]))
    return np.concatenate([np.broadcast_to(p, outcomes + p.shape[-2:]) for p in parts], axis=-2)


def compressed(root: Floats) -> Floats:
    """Return the same quadratic with no more rows than columns."""
    return np.asarray(np.linalg.qr(root, mode="r")) if root.shape[-2] > root.shape[-1] else root


def split(root: Floats, free: slice, equalities: Floats | None = None) -> tuple[Floats, Floats]:
    """Complete the squares in the `free` columns. Return `(moving, rest)`.

    |root v|^2 = |moving v|^2 + |rest v|^2 wherever `equalities @ v` is zero. The free entries of v
    can bring `moving v` to zero, and do not enter `rest`, which is therefore the minimum over them.
    """
    lengths = _lengths(root)
    if equalities is not None and equalities[..., free].any():
        # Any multiple of an equality may be added to a row. These leave only what it allows.
        size = _lengths(equalities[..., free].swapaxes(-1, -2)).swapaxes(-1, -2)
        equalities = equalities / np.where(size > 0, size, np.inf)
        multiples = root[..., free] @ np.linalg.pinv(equalities[..., free], _DEPENDENT)
        root = root - multiples @ equalities
        lengths = lengths + _lengths(abs(multiples) @ abs(equalities))
    # Each column is measured by its own length, so that no unit or bound sways the rank.
    own = (root / np.where(lengths > 0, lengths, 1))[..., free]
    own = own[..., own.any(axis=tuple(range(own.ndim - 1)))]
    if not own.size:
        return root[..., :0, :], root
    turn, reach, _ = np.linalg.svd(own, full_matrices=own.shape[-2] > own.shape[-1])
    turned = turn.swapaxes(-1, -2) @ root
    turned[abs(turned) <= _RESIDUE * lengths] = 0
    moves = np.zeros((*turned.shape[:-1], 1), dtype=bool)
    moves[..., : reach.shape[-1], 0] = reach > _RESIDUE
    rest = np.where(moves, 0.0, turned)
    rest[..., free] = 0
    return _without_zeros(np.where(moves, turned, 0.0)), _without_zeros(rest)


def averaged(root: Floats, noise: slice, values: Floats, chances: Floats) -> Floats:
    """Return the root of a quadratic's mean over outcomes, with the noise moved to column 0.

    Args:
        root: [group, outcome, row, column]. The first two axes may have length 1, in all arguments.
        noise: The columns that hold the noise.
        values: [group, outcome, noise column]
        chances: [group, outcome]
    """
    values, root = squeezed(values), root.copy()
    shifts = (root[..., noise] @ values[..., None])[..., 0]
    root[..., noise] = 0
    if root.shape[1] == 1:  # the noise only adds: its mean shifts each row, its variance is a row
        mean = (chances[..., None] * shifts).sum(axis=1, keepdims=True)
        variance = (chances * ((shifts - mean) ** 2).sum(axis=2)).sum(axis=1)
        spread = np.sqrt(variance)[:, None, None] * np.eye(1, root.shape[-1])
        return stacked(_shifted(root, mean)[:, 0], spread)
    weighted = np.sqrt(chances)[..., None, None] * _shifted(root, shifts)
    return compressed(weighted.reshape(len(weighted), -1, root.shape[-1]))


def _shifted(root: Floats, shifts: Floats) -> Floats:
    check_size((*np.broadcast_shapes(root.shape[:-1], shifts.shape), root.shape[-1]))
    return root + shifts[..., None] * np.eye(1, root.shape[-1])


def _lengths(root: Floats) -> Floats:
    return np.sqrt((root * root).sum(axis=-2, keepdims=True))


def _without_zeros(root: Floats) -> Floats:
    return root[..., root.any(axis=(*range(root.ndim - 2), -1)), :]
