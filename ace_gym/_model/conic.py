"""Lowers convex atoms and constraints to forms that lie in cones."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones
from cvxpy.transforms import indicator

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model import atom_values, forms
from ace_gym._model.affine import apply, dense
from ace_gym._model.cone_writer import ConeWriter, Membership, Role
from ace_gym._model.curved_atoms import LOWERINGS, broadcast, lines_of, weighted_mean
from ace_gym._model.forms import Form
from ace_gym._model.internals import (
    Atom,
    Dcp2Cone,
    name_of,
    settings,
)
from ace_gym._model.stage import show

__all__ = ["ConicReader", "Membership", "Role"]

_STEEP = ("log_det", "tr_inv", "MatrixFrac")  # infinite at a singular matrix
_NEED_SYMMETRY = ("von_neumann_entr", "quantum_rel_entr")  # before CVXPY will build them


class ConicReader(ConeWriter):
    """Replaces each convex atom by its epigraph, which is exact where the whole term is DCP."""

    def require(self, constraint: cp.Constraint) -> None:
        args = [self.read(arg) for arg in constraint.args]
        self.refuse_random_settings(constraint)
        if isinstance(constraint, cones.Inequality | cones.Equality):
            slack = forms.add([args[1], args[0].times(-1.0)], constraint.shape)
            self.add("zero" if isinstance(constraint, cones.Equality) else "nonneg", slack)
        elif isinstance(constraint, cones.Zero):
            self.add("zero", args[0])
        elif isinstance(constraint, cones.NonNeg | cones.NonPos):
            self.add("nonneg", args[0].times(1.0 if isinstance(constraint, cones.NonNeg) else -1.0))
        elif isinstance(constraint, cones.SOC):
            for i, entries in enumerate(_lines(args[1], constraint.axis)):
                self.add("soc", forms.join([args[0].take(np.array([i])), args[1].take(entries)]))
        elif isinstance(constraint, cones.ExpCone | cones.PowCone3D):
            self._require_triples(constraint, forms.join(args))
        elif isinstance(constraint, cones.PowConeND):
            powers = dense(constraint.alpha.value).ravel()
            for i, entries in enumerate(_lines(args[0], constraint.axis)):
                self.add("nonneg", factors := args[0].take(entries))
                with self.atom(factors.late):
                    mean = weighted_mean(self, factors, powers[entries])
                self.add("soc", forms.join([mean, args[1].take(np.array([i]))]))
        elif isinstance(constraint, cones.PSD):
            self._require_semidefinite(args[0])
        else:
            raise ModelError(f"{show(constraint)}: {type(constraint).__name__} is not supported.")

    def leaf(self, node: cp.Expression) -> Form:
        if isinstance(node, indicator):
            limits, self._limits = self._limits, True
            for constraint in node.args:
                self.require(constraint)
            self._limits = limits
            return forms.constant(np.zeros(()))
        return self._cvxpy_variable(node) if isinstance(node, cp.Variable) else super().leaf(node)

    def nonlinear(self, atom: Atom, args: list[Form]) -> Form:
        name = name_of(atom)
        if name in ("perspective", "SuppFuncAtom"):
            raise ModelError(
                "cp.perspective and cp.suppfunc are not supported. Write the term with a norm, "
                "cp.quad_over_lin, cp.rel_entr, cp.ExpCone or cp.PowCone3D."
            )
        if not atom.size or not atom.args[0].size:
            return _of_nothing(atom)
        # Noise can come from outside the arguments too, as in huber(x, M=noise).
        late = any(form.late for form in [*args, *map(self.read, settings(atom))])
        with self.atom(late):
            form = LOWERINGS[name](self, atom, args) if name in LOWERINGS else None
        return (form or self._by_cvxpy(atom, args, late)).reshape(atom.shape)

    def _by_cvxpy(self, atom: Atom, args: list[Form], late: bool) -> Form:
        """Take an atom's conic form from CVXPY, with stand-ins for its arguments."""
        copy = atom.copy(self._stand_ins(atom, args, signed=False))
        if not copy.is_dcp():  # it is convex only because of an argument's sign
            copy = atom.copy(self._stand_ins(atom, args, signed=True))
        sign = 1.0 if copy.is_convex() else -1.0
        probe = cp.Problem(cp.Minimize(0), [copy <= 0 if sign > 0 else copy >= 0])
        try:
            *definitions, last = Dcp2Cone().apply(probe)[0].constraints
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f"CVXPY has no conic form for {show(atom)}: {error}. Use other atoms."
            ) from error
        for condition in copy.domain:  # as log_det(X) requires X >> 0
            with self.atom(late):
                self.require(condition)
        first, (function, inputs) = len(self.columns.kinds), _batched(atom, args, sign)
        steep = name_of(atom) in _STEEP
        with self.atom(late):
            for definition in definitions:
                self.require(definition)
            form = self.read(last.args[0 if sign > 0 else 1]).flat()
            columns = abs(form.data[0, 0]).argmax(axis=0)
            alone = (form.data == (np.arange(form.data.shape[2])[:, None] == columns)).all()
            if alone and columns.min() >= first and len(set(columns.tolist())) == atom.size:
                self.record(function, inputs, columns, steep)
                return form
            value = self.define(function, inputs, atom.size, steep=steep)
            self.add("nonneg", forms.add([value, form.times(-1.0)], value.shape).times(sign))
        return value

    def _stand_ins(self, atom: Atom, args: list[Form], signed: bool) -> list[cp.Expression]:
        stand_ins = list(atom.args)
        for i, (node, form) in enumerate(zip(atom.args, args, strict=True)):
            if form.decides or node.parameters():
                sign = "nonneg" if node.is_nonneg() else "nonpos" if node.is_nonpos() else None
                marks = {sign: True} if signed and sign else {}
                if name_of(atom) in _NEED_SYMMETRY:
                    marks = {"symmetric": True}
                stand_ins[i] = (cp.Variable if form.decides else cp.Parameter)(node.shape, **marks)
                self.bind(stand_ins[i], form)
        return stand_ins

    def _cvxpy_variable(self, variable: cp.Variable) -> Form:
        """Give columns to a variable that CVXPY made for a conic form."""
        marks, shape = variable.attributes, variable.shape
        if marks["symmetric"] or marks["PSD"] or marks["NSD"]:
            rows, columns = np.triu_indices(shape[0])
            places = np.empty(shape, dtype=int)
            places[rows, columns] = places[columns, rows] = np.arange(len(rows))
            form = self.auxiliary((len(rows),)).take(places)
            if not marks["symmetric"]:
                self._require_semidefinite(form.times(1.0 if marks["PSD"] else -1.0))
            return form
        low = 0.0 if marks["nonneg"] or marks["pos"] else -np.inf
        high = 0.0 if marks["nonpos"] or marks["neg"] else np.inf
        form = self.auxiliary(shape, low, high)
        return form.times(np.eye(shape[0])) if marks["diag"] else form

    def _require_triples(self, constraint: cp.Constraint, joined: Form) -> None:
        count = joined.shape[0] // 3
        for i in range(count):
            form = joined.take(i + count * np.arange(3))
            if isinstance(constraint, cones.ExpCone):
                self.add("exp", form)
            else:
                powers = np.broadcast_to(dense(constraint.alpha.value).ravel(), count)
                self.add("pow", form, (float(powers[i]),))

    def _require_semidefinite(self, form: Form) -> None:
        # Clarabel takes the upper triangle by columns, with sqrt(2) on entries off the diagonal.
        side = form.shape[-1]
        columns, rows = np.tril_indices(side)
        weights = np.where(rows == columns, 0.5, np.sqrt(0.5))
        for start in range(0, int(np.prod(form.shape)), side * side):
            pair = [form.take(start + a * side + b) for a, b in [(rows, columns), (columns, rows)]]
            self.add("psd", forms.add(pair, rows.shape).times(weights), (side,))


