"""Splits a small program into independent blocks, and packs them as a `Plan` of the kernel."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._jit import Packed
from ace_gym._kernel.active_set import LEAST_SIZE
from ace_gym._kernel.stepping import TANGENTS, Plan
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._solvers.conditions import (
    EQUAL,
    Condition,
    connected,
)
from ace_gym._solvers.noise_terms import Row, times

_OFFSET_DIGITS = 1e-8  # times a tolerance of 1e-6: an input's rounding, as a share of its offset


class Block(NamedTuple):
    """A program over some columns: minimise the cost and the squares, under the conditions."""

    columns: list[int]
    cost: Row
    squares: list[Row]
    conditions: list[Condition]


def split_blocks(
    conditions: list[Condition], cost: Row, squares: list[Row], unknown: Collection[int]
) -> list[Block]:
    """Split a program into those that share no unknown. Conditions on none come first, as one."""
    lone = [{j} for j in unknown]
    columns = [each.columns for each in conditions] + [{j for j, _ in row} for row in squares]
    blocks = [Block([], {}, [], [])]
    for own, items in connected(columns + lone, unknown):
        chosen = [conditions[item] for item in items if item < len(conditions)]
        roots = [squares[i - len(conditions)] for i in items if len(conditions) <= i < len(columns)]
        if own:
            own_cost = {key: weight for key, weight in cost.items() if key[0] in own}
            blocks.append(Block(sorted(own), own_cost, roots, chosen))
        else:
            blocks[0].conditions.extend(chosen)
    return blocks if blocks[0].conditions else blocks[1:]


def packed_plan(
    program: Program,
    scale: Floats,
    blocks: Sequence[Block],
    results: list[Row],
    limits: Floats,
    squares: list[Row],
    targets: dict[int, int],
    tolerated: float,
) -> Packed:
    """`limits` is `Plan.results`, and `targets` has the input that an unknown starts from."""
    inputs = range(program.edges[Kind.STATE], program.edges[Kind.EARLY])
    order = [0, *inputs, *(column for block in blocks for column in block.columns)]
    places = {column: place for place, column in enumerate(order)}
    rows: list[Row] = []
    curves: list[tuple[int, int, int]] = []
    shapes, first = [], 1 + len(inputs)
    most_rows = most_entries = 1
    for block in blocks:
        own, first_curve = [block.cost, *block.squares], len(curves)
        for each in block.conditions:
            if each.tails:
                curves.append((each.kind, len(own), len(each.tails)))
                own += each.rows
        first_inequality, n = len(own), len(block.columns)
        own += [each.head for each in block.conditions]  # a curve keeps its head above 0 too
        own += [times(each.head, -1.0) for each in block.conditions if each.kind == EQUAL]
        count = len(curves) - first_curve
        shapes.append(
            (
                first,
                n,
                len(rows),
                len(block.squares),
                first_inequality,
                len(own),
                first_curve,
                count,
            )
        )
        tangents = TANGENTS + count if count else 0
        most_rows = max(most_rows, len(own) + tangents)
        most_entries = max(most_entries, sum(map(len, own)) + tangents * n)
        rows += own
        first += n
    first_output = len(rows)
    rows += results + squares
    listed = [sorted((places[j], f, w) for (j, f), w in row.items() if j in places) for row in rows]
    entries = np.array([entry for row in listed for entry in row]).reshape(-1, 3).T
    offset, scale = program.offset[inputs.start : inputs.stop], scale[inputs.start : inputs.stop]
    least = np.full(len(order), LEAST_SIZE)
    least[0], least[1 : 1 + len(inputs)] = 0, LEAST_SIZE + _OFFSET_DIGITS * abs(offset / scale)
    # Of equally cheap answers, the one nearest to the lower bounds is taken.
    origins = np.where(np.isfinite(program.low), program.low, program.high)
    origins = np.where(np.isfinite(origins), origins, 0.0)
    plan = Plan(
        starts=np.cumsum([0, *map(len, listed)], dtype=np.int64),
        columns=entries[0].astype(np.int64),
        features=entries[1].astype(np.int64),
        weights=entries[2].copy(),
        blocks=np.array(shapes, dtype=np.int64).reshape(-1, 8),
        curves=np.array(curves, dtype=np.int64).reshape(-1, 3),
        offset=offset.copy(),
        scale=scale.copy(),
        least=least,
        origin=np.array([origins[j] if j < program.width else 0.0 for j in order]),
        target=np.array([places[targets.get(j, 0)] for j in order], dtype=np.int64),
        first_output=first_output,
        results=limits,
        echo=np.array([places[j] for j in targets.values()] or [0] * len(results), dtype=np.int64),
        tolerated=tolerated,
        most_variables=max((len(block.columns) for block in blocks), default=0),
        most_rows=most_rows,
        most_entries=most_entries,
    )
    return Packed(plan)
