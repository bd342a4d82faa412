"""Takes the squares out of a program's cost, and puts others in."""

from dataclasses import replace

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._model.appending import with_auxiliaries, with_rows
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Program
from ace_gym._model.tape import Step, Tape

_SOURCE = "the squares of the cost and of the next stage's quadratic floor"


def take_squares(program: Program) -> tuple[Program, Floats]:
    """Return the program without its cost's squares, and their root [seen, hidden, row, column].

    A square counts if its bound t >= s**2 has a price and no other use, so that t = s**2 at the
    optimum. One inside a constraint or another atom stays where it is.
    """
    prices = program.cost + program.terminal
    used = np.asarray(program.rows.any(axis=(0, 1)))
    lone: Bools = (used.sum(axis=0) == 1) & ~program.next.any(axis=(0, 1, 2))
    lone &= (program.low <= 0) & (program.high == np.inf) & (prices >= 0).all(axis=(0, 1))
    lone[: program.edges[Kind.EARLY]] = False
    pairs = [
        (cone.rows.start, column)
        for cone in program.cones
        if cone.kind == "square"
        and program.role[cone.rows.start] >= Role.COST
        and used[cone.rows.start].sum() == 1
        and lone[column := int(used[cone.rows.start].argmax())]
        and (program.rows[:, :, cone.rows.start, column] > 0).all()
    ]
    heads, bounds = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    rows, columns = np.ones(len(used), dtype=np.bool_), np.ones(program.width, dtype=np.bool_)
    rows[heads] = rows[heads + 1] = columns[bounds] = False
    weights = squeezed(prices[..., bounds] / program.rows[:, :, heads, bounds])
    root = np.sqrt(weights)[..., None] * squeezed(program.rows[:, :, heads + 1][..., columns])
    return _restricted(program, rows, columns), root


def add_squares(program: Program, root: Floats, late: bool) -> Program:
    """Return the program with |root v|^2 added to its cost; `root` is [seen, hidden, row, column].

    With `late`, the squares wait for the noise. Otherwise the root has no late columns.
    """
    count, width = root.shape[2:]
    if not count:
        return program
    sizes = np.exp2(np.ceil(np.log2(abs(root).max(axis=(0, 1, 3)))))
    program, bounds = with_auxiliaries(program, Kind.LATE if late else Kind.EARLY, sizes**2)
    pairs = np.zeros((*root.shape[:2], 2 * count, program.width))
    pairs[:, :, 1::2, :width] = root / sizes[:, None]
    pairs[:, :, ::2, bounds] = np.eye(count)
    program = with_rows(program, pairs, _SOURCE, late=late, squares=True)
    if program.tape is None:
        return program
    table = root / program.scale[:width]  # a tape is in physical units
    table[..., 0] -= table @ program.offset[:width]
    inputs, outputs = np.flatnonzero(table.any(axis=(0, 1, 2))), np.arange(program.width)[bounds]
    step = Step(np.square, inputs, table[..., inputs].swapaxes(2, 3), (count,), outputs, False)
    return replace(program, tape=replace(program.tape, steps=(*program.tape.steps, step)))


def _restricted(program: Program, rows: Bools, columns: Bools) -> Program:
    """Keep these rows, which include all the linear ones, and these columns."""
    row_place, column_place = (np.append(0, kept.cumsum()).tolist() for kept in (rows, columns))
    cones = tuple(
        cone._replace(rows=slice(row_place[cone.rows.start], row_place[cone.rows.stop]))
        for cone in program.cones
        if rows[cone.rows.start]
    )
    return replace(
        program,
        edges=tuple(column_place[edge] for edge in program.edges),
        low=program.low[columns],
        high=program.high[columns],
        offset=program.offset[columns],
        scale=program.scale[columns],
        cost=squeezed(program.cost[..., columns]),
        terminal=squeezed(program.terminal[..., columns]),
        next=np.ascontiguousarray(program.next[..., columns]),
        rows=np.ascontiguousarray(squeezed(program.rows[:, :, rows][..., columns])),
        cones=cones,
        equal=program.equal[rows],
        late=program.late[rows],
        role=program.role[rows],
        limits=program.limits[rows],
        origin=program.origin[rows],
        tape=_restricted_tape(program.tape, rows, columns),
    )


def _restricted_tape(tape: Tape | None, rows: Bools, columns: Bools) -> Tape | None:
    """Return the tape without the dropped squares; none, if one of them stood for another atom."""
    if tape is None:
        return None
    steps, places = [], columns.cumsum() - 1
    for step in tape.steps:
        kept = columns[step.outputs]
        if not columns[step.inputs].all() or not (kept.all() or step.function is np.square):
            return None
        if kept.any():
            ends = step.ends if kept.all() else (int(kept.sum()),)
            table = step.table if kept.all() else step.table[..., kept]
            inputs, outputs = places[step.inputs], places[step.outputs[kept]]
            steps.append(step._replace(inputs=inputs, table=table, ends=ends, outputs=outputs))
    return Tape(tuple(steps), tape.inner[rows], tape.auxiliary[columns])
