"""Conditions on a stage's variables, and how to restate them on fewer variables.

An action is feasible if, in every hidden outcome, some recourse and some auxiliaries meet the
limiting rows. Eliminating those variables once turns that into a few rows on the action itself.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._kernel.stepping import LENGTH, SQUARED
from ace_gym._model.program import Cone
from ace_gym._solvers.noise_terms import Row, Terms, combined, times

LINEAR, EQUAL, OTHER = -1, -2, -3  # kinds of condition, beside the kernel's curves
_CURVES = {"square": SQUARED, "soc": LENGTH}
_MOST_ELIMINATED_ROWS = 300  # past this, the rows cost more to scan than the variables saved


class Condition(NamedTuple):
    """`head >= 0`, `head == 0`, a curve of the kernel, or rows in some other cone."""

    head: Row
    kind: int = LINEAR
    tails: tuple[Row, ...] = ()

    @property
    def rows(self) -> tuple[Row, ...]:
        return self.head, *self.tails

    @property
    def columns(self) -> set[int]:
        return {column for row in self.rows for column, _ in row}

    def mapped(self, rows: Iterable[Row]) -> "Condition":
        head, *tails = rows
        return Condition(head, self.kind, tuple(tails))


def read_conditions(terms: Terms, keep: Bools) -> list[Condition]:
    """Return some of a program's rows, with the cones that they start."""
    program, places = terms.program, np.flatnonzero(keep)
    rows = dict(zip(places.tolist(), terms.rows(program.rows[:, :, places]), strict=True))

    def curve(cone: Cone) -> Condition:
        head, *tails = (rows[i] for i in range(cone.rows.start, cone.rows.stop))
        return Condition(head, _CURVES.get(cone.kind, OTHER), tuple(tails))

    linear = places[places < program.linear].tolist()
    conditions = [Condition(rows[i], EQUAL if program.equal[i] else LINEAR) for i in linear]
    return conditions + [curve(cone) for cone in program.cones if keep[cone.rows.start]]


def bounds_of(columns: Iterable[int], low: Floats, high: Floats) -> list[Condition]:
    return [
        Condition(combined({(j, 0): sign}, {(0, 0): bound.item(j)}, -sign))
        for j in columns
        for sign, bound in [(1.0, low), (-1.0, high)]
        if np.isfinite(bound[j])
    ]


def connected(
    columns: list[set[int]], unknown: Collection[int]
) -> Iterator[tuple[set[int], list[int]]]:
    """Group items, given by their columns, that share an unknown: yield the unknowns and items."""
    users = defaultdict(list)
    for item, own in enumerate(columns):
        for column in own:
            if column in unknown:
                users[column].append(item)
    taken: set[int] = set()
    for first in range(len(columns)):
        if first not in taken:
            taken.add(first)
            items, found = [first], set[int]()
            for item in items:
                for column in columns[item] & users.keys() - found:
                    found.add(column)
                    items += [other for other in users[column] if other not in taken]
                    taken.update(users[column])
            yield found, sorted(items)


def eliminated(conditions: list[Condition], unknown: set[int]) -> list[Condition]:
    """Return conditions that the other variables meet exactly when some unknowns meet these.

    As many unknowns go as can without making many more rows.
    """
    result = []
    for own, items in connected([each.columns for each in conditions], unknown):
        group = [conditions[item] for item in items]
        few = _eliminate(group, own, grow=False)
        left = own.intersection(set().union(*(each.columns for each in few)))
        if left and len(few) < _MOST_ELIMINATED_ROWS:
            many = _eliminate(few, left, grow=True)
            few = many if all(left.isdisjoint(each.columns) for each in many) else few
        result += few
    return result


def _eliminate(conditions: list[Condition], unknown: set[int], grow: bool) -> list[Condition]:
    """Take out one unknown after another. Only with `grow` may that add to the rows."""
    pending, changed = set(unknown), True
    listed = [(each, each.columns) for each in conditions]
    while changed:
        changed = False
        for column in sorted(pending, reverse=True):  # outer atoms have the later columns
            users = [each for each, columns in listed if column in columns]
            room = _MOST_ELIMINATED_ROWS - len(listed) + len(users) if grow else len(users)
            if (others := _without(column, users, room)) is not None:
                listed = [pair for pair in listed if column not in pair[1]]
                listed += [(each, each.columns) for each in tightest(others)]
                pending.remove(column)
                changed = True
    return [each for each, _ in listed]


def _without(column: int, users: list[Condition], room: int) -> list[Condition] | None:
    """Return at most `room` conditions that say the same without a column, if that is simple."""
    key = column, 0
    if any(c == column and feature for each in users for row in each.rows for c, feature in row):
        return None
    if equalities := [each for each in users if each.kind == EQUAL]:
        pivot = min(equalities, key=lambda each: len(each.head))
        others = (each for each in users if each is not pivot)
        return [each.mapped(_cancel(row, pivot.head, key) for row in each.rows) for each in others]
    if any(each.kind == OTHER or any(key in tail for tail in each.tails) for each in users):
        return None
    floors = [each for each in users if each.head[key] > 0]
    caps = [each for each in users if each.head[key] < 0]
    if any(each.tails and len(each.head) == 1 for each in floors):  # that curve keeps it above 0
        floors = [each for each in floors if each.tails or len(each.head) > 1]
    pairs = [(floor, cap) for floor in floors for cap in caps]
    if len(pairs) > room or any(
        a.tails and b.tails and LENGTH in (a.kind, b.kind) for a, b in pairs
    ):
        return None
    return [_summed(floor, cap, key) for floor, cap in pairs]


def _cancel(row: Row, pivot: Row, key: tuple[int, int]) -> Row:
    if key not in row:
        return row
    total = combined(row, pivot, -row[key] / pivot[key])
    total.pop(key, None)
    return total


def _summed(floor: Condition, cap: Condition, key: tuple[int, int]) -> Condition:
    """Fourier and Motzkin's step: a floor under a variable lies below a cap on it."""
    factor = -cap.head[key] / floor.head[key]
    root = factor**0.5 if floor.kind == SQUARED else factor
    tails = (*cap.tails, *(times(tail, root) for tail in floor.tails))
    return Condition(_cancel(cap.head, floor.head, key), max(floor.kind, cap.kind), tails)


def tightest(conditions: Iterable[Condition]) -> list[Condition]:
    """Drop the linear conditions that always hold, or that a parallel one implies."""
    curved = []
    linear: dict[object, tuple[float, Condition]] = {}
    for each in conditions:
        if each.kind != LINEAR:
            curved.append(each)
            continue
        slopes = sorted((key, weight) for key, weight in each.head.items() if key != (0, 0))
        size = max((abs(weight) for _, weight in slopes), default=1.0)
        constant = each.head.get((0, 0), 0.0) / size
        # Fourteen digits are as many as the kernel's own test of a row keeps.
        direction = tuple((key, float(f"{weight / size:.14e}")) for key, weight in slopes)
        if (slopes or constant < 0) and constant < linear.get(direction, (np.inf,))[0]:
            linear[direction] = constant, each
    return curved + [each for _, each in linear.values()]


def outer_outcomes(values: Floats) -> Floats:
    """Return the rows of `values`, less some that lie between two others."""
    values = np.unique(values, axis=0)
    for axis in range(values.shape[1]):
        others = np.delete(values, axis, axis=1)
        order = np.lexsort([values[:, axis], *others.T])
        alike = (others[order[1:]] == others[order[:-1]]).all(axis=1)
        values = values[order[~(np.append(False, alike) & np.append(alike, False))]]
    return values
