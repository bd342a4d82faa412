"""Numbers that identify each part of a stage, and that saved files hold.

They are the coefficients of the terms as written. Each nonlinear atom stands for a new variable,
and is known by its arguments and by its values at fixed points. Saved files and benchmark folders
depend on every one of these numbers: `respelling` allows for other releases of CVXPY.
"""

from collections.abc import Callable, Iterable
from itertools import dropwhile
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.affine import AffineReader, apply
from ace_gym._model.compile import Recipe, bind_declared, bind_states
from ace_gym._model.forms import Form, Kind
from ace_gym._model.internals import Atom, needs_symmetry, settings, stated_error
from ace_gym._model.noise import Grid, split

Signature = dict[str, Floats]

PARTS = ("bounds", "noise", "constraints", "cost", "next state", "terminal cost")
# Points of several sizes tell apart atoms that agree on part of their domain.
SIZES = (4e-6, 0.4, 4.0, 4e3, 4e8, 4e14, -4.0, -4e8)


def signature(recipe: Recipe, reader: "Describer") -> Signature:
    trace = recipe.trace
    bind_declared(reader, recipe, Grid.of_stage(trace.noises))
    seen, hidden = split(trace.noises)
    transitions = [noise.transition for noise in trace.noises if noise.transition is not None]

    reader.begin("bounds")
    reader.write([np.array([reader.columns.low, reader.columns.high])])
    if recipe.final is not None:
        reader.write(np.array(recipe.final.states[name]) for name in recipe.states.shapes)
    reader.begin("noise")
    reader.write([seen.values, seen.probabilities, hidden.values, hidden.chances.ravel()])
    reader.write(transitions)
    reader.begin("constraints", len(trace.domain))
    reader.describe(trace.constraints + trace.domain)
    if recipe.final is not None:
        bind_states(reader, recipe.final, {})
        reader.write([np.empty(0)])
        reader.describe(recipe.final.domain)
    reader.begin("cost")
    reader.describe(trace.costs)
    reader.begin("next state")
    reader.describe(trace.next[name] for name in recipe.states.shapes)
    reader.begin("terminal cost")
    if recipe.terminal is not None:
        states = {name: reader.read(trace.leaves[name]) for name in trace.states}
        bind_states(reader, recipe.terminal, states)
        reader.describe(recipe.terminal.costs)
    return {name: np.concatenate(pieces) for name, pieces in reader.parts.items()}


def same_numbers(first: Floats, second: Floats) -> bool:
    """Compare two parts of signatures, allowing for another library's last digits."""
    return first.shape == second.shape and np.allclose(
        first, second, rtol=1e-11, atol=0, equal_nan=True
    )


class Describer(AffineReader):
    """Writes the numbers of one part after another."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: dict[str, list[Floats]] = {}
        self.part, self.written = "", 0

    def begin(self, part: str, *heading: float) -> None:
        self.parts[part] = [np.array(heading, dtype=float)]
        self.part, self.written = part, len(heading)

    def write(self, arrays: Iterable[Floats]) -> None:
        self.parts[self.part].append(encoded(arrays))
        self.written += len(self.parts[self.part][-1])

    def describe(self, terms: Iterable[Any]) -> None:
        tables = len(self.columns.tables)
        with np.errstate(all="ignore"):
            for term in terms:
                self.note(term)
        self.write(list(self.columns.tables.values())[tables:])

    def leaf(self, node: cp.Expression) -> Form:
        if not node.args:
            return super().leaf(node)
        for constraint in node.args:  # an indicator
            self.note(constraint)
        return self.columns.variable(Kind.LATE, node.shape)

    def nonlinear(self, atom: Atom, args: list[Form]) -> Form:
        values = [probed(lambda *point: apply(atom, *point), point) for point in probes(atom)]
        self.write([*values, *exponent_error(stated_error(atom)), *self.arguments(atom, args)])
        return self.columns.variable(Kind.LATE, atom.shape)

    def arguments(self, atom: Atom, args: list[Form]) -> list[Floats]:
        outside = [self.read(setting) for setting in settings(atom) if setting.parameters()]
        return [form.flat().data for form in args + outside]

    def note(self, term: Any) -> None:
        if not isinstance(term, cp.Constraint):
            self.write([self.read(term).flat().data])
            return
        self.write([letters(type(term).__name__)])
        for arg in term.args:
            # Leading axes of length 1 change nothing, and CVXPY's releases differ in them.
            shape = np.array(list(dropwhile(lambda length: length == 1, arg.shape)), float)
            self.write([self.read(arg).flat().data, shape])
        self.write(constraint_settings(term))


def constraint_settings(constraint: cp.Constraint) -> list[Floats]:
    """Return what a constraint holds beside its arguments, as a cone's axis or exponent."""
    extras = (constraint.get_data() or [])[:-1]
    values = [extra.value if isinstance(extra, cp.Expression) else extra for extra in extras]
    return [np.asarray(value, dtype=float).ravel() for value in values]


def probes(atom: Atom) -> list[list[Floats]]:
    """Return the fixed points at which an atom is known, each with an array per argument."""
    unit = [patternless(arg.shape, i, needs_symmetry(atom)) for i, arg in enumerate(atom.args)]
    return [[size * entries for entries in unit] for size in SIZES]


def probed(function: Callable[..., Floats], point: list[Floats]) -> Floats:
    try:
        return function(*point).ravel()
    except (ValueError, TypeError, ArithmeticError, np.linalg.LinAlgError):
        return np.full(1, np.nan)


def exponent_error(error: float) -> list[Floats]:
    """What is solved is a rational exponent near the one that an atom's values come from."""
    return [np.array([round(error, 12)])] if round(error, 12) else []


def patternless(shape: tuple[int, ...], salt: int, symmetric: bool = False) -> Floats:
    """Return numbers between 0.1 and 1, or a positive definite matrix made of them."""
    places = np.arange(1 + salt, 1 + salt + int(np.prod(shape)))
    entries = (0.1 + (places**2 * 0.6180339887) % 0.9).reshape(shape)
    if symmetric and len(shape) == 2 and shape[0] == shape[1]:
        return entries @ entries.T + np.eye(shape[0])
    return entries


def letters(text: str) -> Floats:
    return np.frombuffer(text.encode(), np.uint8).astype(float)


def encoded(arrays: Iterable[Floats]) -> Floats:
    """Return each array's shape, the places of its non-zero entries, and those entries."""
    parts = [np.empty(0)]
    for array in arrays:
        places = np.flatnonzero(array)
        parts += [np.array([array.ndim, *array.shape, len(places)]), places, array.ravel()[places]]
    return np.concatenate(parts)
