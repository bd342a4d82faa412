"""Takes the last error out of an interior-point method's multipliers.

A cut is charged for what they leave unbalanced, times the distance to each variable's bound. At a
bound a million times too far, nine digits are too few.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ace_gym._arrays import Floats, Ints
from ace_gym._solvers.conic_program import Entries

_STEP = 1e-6  # on the augmented system's diagonal: near its small singular values, to keep digits
_RIDGE = 1e-18  # on the rest of it, for variables that no row tells apart


def polished(
    matrix: Entries, cost: Floats, s: Floats, z: Floats, equalities: int, owner: Ints
) -> Floats:
    """Return multipliers that balance the cost to rounding, as a far bound needs.

    It is the least change, with each multiplier's measured against its room in the dual cone.
    That of a cone has its whole size along the cone's wall, and s @ z / |s| across it.
    The rows are so many `equalities`, then inequalities, then cones, by their `owner`.
    """
    start, (height, size) = len(z) - len(owner), matrix.shape
    along, length = (np.sqrt(np.bincount(owner, x[start:] ** 2))[owner] for x in (z, s))
    across = np.bincount(owner, (s * z)[start:])[owner] / length
    room = np.concatenate([z[:start], along])
    room[:equalities] = abs(z).max()
    places = (np.arange(start, height), owner)
    normals, shrunk = (
        sparse.csr_array((x * s[start:] / length, places), shape=(height, len(owner)))
        for x in (1.0, along - across)
    )
    weights = sparse.diags_array(room) - shrunk @ normals.T
    rows = sparse.csr_array((matrix.values, (matrix.rows, matrix.columns)), shape=matrix.shape)
    weighted = weights @ rows
    norms = np.sqrt((weighted**2).sum(axis=0)).clip(1e-150)
    weighted = weighted @ sparse.diags_array(1 / norms)
    system = [
        [_STEP * sparse.eye_array(height), weighted],
        [weighted.T, -_RIDGE * sparse.eye_array(size)],
    ]
    try:
        factors = splu(sparse.block_array(system, format="csc"))
    except RuntimeError:
        return z
    for _ in range(2):
        rest = np.concatenate([np.zeros(height), (cost - z @ rows) / norms])
        z = z + weights @ factors.solve(rest)[:height]
    return z
