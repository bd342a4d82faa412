"""Reads the coefficients of a CVXPY expression, for all outcomes in one pass.

CVXPY's own compiler would run once per outcome wherever noise multiplies noise, and it forgets
which of the user's constraints a row came from.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._errors import AceError, ModelError
from ace_gym._model import forms
from ace_gym._model.forms import Columns, Form
from ace_gym._model.internals import (
    AddExpression,
    AffAtom,
    Atom,
    DivExpression,
    MulExpression,
    NegExpression,
    multiply,
    rearranges,
    settings,
)
from ace_gym._model.stage import show


def dense(value: Any) -> Floats:
    if sparse.issparse(value):
        _limits.check(prod(value.shape), _limits.COEFFICIENTS, "The size of a matrix", "Shrink it.")
    array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    if np.iscomplexobj(array):
        raise ModelError("Complex numbers are not supported. Model the two parts separately.")
    return array.astype(float, copy=False)


def apply(atom: Atom, *values: Floats) -> Floats:
    """Return an atom's value at these arguments."""
    return dense(atom.numeric(list(values))).reshape(atom.shape)


@contextmanager
def _naming(atom: Atom) -> Iterator[None]:
    """Say which atom CVXPY or NumPy could do nothing with."""
    try:
        yield
    except (AceError, RecursionError, Warning):
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ModelError(f"{show(atom)} cannot be read: {reason}") from error


class AffineReader:
    """Turns expression trees into forms. A subclass says what a nonlinear atom becomes."""

    def __init__(self) -> None:
        self.columns = Columns()
        # Each entry keeps its node alive, so that no other object can take its id.
        self._read: dict[int, tuple[cp.Expression, Form]] = {}

    def bind(self, leaf: cp.Expression, form: Form) -> None:
        self._read[id(leaf)] = (leaf, form)

    def forget_atoms(self) -> None:
        """Read every atom afresh from here on, so that terms share no auxiliary variable."""
        self._read = {key: entry for key, entry in self._read.items() if not entry[0].args}

    def read(self, node: cp.Expression) -> Form:
        # A stack in place of recursion: a sum built in a loop can be thousands of nodes deep.
        pending = [node]
        while pending:
            top = pending[-1]
            if id(top) in self._read:
                pending.pop()
            elif not isinstance(top, Atom):
                self.bind(top, self.leaf(top))
            elif unread := [arg for arg in top.args if id(arg) not in self._read]:
                pending += reversed(unread)
            else:
                with _naming(top):
                    self.bind(top, self._atom(top, [self._read[id(arg)][1] for arg in top.args]))
        return self._read[id(node)][1]

    def leaf(self, node: cp.Expression) -> Form:
        if not isinstance(node, cp.Constant):
            raise ModelError(f"{show(node)} is not supported. Write it with s.require and s.cost.")
        return forms.constant(dense(node.value))

    def nonlinear(self, atom: Atom, args: list[Form]) -> Form:
        raise NotImplementedError

    def refuse_random_settings(self, node: Any) -> None:
        """Refuse noise where CVXPY reads one number, whatever the outcome."""
        for setting in settings(node):
            if self.read(setting).data[:, :, 1:].any() or setting.value is None:
                raise ModelError(
                    f"{show(node)} has noise as its exponent or threshold. Write a**noise as "
                    "cp.exp(np.log(a) * noise), or list the results as the values of the noise."
                )

    def _atom(self, atom: Atom, args: list[Form]) -> Form:
        if atom.size == 0:  # it involves no variable, so the atoms above it are plain numbers
            return forms.constant(np.empty(atom.shape))
        forms.check_size((max((arg.data.shape[2] for arg in args), default=1), atom.size))
        if isinstance(atom, AddExpression):
            return forms.add(args, atom.shape)
        if isinstance(atom, NegExpression):
            return args[0].times(-1.0)
        if rearranges(atom):
            joined = forms.join(args)
            order = np.arange(joined.shape[0], dtype=float)
            parts = np.split(order, np.cumsum([arg.size for arg in atom.args])[:-1])
            places = [part.reshape(arg.shape) for part, arg in zip(parts, atom.args, strict=True)]
            return joined.take(apply(atom, *places).astype(int))
        if not any(arg.decides for arg in args):
            self.refuse_random_settings(atom)
            tables = [self.columns.values(arg) for arg in args]
            table = forms.per_outcome(lambda *values: apply(atom, *values), tables)
            return self.columns.known(table, any(arg.late for arg in args))
        if not isinstance(atom, AffAtom):
            return self.nonlinear(atom, args)
        if isinstance(atom, MulExpression | DivExpression) and all(a.decides for a in args):
            raise ModelError(f"{show(atom)} multiplies or divides two variables: it is not convex.")
        if isinstance(atom, multiply | DivExpression):
            return self._elementwise_product(atom, args)
        return self._any_affine(atom, args)

    def _elementwise_product(self, atom: Atom, args: list[Form]) -> Form:
        variable, fixed = args if args[0].decides else args[::-1]
        ndim = len(atom.shape)
        factor = Form(self.columns.values(fixed)[:, :, None]).padded(ndim)
        data = variable.padded(ndim)
        forms.check_size(np.broadcast_shapes(data.shape, factor.shape))
        return forms.derived(
            data / factor if isinstance(atom, DivExpression) else data * factor, args
        )

    def _any_affine(self, atom: Atom, args: list[Form]) -> Form:
        """Read an atom that is affine in its variable arguments once the others are fixed."""
        variable = forms.join([arg for arg in args if arg.decides])
        tables = [self.columns.values(arg) for arg in args if not arg.decides]

        def value(point: Floats, fixed: tuple[Floats, ...]) -> Floats:
            values, others = [], iter(fixed)
            for arg in args:
                size = int(np.prod(arg.shape)) if arg.decides else 0
                values.append(point[:size].reshape(arg.shape) if size else next(others))
                point = point[size:]
            return apply(atom, *values).ravel()

        def matrix(*fixed: Floats) -> Floats:
            # The first row is the value at zero; the others are the change per unit of each entry.
            rows = np.array([value(np.eye(1, size, i)[0], fixed) for i in range(-1, size)])
            rows[1:] -= rows[0]
            return rows

        size = variable.shape[0]
        forms.check_size((size + 1, atom.size))
        table = forms.per_outcome(matrix, tables)
        slopes = forms.squeezed(table[:, :, 1:])
        grid = np.broadcast_shapes(variable.data.shape[:2], slopes.shape[:2])
        forms.check_size((*grid, variable.data.shape[2], atom.size))
        linear = forms.derived(forms.product(variable.data, slopes), args)
        offset = self.columns.known(forms.squeezed(table[:, :, 0]), linear.late)
        return forms.add([linear, offset], (atom.size,)).reshape(atom.shape)
