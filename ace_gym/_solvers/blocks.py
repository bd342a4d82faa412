"""Lays a stage's program out for the Bellman kernel; see `_kernel.records`."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._kernel.records import Block, DenseStage, Forms
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Program
from ace_gym._solvers.curves import Curve
from ace_gym._solvers.kinks import Kink, lift
from ace_gym._solvers.limits import Limits, limits_of

# Slack cuts that a block keeps. Each makes every pivot dearer, and saves finding it again: that is
# one scan where there is one hidden outcome, and a whole sweep where there are several.
_SPARE, _SPARE_PER_DIRECTION, _SPARE_PER_CURVED_FORM = 4, 2, 2
_PATIENCE = 800_000_000  # about a fifth of a second


class _Late(NamedTuple):
    block: Block
    links: Forms
    offsets: Floats  # [seen, link, hidden]
    moves: Forms
    kinks: list[Kink]


def dense_stage(program: Program, curves: list[Curve]) -> DenseStage:
    """Split a program between the action and the recourse."""
    edges, outcomes = program.edges, len(program.probabilities)
    hidden, size = program.columns(Kind.HIDDEN), edges[Kind.ACTION] - edges[Kind.STATE]
    shared = np.r_[: hidden.start, hidden.stop : edges[Kind.LATE]]  # the early v's columns
    noise = np.broadcast_to(program.known[0, :, hidden], (outcomes, hidden.stop - hidden.start))
    order = _alike(noise * program.scale[hidden])
    late = _late(program, [c for c in curves if c.late], shared, order)
    early, early_limits = _early(program, [c for c in curves if not c.late], shared, late.kinks)

    links, offsets = late.links, late.offsets
    owner = np.repeat(np.arange(offsets.shape[1]), np.diff(links.starts))
    weights = abs(links.weights).max(axis=(0, 2))
    varying = (links.weights != links.weights[..., :1]).any(axis=(0, 2))
    moving = (offsets != offsets[..., :1]).any(axis=(0, 2))
    moving[owner[varying]] = True
    moving = moving[:size] | (np.diff(late.moves.starts) > 0)

    shaping = [late.block.rows.weights, late.block.curved.weights, late.moves.weights]
    tables = [*shaping, late.block.cost, links.weights, offsets, program.chances]
    tables += [early.cost, early.rows.weights, early.curved.weights, early_limits.weights]
    seen_noise = np.ascontiguousarray(program.known[:, 0, : hidden.start])
    count = max(map(len, [*tables, seen_noise]))
    families = _families(tables[:-1], count)
    physical = np.broadcast_to(seen_noise, (count, hidden.start)) * program.scale[: hidden.start]
    seen_order = _alike(physical)
    costs = abs(program.cost + program.terminal)
    costs[..., [*range(edges[Kind.STATE]), *(c.column for c in curves if c.column >= 0)]] = 0
    return DenseStage(
        early=early,
        early_limits=early_limits,
        noise=seen_noise,
        late=late.block,
        links=links,
        offsets=offsets,
        link_sizes=np.bincount(owner, weights, len(offsets[0])) + abs(offsets).max(axis=(0, 2)),
        moves=late.moves,
        chances=np.ascontiguousarray(program.chances[:, order]),
        hidden_order=order,
        seen_order=seen_order[np.argsort(families[seen_order], kind="stable")],
        families=families,
        moving=1 + np.flatnonzero(moving),
        still=1 + np.flatnonzero(~moving),
        recourse_varies=late.block.cost.shape[1] > 1 or any(t.shape[2] > 1 for t in shaping),
        steepness=float(costs.sum(axis=2).max()),
        precision=1e-9 if len(late.block.cones) else 1e-11,
        patience=_PATIENCE,
        stop=np.zeros(1, dtype=np.int64),
    )


def _late(program: Program, cones: list[Curve], shared: Ints, order: Ints) -> _Late:
    """Return the recourse, and the links by which the early v reaches it."""
    first, size = program.edges[Kind.LATE], program.next.shape[2]
    hidden = program.columns(Kind.HIDDEN)

    def ordered(table: Floats) -> Floats:
        table = squeezed(table)
        return table[:, order] if table.shape[1] > 1 else table

    linear = np.arange(len(program.late)) < program.linear
    limits = limits_of(program.rows[..., first:], linear & program.late, program.equal)
    curved = _curved(program.rows, cones)
    scaled = program.rows[:, :, limits.rows] * limits.scales[:, None]
    linked, head = _joined([program.next, curved, scaled], axis=2), size + curved.shape[2]
    noise = squeezed(program.known[..., hidden])
    offsets = ordered(linked[..., 0] + (linked[..., hidden] * noise[:, :, None]).sum(axis=3))
    offsets = np.broadcast_to(offsets, (len(offsets), len(order), offsets.shape[2]))
    links = ordered(linked[..., shared] * (shared > 0))

    box = program.low[first:], program.high[first:]
    seen_noise = program.known[:, 0, : hidden.start]
    early_box = (
        np.append(seen_noise.min(axis=0), program.low[hidden.stop : first]),
        np.append(seen_noise.max(axis=0), program.high[hidden.stop : first]),
    )
    lifted = lift(
        limits, links[:, :, head:], offsets[:, :, head:], box, early_box, hidden.start + size
    )
    links = np.concatenate([links[:, :, :head], lifted.links[:, :, lifted.keep]], axis=2)
    offsets = np.concatenate([offsets[:, :, :head], lifted.offsets[:, :, lifted.keep]], axis=2)
    places = head + np.cumsum(lifted.keep) - 1

    cost = ordered((program.cost + program.terminal)[..., first:])
    reading = np.eye(curved.shape[2], 1 + head, k=1 + size)[None, None]
    block = _block(
        cost=_joined([np.zeros((1, 1, 1 + head)), cost], axis=2),
        box=(lifted.low, lifted.high),
        limits=limits.only(lifted.keep)._replace(general=ordered(limits.general)),
        curved=_joined([reading, ordered(curved[..., first:])], axis=3),
        cones=cones,
        spare=_SPARE,
        size=size,
    )
    return _Late(
        block=block,
        links=_with_steps(_forms(links), lifted.kinks, places, len(shared)),
        offsets=np.ascontiguousarray(offsets.swapaxes(1, 2)),
        moves=_forms(ordered(program.next[..., first:]), block.known),
        kinks=lifted.kinks,
    )


def _early(
    program: Program, cones: list[Curve], shared: Ints, kinks: list[Kink]
) -> tuple[Block, Forms]:
    """Return the action's program, with the mean cost over the hidden outcomes, and its limits."""
    hidden, size = program.columns(Kind.HIDDEN), program.next.shape[2]
    known, own = hidden.start + size, program.columns(Kind.ACTION, Kind.EARLY)
    cost = program.cost + program.terminal
    of_noise = (cost[..., hidden] * program.known[..., hidden]).sum(axis=2, keepdims=True)
    cost = _mean(cost[..., shared], program.chances)
    cost = squeezed(cost + _mean(of_noise, program.chances) * (shared == 0))

    # Each kink adds a row, a column for its shortfall, and one for each step.
    lengths = np.concatenate([np.empty(0), *(np.append(kink.short, kink.steps) for kink in kinks)])
    rows = squeezed(program.rows[:, :1][..., shared])
    keep = (np.arange(len(program.late)) < program.linear) & ~program.late
    equal, curved = program.equal, squeezed(_curved(rows, cones))
    if kinks:
        owner = np.repeat(np.arange(len(kinks)), [1 + len(kink.steps) for kink in kinks])
        steps = np.zeros((1, 1, keep.sum() + len(kinks), len(lengths)))
        steps[0, 0, keep.sum() + owner, np.arange(len(owner))] = np.where(
            np.diff(owner, prepend=-1), 1, -1
        )
        rows = _joined([rows[:, :, keep], *(kink.row[:, None, None] for kink in kinks)], axis=2)
        rows = _joined([squeezed(rows), steps], axis=3)
        equal = np.append(equal[keep], np.zeros(len(kinks), dtype=bool))
        keep = np.ones(len(equal), dtype=bool)

    limits = limits_of(rows[..., known:], keep, equal)
    directions = min(own.stop - own.start, size) if len(program.probabilities) > 1 else 0
    block = _block(
        cost=_joined([cost, np.zeros((1, 1, len(lengths)))], axis=2),
        box=(
            np.append(program.low[own], np.zeros(len(lengths))),
            np.append(program.high[own], lengths),
        ),
        limits=limits,
        curved=curved,
        cones=cones,
        spare=_SPARE + _SPARE_PER_DIRECTION * directions,
        size=size,
    )
    return block, _forms(squeezed(rows[:, :, limits.rows, :known] * limits.scales[:, None]))


