"""Identifies a stage's terms by their values, whatever atoms CVXPY builds them from.

Values at a few points say less than a signature, so they decide only where a signature cannot:
under another release of CVXPY that has built the stage from other atoms.
"""

import zlib
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model import forms
from ace_gym._model.affine import AffineReader, apply
from ace_gym._model.compile import Recipe, bind_states
from ace_gym._model.forms import Form
from ace_gym._model.internals import AffAtom, Atom, domain_test, name_of, settings
from ace_gym._model.layout import Layout
from ace_gym._model.signature import constraint_settings, letters, patternless, probed

_POINTS = 16
_SAME = 1e-9  # other atoms round otherwise


def term_values(recipe: Recipe) -> Floats:
    """Return a key for the stage's nonlinear atoms, then its terms' values. Empty without atoms.

    The affine arguments that the innermost atoms take count as terms too, so that no kink can hide
    between the points. A value is NaN where some atom is outside its domain.
    """
    trace = recipe.trace
    terms = [
        trace.constraints,
        trace.domain,
        trace.costs,
        [trace.next[n] for n in recipe.states.shapes],
    ]
    terms.append(recipe.final.domain if recipe.final else [])
    terms.append(recipe.terminal.costs if recipe.terminal else [])
    curved, arguments = _structure([term for group in terms for term in group])
    if not curved:
        return np.empty(0)
    reader = _Evaluator()
    named = _points(recipe, reader)
    bind_states(reader, trace, {name: named[name] for name in trace.leaves})
    for other in filter(None, [recipe.final, recipe.terminal]):
        bind_states(reader, other, {name: named[name] for name in trace.states})
    with np.errstate(all="ignore"):
        values = [np.array([zlib.crc32(" ".join(curved).encode()), *map(len, terms)], float)]
        values += [part for group in terms for term in group for part in reader.of(term)]
        inner = [part for argument in arguments for part in reader.of(argument)]
        values += {part.tobytes(): part for part in inner}.values()  # once, shared or copied
    # A term that is nowhere inside its domain has not been identified.
    return (
        np.empty(0) if any(np.isnan(v).all() and v.size for v in values) else np.concatenate(values)
    )


def same_but_for_atoms(first: Floats, second: Floats) -> bool:
    """Whether two stages have other atoms, and yet the same values."""
    if first.shape != second.shape or not len(first) or first[0] == second[0]:
        return False
    return np.allclose(first[1:], second[1:], rtol=_SAME, atol=0, equal_nan=True)


def _structure(terms: list[Any]) -> tuple[list[str], list[cp.Expression]]:
    """Return the names of the nonlinear atoms, and their affine arguments that hold variables."""
    names, arguments = [], []
    pending, seen = list(terms), set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending += node.args
            if isinstance(node, Atom) and not isinstance(node, AffAtom):
                names.append(name_of(node))
                arguments += [a for a in node.args if a.is_affine() and not a.is_constant()]
    return names, arguments


def _points(recipe: Recipe, reader: AffineReader) -> dict[str, Form]:
    """Spread points over the variables' bounds and the noise's outcomes, as if they were noise."""
    tables: dict[str, Floats] = {}
    salt = 0
    for layout in (recipe.states, recipe.actions, Layout("recourse", recipe.trace.recourse)):
        low = np.where(np.isfinite(layout.low), layout.low, np.minimum(layout.high, 0) - 1)
        high = np.where(np.isfinite(layout.high), layout.high, np.maximum(layout.low, 0) + 1)
        shares = (patternless((_POINTS, layout.size), salt) - 0.1) / 0.9
        shares[::4], shares[1::4] = shares[::4] ** 8, 1 - shares[1::4] ** 8  # near the corners
        tables |= layout.unpack(low + shares * (high - low))
        salt += shares.size
    for i, noise in enumerate(recipe.trace.noises):
        rows = (patternless((_POINTS,), salt + i * _POINTS) - 0.1) / 0.9 * len(noise.values)
        tables[noise.name] = noise.values[rows.astype(int)]
    return {name: Form(table[:, None, None]) for name, table in tables.items()}


class _Evaluator(AffineReader):
    """Holds each value in a form's constant column, with the points along its first axis."""

    def of(self, term: Any) -> list[Floats]:
        if not isinstance(term, cp.Constraint):
            return [self.read(term).data.ravel()]
        sides = [self.read(arg).data.ravel() for arg in term.args]
        return [letters(type(term).__name__), *sides, *constraint_settings(term)]

    def leaf(self, node: cp.Expression) -> Form:
        if not node.args:
            return super().leaf(node)
        return forms.constant(np.full(node.shape, np.nan))  # an indicator has no telling value

    def _atom(self, atom: Atom, args: list[Form]) -> Form:
        inside = domain_test(atom)
        known = not any(setting.value is None for setting in settings(atom))

        def value(*point: Floats) -> Floats:
            fine = known and all(np.isfinite(entries).all() for entries in point) and inside(*point)
            found = probed(lambda *at: apply(atom, *at), list(point)) if fine else np.nan
            return np.broadcast_to(found, atom.size).reshape(atom.shape)

        return Form(forms.per_outcome(value, [arg.data[:, :, 0] for arg in args])[:, :, None])
