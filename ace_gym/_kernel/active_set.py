"""A small convex program, solved exactly by active sets. Environments step with it.

    minimise    c @ y + sum of s_i(y)**2
    subject to  a_j(y) >= 0

Here s_i and a_j are affine. `nearest` finds the feasible point closest to `origin`, by Goldfarb and
Idnani's dual method: that is all of a projection. `descend` goes on from there, face by face. Both
hold the active rows' normals as `R.T @ Q`, with orthonormal rows in Q.

Every tolerance is a share of the terms of the row that it tests, so no answer depends on units.
"""

import math
from typing import NamedTuple

import numpy as np

from ace_gym._kernel.types import FAILED, INFEASIBLE, SOLVED, Floats1, Floats2, Ints1

ROUNDING = 1e-13  # of a row's terms: a miss that arithmetic explains
LEAST_SIZE = 1e-6  # no entry counts as smaller in such a test, or zero would allow no rounding
_PARALLEL = 3e-14  # the sine of an angle that rounding could make
_FLAT = 1e-12  # of the gradient's terms: a slope that counts as none
_RELAXED = 3  # a status: a row was eased, so the search starts again


class Counts(NamedTuple):
    """The shape of one program. Row 0 is c, the squares follow, and the inequalities come last."""

    variables: int
    squares: int
    first_inequality: int


class Work(NamedTuple):
    """Row j is `constant[j] + sum(value[e] * y[columns[e]])`, from e = starts[j] on."""

    starts: Ints1
    columns: Ints1
    value: Floats1  # an inequality's have length 1, unless they are all zero
    constant: Floats1
    size: Floats1  # of the terms that were summed into each constant
    held: Ints1  # by row: whether it is active
    used: Ints1  # (the number of rows, the number of active ones)
    origin: Floats1
    y: Floats1
    active: Ints1
    dual: Floats1
    q: Floats2
    r: Floats2
    rest: Floats1  # a vector to split; afterwards, its part outside the active normals' span
    along: Floats1  # its part in that span, in the rows of Q
    shares: Floats1  # the same, in the normals themselves
    direction: Floats1


def new_work(variables: int, rows: int, entries: int) -> Work:
    n = variables + 1
    return Work(
        starts=np.zeros(rows + 1, np.int64),
        columns=np.empty(entries + 1, np.int64),
        value=np.empty(entries + 1),
        constant=np.empty(rows),
        size=np.empty(rows),
        held=np.zeros(rows, np.int64),
        used=np.zeros(2, np.int64),
        origin=np.empty(n),
        y=np.empty(n),
        active=np.empty(n, np.int64),
        dual=np.empty(n),
        q=np.empty((n, n)),
        r=np.empty((n, n)),
        rest=np.empty(n),
        along=np.empty(n),
        shares=np.empty(n),
        direction=np.empty(n),
    )


def slope(w: Work, row: int, vector: Floats1) -> float:
    total = 0.0
    for e in range(w.starts[row], w.starts[row + 1]):
        total += w.value[e] * vector[w.columns[e]]
    return total


def slack(w: Work, row: int) -> float:
    return w.constant[row] + slope(w, row, w.y)


def terms(w: Work, row: int) -> float:
    total = w.size[row]
    for e in range(w.starts[row], w.starts[row + 1]):
        total += abs(w.value[e]) * (abs(w.y[w.columns[e]]) + LEAST_SIZE)
    return total


def add_row(w: Work, row: int, factor: float, vector: Floats1) -> None:
    for e in range(w.starts[row], w.starts[row + 1]):
        vector[w.columns[e]] += factor * w.value[e]


def normalise(w: Work, row: int) -> float:
    """Give a row length 1, and return the factor that it took."""
    total = 0.0
    for e in range(w.starts[row], w.starts[row + 1]):
        total += w.value[e] * w.value[e]
    factor = 1.0 / math.sqrt(total) if total > 0 else 1.0
    for e in range(w.starts[row], w.starts[row + 1]):
        w.value[e] *= factor
    w.constant[row] *= factor
    w.size[row] *= factor
    return factor


def restart(w: Work, n: int) -> None:
    for i in range(w.used[1]):
        w.held[w.active[i]] = 0
    w.used[1] = 0
    for j in range(n):
        w.y[j] = w.origin[j]


