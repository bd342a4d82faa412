"""Lays a stage's program out for the Bellman kernel; see `_kernel.records`."""

from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._jit import Packed
from ace_gym._kernel.cones import KINDS
from ace_gym._kernel.records import Block, DenseStage, Forms
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Cone, Program

# A row on one variable becomes a bound on it, unless that magnifies its rounding by more than this.
_MOST_MAGNIFIED = 1024.0


class _Limits(NamedTuple):
    """Linear rows as `sides * target + scales * (the rest of the row) >= 0`, sorted by target."""

    rows: Ints  # the program's row; an equation appears twice
    targets: Ints  # an own column; then the constant zero, theta, and the distinct `general` rows
    sides: Floats
    scales: Floats
    general: Floats  # [seen, hidden, row, own column]


def dense_stage(program: Program) -> Packed:
    edges, outcomes = program.edges, len(program.probabilities)
    state, own, late = (edges[kind] for kind in (Kind.STATE, Kind.ACTION, Kind.LATE))
    size, hidden = own - state, program.columns(Kind.HIDDEN)
    shared = np.r_[: hidden.start, state:late]  # the program's columns in the early v
    known = len(shared) - (late - own)
    chances, cost = program.chances, program.cost + program.terminal
    noise = squeezed(program.known[..., hidden])
    order = _alike(np.broadcast_to(noise[0], (outcomes, noise.shape[2])) * program.scale[hidden])

    def ordered(table: Floats) -> Floats:
        return table[:, order] if table.shape[1] > 1 else table

    def offsets(table: Floats) -> Floats:
        """Return what constants and hidden noise add to each row, as [seen, hidden, row]."""
        total = table[..., 0] + (table[..., hidden] * noise[:, :, None]).sum(axis=3)
        return ordered(squeezed(np.broadcast_to(total, (len(total), outcomes, total.shape[2]))))

    early_cones, late_cones = (
        [cone for cone in program.cones if program.late[cone.rows.start] == side]
        for side in (False, True)
    )
    linear = np.arange(len(program.late)) < program.linear

    # The recourse, and the links by which the early v reaches it.
    rows, moves = program.rows, program.next
    limits = _limits(rows[..., late:], linear & program.late, program.equal)
    curved = rows[:, :, _rows_of(late_cones)]
    linked = _joined([moves, curved, rows[:, :, limits.rows] * limits.scales[:, None]], axis=2)
    links, link_offsets = ordered(squeezed(linked[..., shared])).copy(), offsets(linked)
    links[..., 0] = 0
    late_known = 1 + size + curved.shape[2]
    late_cost = ordered(squeezed(cost[..., late:]))
    reading = np.eye(curved.shape[2], late_known, k=1 + size)[None, None]
    late_moves = ordered(squeezed(moves[..., late:]))
    late_block = _block(
        late_known,
        _joined([np.zeros((1, 1, late_known)), late_cost], axis=2),
        program.low[late:],
        program.high[late:],
        limits._replace(general=ordered(limits.general)),
        _joined([reading, ordered(squeezed(curved[..., late:]))], axis=3),
        late_cones,
        spare=3 + 2 * len(late_cones),
        size=size,
    )
    shaping = [late_block.cost, late_block.rows.weights, late_block.curved.weights, late_moves]
    hidden_axes = [1, 2, 2, 1]

    # The action. Its cost is the mean over the hidden outcomes.
    mean_cost = _mean(cost[..., shared], chances)
    noise_cost = _mean((cost[..., hidden] * noise).sum(axis=2, keepdims=True), chances)
    mean_cost = mean_cost + noise_cost * np.eye(1, len(shared))
    early_rows = squeezed(rows[:, :1][..., shared])
    limits = _limits(early_rows[..., known:], linear & ~program.late, program.equal)
    early_limits = squeezed(early_rows[:, :, limits.rows, :known] * limits.scales[:, None])
    early_block = _block(
        known,
        squeezed(mean_cost),
        program.low[own:late],
        program.high[own:late],
        limits,
        squeezed(early_rows[:, :, _rows_of(early_cones)]),
        early_cones,
        spare=(4 if outcomes == 1 else 8 + 2 * min(late - own, size)) + 2 * len(early_cones),
        size=size,
    )

    moving = late_moves.any(axis=(0, 1, 3))
    moving |= (links != links[:, :1])[:, :, :size].any(axis=(0, 1, 3))
    moving |= (link_offsets != link_offsets[:, :1])[:, :, :size].any(axis=(0, 1))
    seen_noise = program.known[:, 0, : hidden.start]
    tables = [*shaping, early_block.cost, early_block.rows.weights, early_block.curved.weights]
    tables += [links, link_offsets, chances]
    count = max(map(len, [*tables, seen_noise, early_limits]))
    families = _families(tables, count)
    seen_order = _alike(
        np.broadcast_to(seen_noise, (count, hidden.start)) * program.scale[: hidden.start]
    )
    link_offsets = np.broadcast_to(link_offsets, (len(link_offsets), outcomes, links.shape[2]))
    stage = DenseStage(
        early=early_block,
        early_limits=_forms(early_limits),
        noise=np.ascontiguousarray(seen_noise),
        late=late_block,
        links=_forms(links),
        offsets=np.ascontiguousarray(link_offsets.swapaxes(1, 2)),
        link_sizes=abs(links).sum(axis=3).max(axis=(0, 1)) + abs(link_offsets).max(axis=(0, 1)),
        moves=_forms(late_moves, late_known),
        chances=np.ascontiguousarray(chances[:, order]),
        hidden_order=order,
        seen_order=seen_order[np.argsort(families[seen_order], kind="stable")],
        families=families,
        moving=1 + np.flatnonzero(moving),
        still=1 + np.flatnonzero(~moving),
        recourse_varies=any(t.shape[a] > 1 for t, a in zip(shaping, hidden_axes, strict=True)),
        steepness=float(abs(cost[..., state:]).sum(axis=2).max()),
        precision=1e-9 if late_cones else 1e-11,
    )
    return Packed(stage)