def _block(
    cost: Floats,
    box: tuple[Floats, Floats],
    limits: Limits,
    curved: Floats,
    cones: list[Curve],
    spare: int,
    size: int,
) -> Block:
    """Append theta to the own columns, and before it a constant zero if any limit needs one."""
    own, rows, targets = len(box[0]), limits.general.shape[2], limits.targets
    known, zeros = cost.shape[2] - own, int((targets == own).any())
    low, high = (
        np.concatenate([np.zeros(known), bounds, np.zeros(zeros + 1), np.full(rows, unbounded)])
        for bounds, unbounded in zip(box, (-np.inf, np.inf), strict=True)
    )
    ends = np.cumsum([0] + [len(cone.rows) for cone in cones])
    for head in curved[:, :, ends[:-1]].transpose(2, 0, 1, 3):  # a curve's height is not negative
        (columns,) = head.any(axis=(0, 1)).nonzero()
        if len(columns) == 1 and columns[0] >= known and (head[..., columns[0]] > 0).all():
            low[columns[0]] = max(low[columns[0]], 0.0)
    table = [(cone.kind, ends[i], ends[i + 1]) for i, cone in enumerate(cones)]
    spare += _SPARE_PER_CURVED_FORM * curved.shape[2]
    binding = min(own + 1, 4 * size + curved.shape[2] + 64) + 2 * size
    return Block(
        known=known,
        cost=np.ascontiguousarray(_joined([cost, np.array([[[0.0] * zeros + [1.0]]])], axis=2)),
        low=low,
        high=high,
        rows=_forms(limits.general, known),
        targets=known + targets - (1 - zeros) * (targets > own),
        sides=limits.sides,
        units=1 / abs(limits.scales),
        curved=_forms(curved),
        cones=np.array(table, dtype=np.int64).reshape(-1, 3),
        powers=np.array([cone.power for cone in cones]),
        prices=np.array([cone.price for cone in cones]),
        spans=np.array([cone.span for cone in cones]),
        slots=binding + 2 * spare + 3 * len(cones) + 32,  # a careful solve keeps more than `spare`
        spare=spare,
    )


