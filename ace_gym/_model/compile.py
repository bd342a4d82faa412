"""From a recorded stage to its `Program`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ace_gym._errors import ModelError
from ace_gym._model import forms
from ace_gym._model.affine import AffineReader
from ace_gym._model.conic import ConicReader, Membership, Role
from ace_gym._model.forms import Form, Kind
from ace_gym._model.layout import Layout
from ace_gym._model.noise import Grid
from ace_gym._model.program import Cone, Program
from ace_gym._model.scaling import box_scale, rescale
from ace_gym._model.stage import Trace, show


class Recipe(NamedTuple):
    """The parts of a stage that a program is made from, whatever the noise."""

    trace: Trace
    states: Layout
    actions: Layout
    following: Trace  # the stage whose domain the next state must lie in
    terminal: Trace | None
    discount: float
    final: Trace | None = None  # `following`, if the end has a domain of its own


def compile_stage(recipe: Recipe, grid: Grid, like: Program | None = None) -> Program:
    """Return the scaled program of a stage whose terms are known to be convex.

    Its actions are scaled as in `like`, if that is given.
    """
    bounds = {name: recipe.following.states[name] for name in recipe.states.shapes}
    box = Layout("state", bounds)
    return rescale(physical_program(recipe, grid, *box_scale(box.low, box.high)), like)


def physical_program(recipe: Recipe, grid: Grid, offset: np.ndarray, scale: np.ndarray) -> Program:
    """Return the program in the user's units, but for a next state with this offset and scale.

    Its states and actions may have infinite bounds.
    """
    trace, following = recipe.trace, recipe.following
    reader = ConicReader()
    bind_declared(reader, recipe, grid)
    for constraint in trace.constraints:
        with _reading(reader, Role.CONSTRAINT, constraint):
            reader.require(constraint)
    cost = _total_cost(reader, trace, Role.COST)

    moved = {}
    for name, shape in recipe.states.shapes.items():
        with _reading(reader, Role.DOMAIN, next_bounds(name)) as checked:
            form = reader.read(trace.next[name])
            checked.append((trace.next[name], form))
            size = int(np.prod(shape))
            moved[name] = form.take(np.arange(size).reshape(shape) % trace.next[name].size)
            for sign, bound in zip((1.0, -1.0), following.states[name], strict=True):
                reader.add("nonneg", _less(moved[name], bound).times(sign))
    bind_states(reader, following, moved)
    for constraint in following.domain:
        with _reading(reader, Role.DOMAIN, constraint):
            reader.require(constraint)
    terminal = forms.constant(np.zeros(1))
    if recipe.terminal is not None:
        bind_states(reader, recipe.terminal, moved)
        terminal = _total_cost(reader, recipe.terminal, Role.TERMINAL).times(recipe.discount)

    scaled_next = _less(forms.join(list(moved.values())), offset).times(1 / scale)
    names = trace.names | following.names
    return _assemble(reader, cost, terminal, scaled_next, grid.chances, names)


def next_bounds(name: str) -> str:
    """Return the source of the rows that hold a next state above its low and below its high."""
    return f"the bounds of '{name}' on its next value"


def compile_domain(trace: Trace, states: Layout) -> Program:
    """Return a program whose rows are the constraints on states alone."""
    reader = ConicReader()
    bind_states(reader, trace, _variables(reader, Kind.STATE, states))
    for constraint in trace.domain:
        with _reading(reader, Role.DOMAIN, constraint):
            reader.require(constraint)
    nothing = forms.constant(np.zeros(1))
    return rescale(_assemble(reader, nothing, nothing, nothing, np.ones((1, 1)), trace.names))


def bind_declared(reader: AffineReader, recipe: Recipe, grid: Grid) -> None:
    """Give columns to everything that a stage declares."""
    trace = recipe.trace
    named = _variables(reader, Kind.STATE, recipe.states)
    bind_states(reader, trace, named)
    named = _variables(reader, Kind.ACTION, recipe.actions)
    named |= _variables(reader, Kind.LATE, Layout("recourse", trace.recourse))
    for tables, late in [(grid.seen, False), (grid.hidden, True)]:
        for name, table in tables.items():
            named[name] = reader.columns.known(forms.squeezed(table), late)
    for name in named.keys() & trace.leaves.keys():
        reader.bind(trace.leaves[name], named[name])


def bind_states(reader: AffineReader, trace: Trace, states: dict[str, Form]) -> None:
    """Let the states of `trace` stand for these forms."""
    for name, form in states.items():
        reader.bind(trace.leaves[name], form)
    for parameter, value in trace.frozen:
        reader.bind(parameter, forms.constant(value))
    reader.forget_atoms()


def _variables(reader: AffineReader, kind: Kind, layout: Layout) -> dict[str, Form]:
    return {
        name: reader.columns.variable(kind, layout.shapes[name], layout.low[at], layout.high[at])
        for name, at in layout.slices.items()
    }


def _less(form: Form, amount: np.ndarray) -> Form:
    return forms.add([form, forms.constant(-amount)], form.shape)


def _total_cost(reader: ConicReader, trace: Trace, role: Role) -> Form:
    terms = [forms.constant(np.zeros(1))]
    for cost in trace.costs:
        with _reading(reader, role, cost) as checked:
            terms.append(reader.read(cost).flat())
            checked.append((cost, terms[-1]))
    return forms.add(terms, (1,))


@contextmanager
def _reading(reader: ConicReader, role: Role, source: object) -> Iterator[list]:
    """Read one of the user's terms, and refuse it if a number in it is not finite."""
    reader.begin(role, source)
    start, tables = len(reader.memberships), len(reader.columns.tables)
    checked: list[tuple[object, Form]] = []
    with np.errstate(all="ignore"):
        yield checked
    arrays = [(term, form.data) for term, form in checked]
    arrays += [(source, table) for table in list(reader.columns.tables.values())[tables:]]
    for membership in reader.memberships[start:]:
        data = membership.form.data
        if membership.cone == "nonneg":  # x <= inf requires nothing
            data[..., np.isposinf(data[:, :, 0]).all(axis=(0, 1))] = 0
        arrays.append((source, data))
    for term, data in arrays:
        if not np.isfinite(data).all():
            raise ModelError(
                f"{show(term)} holds NaN or infinity. Check its data, and any division by zero."
            )


