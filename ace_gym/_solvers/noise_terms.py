"""A stage's rows as sparse sums in which noise is an input, so that one compile serves any value.

Nearly always a program's numbers are affine in the noise. Compiling at zero, and with one entry
raised at a time, then gives them for every value, and the features are the noise's own entries.
Otherwise each number that varies is a feature, with a table of its values by outcome.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model.compile import Recipe, compile_stage
from ace_gym._model.convexity import check_convexity
from ace_gym._model.forms import Kind
from ace_gym._model.internals import AffAtom, Atom, DivExpression, name_of, settings
from ace_gym._model.noise import Grid
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel

# `weight * feature * variable`, summed, by (column, feature). Column 0 and feature 0 are 1.
Row = dict[tuple[int, int], float]

_PRODUCTS = {"MulExpression", "multiply", "kron", "conv", "convolve", "einsum"}
_CANCELLED = 16 * np.finfo(float).eps  # of two terms: a sum that is zero but for rounding


def combined(row: Row, other: Row, factor: float) -> Row:
    """Return `row + factor * other`."""
    total = dict(row)
    for key, weight in other.items():
        before = total.pop(key, 0.0)
        if abs(after := before + factor * weight) > _CANCELLED * abs(before):
            total[key] = after
    return total


def times(row: Row, factor: float) -> Row:
    return {key: weight * factor for key, weight in row.items()}


class Terms:
    """Reads the arrays of a program as rows, and numbers the features that it meets."""

    def __init__(self, program: Program, seen: int | None = None) -> None:
        self.program = program
        self._seen = seen  # the only seen outcome that is read, if there is one
        self._known = self._sliced(program.known)
        self._features: dict[bytes, int] = {}
        self._tables: list[Floats] = []

    def rows(self, table: Floats) -> list[Row]:
        """Return the rows of an array (seen, hidden, rows, columns)."""
        table, first = self._sliced(table), self.program.edges[Kind.STATE]
        varies = (table != table[:1, :1]).any(axis=(0, 1))
        varies[:, 1:first] = True
        places, columns = np.nonzero(table.any(axis=(0, 1)))
        entries = places, columns, varies[places, columns], table[0, 0, places, columns]
        rows: list[Row] = [{} for _ in range(table.shape[2])]
        for i, column, varying, weight in zip(*(each.tolist() for each in entries), strict=True):
            if not varying:
                rows[i][column, 0] = weight
                continue
            values = table[:, :, i, column]
            if column < first:
                values, column = values * self._known[:, :, column], 0
            for feature, share in self._split(values).items():
                rows[i][column, feature] = rows[i].get((column, feature), 0.0) + share
        return rows

    def features(self) -> Floats:
        """Return the features met so far, as (seen, hidden, feature)."""
        shaped = np.broadcast_arrays(np.zeros((1, 1)), *self._tables)
        return np.stack(shaped, axis=2)[:, :, 1:]

    def _sliced(self, table: Floats) -> Floats:
        return table if self._seen is None else table[self._seen % len(table), None]

    def _split(self, values: Floats) -> dict[int, float]:
        size = float(values.flat[abs(values).argmax()])
        if (values == size).all():
            return {0: size} if size else {}
        key = bytes([len(values) > 1]) + (values / size).tobytes()
        if key not in self._features:
            self._tables.append(values / size)
            self._features[key] = len(self._tables)
        return {self._features[key]: size}


class AffineTerms(Terms):
    """The program is compiled at the probes. The features are the seen, then the hidden noise."""

    def __init__(self, program: Program, steps: Floats) -> None:
        super().__init__(program)
        self._steps = steps

    def at(self, table: Floats, noise: Floats) -> Floats:
        """Return one of the program's arrays with a seen outcome for each row of `noise`."""
        if len(table) == 1:
            return table
        rises = (table[1:-1] - table[0]).reshape(len(self._steps), -1)
        return table[0] + ((noise / self._steps) @ rises).reshape(len(noise), *table.shape[1:])

    def _split(self, values: Floats) -> dict[int, float]:
        weights = np.append(values[0, 0], (values[1:-1, 0] - values[0, 0]) / self._steps)
        return {feature: weights.item(feature) for feature in np.flatnonzero(weights).tolist()}


def affine_terms(stage: StageModel, limits_only: bool = False) -> AffineTerms | None:
    """Return a stage's terms if it is affine in its noise, and convex whatever that is.

    With `limits_only`, costs that cannot rule out an action are left out.
    """
    recipe, layouts = stage.recipe, (stage.seen.layout, stage.hidden.layout)
    if not any(layout.size for layout in layouts):
        return AffineTerms(stage.program, np.empty(0))
    if limits_only:
        program = stage.program
        limiting = {id(program.sources[place]) for place in program.origin[program.limits]}
        costs = [cost for cost in recipe.trace.costs if id(cost) in limiting]
        recipe = recipe._replace(trace=replace(recipe.trace, costs=costs))
    if not _is_affine(recipe):
        return None
    sizes = np.concatenate([np.maximum(abs(each.low), abs(each.high)) for each in layouts])
    steps = np.exp2(np.ceil(np.log2(np.where(sizes > 0, sizes, 1.0))))
    # The last probe is in no special place. It tests what reading the expressions has claimed.
    probes = np.vstack([0 * steps, np.diag(steps), steps / np.sqrt(2 + np.arange(len(steps)))])
    try:
        terms = AffineTerms(compile_stage(recipe, _grid(stage, probes), like=stage.program), steps)
    except ModelError:  # so many probes make too large a program
        return None
    program = terms.program
    for table in (program.known, program.rows, program.cost, program.terminal, program.next):
        miss = abs(terms.at(table, probes[-1:])[0] - table[-1])
        if (miss > 1e-9 * abs(table).max(axis=0)).any():
            return None
    return terms


