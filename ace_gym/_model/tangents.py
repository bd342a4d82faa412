"""Half-spaces that contain a cone, with which a linear program can stand in for a conic one.

Each is a row y with `y @ (1, entries) >= 0` for all entries in the cone. A kind of cone that is not
known here gets none, which loosens a bound and never falsifies it.
"""

from itertools import combinations

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.program import Cone

_CLOSE = 1e-6  # a point that breaks a tangent by this share of its terms is as good as inside


def first_tangents(cone: Cone, sizes: Floats) -> Floats:
    """Return half-spaces that bound, if loosely, what the cone does. `sizes` are its entries'."""
    unit = np.eye(1 + cone.rows.stop - cone.rows.start)
    sizes = np.where(sizes > 0, sizes, 1)
    rows: list = []
    if cone.kind == "square":
        rows = [_square(sizes[1]), _square(-sizes[1])]
    elif cone.kind == "soc":
        rows = [unit[1], *(unit[1] + unit[2:]), *(unit[1] - unit[2:])]
    elif cone.kind == "exp":
        rows = [unit[2], unit[3], _exponential(np.log(sizes[2] / sizes[1]))]
    elif cone.kind == "pow":
        rows = [
            unit[1],
            unit[2],
            *(_power(cone.data[0], sizes[0] / sizes[1], sign) for sign in (1, -1)),
        ]
    elif cone.kind == "psd":
        axes = np.eye(int(cone.data[0]))
        mixed = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
        rows = [_semidefinite(vector) for vector in [*axes, *mixed]]
    return np.reshape(rows, (-1, len(unit)))


def broken_tangents(cone: Cone, entries: Floats) -> Floats:
    """Return half-spaces that cut off these entries; none if they are about inside the cone."""
    rows: list = []
    with np.errstate(all="ignore"):
        if cone.kind == "square":  # t >= s**2
            t, s = entries
            rows = [_square(s), _square(np.sign(s) * np.sqrt(t))]
        elif cone.kind == "soc":
            rows = [[0, 1, *(-entries[1:] / np.linalg.norm(entries[1:]))]]
        elif cone.kind == "exp":  # y exp(x / y) <= z
            x, y, z = entries
            rows = [_exponential(x / y), _exponential(np.log(z / y))]
        elif cone.kind == "pow":  # x**a y**(1 - a) >= |z|
            (x, y, z), a = entries, cone.data[0]
            ratios = x / y, (abs(z) / y) ** (1 / a), (x / abs(z)) ** (1 / (1 - a))
            rows = [_power(a, ratio, np.sign(z)) for ratio in ratios if ratio > 0]
        elif cone.kind == "psd":
            columns, lines = np.tril_indices(int(cone.data[0]))
            matrix = np.zeros((int(cone.data[0]),) * 2)
            matrix[columns, lines] = entries / np.where(lines == columns, 1, np.sqrt(2))
            rows = [_semidefinite(np.linalg.eigh(matrix).eigenvectors[:, 0])]
        found = np.reshape(rows, (-1, 1 + len(entries)))
        terms = found * np.concatenate([[1], entries])
        return found[terms.sum(axis=1) < -_CLOSE * abs(terms).sum(axis=1)]


def _square(s: float) -> list[float]:
    return [s * s, 1, -2 * s]


def _exponential(ratio: float) -> list[float]:
    return [0, -np.exp(ratio), (ratio - 1) * np.exp(ratio), 1]


def _power(a: float, ratio: float, sign: float) -> list[float]:
    return [0, a * ratio ** (a - 1), (1 - a) * ratio**a, -sign]


def _semidefinite(vector: Floats) -> list[float]:
    """Return v' M v >= 0, for the upper triangle by columns with sqrt(2) off the diagonal."""
    columns, lines = np.tril_indices(len(vector))
    return [0, *(vector[lines] * vector[columns] * np.where(lines == columns, 1, np.sqrt(2)))]
