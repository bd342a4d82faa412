"""Lays out a stage's projection, and the settling of its recourse, for `_kernel.stepping`."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._jit import Packed
from ace_gym._kernel.active_set import LEAST_SIZE
from ace_gym._kernel.stepping import SQUARED, TANGENTS, Plan
from ace_gym._model.conic import Role
from ace_gym._model.domain import ROUNDING
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.conditions import (
    EQUAL,
    LINEAR,
    OTHER,
    Condition,
    bounds_of,
    connected,
    eliminated,
    outer_outcomes,
    read_conditions,
    tightest,
)
from ace_gym._solvers.noise_terms import Row, Terms, combined, times

# The kernel's steps cost the square of a block's variables, so past this sparse solvers win.
_MOST_VARIABLES = 400
_MOST_COPIED = 120  # variables added by writing out recourse once for each hidden outcome
_MOST_ROWS = 20_000  # made from one condition by writing it out for each hidden outcome
_OFFSET_DIGITS = 1e-8  # times a tolerance of 1e-6: an input's rounding, as a share of its offset


class Laid(NamedTuple):
    """A plan, and what it leaves to others."""

    plan: Packed
    results: int
    complete: bool  # if not, some conditions were left out, and a plain solver must answer
    curved: bool  # whether the stage has cones other than squares in its cost


class _Block(NamedTuple):
    columns: list[int]
    cost: Row
    squares: list[Row]
    conditions: list[Condition]


def projection_plan(stage: StageModel, terms: Terms, hidden: Floats | None = None) -> Laid:
    """Return the plan from states, wanted actions and seen features to the nearest actions.

    `hidden` has the values of the last features, those of the hidden noise, in each outcome. By
    default all features are of that kind, and `terms` has their values.
    """
    program = terms.program
    actions, width = range(program.width)[program.columns(Kind.ACTION)], program.width
    conditions = read_conditions(terms, program.limits)
    first_hidden = 1 if hidden is None else 1 + stage.seen.layout.size
    hidden = terms.features()[0] if hidden is None else hidden
    extra = {column for each in conditions for column in each.columns if column >= actions.stop}
    conditions += bounds_of(sorted(extra), program.low, program.high)
    conditions = eliminated([each for each in conditions if each.kind != OTHER], extra)
    complete = all(
        cone.kind in ("square", "soc") for cone in program.cones if program.limits[cone.rows.start]
    )
    written = []
    for own, items in connected([each.columns for each in conditions], extra):
        group = [conditions[item] for item in items]
        if (copies := _in_each_outcome(group, own, hidden, first_hidden, width)) is None:
            complete = False
        else:
            written += copies[0]
            width += copies[1]
    conditions = [each for each in tightest(written) if not _always_holds(each, program)]
    conditions += bounds_of(actions, program.low, program.high)

    # The unknown action counts each range as 1, and the wanted one is an input in the same units.
    spans = (program.high - program.low)[program.columns(Kind.ACTION)]
    spans = np.where(spans > 0, spans, 1.0)
    moved = {j: (width + i, spans.item(i)) for i, j in enumerate(actions)}
    conditions = [each.mapped(_renamed(row, moved) for row in each.rows) for each in conditions]
    targets = {new: old for old, (new, _) in moved.items()}
    unknown = {j for each in conditions for j in each.columns if j >= actions.stop}
    blocks = _blocks(conditions, {}, [], unknown)
    for block in blocks:
        if not targets.keys() >= set(block.columns):  # only the action's distance counts
            block.squares.extend(
                {(j, 0): 1.0, (targets[j], 0): -1.0} for j in block.columns if j in targets
            )
    complete &= all(len(block.columns) <= _MOST_VARIABLES for block in blocks)
    if not complete:
        alone = [each for each in conditions if each.columns.isdisjoint(range(actions.stop, width))]
        blocks = _blocks(alone, {}, [], targets)
    offset, scale = program.offset[: actions.stop], program.scale[: actions.stop].copy()
    scale[actions.start :] *= spans
    limits = offset[actions.start :], scale[actions.start :], stage.actions.low, stage.actions.high
    results = [{(new, 0): 1.0} for new in targets]
    plan = _laid_out(
        program, scale, blocks, results, np.column_stack(limits), [], targets, ROUNDING
    )
    return Laid(plan, len(results), complete, any(each.tails for each in conditions))


def settling_plan(stage: StageModel, terms: Terms, escape: bool = False) -> Laid:
    """Return the plan from states, actions and features to (cost, next states, recourse).

    With `escape` the next state may leave its domain. The cost is whole unless the plan is curved.
    """
    program = terms.program
    recourse = range(program.width)[program.recourse_columns(stage.recourse.size)]
    unknown = set(range(program.edges[Kind.EARLY], program.width))
    keeps = settled_rows(program, stage.recourse.size, escape), program.role == Role.TERMINAL
    blocks: list[_Block] = []
    total, squares, curved = {}, [], False
    for keep, table in zip(keeps, (program.cost, program.terminal), strict=True):
        conditions, (cost,) = read_conditions(terms, keep), terms.rows(table[:, :, None])
        conditions, cost, roots = _squares_into_cost(conditions, cost, recourse.stop)
        own = unknown.intersection(set().union(recourse, *(each.columns for each in conditions)))
        conditions += bounds_of(sorted(own), program.low, program.high)
        roots_of_own = [root for root in roots if any(column in own for column, _ in root)]
        blocks += _blocks(conditions, cost, roots_of_own, own)
        unknown -= own
        total, squares = combined(total, cost, 1.0), squares + roots
        curved |= any(each.tails for each in conditions)
    if curved:  # the user's own expressions give the cost, so only the recourse needs solving for
        blocks = [block for block in blocks if any(j in recourse for j in block.columns)]
        total, squares = {}, []
    complete = all(
        len(block.columns) <= _MOST_VARIABLES and all(c.kind != OTHER for c in block.conditions)
        for block in blocks
    )
    box, own_columns = stage.next_domain, slice(recourse.start, recourse.stop)
    limits = [
        [0.0, 1.0, -np.inf, np.inf],
        np.column_stack([box.offset, box.scale, box.states.low, box.states.high]),
        np.column_stack(
            [
                program.offset[own_columns],
                program.scale[own_columns],
                stage.recourse.low,
                stage.recourse.high,
            ]
        ),
    ]
    results = [total, *terms.rows(program.next), *({(j, 0): 1.0} for j in recourse)]
    # What the projection let through, as rounding, must pass here too.
    plan = _laid_out(
        program,
        program.scale,
        blocks if complete else [],
        results,
        np.vstack(limits),
        squares,
        {},
        4 * ROUNDING,
    )
    return Laid(plan, len(results), complete, curved)


def settled_rows(program: Program, recourse: int, escape: bool) -> Bools:
    """Return the rows that recourse is settled under. The rest were the projection's business."""
    used = program.rows[..., program.recourse_columns(recourse)].any(axis=(0, 1, 3))
    involved = np.isin(program.origin, program.origin[used])
    unknown = program.rows[..., program.edges[Kind.EARLY] :].any(axis=(0, 1, 3))
    unknown[program.linear :] = True
    keep = np.where(program.role < Role.COST, involved, (program.role == Role.COST) & unknown)
    return keep & (program.role != Role.DOMAIN) if escape else keep


