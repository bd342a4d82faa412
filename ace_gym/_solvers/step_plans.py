"""States a stage's projection, and the settling of its recourse, as plans for the kernel."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._jit import Packed
from ace_gym._model.conic import Role
from ace_gym._model.domain import ROUNDING
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.conditions import (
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
from ace_gym._solvers.noise_terms import Row, Terms, combined
from ace_gym._solvers.plan_layout import Block, packed_plan, split_blocks

# The kernel's steps cost the square of a block's variables, so past this sparse solvers win.
_MOST_VARIABLES = 400
_MOST_COPIED = 120  # variables added by writing out recourse once for each hidden outcome
_MOST_ROWS = 20_000  # made from one condition by writing it out for each hidden outcome


class Laid(NamedTuple):
    """A plan, and what it leaves to others."""

    plan: Packed
    results: int
    complete: bool  # if not, some conditions were left out, and a plain solver must answer
    curved: bool  # whether the stage has cones other than squares in its cost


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
    blocks = split_blocks(conditions, {}, [], unknown)
    for block in blocks:
        if not targets.keys() >= set(block.columns):  # only the action's distance counts
            block.squares.extend(
                {(j, 0): 1.0, (targets[j], 0): -1.0} for j in block.columns if j in targets
            )
    complete &= all(len(block.columns) <= _MOST_VARIABLES for block in blocks)
    if not complete:
        alone = [each for each in conditions if each.columns.isdisjoint(range(actions.stop, width))]
        blocks = split_blocks(alone, {}, [], targets)
        if any(len(block.columns) > _MOST_VARIABLES for block in blocks):
            blocks = split_blocks(
                [each for each in alone if _is_bound(each, targets)], {}, [], targets
            )
    offset, scale = program.offset[: actions.stop], program.scale[: actions.stop].copy()
    scale[actions.start :] *= spans
    limits = offset[actions.start :], scale[actions.start :], stage.actions.low, stage.actions.high
    results = [{(new, 0): 1.0} for new in targets]
    plan = packed_plan(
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
    blocks: list[Block] = []
    total: Row = {}
    squares: list[Row] = []
    curved = False
    for keep, table in zip(keeps, (program.cost, program.terminal), strict=True):
        keep, table, roots = _squares_into_cost(terms, keep, table, unknown - set(recourse))
        conditions, (cost,) = read_conditions(terms, keep), terms.rows(table[:, :, None])
        own = unknown.intersection(set().union(recourse, *(each.columns for each in conditions)))
        conditions += bounds_of(sorted(own), program.low, program.high)
        roots_of_own = [root for root in roots if any(column in own for column, _ in root)]
        blocks += split_blocks(conditions, cost, roots_of_own, own)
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
        np.array([[0.0, 1.0, -np.inf, np.inf]]),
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
    plan = packed_plan(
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
    unknown = np.asarray(program.rows[..., program.edges[Kind.EARLY] :].any(axis=(0, 1, 3)))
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


def _is_bound(condition: Condition, unknown: Collection[int]) -> bool:
    return sum(column in unknown for column in condition.columns) <= 1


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
    terms: Terms, keep: Bools, cost: Floats, auxiliary: set[int]
) -> tuple[Bools, Floats, list[Row]]:
    """Take out each auxiliary that only stands for a square in the cost, and return its root."""
    program, keep, cost, roots = terms.program, keep.copy(), cost.copy(), []
    used = np.asarray(program.rows.any(axis=(0, 1)))
    uses = used[keep].sum(axis=0)
    for cone in program.cones:
        head, columns = cone.rows.start, np.flatnonzero(used[cone.rows.start])
        if cone.kind == "square" and keep[head] and len(columns) == 1 and columns[0] in auxiliary:
            price, weight = cost[:, :, columns], program.rows[:, :, head, columns]
            if uses[columns[0]] == 1 and price.min() >= 0 and weight.min() > 0:
                root = program.rows[:, :, head + 1] * np.sqrt(price / weight)
                roots += terms.rows(root[:, :, None])
                keep[cone.rows], cost[:, :, columns] = False, 0
    return keep, cost, roots