def _forms(table: Floats, first_column: int = 0) -> Forms:
    """Return [seen, hidden, form, column] without the entries that are zero in every outcome."""
    form, column = np.nonzero(table.any(axis=(0, 1)))
    return Forms(
        starts=np.searchsorted(form, np.arange(table.shape[2] + 1)),
        columns=column + first_column,
        weights=np.ascontiguousarray(table[:, :, form, column].swapaxes(1, 2)),
    )


def _with_steps(links: Forms, kinks: list[Kink], places: Ints, first_column: int) -> Forms:
    """Add each kink's shortfall and steps to its limit's link, which is at `places[limit]`."""
    if not kinks:
        return links
    forms = [np.repeat(np.arange(len(links.starts) - 1), np.diff(links.starts))]
    shape = len(links.weights), len(kinks[0].depths)
    parts = [links.weights]
    for kink in kinks:
        below = np.arange(len(kink.steps))[:, None] < kink.depths
        parts.append(np.vstack([np.full(shape[1], -1.0), below])[None])
        forms.append(np.full(1 + len(kink.steps), places[kink.limit]))
    weights = np.hstack([np.broadcast_to(p, (shape[0], p.shape[1], shape[1])) for p in parts])
    form = np.concatenate(forms)
    columns = np.append(links.columns, first_column + np.arange(len(form) - len(links.columns)))
    order = np.argsort(form, kind="stable")
    starts = np.searchsorted(form[order], np.arange(len(links.starts)))
    return Forms(starts, columns[order], np.ascontiguousarray(weights[:, order]))


def _joined(tables: list[Floats], axis: int) -> Floats:
    """Concatenate arrays whose outcome axes may have length 1."""
    shape = tuple(max(table.shape[i] for table in tables) for i in (0, 1))
    whole = [t if t.shape[:2] == shape else np.broadcast_to(t, shape + t.shape[2:]) for t in tables]
    return np.concatenate(whole, axis=axis)


def _curved(rows: Floats, cones: list[Curve]) -> Floats:
    scales = np.array([cone.scale for cone in cones for _ in cone.rows])
    return rows[:, :, [row for cone in cones for row in cone.rows]] * scales[:, None]


def _mean(table: Floats, chances: Floats) -> Floats:
    """Average [seen, hidden, column] over the hidden outcomes, exactly where they are equal."""
    return table[:, :1] + ((table - table[:, :1]) * chances[:, :, None]).sum(axis=1, keepdims=True)


def _alike(outcomes: Floats) -> Ints:
    """Order outcomes along the direction in which they differ most, so that warm starts pay."""
    if len(outcomes) < 3 or not outcomes.shape[1]:
        return np.arange(len(outcomes))
    centred = outcomes - outcomes.mean(axis=0)
    direction = centred[(centred * centred).sum(axis=1).argmax()]
    # The power method, without BLAS, whose bits depend on its threads.
    for _ in range(4 if len(direction) > 1 else 0):
        direction = direction / (abs(direction).max() or 1.0)
        direction = ((centred * direction).sum(axis=1)[:, None] * centred).sum(axis=0)
    return np.argsort((centred * direction).sum(axis=1), kind="stable")


def _families(tables: list[Floats], count: int) -> Ints:
    """Number the seen outcomes, giving one number to those that agree in every table."""
    varying = [table for table in tables if len(table) > 1]
    numbers: dict[bytes, int] = {}
    keys = (b"".join(table[seen].tobytes() for table in varying) for seen in range(count))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