def _assemble(
    reader: ConicReader,
    cost: Form,
    terminal: Form,
    moved: Form,
    chances: np.ndarray,
    names: dict[int, str],
) -> Program:
    """Stack the forms into matrices with sorted columns."""
    columns = reader.columns
    linear = [m for m in reader.memberships if m.cone in ("zero", "nonneg")]
    curved = [m for m in reader.memberships if m.cone not in ("zero", "nonneg")]
    memberships = linear + curved
    width = Form(np.zeros((1, 1, len(columns.kinds), 0)))
    arrays = [
        forms.squeezed(forms.join([width, *parts]).data.swapaxes(2, 3))
        for parts in ([m.form for m in memberships], [cost], [terminal], [moved])
    ]
    kinds = np.array(columns.kinds)
    if chances.shape[1] == 1:
        kinds[kinds == Kind.LATE] = Kind.EARLY
    used = np.any([array.any(axis=(0, 1, 2)) for array in arrays], axis=0)
    order = np.argsort(kinds, kind="stable")
    order = order[(used | (kinds == Kind.ONE) | (kinds >= Kind.STATE))[order]]
    kinds = kinds[order]
    rows, costs, terminals, following = (array[..., order] for array in arrays)

    sizes = np.array([m.form.shape[0] for m in memberships], dtype=np.int64)
    owner = np.repeat(np.arange(len(memberships)), sizes)
    late = rows[..., (kinds == Kind.HIDDEN) | (kinds == Kind.LATE)].any(axis=(0, 1, 3))
    late |= (rows != rows[:, :1]).any(axis=(0, 1, 3))
    ends = np.cumsum(sizes)[len(linear) :].tolist()
    cones = tuple(
        Cone(m.cone, slice(end - m.form.shape[0], end), m.data)
        for m, end in zip(curved, ends, strict=True)
    )
    for cone in cones:
        late[cone.rows] = late[cone.rows].any()
    sources, origin = _sources(memberships)
    known = [columns.tables[column] for column in order[kinds < Kind.STATE]]
    forms.check_size((*np.broadcast_shapes(*(table.shape for table in known)), len(known)))
    return Program(
        edges=tuple(np.searchsorted(kinds, np.arange(len(Kind) + 1)).tolist()),
        known=np.stack(np.broadcast_arrays(*known), axis=2),
        probabilities=chances[0],
        low=np.array(columns.low)[order],
        high=np.array(columns.high)[order],
        offset=np.zeros(len(order)),
        scale=np.ones(len(order)),
        cost=costs[:, :, 0],
        terminal=terminals[:, :, 0],
        next=following,
        rows=rows,
        linear=int(sizes[: len(linear)].sum()),
        cones=cones,
        equal=np.array([m.cone == "zero" for m in memberships], dtype=bool)[owner],
        late=late,
        role=np.array([m.role for m in memberships], dtype=np.int64)[owner],
        limits=np.array([m.limits for m in memberships], dtype=bool)[owner],
        origin=origin[owner],
        sources=sources,
        names=tuple(names.get(id(source)) for source in sources),
        by_seen=chances if len(chances) > 1 else None,
        tape=reader.tape(order, memberships),
    )


def _sources(memberships: list[Membership]) -> tuple[tuple[object, ...], np.ndarray]:
    """Return the distinct terms that rows came from, and the index of each membership's."""
    distinct = {id(m.source): m.source for m in memberships}
    places = {key: place for place, key in enumerate(distinct)}
    origin = np.array([places[id(m.source)] for m in memberships], dtype=np.int64)
    return tuple(distinct.values()), origin