def _in_each_outcome(
    group: list[Condition], own: set[int], hidden: Floats, first: int, free: int
) -> tuple[list[Condition], int] | None:
    """Write out conditions for the hidden outcomes, each with its own copy of the `own` variables.

    Copies take columns from `free` on. Return how many too, or None if there would be too many.
    """
    keys = {key for each in group for row in each.rows for key in row if key[1] >= first}
    if not keys:
        return group, 0
    features = sorted({feature for _, feature in keys})
    values = hidden[:, np.array(features) - first]
    if not own and group[0].kind == LINEAR and all(column == 0 for column, _ in keys):
        values = values[[(values @ [group[0].head[0, feature] for feature in features]).argmin()]]
    elif any(column in own for column, _ in keys):
        values = np.unique(values, axis=0)
    else:  # the noise that a given action can meet is a convex set
        values = outer_outcomes(values)
    if (len(values) - 1) * len(own) > _MOST_COPIED or len(values) * len(group) > _MOST_ROWS:
        return None
    written = []
    for k, outcome in enumerate(values.tolist()):
        value = dict(zip(features, outcome, strict=True))
        moved = {j: (free + k * len(own) + i, 1.0) for i, j in enumerate(sorted(own))}
        written += [c.mapped(_renamed(_filled(row, value), moved) for row in c.rows) for c in group]
    return written, len(values) * len(own)


