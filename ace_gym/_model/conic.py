"""Lowers convex atoms and constraints to forms that lie in cones."""

from dataclasses import dataclass
from enum import IntEnum

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions import Dcp2Cone
from cvxpy.transforms import indicator

from ace_gym._errors import ModelError
from ace_gym._model import forms
from ace_gym._model.affine import AffineReader, dense
from ace_gym._model.forms import Form, Kind
from ace_gym._model.snapshot import settings
from ace_gym._model.stage import show

_POWERS = ("power", "Power", "PowerApprox")


class Role(IntEnum):
    """Why a row is in a program."""

    CONSTRAINT = 0  # limits the action or the recourse
    DOMAIN = 1  # keeps the next state in its domain
    COST = 2  # defines an auxiliary variable of the cost
    TERMINAL = 3  # the same, for the terminal cost


@dataclass(frozen=True, eq=False)
class Membership:
    """`form` lies in a cone.

    `zero` and `nonneg` hold entry by entry. `square` is (t, s) with t >= s**2. `soc`, `exp`, `pow`,
    `genpow` and `psd` are Clarabel's cones, with `data` as their exponents.
    """

    cone: str
    form: Form
    role: Role
    limits: bool  # whether it can rule out an action
    source: object  # the user's term, or a description of it
    data: tuple[float, ...] = ()


class ConicReader(AffineReader):
    """Replaces each convex atom by its epigraph, which is exact where the whole term is DCP."""

    def __init__(self) -> None:
        super().__init__()
        self.memberships: list[Membership] = []
        self._role = Role.CONSTRAINT
        self._limits = True
        self._source: object = None
        self._auxiliary = Kind.EARLY

    def begin(self, role: Role, source: object) -> None:
        """Attribute the rows that follow to one of the user's terms."""
        self.forget_atoms()
        self._role, self._limits, self._source = role, role < Role.COST, source

    def add(self, cone: str, form: Form, data: tuple[float, ...] = ()) -> None:
        self.memberships.append(
            Membership(cone, form.flat(), self._role, self._limits, self._source, data)
        )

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
                form = forms.join([args[0].take(entries), args[1].take(np.array([i]))])
                self.add("genpow", form, tuple(powers[entries]))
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
        kind = Kind.LATE if any(arg.late for arg in args) else Kind.EARLY
        name = type(atom).__name__
        if name in ("perspective", "SuppFuncAtom"):
            raise ModelError(
                "cp.perspective and cp.suppfunc are not supported. Write the term with a norm, "
                "cp.quad_over_lin, cp.rel_entr, cp.ExpCone or cp.PowCone3D."
            )
        if name in _POWERS and _exponent(atom) == 0:
            return forms.constant(np.ones(atom.shape))
        if name in _POWERS and _exponent(atom) == 2:
            return self._squares(args[0], kind)
        if name == "quad_over_lin" and atom.size == 1 and not args[1].decides:
            return self._weighted_squares(args[0], 1 / self._positive(args[1], atom), kind, atom)
        if isinstance(atom, QuadForm) and not args[1].decides:
            # x' P x = sum of w_i (v_i' x)^2 over the eigenpairs of P.
            matrix = self.columns.values(args[1])
            matrix = matrix.reshape(*matrix.shape[:2], *[atom.args[0].size] * 2)
            weights, vectors = np.linalg.eigh((matrix + matrix.swapaxes(2, 3)) / 2)
            weights[abs(weights) <= 1e-14 * abs(weights).max(axis=2, keepdims=True)] = 0
            # CVXPY calls a matrix semidefinite that is slightly not, by rounding or by psd_wrap.
            sign = np.sign(weights.sum(axis=2, keepdims=True))
            if (weights * sign < -1e-8 * abs(weights).max()).any() or (
                (weights < 0).all(axis=2).any() and atom.is_atom_convex()
            ):
                raise ModelError(f"The matrix in {show(atom)} is not semidefinite as claimed.")
            rotated = forms.derived(args[0].flat().data @ vectors, args)
            return self._weighted_squares(rotated, weights * (weights * sign > 0), kind, atom)
        return self._by_cvxpy(atom, args, kind)

    def _positive(self, form: Form, atom: Atom) -> np.ndarray:
        values = self.columns.values(form.flat())
        if (values <= 0).any():
            raise ModelError(f"The divisor in {show(atom)} must be positive.")
        return values

    def _squares(self, form: Form, kind: Kind) -> Form:
        bound = self.columns.variable(kind, form.shape, low=0.0)
        pairs, size = forms.join([bound, form]), int(np.prod(form.shape))
        for i in range(size):
            self.add("square", pairs.take(np.array([i, size + i])))
        return bound

    def _weighted_squares(self, form: Form, weights: np.ndarray, kind: Kind, atom: Atom) -> Form:
        squares = self._squares(form.flat(), kind)
        total = (squares.data * weights[:, :, None]).sum(axis=3)
        return forms.derived(total, [squares]).reshape(atom.shape)

    def _by_cvxpy(self, atom: Atom, args: list[Form], kind: Kind) -> Form:
        """Take an atom's conic form from CVXPY, with stand-ins for its arguments."""
        copy = atom.copy(self._stand_ins(atom, args, signed=False))
        if not copy.is_dcp():  # xexp(x), say, is convex only because x >= 0
            copy = atom.copy(self._stand_ins(atom, args, signed=True))
        convex = copy.is_convex()
        probe = cp.Problem(cp.Minimize(0), [copy <= 0 if convex else copy >= 0])
        try:
            *definitions, last = Dcp2Cone().apply(probe)[0].constraints
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f"CVXPY has no conic form for {show(atom)}: {error}. Use other atoms."
            ) from error
        limits, self._auxiliary = self._limits, kind
        self._limits = limits or bool(copy.domain)  # log(x), say, also requires x >= 0
        if any(self.read(setting).late for setting in settings(atom)):
            self._auxiliary = Kind.LATE  # noise outside the arguments, as in huber(x, M=noise)
        for definition in definitions:
            self.require(definition)
        form = self.read(last.args[0 if convex else 1])
        self._limits = limits
        return form.reshape(atom.shape)

    def _stand_ins(self, atom: Atom, args: list[Form], signed: bool) -> list[cp.Expression]:
        stand_ins = list(atom.args)
        for i, (node, form) in enumerate(zip(atom.args, args, strict=True)):
            if form.decides or node.parameters():
                sign = "nonneg" if node.is_nonneg() else "nonpos" if node.is_nonpos() else None
                marks = {sign: True} if signed and sign else {}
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
            form = self.columns.variable(self._auxiliary, (len(rows),)).take(places)
            if not marks["symmetric"]:
                self._require_semidefinite(form.times(1.0 if marks["PSD"] else -1.0))
            return form
        low = 0.0 if marks["nonneg"] or marks["pos"] else -np.inf
        high = 0.0 if marks["nonpos"] or marks["neg"] else np.inf
        form = self.columns.variable(self._auxiliary, shape, low, high)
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


def _exponent(atom: Atom) -> float | None:
    return atom.p.value if isinstance(atom.p, cp.Constant) else None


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