def _limits(own: Floats, keep: Bools, equal: Bools) -> _Limits:
    """Sort the kept rows by their own part, which is [seen, hidden, row, own column]."""
    kept = np.flatnonzero(keep)
    own, width = squeezed(own[:, :, kept]), own.shape[3]
    steady = (own == own[:1, :1]).all(axis=(0, 1, 3))
    general: dict[object, tuple[int, Floats]] = {}
    found = []
    for i, row in enumerate(kept.tolist()):
        entries = own[0, 0, i]
        (columns,) = entries.nonzero()
        leading = float(entries[columns[0]]) if len(columns) else 1.0
        side, scale = (1.0 if leading > 0 else -1.0), 1.0
        if steady[i] and len(columns) == 0:
            target = width
        elif steady[i] and len(columns) == 1 and abs(leading) * _MOST_MAGNIFIED >= 1:
            target, scale = int(columns[0]), 1 / abs(leading)
        else:
            signed = side * own[:, :, i] + 0.0  # adding zero removes the sign of a zero
            target = general.setdefault(signed.tobytes(), (width + 2 + len(general), signed))[0]
        found.append((target, side, row, scale))
        if equal[row]:
            found.append((target, -side, row, -scale))
    targets, sides, rows, scales = np.array(sorted(found)).reshape(-1, 4).T.copy()
    lines = [line[:, :, None] for _, line in general.values()]
    matrix = squeezed(np.concatenate([own[:, :, :0], *lines], axis=2))
    return _Limits(rows.astype(np.int64), targets.astype(np.int64), sides, scales, matrix)


def _block(
    known: int,
    cost: Floats,
    low: Floats,
    high: Floats,
    limits: _Limits,
    curved: Floats,
    cones: list[Cone],
    spare: int,
    size: int,
) -> Block:
    """Append theta to the own columns, and before it a constant zero if any limit needs one."""
    own, rows, targets = len(low), limits.general.shape[2], limits.targets
    zeros = int((targets == own).any())
    ends = np.cumsum([0] + [cone.rows.stop - cone.rows.start for cone in cones])
    table = [(KINDS[cone.kind], ends[i], ends[i + 1]) for i, cone in enumerate(cones)]
    extra = np.array([[[0.0] * zeros + [1.0]]])
    return Block(
        known=known,
        cost=_joined([cost, extra], axis=2),
        low=np.concatenate([np.zeros(known), low, np.zeros(zeros + 1), np.full(rows, -np.inf)]),
        high=np.concatenate([np.zeros(known), high, np.zeros(zeros + 1), np.full(rows, np.inf)]),
        rows=_forms(limits.general, known),
        targets=known + targets - (1 - zeros) * (targets > own),
        sides=limits.sides,
        units=1 / abs(limits.scales),
        curved=_forms(curved),
        cones=np.array(table, dtype=np.int64).reshape(-1, 3),
        slots=min(own, 4 * size + 4 * len(cones) + 64) + 2 * spare + len(cones) + 32,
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


def _joined(tables: list[Floats], axis: int) -> Floats:
    """Concatenate arrays whose outcome axes may have length 1."""
    outcomes = tuple(max(table.shape[i] for table in tables) for i in (0, 1))
    return np.concatenate([np.broadcast_to(t, outcomes + t.shape[2:]) for t in tables], axis=axis)


def _rows_of(cones: list[Cone]) -> list[int]:
    return [row for cone in cones for row in range(cone.rows.start, cone.rows.stop)]


def _mean(table: Floats, chances: Floats) -> Floats:
    """Average [seen, hidden, column] over the hidden outcomes, exactly where they are equal."""
    return table[:, :1] + ((table - table[:, :1]) * chances[:, :, None]).sum(axis=1, keepdims=True)


def _alike(outcomes: Floats) -> Ints:
    """Order outcomes along the direction in which they differ most, so that warm starts pay."""
    if len(outcomes) < 3 or not outcomes.shape[1]:
        return np.arange(len(outcomes))
    centred = outcomes - outcomes.mean(axis=0)
    direction = centred[(centred * centred).sum(axis=1).argmax()]
    for _ in range(4):  # the power method, without BLAS, whose bits depend on its threads
        direction = direction / (abs(direction).max() or 1.0)
        direction = ((centred * direction).sum(axis=1)[:, None] * centred).sum(axis=0)
    return np.argsort((centred * direction).sum(axis=1), kind="stable")


def _families(tables: list[Floats], count: int) -> Ints:
    """Number the seen outcomes, giving one number to those that agree in every table."""
    varying = [table for table in tables if len(table) > 1]
    numbers: dict[bytes, int] = {}
    keys = (b"".join(table[seen].tobytes() for table in varying) for seen in range(count))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