def _filled(row: Row, value: dict[int, float]) -> Row:
    filled = {key: weight for key, weight in row.items() if key[1] not in value}
    for (column, feature), weight in row.items():
        if feature in value:
            filled = combined(filled, {(column, 0): weight}, value[feature])
    return filled


def _renamed(row: Row, moved: dict[int, tuple[int, float]]) -> Row:
    """Return a row in which some variables are multiples of others."""
    renamed = {}
    for (column, feature), weight in row.items():
        new, factor = moved.get(column, (column, 1.0))
        renamed[new, feature] = weight * factor
    return renamed


def _always_holds(condition: Condition, program: Program) -> bool:
    """Whether the bounds of the states and actions alone see to a condition."""
    least, last = 0.0, program.edges[Kind.EARLY]
    for (column, feature), weight in condition.head.items():
        if feature or column >= last:
            return False
        least += (
            weight * (program.low if weight > 0 else program.high)[column] if column else weight
        )
    return condition.kind == LINEAR and least >= 0


def _squares_into_cost(
    conditions: list[Condition], cost: Row, first: int
) -> tuple[list[Condition], Row, list[Row]]:
    """Replace each auxiliary that only stands for a square in the cost by that square's root."""
    uses = Counter(column for each in conditions for row in each.rows for column, _ in row)
    uses.update(column for column, feature in cost if feature)
    kept, cost, roots = [], dict(cost), []
    for each in conditions:
        key = next(iter(each.head), (0, 0))
        plain = each.kind == SQUARED and len(each.head) == 1 and key[0] >= first and not key[1]
        if plain and uses[key[0]] == 1 and cost.get(key, 0.0) >= 0:
            roots.append(times(each.tails[0], (cost.pop(key, 0.0) / each.head[key]) ** 0.5))
        else:
            kept.append(each)
    return kept, cost, roots


def _blocks(
    conditions: list[Condition], cost: Row, squares: list[Row], unknown: Collection[int]
) -> list[_Block]:
    """Split a program into those that share no unknown. Conditions on none come first, as one."""
    lone = [{j} for j in unknown]
    columns = [each.columns for each in conditions] + [{j for j, _ in row} for row in squares]
    blocks = [_Block([], {}, [], [])]
    for own, items in connected(columns + lone, unknown):
        chosen = [conditions[item] for item in items if item < len(conditions)]
        roots = [squares[i - len(conditions)] for i in items if len(conditions) <= i < len(columns)]
        if own:
            own_cost = {key: weight for key, weight in cost.items() if key[0] in own}
            blocks.append(_Block(sorted(own), own_cost, roots, chosen))
        else:
            blocks[0].conditions.extend(chosen)
    return blocks if blocks[0].conditions else blocks[1:]


def _laid_out(
    program: Program,
    scale: Floats,
    blocks: Sequence[_Block],
    results: list[Row],
    limits: Floats,
    squares: list[Row],
    targets: dict[int, int],
    tolerated: float,
) -> Packed:
    inputs = range(program.edges[Kind.STATE], program.edges[Kind.EARLY])
    order = [0, *inputs, *(column for block in blocks for column in block.columns)]
    places = {column: place for place, column in enumerate(order)}
    rows: list[Row] = []
    shapes, curves, first = [], [], 1 + len(inputs)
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
