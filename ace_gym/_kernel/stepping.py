"""Runs a plan on each row of a batch: a projection, or the settling of recourse.

A plan works on a vector v = (1, scaled inputs, unknowns) and on features f = (1, noise, ...). Each
of its rows is a sum of `weight * f[feature] * v[column]`. The unknowns fall into blocks, each one
program of `active_set` in which earlier blocks are known. A block may also hold curves,

    head(v) >= sum of tail_i(v)**2    or    head(v) >= the length of the tails,

which are followed by tangents.
"""

import math
from typing import NamedTuple

import numpy as np

from ace_gym._jit import Library
from ace_gym._kernel.active_set import (
    LEAST_SIZE,
    ROUNDING,
    Counts,
    Work,
    add_row,
    descend,
    nearest,
    new_work,
    normalise,
    restart,
    restore,
    slack,
    terms,
)
from ace_gym._kernel.types import FAILED, SOLVED, Floats1, Floats2, Floats3, Ints1, Ints2

# The columns of `Plan.blocks`. A block's rows are: its linear cost, its squares, each curve's head
# and tails, then its inequalities.
FIRST_COLUMN, VARIABLES, FIRST_ROW, SQUARES, FIRST_INEQUALITY, ROWS, FIRST_CURVE, CURVES = range(8)
SQUARED, LENGTH = 0, 1  # the kinds of curve
TANGENTS = 400  # the most in one block; a ball in a few dimensions takes about 30
_ON_CURVE = 1e-11  # of a curve's terms. The nearest point is then right to its square root.


class Plan(NamedTuple):
    starts: Ints1  # (rows + 1,): each row's first entry. A row's entries are sorted by column.
    columns: Ints1
    features: Ints1
    weights: Floats1
    blocks: Ints2
    curves: Ints2  # (curves, 3): its kind, its head's row within the block, its number of tails
    offset: Floats1  # (inputs,): an input is `offset + scale * v`
    scale: Floats1
    least: Floats1  # (columns,): the size below which an entry's rounding does not shrink
    origin: Floats1  # (columns,): where the search for an unknown starts, which settles ties
    target: Ints1  # (columns,): the column that it starts from instead, or 0
    first_output: int  # these rows are the results, and the rest are squares to add to result 0
    results: Floats2  # (results, 4): offset, scale, and the bounds that rounding may not cross
    echo: Ints1  # (results,): the input to return unchanged if the result has its value, or 0
    tolerated: float  # of a row's terms: a miss that rounded inputs explain
    most_variables: int  # of a block, and likewise
    most_rows: int
    most_entries: int


class Point(NamedTuple):
    v: Floats1
    f: Floats1
    stretch: Floats1  # by row of the block: the factor that normalised it


def run_plan(plan: Plan, given: Floats2, found: Floats2) -> None:
    """`given[b]` is the inputs, then the features. `found[b]` gets the results, then a status."""
    w = new_work(plan.most_variables, plan.most_rows, plan.most_entries)
    at = _new_point(plan, given)
    for b in range(len(given)):
        _read(plan, given[b], at)
        status = SOLVED
        for block in range(len(plan.blocks)):
            _load(plan, plan.blocks[block], at, w)
            if not _solve_alone(plan.blocks[block], w):
                status = _solve(plan, plan.blocks[block], at, w)
                if status != SOLVED:
                    break
            _store(plan.blocks[block], w, at.v)
        _write(plan, given[b], at, found[b])
        found[b, len(plan.results)] = status


def run_slopes(plan: Plan, given: Floats2, found: Floats2, slopes: Floats3) -> None:
    """As `run_plan`, without curves, and `slopes[b, result, input]` gets a derivative.

    A solution moves with its active rows, so each direction solves the same program on that face.
    """
    w = new_work(plan.most_variables, plan.most_rows, plan.most_entries)
    at = _new_point(plan, given)
    inputs = len(plan.scale)
    moves = np.zeros((inputs, len(plan.origin)))
    for i in range(inputs):
        moves[i, 1 + i] = 1.0
    for b in range(len(given)):
        _read(plan, given[b], at)
        status = SOLVED
        for block in range(len(plan.blocks)):
            _load(plan, plan.blocks[block], at, w)
            status = max(status, _solve(plan, plan.blocks[block], at, w))
            _store(plan.blocks[block], w, at.v)
            for i in range(inputs):
                status = max(status, _follow(plan, plan.blocks[block], at, w, moves[i]))
        _write(plan, given[b], at, found[b])
        found[b, len(plan.results)] = status
        for i in range(inputs):
            for k in range(len(plan.results)):
                rate = _value(plan, plan.first_output + k, moves[i], at.f)
                slopes[b, k, i] = rate * plan.results[k, 1] / plan.scale[i]
        for row in range(plan.first_output + len(plan.results), len(plan.starts) - 1):
            twice = 2 * _value(plan, row, at.v, at.f)
            for i in range(inputs):
                slopes[b, 0, i] += twice * _value(plan, row, moves[i], at.f) / plan.scale[i]