def _batched(atom: Atom, args: list[Form], sign: float) -> tuple[Callable[..., Floats], list[Form]]:
    """Return a function for the tape that gives an atom's values, and the forms that it takes."""
    name = name_of(atom)
    if name in atom_values.ENTRYWISE:
        return atom_values.ENTRYWISE[name], [broadcast(arg, atom) for arg in args]
    if name in atom_values.ALONG_AXIS:
        return partial(atom_values.along, atom_values.ALONG_AXIS[name], lines_of(atom)), args
    return partial(atom_values.one_by_one, atom, sign * np.inf), args


def _of_nothing(atom: Atom) -> Form:
    """Return the value of an atom whose argument is empty, such as 0 for a norm."""
    if not atom.size or name_of(atom) in ("quad_over_lin", "norm_inf"):
        return forms.constant(np.zeros(atom.shape))
    try:
        return forms.constant(apply(atom, *(np.ones(node.shape) for node in atom.args)))
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        raise ModelError(f"{show(atom)} has no value, as its argument is empty.") from None


def _lines(form: Form, axis: int) -> np.ndarray:
    """Return the flat positions of each vector that runs along `axis`."""
    places = np.arange(int(np.prod(form.shape))).reshape(form.shape)
    if places.ndim < 2:
        return places.reshape(1, -1)
    if places.ndim > 2:  # CVXPY has no defined order for these
        raise ModelError(
            f"A norm or cone runs along an axis of an array of shape {form.shape}, but only "
            "vectors and matrices are supported. Reshape it to a matrix."
        )
    return np.moveaxis(places, axis, -1).reshape(-1, places.shape[axis])
