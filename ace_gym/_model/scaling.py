"""Rescales a program so that its variables and rows are all of size 1."""

from dataclasses import replace

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.forms import Kind, product
from ace_gym._model.program import Program


def box_scale(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the offset and scale that take a box into [-1, 1].

    The offset is the point nearest zero, so small values in a wide box keep their digits. Scales
    are powers of two, so scaling rounds nothing.
    """
    offset = np.clip(0.0, low, high)
    return offset, _power_of_two(np.maximum(high - offset, offset - low))


def rescale(program: Program) -> Program:
    """Return `program`, given in physical units, in scaled ones."""
    first = program.edges[Kind.STATE]
    offset, scale = box_scale(program.low, program.high)
    offset[:first], scale[:first] = 0, _power_of_two(abs(program.known).max(axis=(0, 1)))

    def shifted(table: Floats) -> Floats:
        result = table.copy()
        result[..., 0] = product(table, np.concatenate([[1.0], offset[1:]]))
        return result

    rows = shifted(program.rows)
    free = slice(program.edges[Kind.EARLY], None)
    reach = _reach(program, rows[0, 0], program.low - offset, program.high - offset, scale)
    scale[free] = _free_scales(program, abs(rows).max(axis=(0, 1)), scale, reach)[free]
    rows *= scale
    size = abs(rows[..., first:]).max(axis=(0, 1, 3), initial=0)
    size = np.where(size > 0, size, abs(rows).max(axis=(0, 1, 3), initial=0))
    for cone in program.cones:
        if cone.kind == "square":
            size[cone.rows.start + 1] = np.sqrt(size[cone.rows.start])
        else:
            whole = size[cone.rows].max() if cone.kind in ("soc", "psd") else 1
            size[cone.rows] = (cone.kind == "soc" and size[cone.rows.start]) or whole
    return replace(
        program,
        known=program.known / scale[:first],
        offset=offset,
        scale=scale,
        low=(program.low - offset) / scale,
        high=(program.high - offset) / scale,
        cost=shifted(program.cost) * scale,
        terminal=shifted(program.terminal) * scale,
        next=shifted(program.next) * scale,
        rows=rows / _power_of_two(size)[:, None],
    )


def _reach(program: Program, rows: Floats, low: Floats, high: Floats, scale: Floats) -> Floats:
    """Return how large each variable can get, by its bounds or by one linear row.

    In `sum_squares(x) <= 1` the squares stay below 1, however wide the bounds of x are.
    """
    first = program.edges[Kind.STATE]
    low[:first], high[:first] = -scale[:first], scale[:first]
    for cone in program.cones:
        if cone.kind == "soc" and np.count_nonzero(head := rows[cone.rows.start]) == 1:
            low[head > 0] = np.maximum(low[head > 0], 0)
    linear = rows[: program.linear]
    with np.errstate(invalid="ignore", divide="ignore"):
        room = np.where(linear == 0, 0, np.maximum(linear * low, linear * high)).sum(axis=1)[
            :, None
        ]
        caps = np.where((linear < 0) & (low == 0) & (room > 0), -room / linear, np.inf)
    return np.minimum(np.maximum(high, -low), caps.min(axis=0, initial=np.inf))


def _free_scales(program: Program, rows: Floats, boxed: Floats, reach: Floats) -> Floats:
    """Size each recourse or auxiliary variable by the quantities that share a row with it."""
    free = program.edges[Kind.EARLY]
    size = boxed.copy()
    size[free:] = 0  # not known yet
    linear = rows[: program.linear, free:]
    for _ in range(8):
        if size[free:].all():
            break
        others = (rows * size).max(axis=1, initial=0)
        found = np.zeros(program.width)
        ratios = np.divide(
            others[: program.linear, None], linear, out=np.zeros_like(linear), where=linear > 0
        )
        found[free:] = ratios.max(axis=0, initial=0)
        for cone in program.cones:
            head, tail = rows[cone.rows.start], others[cone.rows][1:].max(initial=0)
            if cone.kind == "square" and tail > 0:
                found[head > 0] = _power_of_two(tail) ** 2
            elif cone.kind == "soc" and np.count_nonzero(head) == 1:
                found[head > 0] = tail / head.max()
        size[free:] = np.where(size > 0, size, np.minimum(found, reach))[free:]
    size = _power_of_two(np.where(size > 0, size, reach))
    for cone in program.cones:
        if cone.kind == "square":  # an even power, so that its root is a power of two too
            column = rows[cone.rows.start] > 0
            size[column] = _power_of_two(np.sqrt(size[column])) ** 2
    return size


def _power_of_two(size: Floats) -> Floats:
    """Round up to a power of two. Zero and infinity become 1."""
    usable = np.isfinite(size) & (size > 0)
    return np.exp2(np.ceil(np.log2(np.where(usable, size, 1.0))))