def nearest(w: Work, n: int, first: int, tolerated: float) -> int:
    """Move y to the nearest point that meets the rows from `first` on, and return a status.

    It goes on from `restart`, or from its own last answer. Rows that clash by less than `tolerated`
    of their constants' terms are eased until they do not.
    """
    restored = False
    for _ in range(20 * (n + w.used[0])):
        worst = -1
        least = 0.0
        for row in range(first, w.used[0]):
            if w.held[row] == 0:
                room = slack(w, row)
                if room < least and room < -ROUNDING * terms(w, row):
                    worst = row
                    least = room
        if worst >= 0:
            restored = False
            status = _enter(w, n, worst, tolerated)
            if status == INFEASIBLE:
                return INFEASIBLE
            if status == _RELAXED:
                restart(w, n)
        elif restored or w.used[1] == 0:
            return SOLVED
        else:
            restore(w, n)
            restored = True
    return FAILED


def _enter(w: Work, n: int, row: int, tolerated: float) -> int:
    """Make a broken row active, dropping those whose multipliers fall to zero on the way."""
    own = 0.0
    for _ in range(n + 1):
        length = _split_row(w, n, row)
        count = w.used[1]
        weight = _weight(w)
        step = math.inf
        leaving = -1
        for i in range(count):
            if w.shares[i] > _PARALLEL * weight and w.dual[i] < step * w.shares[i]:
                step = w.dual[i] / w.shares[i]
                leaving = i
        if length <= _PARALLEL * weight:  # the active rows fix this one's slack
            restore(w, n)
            miss = -slack(w, row)
            rounding = ROUNDING * terms(w, row)
            size = w.size[row]
            for i in range(count):
                rounding += ROUNDING * abs(w.shares[i]) * terms(w, w.active[i])
                size += abs(w.shares[i]) * w.size[w.active[i]]
            if own == 0 and miss <= rounding:
                w.constant[row] += max(miss, 0.0)
                return SOLVED
            if leaving < 0:
                w.constant[row] += max(miss, 0.0) + rounding
                return _RELAXED if miss <= tolerated * size + rounding else INFEASIBLE
        else:
            full = max(-slack(w, row), 0.0) / (length * length)
            if full <= step:
                step = full
                leaving = -1
            for j in range(n):
                w.y[j] += step * w.rest[j]
        own += step
        for i in range(count):
            w.dual[i] = max(w.dual[i] - step * w.shares[i], 0.0)
        if leaving < 0:
            _hold(w, n, row, length, own)
            return SOLVED
        _release(w, n, leaving)
    return _RELAXED


def restore(w: Work, n: int) -> None:
    """Put y back on the active rows by the shortest step. A long move leaves it digits off."""
    for i in range(w.used[1]):
        part = -slack(w, w.active[i])
        for k in range(i):
            part -= w.r[k, i] * w.direction[k]
        w.direction[i] = part / w.r[i, i]
    for i in range(w.used[1]):
        for j in range(n):
            w.y[j] += w.direction[i] * w.q[i, j]


def descend(w: Work, shape: Counts, on_face: bool) -> int:
    """From a feasible y, minimise by conjugate gradients on each face, and return a status.

    With `on_face`, c is left out, and the active rows stay as they are and are the only ones.
    """
    n = shape.variables
    before = 0.0  # the last reduced gradient's square, or 0 on a new face
    for _ in range(50 * (n + w.used[0])):
        flat = _FLAT * _gradient(w, shape, on_face)
        length = _split(w, n)
        if length <= flat:
            leaving = -1
            for i in range(0 if on_face else w.used[1]):
                if w.shares[i] < -flat and (leaving < 0 or w.shares[i] < w.shares[leaving]):
                    leaving = i
            if leaving < 0:
                return SOLVED
            _release(w, n, leaving)
            before = 0.0
            continue
        falling = 0.0
        for j in range(n):
            carried = w.direction[j] * length * length / before if before > 0 else 0.0
            w.direction[j] = carried - w.rest[j]
            falling -= w.direction[j] * w.rest[j]
        before = length * length
        if falling <= 0:
            before = 0.0
            continue
        bend = 0.0
        for row in range(1, 1 + shape.squares):
            rate = slope(w, row, w.direction)
            bend += 2 * rate * rate
        step = falling / bend if bend > 0 else math.inf
        blocking = -1
        if not on_face:
            step, blocking = _first_in_the_way(w, shape, step)
        if step == math.inf:
            return FAILED
        for j in range(n):
            w.y[j] += step * w.direction[j]
        if blocking >= 0:
            length = _split_row(w, n, blocking)
            if length <= _PARALLEL * _weight(w):
                return FAILED
            _hold(w, n, blocking, length, 0.0)
            restore(w, n)
            before = 0.0
    return FAILED


