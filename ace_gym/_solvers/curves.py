"""Which of a program's cones the kernel can follow by tangents, and in what form."""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.cones import EXPONENTIAL, NORM, POWER, SQUARE
from ace_gym._model.forms import Kind
from ace_gym._model.program import Cone, Program

# Tangents close in on a norm at a rate that falls with its length; past this, Clarabel is faster.
LONGEST_NORM = 6


class Curve(NamedTuple):
    """A cone as `_kernel.cones` takes it: the program's `rows`, each times `scale`."""

    kind: int
    power: float
    rows: list[int]
    scale: float
    late: bool
    price: float = np.inf  # of a unit of its height, where only the cost depends on that
    column: int = -1  # then, the variable that stands for the height
    span: float = 0.0  # how far its argument moves when each variable moves by 1


def curves_of(program: Program) -> list[Curve] | None:
    """Return all of a program's cones, or None if one of them needs a conic solver."""
    found = [_curve(program, cone) for cone in program.cones]
    curves = [curve for curve in found if curve is not None]
    if len(curves) < len(found):
        return None
    # Where an atom's slope is infinite, as that of sqrt at 0, no charge covers a missed row.
    if any(curve.kind != SQUARE for curve in curves) and (
        program.tape is None or any(step.steep for step in program.tape.steps)
    ):
        return None
    return _priced(program, curves) if curves else curves


def _priced(program: Program, curves: list[Curve]) -> list[Curve]:
    """Price each curve whose height is an auxiliary variable that nothing but the cost holds."""
    used = np.asarray(program.rows.any(axis=(0, 1)))
    alone = (used.sum(axis=0) == 1) & ~program.next.any(axis=(0, 1, 2)) & (program.high == np.inf)
    costs, priced = abs(program.cost + program.terminal).max(axis=(0, 1)), []
    for curve in curves:
        price, column = np.inf, -1
        first = program.edges[Kind.LATE if curve.late else Kind.EARLY]
        for j in (first + np.flatnonzero((used[curve.rows[0]] & alone)[first:])).tolist():
            if (weight := curve.scale * program.rows[:, :, curve.rows[0], j].min()) > 0:
                price, column = costs[j] / weight, j
        arguments = abs(program.rows[:, :, curve.rows[1:], program.edges[Kind.STATE] :])
        span = curve.scale * arguments.sum(axis=(2, 3)).max()
        priced.append(curve._replace(price=price, column=column, span=span))
    return priced


def _curve(program: Program, cone: Cone) -> Curve | None:
    rows = list(range(cone.rows.start, cone.rows.stop))
    late = bool(program.late[rows[0]])
    if cone.kind == "square":
        return Curve(SQUARE, 2.0, rows, 1.0, late)
    if cone.kind == "soc":
        return Curve(NORM, 1.0, rows, 1.0, late) if 1 < len(rows) <= 1 + LONGEST_NORM else None
    if cone.kind not in ("pow", "exp"):
        return None
    # With a constant middle entry y, either cone is the area above a curve.
    middle = program.rows[:, :, rows[1]]
    y = float(middle[0, 0, 0])
    if not y > 0 or (middle != y * np.eye(1, program.width)).any():
        return None
    if cone.kind == "exp":
        return Curve(EXPONENTIAL, 1.0, [rows[2], rows[0]], 1 / y, late)
    return Curve(POWER, 1 / cone.data[0], [rows[0], rows[2]], 1 / y, late)
