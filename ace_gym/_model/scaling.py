"""Rescales a program so that its variables and rows are all of size 1, in any units."""

from dataclasses import replace

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.forms import Kind, product
from ace_gym._model.intervals import implied_bounds
from ace_gym._model.program import Cone, Program
from ace_gym._model.tape import HUGE, picked

_TOO_WIDE = 16  # declared bounds this many times the implied ones do not set an action's scale
_SAMPLES = 15  # points at which the atoms' values are tried, for their usual sizes
_EXPONENTS = 4.0  # an exponential is sized within this of its argument's value nearest to 0


def box_scale(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the offset and scale that take a box into [-1, 1].

    The offset is the point nearest zero, so small values in a wide box keep their digits. Scales
    are powers of two, so scaling rounds nothing.
    """
    offset = np.clip(0.0, low, high)
    return offset, _power_of_two(np.maximum(high - offset, offset - low))


def rescale(program: Program, like: Program | None = None) -> Program:
    """Return `program`, given in physical units, in scaled ones.

    States are scaled by their declared box. Actions are scaled as in `like`, if it is given.
    """
    first, actions = program.edges[Kind.STATE], program.columns(Kind.ACTION)
    offset, scale = box_scale(program.low, program.high)
    offset[:first], scale[:first] = 0, _power_of_two(abs(program.known).max(axis=(0, 1)))
    low, high = implied_bounds(program)
    if like is None:
        narrow = box_scale(low[actions], high[actions])
        better = (_TOO_WIDE * narrow[1] <= scale[actions]) & (high > low)[actions]
        offset[actions], scale[actions] = np.where(
            better, narrow, (offset[actions], scale[actions])
        )
    else:
        offset[actions], scale[actions] = (
            a[like.columns(Kind.ACTION)] for a in (like.offset, like.scale)
        )

    def shifted(table: Floats) -> Floats:
        result = table.copy()
        result[..., 0] = product(table, np.concatenate([[1.0], offset[1:]]))
        return result

    rows, free = shifted(program.rows), slice(program.edges[Kind.EARLY], None)
    weights = abs(rows).max(axis=(0, 1))
    reach = np.maximum(high - offset, offset - low)
    # A variable without room has no size, and so no say in those of its rows.
    sizes = np.where(reach > 0, scale, 0.0)
    sizes[free] = 0
    scale[free] = _free_scales(program, weights, sizes, reach)[free]
    if not program.dense_solvable and program.tape is not None:
        box = np.maximum(low, offset - scale), np.minimum(high, offset + scale)
        sizes += np.minimum(2 * _usual_values(program, *box), reach)
        scale[free] = _free_scales(program, weights, sizes, reach)[free]
    size, shift = _row_sizes(program, weights * np.where(reach > 0, scale, 0.0))
    shifted_rows = np.flatnonzero(shift)
    rows[:, :, shifted_rows] -= shift[shifted_rows, None] * rows[:, :, shifted_rows + 1]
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
        rows=rows * scale / size[:, None],
        divisors=tuple(
            None if name is None else np.stack([size, shift])[:, program.origin == place]
            for place, name in enumerate(program.names)
        ),
    )


def _usual_values(program: Program, low: Floats, high: Floats) -> Floats:
    """Return the median size of each atom's value over some points of a box, and 0 elsewhere."""
    assert program.tape is not None
    outcomes, usual = np.arange(_SAMPLES), np.zeros(program.width)
    strata = np.random.default_rng(0).random((_SAMPLES, program.width)).argsort(axis=0)
    vectors = low + (high - low) * (strata + 0.5) / _SAMPLES
    vectors[:, : program.edges[Kind.STATE]] = picked(program.known, outcomes, outcomes)
    with np.errstate(all="ignore"):
        for step in program.tape.steps:
            entries = step.entries(vectors, outcomes, outcomes)
            if step.function is np.exp:
                middle = np.clip(0.0, entries.min(axis=0), entries.max(axis=0))
                entries = entries.clip(middle - _EXPONENTS, middle + _EXPONENTS)
            # Outside an atom's domain, the mirror image of its argument has the right size.
            found, mirrored = step.at(entries), step.at(abs(entries))
            vectors[:, step.outputs] = found = np.where(_telling(found), found, mirrored)
            if step.function is not np.square:
                sizes = np.sort(np.where(_telling(found), abs(found), 0.0), axis=0)
                middles = _SAMPLES - 1 - np.count_nonzero(sizes, axis=0) // 2
                usual[step.outputs] = sizes[middles, np.arange(len(middles))]
    return usual


def _telling(values: Floats) -> np.ndarray:
    return (values != 0) & (abs(values) < HUGE)


def _free_scales(program: Program, rows: Floats, sizes: Floats, reach: Floats) -> Floats:
    """Size each variable whose size is still 0 by the quantities that share a row with it."""
    free, size = program.edges[Kind.EARLY], sizes.copy()
    for _ in range(8):
        if size[free:].all():
            break
        others = (rows * size).max(axis=1, initial=0)
        weights = rows[:, free:]
        ratios = np.divide(others[:, None], weights, out=np.zeros_like(weights), where=weights > 0)
        found = np.zeros(program.width)
        found[free:] = ratios[: program.linear].max(axis=0, initial=0)
        in_cones = ratios[program.linear :].max(axis=0, initial=0)
        found[free:] = np.where(found[free:] > 0, found[free:], in_cones)
        for cone in program.cones:
            _size_by_cone(cone, rows[cone.rows], others[cone.rows], found)
        size[free:] = np.where(size > 0, size, np.minimum(found, reach))[free:]
    size = _power_of_two(np.where(size > 0, size, reach))
    for cone in program.cones:
        if cone.kind == "square":  # an even power, so that its root is a power of two too
            column = rows[cone.rows.start] > 0
            size[column] = _power_of_two(np.sqrt(size[column])) ** 2
    return size


def _size_by_cone(cone: Cone, rows: Floats, entries: Floats, found: Floats) -> None:
    """Put in `found` the sizes that a cone gives its variables, from the sizes of its entries."""
    head, tail = rows[0], entries[1:].max(initial=0)
    if cone.kind == "square" and tail > 0:
        found[head > 0] = _power_of_two(tail) ** 2
    elif cone.kind == "soc" and np.count_nonzero(head) == 1:
        found[head > 0] = tail / head.max()
    elif cone.kind == "psd":
        # An unknown diagonal entry is about (i, j)**2 / (j, j), and any other their geometric mean.
        i, j = np.tril_indices(int(cone.data[0]))
        diagonal, wanted = entries[i == j], np.zeros(int(cone.data[0]))
        for a, b in [(i, j), (j, i)]:
            np.maximum.at(wanted, a, entries**2 / np.where(diagonal > 0, diagonal, np.inf)[b])
        if not wanted.any() or not entries[i != j].any():
            wanted[:] = diagonal.max()
        diagonal = np.where(diagonal > 0, diagonal, wanted)
        means = np.sqrt(diagonal[i] * diagonal[j])
        for k in np.flatnonzero((entries == 0) & (means > 0) & rows.any(axis=1)):
            found[rows[k] > 0] = means[k] / rows[k].max()


def _row_sizes(program: Program, terms: Floats) -> tuple[Floats, Floats]:
    """Return what to divide each row by, and how much of the next row to take from it first.

    `terms` are the sizes of each row's terms. Each cone stays the same set.
    """
    whole, shift = terms.max(axis=1, initial=0), np.zeros(len(terms))
    size = terms[:, program.edges[Kind.STATE] :].max(axis=1, initial=0)
    size, whole = _power_of_two(np.where(size > 0, size, whole)), np.where(whole > 0, whole, 1.0)
    for kind, part, data in program.cones:
        head = part.start
        if kind == "square":
            size[head + 1] = np.sqrt(size[head])
        elif kind == "soc":
            size[part] = size[head] if terms[head].any() else size[part].max()
        elif kind == "pow":  # x**a * y**(1 - a) >= |z|
            x, y = _power_of_two(whole[head : head + 2])
            size[part] = x, y, x ** data[0] * y ** (1 - data[0])
        elif kind == "exp":  # y * exp(x / y) <= z, so dividing z by more than y shifts x
            y, z = _power_of_two(whole[head + 1 : head + 3])
            size[part], shift[head] = (y, y, z), np.log(z / y)
        else:  # D X D is semidefinite if X is
            i, j = np.tril_indices(int(data[0]))
            roots = _power_of_two(np.sqrt(whole[part][i == j]))
            size[part] = roots[i] * roots[j]
    return size, shift


def _power_of_two(size: Floats) -> Floats:
    """Round up to a power of two. Zero and infinity become 1."""
    usable = np.isfinite(size) & (size > 0)
    return np.exp2(np.ceil(np.log2(np.where(usable, size, 1.0))))