def _gradient(w: Work, shape: Counts, on_face: bool) -> float:
    """Put the gradient in `rest`, and return the size of its terms."""
    for j in range(shape.variables):
        w.rest[j] = 0.0
    size = 0.0
    for row in range(1 if on_face else 0, 1 + shape.squares):
        add_row(w, row, 2 * slack(w, row) if row > 0 else 1.0, w.rest)
        factor = 2 * terms(w, row) if row > 0 else 1.0
        for e in range(w.starts[row], w.starts[row + 1]):
            size += factor * abs(w.value[e])
    return size


def _first_in_the_way(w: Work, shape: Counts, step: float) -> tuple[float, int]:
    """Return how far `direction` can be followed, up to `step`, and the row that stops it."""
    steepest = -_FLAT * _length(w.direction, shape.variables)
    least = steepest
    blocking = -1
    for row in range(shape.first_inequality, w.used[0]):
        rate = slope(w, row, w.direction) if w.held[row] == 0 else 0.0
        if rate < least:
            reach = max(slack(w, row), 0.0) / -rate
            if reach < step or (reach == step and rate < steepest):
                step = reach
                steepest = rate
                blocking = row
    return step, blocking


def _length(vector: Floats1, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += vector[j] * vector[j]
    return math.sqrt(total)


def _weight(w: Work) -> float:
    """Return by how much the last split can have magnified rounding."""
    total = 1.0
    for i in range(w.used[1]):
        total += abs(w.shares[i])
    return total


def _split_row(w: Work, n: int, row: int) -> float:
    for j in range(n):
        w.rest[j] = 0.0
    add_row(w, row, 1.0, w.rest)
    return _split(w, n, row)


def _split(w: Work, n: int, row: int = -1) -> float:
    """Take the active normals out of `rest`, and return the length of what is left.

    If `rest` is a `row`, its few entries make the first sweep short.
    """
    count = w.used[1]
    for i in range(count):
        w.along[i] = 0.0
    length = _length(w.rest, n)
    for sweep in range(2):
        for i in range(count):
            part = 0.0
            if sweep == 0 and row >= 0:
                part = slope(w, row, w.q[i])
            else:
                for j in range(n):
                    part += w.q[i, j] * w.rest[j]
            if part != 0:
                w.along[i] += part
                for j in range(n):
                    w.rest[j] -= part * w.q[i, j]
        before = length
        length = _length(w.rest, n)
        if length >= 0.5 * before:  # too little cancelled to need a second sweep
            break
    for i in range(count - 1, -1, -1):
        part = w.along[i]
        for k in range(i + 1, count):
            part -= w.r[i, k] * w.shares[k]
        w.shares[i] = part / w.r[i, i]
    return 0.0 if count == n else length


def _hold(w: Work, n: int, row: int, length: float, dual: float) -> None:
    """Make the row that was last split active."""
    count = w.used[1]
    for i in range(count):
        w.r[i, count] = w.along[i]
    w.r[count, count] = length
    for j in range(n):
        w.q[count, j] = w.rest[j] / length
    w.active[count] = row
    w.dual[count] = dual
    w.held[row] = 1
    w.used[1] = count + 1


def _release(w: Work, n: int, place: int) -> None:
    """Drop an active row, and rotate the later ones until R is triangular again."""
    count = w.used[1] - 1
    w.held[w.active[place]] = 0
    w.used[1] = count
    for k in range(place, count):
        w.active[k] = w.active[k + 1]
        w.dual[k] = w.dual[k + 1]
        for i in range(k + 2):
            w.r[i, k] = w.r[i, k + 1]
    for i in range(place, count):
        radius = math.sqrt(w.r[i, i] * w.r[i, i] + w.r[i + 1, i] * w.r[i + 1, i])
        cosine = w.r[i, i] / radius
        sine = w.r[i + 1, i] / radius
        _rotate(w.r, i, i, count, cosine, sine)
        _rotate(w.q, i, 0, n, cosine, sine)


def _rotate(matrix: Floats2, i: int, first: int, last: int, cosine: float, sine: float) -> None:
    for j in range(first, last):
        upper = matrix[i, j]
        matrix[i, j] = cosine * upper + sine * matrix[i + 1, j]
        matrix[i + 1, j] = cosine * matrix[i + 1, j] - sine * upper