def _new_point(plan: Plan, given: Floats2) -> Point:
    v = np.zeros(len(plan.origin))
    f = np.zeros(1 + given.shape[1] - len(plan.scale))
    v[0] = 1.0
    f[0] = 1.0
    return Point(v, f, np.empty(plan.most_rows))


def _read(plan: Plan, given: Floats1, at: Point) -> None:
    inputs = len(plan.scale)
    for i in range(inputs):
        at.v[1 + i] = (given[i] - plan.offset[i]) / plan.scale[i]
    for i in range(inputs, len(given)):
        at.f[1 + i - inputs] = given[i]


def _value(plan: Plan, row: int, v: Floats1, f: Floats1) -> float:
    total = 0.0
    for e in range(plan.starts[row], plan.starts[row + 1]):
        total += plan.weights[e] * f[plan.features[e]] * v[plan.columns[e]]
    return total


def _load(plan: Plan, block: Ints1, at: Point, w: Work) -> None:
    """Write a block's program, with all that is known folded into its constants."""
    first = block[FIRST_COLUMN]
    end = 0
    for row in range(block[ROWS]):
        constant = 0.0
        size = 0.0
        source = block[FIRST_ROW] + row
        for e in range(plan.starts[source], plan.starts[source + 1]):
            column = plan.columns[e]
            weight = plan.weights[e] * at.f[plan.features[e]]
            if column < first:
                constant += weight * at.v[column]
                size += abs(weight) * (abs(at.v[column]) + plan.least[column])
            elif end > w.starts[row] and w.columns[end - 1] == column - first:
                w.value[end - 1] += weight
            else:
                w.columns[end] = column - first
                w.value[end] = weight
                end += 1
        w.starts[row + 1] = end
        w.constant[row] = constant
        w.size[row] = size
    w.used[0] = block[ROWS]
    for j in range(block[VARIABLES]):
        target = plan.target[first + j]
        w.origin[j] = at.v[target] if target > 0 else plan.origin[first + j]


def _store(block: Ints1, w: Work, v: Floats1) -> None:
    for j in range(block[VARIABLES]):
        v[block[FIRST_COLUMN] + j] = w.y[j]


def _solve_alone(block: Ints1, w: Work) -> bool:
    """Solve for a single unknown in closed form, and return whether that was plainly possible."""
    if block[VARIABLES] != 1 or block[CURVES] > 0:
        return False
    low = -math.inf
    high = math.inf
    for row in range(block[FIRST_INEQUALITY], block[ROWS]):
        rate = w.value[w.starts[row]]
        if rate > 0:
            low = max(low, -w.constant[row] / rate)
        elif rate < 0:
            high = min(high, -w.constant[row] / rate)
        elif w.constant[row] < 0:
            return False
    pull = w.value[0] if w.starts[1] > 0 else 0.0
    bend = 0.0
    for row in range(1, 1 + block[SQUARES]):
        rate = w.value[w.starts[row]]
        pull += 2 * rate * w.constant[row]
        bend += 2 * rate * rate
    best = w.origin[0]
    if bend > 0:
        best = -pull / bend
    elif pull != 0:
        best = low if pull > 0 else high
    w.y[0] = min(max(best, low), high)
    return low <= high and math.isfinite(w.y[0])


def _solve(plan: Plan, block: Ints1, at: Point, w: Work) -> int:
    n = block[VARIABLES]
    shape = Counts(n, block[SQUARES], block[FIRST_INEQUALITY])
    for row in range(shape.first_inequality, block[ROWS]):
        at.stretch[row] = normalise(w, row)
    restart(w, n)
    has_cost = w.starts[1 + shape.squares] > 0
    while w.used[0] + block[CURVES] <= plan.most_rows:
        status = nearest(w, n, shape.first_inequality, plan.tolerated)
        if status == SOLVED and has_cost:
            status = descend(w, shape, False)
            restore(w, n)
        if status != SOLVED:
            return status
        rows = w.used[0]
        for curve in range(block[FIRST_CURVE], block[FIRST_CURVE] + block[CURVES]):
            _add_tangent(w, n, plan.curves[curve])
        if w.used[0] == rows:
            return SOLVED if _holds(w, shape) else FAILED
        if has_cost:
            for j in range(n):
                w.origin[j] = w.y[j]
            restart(w, n)
    return FAILED


