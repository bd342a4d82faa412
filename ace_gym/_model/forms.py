"""Arrays of affine functions, held for all of a stage's outcomes at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from math import prod

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._model.layout import Shape


class Kind(IntEnum):
    """What a column stands for. A program's columns are sorted in this order."""

    ONE = 0
    SEEN = 1  # a number known before the action: Markov values and observed noise
    HIDDEN = 2
    STATE = 3
    ACTION = 4
    EARLY = 5  # an auxiliary variable, the same for every hidden outcome
    LATE = 6  # recourse, or an auxiliary variable settled with it


@dataclass(frozen=True, eq=False)
class Form:
    """`data[seen, hidden, column, ...]` is that column's coefficient in that outcome.

    An outcome axis has length 1 where nothing varies along it. Columns made after the form are
    left off. Noise has columns of its own, so adding it varies no coefficient.
    """

    data: Floats
    decides: bool = False  # whether it involves a variable
    late: bool = False  # whether it is unknown when the action is chosen

    @property
    def shape(self) -> Shape:
        return self.data.shape[3:]

    def reshape(self, shape: Shape) -> "Form":
        return replace(self, data=self.data.reshape(self.data.shape[:3] + shape))

    def flat(self) -> "Form":
        return self.reshape((prod(self.shape),))

    def take(self, positions: np.ndarray) -> "Form":
        """Return the entries at `positions` of the flattened array."""
        check_size(self.data.shape[:3] + positions.shape)
        return replace(self, data=self.flat().data[..., positions])

    def times(self, factor: Floats | float) -> "Form":
        return replace(self, data=self.data * factor)

    def padded(self, ndim: int) -> Floats:
        """Return the data with axes put in so that shapes broadcast as NumPy's do."""
        return self.reshape((1,) * (ndim - len(self.shape)) + self.shape).data


def constant(value: Floats) -> Form:
    return Form(np.asarray(value, dtype=float)[None, None, None])


def derived(data: Floats, sources: Sequence[Form]) -> Form:
    """Return a form that depends on whatever its sources depend on."""
    return Form(data, any(f.decides for f in sources), any(f.late for f in sources))


def zeros(shape: Shape) -> Floats:
    """Allocate coefficients, unless there would be too many."""
    check_size(shape)
    return np.zeros(shape)


def check_size(shape: Shape) -> None:
    _limits.check(
        prod(shape),
        _limits.COEFFICIENTS,
        "The number of coefficients",
        "Use smaller arrays, or fewer outcomes of the noise that multiplies variables.",
    )


def _leading(forms: Sequence[Form]) -> Shape:
    return tuple(max(form.data.shape[axis] for form in forms) for axis in range(3))


def add(forms: Sequence[Form], shape: Shape) -> Form:
    total, size = (zeros(_leading(forms) + shape) for _ in range(2))
    for form in forms:
        total[:, :, : form.data.shape[2]] += form.padded(len(shape))
        size[:, :, : form.data.shape[2]] += abs(form.padded(len(shape)))
    return derived(cleaned(total, size), forms)


def product(left: Floats, right: Floats) -> Floats:
    return cleaned(left @ right, abs(left) @ abs(right))


def cleaned(total: Floats, size: Floats) -> Floats:
    """Zero the sums whose terms, of this total size, cancel but for rounding.

    Otherwise 0.1 + 0.2 - 0.3 times an action would be scaled up into a real constraint.
    """
    total[abs(total) < 16 * np.finfo(float).eps * size] = 0
    return total


def join(forms: Sequence[Form]) -> Form:
    """Return the entries of all `forms`, end to end."""
    total = zeros((*_leading(forms), sum(prod(form.shape) for form in forms)))
    start = 0
    for form in forms:
        size = prod(form.shape)
        total[:, :, : form.data.shape[2], start : start + size] = form.flat().data
        start += size
    return derived(total, forms)


def per_outcome(function: Callable[..., Floats], tables: Sequence[Floats]) -> Floats:
    """Apply `function` to each outcome of some `(seen, hidden, ...)` tables."""
    grid = np.broadcast_shapes((1, 1), *(table.shape[:2] for table in tables))
    tables = [np.broadcast_to(table, grid + table.shape[2:]) for table in tables]
    first = function(*(table[0, 0] for table in tables))
    results = zeros(grid + first.shape)
    for index in np.ndindex(grid):
        results[index] = function(*(table[index] for table in tables)) if any(index) else first
    return squeezed(results)


def squeezed(table: Floats) -> Floats:
    """Shorten to length 1 each outcome axis along which nothing varies."""
    if table.shape[0] > 1 and (table == table[:1]).all():
        table = table[:1]
    if table.shape[1] > 1 and (table == table[:, :1]).all():
        table = table[:, :1]
    return table


class Columns:
    """Hands out columns, and remembers the value of each noise column in each outcome."""

    def __init__(self) -> None:
        self.kinds = [Kind.ONE]
        self.low = [1.0]
        self.high = [1.0]
        self.tables: dict[int, Floats] = {0: np.ones((1, 1))}

    def variable(
        self, kind: Kind, shape: Shape, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> Form:
        start, size = len(self.kinds), prod(shape)
        data = zeros((1, 1, start + size, size))
        data[0, 0, start + np.arange(size), np.arange(size)] = 1
        self.kinds += [kind] * size
        self.low += [low] * size if isinstance(low, float) else low.ravel().tolist()
        self.high += [high] * size if isinstance(high, float) else high.ravel().tolist()
        return Form(data, kind >= Kind.STATE, kind in (Kind.HIDDEN, Kind.LATE)).reshape(shape)

    def known(self, table: Floats, late: bool) -> Form:
        """Return a form with the values `table[seen, hidden, ...]`."""
        if table.shape[:2] == (1, 1):
            return constant(table[0, 0])
        start = len(self.kinds)
        form = self.variable(Kind.HIDDEN if late else Kind.SEEN, table.shape[2:])
        flat = table.reshape(*table.shape[:2], -1)
        self.tables.update({start + i: flat[:, :, i] for i in range(flat.shape[2])})
        return form

    def values(self, form: Form) -> Floats:
        """Return the table `[seen, hidden, ...]` of a form that involves no variable."""
        total = form.data[:, :, 0]
        for column in np.flatnonzero(form.flat().data[:, :, 1:].any(axis=(0, 1, 3))) + 1:
            table = self.tables[int(column)]
            check_size(np.broadcast_shapes(total.shape[:2], table.shape) + form.shape)
            total = total + form.data[:, :, column] * table.reshape(
                table.shape + (1,) * len(form.shape)
            )
        return total
