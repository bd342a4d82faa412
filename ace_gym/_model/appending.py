"""Adds cost terms to a compiled program: priced auxiliaries, and the rows that hold them up."""

from dataclasses import replace

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind, check_size, squeezed
from ace_gym._model.program import Cone, Program


def with_auxiliaries(program: Program, kind: Kind, prices: Floats) -> tuple[Program, slice]:
    """Return the program with variables of at least 0 that cost `prices` each, and their columns.

    They come last of their kind, so the declared recourse keeps its place. In physical units each
    is the cost that it adds.
    """
    place, count = program.edges[kind + 1], len(prices)

    def widened(table: Floats, entries: Floats | float = 0.0) -> Floats:
        new = np.broadcast_to(entries, (*table.shape[:-1], count))
        return np.concatenate([table[..., :place], new, table[..., place:]], axis=-1)

    if (tape := program.tape) is not None:
        moved = np.arange(program.width) + count * (np.arange(program.width) >= place)
        steps = (s._replace(inputs=moved[s.inputs], outputs=moved[s.outputs]) for s in tape.steps)
        auxiliary = np.insert(tape.auxiliary, place, np.ones(count, dtype=np.bool_))
        tape = replace(tape, steps=tuple(steps), auxiliary=auxiliary)
    wider = replace(
        program,
        edges=tuple(edge + count * (k > kind) for k, edge in enumerate(program.edges)),
        low=widened(program.low),
        high=widened(program.high, np.inf),
        offset=widened(program.offset),
        scale=widened(program.scale, prices),
        cost=widened(program.cost, prices),
        terminal=widened(program.terminal),
        next=widened(program.next),
        rows=widened(program.rows),
        tape=tape,
    )
    return wider, slice(place, place + count)


def with_rows(program: Program, rows: Floats, source: str, *, late: bool, squares: bool) -> Program:
    """Return the program with more rows [seen, hidden, row, column], which limit no action.

    Each is at least 0; or with `squares`, each pair (t, s) has t >= s**2.
    """
    count, place = rows.shape[2], len(program.late) if squares else program.linear
    outcomes = np.broadcast_shapes(rows.shape[:2], program.rows.shape[:2])
    check_size((*outcomes, len(program.late) + count, program.width))
    old, new = (np.broadcast_to(a, outcomes + a.shape[2:]) for a in (program.rows, rows))

    def lengthened(table: np.ndarray, entry: object) -> np.ndarray:
        return np.insert(table, place, np.full(count, entry, dtype=table.dtype))

    if squares:
        added = (Cone("square", slice(i, i + 2), ()) for i in range(place, place + count, 2))
        cones = (*program.cones, *added)
    else:
        cones = tuple(
            cone._replace(rows=slice(cone.rows.start + count, cone.rows.stop + count))
            for cone in program.cones
        )
    return replace(
        program,
        rows=squeezed(np.concatenate([old[:, :, :place], new, old[:, :, place:]], axis=2)),
        linear=program.linear + (0 if squares else count),
        cones=cones,
        equal=lengthened(program.equal, False),
        late=lengthened(program.late, late),
        role=lengthened(program.role, Role.COST),
        limits=lengthened(program.limits, False),
        origin=lengthened(program.origin, len(program.sources)),
        sources=(*program.sources, source),
        names=(*program.names, None),
        tape=program.tape and replace(program.tape, inner=lengthened(program.tape.inner, True)),
    )