def _holds(w: Work, shape: Counts) -> bool:
    """Check an answer against every row, with room for the rounding of a long descent."""
    for row in range(shape.first_inequality, w.used[0]):
        room = slack(w, row)
        if not (room >= 0 or room >= -1e4 * ROUNDING * terms(w, row)):
            return False
    return True


def _add_tangent(w: Work, n: int, curve: Ints1) -> None:
    """If y breaks a curve, add a row that it breaks and that all of the curve keeps."""
    head = curve[1]
    tails = head + 1
    height = slack(w, head)
    total = 0.0
    size = 0.0
    for row in range(tails, tails + curve[2]):
        tail = slack(w, row)
        total += tail * tail
        size += abs(tail) * terms(w, row)
    # The row is head(y) + lift - factor * sum of tail_i * tail_i(y) >= 0.
    if curve[0] == LENGTH:
        factor = 1.0 / math.sqrt(total) if total > 0 else 0.0
        lift = 0.0
    else:
        # Under a fixed head, touching where the squares sum to it cuts deepest.
        fixed = w.starts[head] == w.starts[tails] and total > 0
        factor = 2 * math.sqrt(max(height, 0.0) / total) if fixed else 2.0
        lift = total * factor * factor / 4
    if height >= (total if curve[0] == SQUARED else factor * total):
        return
    if factor * total - lift - height <= _ON_CURVE * (terms(w, head) + factor * size):
        return
    new = w.used[0]
    w.constant[new] = w.constant[head] + lift
    w.size[new] = w.size[head] + lift
    for j in range(n):
        w.rest[j] = 0.0
    add_row(w, head, 1.0, w.rest)
    for row in range(tails, tails + curve[2]):
        weight = -factor * slack(w, row)
        add_row(w, row, weight, w.rest)
        w.constant[new] += weight * w.constant[row]
        w.size[new] += abs(weight) * w.size[row]
    end = w.starts[new]
    for j in range(n):
        if w.rest[j] != 0:
            w.columns[end] = j
            w.value[end] = w.rest[j]
            end += 1
    w.starts[new + 1] = end
    w.used[0] = new + 1
    normalise(w, new)


def _follow(plan: Plan, block: Ints1, at: Point, w: Work, move: Floats1) -> int:
    """Complete `move`, a change of v, with the change in a solved block's unknowns."""
    n = block[VARIABLES]
    first = block[FIRST_COLUMN]
    for j in range(n):
        move[first + j] = 0.0
    size = 0.0
    for place in range(block[SQUARES] + w.used[1]):
        square = place < block[SQUARES]
        row = 1 + place if square else w.active[place - block[SQUARES]]
        rate = _value(plan, block[FIRST_ROW] + row, move, at.f)
        w.constant[row] = rate if square else rate * at.stretch[row]
        w.size[row] = abs(w.constant[row])
        size += w.size[row]
    for j in range(n):
        target = plan.target[first + j]
        w.y[j] = move[target] if target > 0 else 0.0
        size += abs(w.y[j])
    if size == 0:
        return SOLVED
    restore(w, n)
    status = descend(w, Counts(n, block[SQUARES], block[FIRST_INEQUALITY]), True)
    _store(block, w, move)
    return status


def _write(plan: Plan, given: Floats1, at: Point, found: Floats1) -> None:
    for k in range(len(plan.results)):
        row = plan.first_output + k
        scaled = _value(plan, row, at.v, at.f)
        result = plan.results[k]
        echo = plan.echo[k]
        value = (
            given[echo - 1] if echo > 0 and scaled == at.v[echo] else result[0] + result[1] * scaled
        )
        inside = min(max(value, result[2]), result[3])
        if inside != value:
            size = LEAST_SIZE
            for e in range(plan.starts[row], plan.starts[row + 1]):
                column = plan.columns[e]
                weight = plan.weights[e] * at.f[plan.features[e]]
                size += abs(weight) * (abs(at.v[column]) + plan.least[column])
            if echo > 0 or abs(inside - value) <= plan.tolerated * size * result[1]:
                value = inside
        found[k] = value
    for row in range(plan.first_output + len(plan.results), len(plan.starts) - 1):
        root = _value(plan, row, at.v, at.f)
        found[0] += root * root


steppers = Library(run_plan, run_slopes)
