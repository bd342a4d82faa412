"""Coordinates in which a conic program is well scaled near one point.

An interior-point method gets about nine digits of the program's largest number. Under bounds a
million times too wide, a square's whole value lies below those. So the program is solved again in
a frame around the first answer, where v = centre + scale * w and costs count in `unit`.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._solvers.conic_program import Conic, Entries

_ZOOM = 1e3  # the next frame's unit of cost, in multiples of the last answer's error


class Frame(NamedTuple):
    centre: Floats
    scale: Floats  # 0 for a parameter
    unit: float
    zoomed: bool  # whether the cones need a new balance


class Cones:
    """A program's cones, grouped by kind. Positions count from its first curved row."""

    def __init__(self, cones: tuple[tuple[str, int, tuple[float, ...]], ...]) -> None:
        sizes = np.array([size for _, size, _ in cones], dtype=np.int64)
        kinds = np.array([kind for kind, _, _ in cones], dtype=str)
        self.heads: Ints = sizes.cumsum() - sizes
        self.owner: Ints = np.arange(len(cones)).repeat(sizes)
        self.in_soc = (kinds == "soc")[self.owner]
        self.powers, self.exponentials = self.heads[kinds == "pow"], self.heads[kinds == "exp"]
        self.shares = np.array([data[0] for kind, _, data in cones if kind == "pow"])
        # x y >= z**2 goes to Clarabel as (x + y, x - y, 2 z) in a second-order cone.
        self.rotated = self.powers[self.shares == 0.5]
        self.matrices = [
            (head + np.arange(size), *np.tril_indices(int(data[0])))
            for head, (kind, size, data) in zip(self.heads, cones, strict=True)
            if kind == "psd"
        ]
        # Each row adds to itself, and perhaps to one partner.
        self.partner = np.arange(len(self.owner))
        self.partner[self.rotated] += 1
        self.partner[np.concatenate([self.rotated, self.exponentials]) + 1] -= 1
        self._clarabel = [_for_clarabel(*cone) for cone in cones]
        self.as_given = self._rotate(np.ones(len(self.owner)), np.zeros(len(self.owner)))

    def after_linear(self, equalities: int, inequalities: int) -> list[Any]:
        """Return Clarabel's cones for so many linear rows, and then these."""
        linear = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
        return linear + self._clarabel

    def balance(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return weights that bring rows of these sizes near 1, and map each cone onto itself.

        The first are each row's weight in itself, and the second its weight in its partner.
        """
        sizes = np.where(sizes > 0, sizes, 1.0)
        own, other = 1 / sizes, np.zeros(len(sizes))
        if self.in_soc.any():
            own = np.where(self.in_soc, 1 / np.maximum.reduceat(sizes, self.heads)[self.owner], own)
        x, a = self.powers, self.shares
        own[x + 2] = own[x] ** a * own[x + 1] ** (1 - a)
        x = self.exponentials
        own[x] = own[x + 1]
        other[x + 1] = own[x + 1] * np.log(own[x + 2] / own[x + 1])
        for places, i, j in self.matrices:
            roots = np.sqrt(own[places[i == j]])
            own[places] = roots[i] * roots[j]
        return self._rotate(own, other)

    def _rotate(self, own: Floats, other: Floats) -> tuple[Floats, Floats]:
        x = self.rotated
        other[x], other[x + 1] = own[x], own[x + 1]
        own[x + 1] *= -1
        own[x + 2] *= 2
        return own, other

    def forces(self, duals: Floats) -> Floats:
        """Return the most that each multiplier could be, given the others of its cone.

        At the bottom of a bowl nothing pulls, but the sides still say how far there is to go.
        """
        forces = abs(duals)
        forces = np.where(self.in_soc, forces[self.heads][self.owner], forces)
        x, a = self.powers, self.shares
        forces[x + 2] = (forces[x] / a) ** a * (forces[x + 1] / (1 - a)) ** (1 - a)
        forces[self.exponentials + 1] += forces[self.exponentials]
        for places, i, j in self.matrices:
            roots = np.sqrt(forces[places[i == j]])
            forces[places] = roots[i] * roots[j]
        return forces

    def hold_duals(self, duals: Floats) -> bool:
        """Whether multipliers lie in the dual cones."""
        squares = np.bincount(self.owner, duals**2, len(self.heads))
        heads, a = duals[self.heads], self.shares
        x, y, z = (duals[self.powers + k] for k in range(3))
        u, v, w = (duals[self.exponentials + k] for k in range(3))
        with np.errstate(all="ignore"):
            inside = [
                (heads >= np.sqrt(np.maximum(squares - heads**2, 0)))[self.in_soc[self.heads]],
                (x >= 0) & (y >= 0) & ((x / a) ** a * (y / (1 - a)) ** (1 - a) >= abs(z)),
                (u < 0) & (v - u + u * np.log(-u / w) >= 0),
            ]
        for places, i, j in self.matrices:
            lower = np.zeros((i[-1] + 1, i[-1] + 1))
            lower[i, j] = duals[places] * np.where(i == j, 1, np.sqrt(0.5))
            inside.append(np.linalg.eigvalsh(lower) >= 0)
        return all(part.all() for part in inside)


grouped = lru_cache(maxsize=64)(Cones)


def _for_clarabel(kind: str, size: int, data: tuple[float, ...]) -> Any:
    if kind == "soc" or (kind == "pow" and data[0] == 0.5):
        return clarabel.SecondOrderConeT(size)
    if kind == "psd":
        return clarabel.PSDTriangleConeT(int(data[0]))
    return clarabel.PowerConeT(data[0]) if kind == "pow" else clarabel.ExponentialConeT()


def around_answer(
    program: Conic, rows: Entries, cones: Cones, v: Floats, duals: Floats, error: float
) -> Frame:
    """Return a frame in which each variable's step costs about a unit, by the multipliers.

    The unit follows the answer's `error` down, but not below the size of the curved terms: a cone
    has no more digits to give.
    """
    count = len(program.equal)
    curved = float(abs(duals[count:] * rows.times(v)[count:]).max(initial=0))
    unit = max(_ZOOM * error, curved)
    forces = np.concatenate([abs(duals[:count]), cones.forces(duals[count:])])
    pulls = abs(program.cost) + rows.by_column(abs(rows.values) * forces[rows.rows])
    widest = np.minimum(program.high - program.low, np.maximum(abs(v), 1.0))
    steps = np.divide(unit, pulls, out=np.full(len(v), np.inf), where=pulls > 0)
    return Frame(v, np.minimum(steps, widest), unit, True)


def around_point(program: Conic, v: Floats) -> Frame:
    """Return a frame in which each variable is as large as at a feasible point."""
    scale = np.minimum(program.high - program.low, np.where(v != 0, abs(v), 1.0))
    return Frame(v, scale, float(abs(program.cost * scale).max()) or 1.0, True)