def terms_at(stage: StageModel, noise: Floats) -> Terms:
    """Compile a stage with one seen outcome for each row of seen and hidden noise."""
    grid = _grid(stage, noise)
    check_convexity(stage.recipe.trace, {name: table[:, 0] for name, table in grid.seen.items()})
    return Terms(compile_stage(stage.recipe, grid, like=stage.program))


class Listing:
    """Finds rows of noise among a stage's seen or hidden outcomes."""

    def __init__(self, values: Floats, possible: Bools) -> None:
        """`possible[mode, outcome]` says which outcomes each mode allows."""
        modes, self._places = np.nonzero(possible)
        self._rows = np.column_stack([modes, values[self._places]])
        sizes = np.maximum(abs(self._rows).max(axis=0), 1e-300)
        self._blend = np.sqrt(2 + np.arange(len(sizes))) / sizes  # gives each row its own key
        keys = (self._rows * self._blend).sum(axis=1)
        order = keys.argsort(kind="stable")
        self._keys, self._rows, self._places = keys[order], self._rows[order], self._places[order]
        self._by_row = dict(
            zip(map(tuple, self._rows.tolist()), self._places.tolist(), strict=True)
        )

    def place(self, mode: int, values: Floats) -> int:
        """Return the outcome that has these values, or -1."""
        return self._by_row.get((mode, *values.tolist()), -1)

    def places(self, modes: Ints, values: Floats) -> Ints:
        rows = np.column_stack([modes, values])
        found = self._keys.searchsorted((rows * self._blend).sum(axis=1)) % len(self._keys)
        return np.where((self._rows[found] == rows).all(axis=1), self._places[found], -1)


def listings(stage: StageModel) -> tuple[Listing, Listing]:
    """Return the listings of the seen and the hidden outcomes."""
    own = np.arange(stage.seen.count) // stage.observed == np.arange(stage.modes)[:, None]
    seen = Listing(stage.seen.values, own & (stage.observed_chances.ravel() > 0))
    return seen, Listing(stage.hidden.values, stage.hidden_chances > 0)


def _grid(stage: StageModel, noise: Floats) -> Grid:
    seen, hidden = np.split(noise[:, None], [stage.seen.layout.size], axis=2)
    named = stage.seen.layout.unpack(seen) | stage.hidden.layout.unpack(hidden)
    return Grid(named, {}, np.ones((1, 1)))


def _is_affine(recipe: Recipe) -> bool:
    trace = recipe.trace
    leaves = (trace.leaves[noise.name] for noise in trace.noises)
    # By node: its degree in the noise, where 2 stands for any worse, and a copy of it in which
    # the noise has no sign.
    known: dict[int, tuple[int, Any]] = {id(leaf): (1, cp.Parameter(leaf.shape)) for leaf in leaves}

    def read(node: Any) -> tuple[int, Any]:
        if id(node) not in known:
            degrees, args = zip(*map(read, node.args), strict=True) if node.args else ((), ())
            random_settings = isinstance(node, Atom) and any(read(s)[0] for s in settings(node))
            degree = 2 if random_settings else _degree(node, degrees)
            known[id(node)] = degree, node.copy(list(args)) if degree == 1 else node
        return known[id(node)]

    try:
        for terms, rule in [
            (trace.costs, "is_convex"),
            (trace.constraints, "is_dcp"),
            (trace.next.values(), "is_affine"),
        ]:
            for degree, copy in map(read, terms):
                if degree > 1 or (degree and not getattr(copy, rule)()):
                    return False
    except (ValueError, TypeError):  # an atom refuses an argument that has lost its sign
        return False
    return True


def _degree(node: Any, degrees: Iterable[int]) -> int:
    """Return the degree in the noise of the numbers that a node puts in a program."""
    degrees = list(degrees)
    if not any(degrees) or not isinstance(node, Atom):
        return max(degrees, default=0)
    if name_of(node) in _PRODUCTS:
        return sum(degrees)
    if isinstance(node, DivExpression):
        return 2 if degrees[1] else degrees[0]
    if isinstance(node, AffAtom) and node.is_atom_affine():
        return max(degrees)
    data = any(
        degree and not arg.variables() for arg, degree in zip(node.args, degrees, strict=True)
    )
    if not node.variables() or (data and name_of(node) not in ("maximum", "minimum")):
        return 2
    return max(degrees)
