"""Tells whether two stages, or two problems, are the same."""

import hashlib
import pickle
from collections.abc import Iterable
from itertools import dropwhile
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.affine import AffineReader, apply, dense
from ace_gym._model.compile import Recipe, bind_declared, bind_states
from ace_gym._model.forms import Form, Kind
from ace_gym._model.internals import Atom, attributes, needs_symmetry, settings
from ace_gym._model.noise import Grid, Outcomes
from ace_gym._model.stage import Trace

Signature = dict[str, Floats]


def digest(trace: Trace) -> bytes:
    """Return a key that two recorded stages share only if they are the same, within one process."""
    sha = hashlib.sha256()
    names = {id(leaf): name for name, leaf in trace.leaves.items()}
    frozen = {id(parameter): value for parameter, value in trace.frozen}
    numbered: dict[int, int] = {}
    pending: list[Any] = [
        [
            [name, *bounds]
            for group in _groups(trace)
            for name, bounds in [("", ()), *group.items()]
        ],
        [[n.name, n.kind, n.values, n.chances, n.transition] for n in trace.noises],
        [trace.names.get(id(each)) for each in trace.constraints + trace.domain],
        [trace.constraints, trace.domain, trace.costs, list(trace.next), list(trace.next.values())],
    ]
    while pending:
        item = pending.pop()
        if id(item) in names:
            sha.update(repr(("leaf", names[id(item)])).encode())
        elif id(item) in frozen or isinstance(item, cp.Constant):
            pending.append(frozen[id(item)] if id(item) in frozen else dense(item.value))
        elif isinstance(item, np.ndarray):
            sha.update(repr((item.shape, item.dtype.str)).encode() + item.tobytes())
        elif isinstance(item, list | tuple):
            sha.update(f"{type(item).__name__}{len(item)}".encode())
            pending += item
        elif id(item) in numbered:
            sha.update(f"again{numbered[id(item)]}".encode())
        elif isinstance(item, cp.Expression | cp.Constraint):
            numbered[id(item)] = len(numbered)
            pending += [type(item).__name__, attributes(item)]
        else:
            sha.update(pickle.dumps(item))
    return sha.digest()


def signature(recipe: Recipe, seen: Outcomes, hidden: Outcomes, grid: Grid) -> Signature:
    """Return numbers that identify each part of a stage, whichever CVXPY built its expressions.

    They are the coefficients of the terms as written, each nonlinear atom standing for a new
    variable and known by its arguments and by its value at a fixed point.
    """
    trace = recipe.trace
    reader = _Describer()
    bind_declared(reader, recipe, grid)
    transitions = [noise.transition for noise in trace.noises if noise.transition is not None]
    noise = [seen.values, seen.probabilities, hidden.values, hidden.chances.ravel(), *transitions]
    parts = {
        "bounds": _numbers([np.array([reader.columns.low, reader.columns.high])]),
        "noise": _numbers(noise),
        "constraints": np.concatenate(
            [[len(trace.domain)], reader.describe(trace.constraints + trace.domain)]
        ),
        "cost": reader.describe(trace.costs),
        "next state": reader.describe(trace.next[name] for name in recipe.states.shapes),
        "terminal cost": np.empty(0),
    }
    if recipe.terminal is not None:
        states = {name: reader.read(trace.leaves[name]) for name in trace.states}
        bind_states(reader, recipe.terminal, states)
        parts["terminal cost"] = reader.describe(recipe.terminal.costs)
    if recipe.final is not None:
        bind_states(reader, recipe.final, {})
        ending = reader.describe(recipe.final.domain)
        parts["constraints"] = np.concatenate([parts["constraints"], [-1], ending])
        box = [np.array(recipe.final.states[name]) for name in recipe.states.shapes]
        parts["bounds"] = np.concatenate([parts["bounds"], _numbers(box)])
    return parts


def same_numbers(first: Floats, second: Floats) -> bool:
    """Compare two parts of signatures, allowing for another library's last digits."""
    return first.shape == second.shape and np.allclose(
        first, second, rtol=1e-11, atol=0, equal_nan=True
    )


class _Describer(AffineReader):
    def __init__(self) -> None:
        super().__init__()
        self._arrays: list[Floats] = []

    def describe(self, terms: Iterable[Any]) -> Floats:
        self._arrays, tables = [], len(self.columns.tables)
        with np.errstate(all="ignore"):
            for term in terms:
                self._note(term)
        return _numbers(self._arrays + list(self.columns.tables.values())[tables:])

    def leaf(self, node: cp.Expression) -> Form:
        if not node.args:
            return super().leaf(node)
        for constraint in node.args:  # an indicator
            self._note(constraint)
        return self.columns.variable(Kind.LATE, node.shape)

    def nonlinear(self, atom: Atom, args: list[Form]) -> Form:
        # Points of several sizes tell apart atoms that agree on part of their domain.
        symmetric = needs_symmetry(atom)
        unit = [_patternless(arg.shape, i, symmetric) for i, arg in enumerate(atom.args)]
        for size in (4e-6, 0.4, 4.0, 4e3, 4e8, 4e14, -4.0, -4e8):
            try:
                self._arrays.append(apply(atom, *(size * entries for entries in unit)).ravel())
            except (ValueError, TypeError, ArithmeticError, np.linalg.LinAlgError):
                self._arrays.append(np.full(1, np.nan))
        # What is solved is a rational exponent near the one that these values come from.
        if error := round(float(getattr(atom, "approx_error", None) or 0), 12):
            self._arrays.append(np.array([error]))
        outside = [self.read(setting) for setting in settings(atom) if setting.parameters()]
        self._arrays += [form.flat().data for form in args + outside]
        return self.columns.variable(Kind.LATE, atom.shape)

    def _note(self, term: Any) -> None:
        if isinstance(term, cp.Constraint):
            name = type(term).__name__.encode()
            self._arrays.append(np.frombuffer(name, np.uint8).astype(float))
            for arg in term.args:
                # Leading axes of length 1 change nothing, and CVXPY's releases differ in them.
                shape = np.array(list(dropwhile(lambda length: length == 1, arg.shape)), float)
                self._arrays += [self.read(arg).flat().data, shape]
            for extra in (term.get_data() or [])[:-1]:
                value = extra.value if isinstance(extra, cp.Expression) else extra
                self._arrays.append(np.asarray(value, dtype=float).ravel())
        else:
            self._arrays.append(self.read(term).flat().data)


def _patternless(shape: tuple[int, ...], salt: int, symmetric: bool) -> Floats:
    count = int(np.prod(shape))
    entries = (0.1 + (np.arange(1 + salt, 1 + salt + count) ** 2 * 0.6180339887) % 0.9).reshape(
        shape
    )
    if symmetric and len(shape) == 2 and shape[0] == shape[1]:
        return entries @ entries.T + np.eye(shape[0])
    return entries


def _groups(trace: Trace) -> tuple[dict, ...]:
    return trace.states, trace.actions, trace.recourse


def _numbers(arrays: Iterable[Floats]) -> Floats:
    """Return each array's shape, the places of its non-zero entries, and those entries."""
    parts = [np.empty(0)]
    for array in arrays:
        places = np.flatnonzero(array)
        parts += [np.array([array.ndim, *array.shape, len(places)]), places, array.ravel()[places]]
    return np.concatenate(parts)
