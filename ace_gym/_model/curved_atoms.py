"""Conic forms of the everyday curved atoms.

CVXPY's own forms add quantities of unlike units, as t + 1 in its square, and no scaling can part
them again. In these, each entry of a cone is one quantity. A lowering takes the writer, the
atom and its arguments. It returns the atom's value, flattened, or None to leave it to CVXPY.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from math import prod

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._model import atom_values as values
from ace_gym._model import forms
from ace_gym._model.affine import apply
from ace_gym._model.cone_writer import ConeWriter
from ace_gym._model.forms import Form
from ace_gym._model.internals import (
    Atom,
    exponent,
    name_of,
    rational_exponent,
)
from ace_gym._model.stage import show

_NO_WEIGHT = 1e-14  # an eigenvalue this far below the largest is a rounded zero
_NEARLY_DEFINITE = 1e-8  # CVXPY calls a matrix semidefinite that is slightly not


def _power(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form | None:
    if (p := exponent(atom)) is None:
        return None
    x, ones = args[0].flat(), _ones(atom.size)
    if p in (0, 1, 2):
        return ones if p == 0 else x if p == 1 else squares(writer, x)
    if p > 1 and not writer.is_affine(x):
        if not (even := not atom.is_incr(0)):  # CVXPY takes a convex argument's positive part
            x = _positive_part(writer, x, atom.args[0])
    elif not (even := p > 1 and _is_even(atom, p)):
        _not_negative(writer, x, atom.args[0])
    function, low = partial(values.power, p, even), -np.inf if 0 < p < 1 else 0.0
    value = writer.define(function, [x], atom.size, low, steep=p < 1)
    if p > 1:
        writer.add_each("pow", [value, ones, x], (1 / p,))
    elif p > 0:
        writer.add_each("pow", [x, ones, value], (p,))
    else:
        writer.add_each("pow", [x, value, ones], (p / (p - 1),))
    return value


def _is_even(atom: Atom, p: float) -> bool:
    """Whether CVXPY solves x**p as abs(x)**p, and not on x >= 0."""
    if type(atom).__name__ == "Power":
        return p % 2 == 0
    return Fraction(rational_exponent(atom) or p).limit_denominator().numerator.bit_count() == 1


def _positive_part(writer: ConeWriter, x: Form, node: cp.Expression) -> Form:
    if node.is_nonneg():
        return x
    value = writer.define(partial(np.maximum, 0.0), [x], x.shape[0], low=0.0)
    writer.add("nonneg", _minus(value, x))
    return value


def squares(writer: ConeWriter, x: Form) -> Form:
    value = writer.define(np.square, [x], prod(x.shape), low=0.0)
    writer.add_each("square", [value, x])
    return value


def _magnitudes(writer: ConeWriter, x: Form) -> Form:
    value = writer.define(np.abs, [x], x.shape[0])
    writer.add("nonneg", forms.join([_minus(value, x), _minus(value, x.times(-1.0))]))
    return value


def _norm1(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    return _summed(_magnitudes(writer, args[0].flat()), lines_of(atom))


def _huber(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    """The least of n**2 + 2 M |x - n|, which is at the nearest n to x with |n| <= M."""
    x, threshold = args[0].flat(), writer.read(atom.M).flat()
    table = writer.columns.values(threshold)
    most = float(table.max())
    near = writer.define(values.clipped, [x, threshold], atom.size, -most, most)
    rest = _magnitudes(writer, _minus(x, near)).times(2 * table[:, :, None])
    return forms.add([squares(writer, near), rest], (atom.size,))


def _quad_over_lin(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    x, y = (arg.flat() for arg in args)
    if not y.decides:
        divisor = writer.columns.values(y)
        if (divisor <= 0).any():
            raise ModelError(f"The divisor in {show(atom)} must be positive.")
        return _summed(squares(writer, x).times(1 / divisor[:, :, None]), lines_of(atom))
    _not_negative(writer, y, atom.args[1])
    value = writer.define(values.square_over, [x, y], x.shape[0], steep=True)
    writer.add_each("pow", [value, y.take(np.zeros(x.shape, dtype=int)), x], (0.5,))
    return _summed(value, lines_of(atom))


def _quad_form(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form | None:
    """x' P x is the sum of w (v' x)**2 over the eigenpairs (w, v) of P."""
    if args[1].decides:
        return None
    x = args[0].flat()
    matrix = writer.columns.values(args[1])
    matrix = matrix.reshape(*matrix.shape[:2], *x.shape * 2)
    matrix = (matrix + matrix.swapaxes(2, 3)) / 2
    # With a unit diagonal, the eigenvalues do not depend on the units of x. A diagonal entry that
    # is only a rounded zero spoils that, and then the sizes of x set the units.
    diagonal = np.sqrt(abs(np.diagonal(matrix, axis1=2, axis2=3)))
    sizes = np.broadcast_to(1 / _size(writer, x), diagonal.shape)
    for units in (np.where(diagonal > 0, diagonal, sizes), sizes):
        weights, vectors = np.linalg.eigh(matrix / units[..., None] / units[..., None, :])
        largest = abs(weights).max(axis=2, keepdims=True)
        sign = np.sign(weights.sum(axis=2, keepdims=True))
        negative = (weights < 0).all(axis=2).any() and atom.is_atom_convex()
        mixed = (sign == 0) & (largest > 0) | (weights * sign < -_NEARLY_DEFINITE * largest)
        if not negative and not mixed.any():
            weights[weights * sign <= _NO_WEIGHT * largest] = 0
            rotated = forms.derived(forms.product(x.data, units[..., None] * vectors), args)
            return _summed(squares(writer, rotated).times(weights[:, :, None]))
    raise ModelError(f"The matrix in {show(atom)} is not semidefinite as claimed.")


def _size(writer: ConeWriter, x: Form) -> Floats:
    """Return the largest term in each entry of a form, by the declared bounds."""
    bounds = np.maximum(np.abs(writer.columns.low), np.abs(writer.columns.high))[: x.data.shape[2]]
    terms = abs(x.data) * np.where(np.isfinite(bounds), bounds, 1.0)[:, None]
    size = terms.max(axis=(0, 1, 2))
    return np.where(size > 0, size, 1.0)


def _matrix_frac(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form | None:
    """With P = L L', the trace of X' inv(P) X is the sum of the squares of inv(L) X."""
    if args[1].decides:
        return None
    matrix = writer.columns.values(args[1])
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ModelError(f"The matrix in {show(atom)} must be positive definite.") from None
    x = args[0].reshape((matrix.shape[2], atom.args[0].size // matrix.shape[2]))
    return _summed(squares(writer, forms.derived(inverse[:, :, None] @ x.data, args).flat()))


def _exp(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    value = writer.define(np.exp, args, atom.size)
    writer.add_each("exp", [args[0], _ones(atom.size), value])
    return value


def _times_exp(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    _not_negative(writer, args[0], atom.args[0])
    value = writer.define(values.times_exp, args, atom.size)
    writer.add_each("exp", [squares(writer, args[0]), args[0], value])
    return value


def _log(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    x, ones = args[0].flat(), _ones(atom.size)
    x = forms.add([x, ones], x.shape) if name_of(atom) == "log1p" else x
    _not_negative(writer, x, atom.args[0])
    value = writer.define(values.log, [x], atom.size, steep=True)
    writer.add_each("exp", [value, ones, x])
    return value


def _entropy(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    """Each of the entropies is made from x log(x / y)."""
    name = name_of(atom)
    for arg, node in zip(args, atom.args, strict=True):
        _not_negative(writer, arg, node)
    x, y = (broadcast(arg, atom) for arg in [*args, forms.constant(np.ones(()))][:2])
    value = writer.define(values.relative_entropy, [x, y], atom.size, steep=name != "entr")
    writer.add_each("exp", [value.times(-1.0), x, y])
    if name == "kl_div":
        return forms.add([value, _minus(y, x)], x.shape)
    return value.times(-1.0) if name == "entr" else value


def _geo_mean(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form:
    # The weights are read off the atom's values, which say the same in every release of CVXPY.
    x, shape = args[0].flat(), atom.args[0].shape
    bumps = (np.exp(np.arange(x.shape[0]) == i).reshape(shape) for i in range(x.shape[0]))
    weights = np.log([apply(atom, bump).ravel() for bump in bumps]).T
    _not_negative(writer, x.take(np.flatnonzero(weights.any(axis=0))), atom.args[0])
    return forms.join([weighted_mean(writer, x, row) for row in weights])


def weighted_mean(writer: ConeWriter, x: Form, weights: Floats) -> Form:
    """Return the geometric mean of a vector's entries, as a tree of means of two."""
    used = np.flatnonzero(weights)
    if len(used) == 1:
        return x.take(used)
    halves = np.array_split(used, 2)
    pair = forms.join([weighted_mean(writer, x.take(half), weights[half]) for half in halves])
    share = round(float(weights[halves[0]].sum() / weights.sum()), 14)
    value = writer.define(partial(values.weighted_mean, share), [pair], 1, steep=True)
    writer.add("pow", forms.join([pair, value]), (share,))
    return value


def _pnorm(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form | None:
    """The norm t splits into shares r = |x|**p / t**(p - 1)."""
    p, x, norms = float(atom.p), args[0].flat(), []
    if p == 2:
        return None
    if p < 1:
        _not_negative(writer, x, atom.args[0])
    for line in lines_of(atom):
        entries, shares = x.take(line), writer.auxiliary((len(line),))
        norms.append(writer.define(partial(values.norm, p), [entries], 1, 0.0, steep=p < 1))
        t = norms[-1].take(np.zeros(len(line), dtype=int))
        writer.add("zero", _minus(norms[-1], _summed(shares)))
        if p > 1:
            writer.add_each("pow", [shares, t, entries], (1 / p,))
        elif p > 0:
            writer.add_each("pow", [entries, t, shares], (p,))
        else:
            writer.add_each("pow", [entries, shares, t], (p / (p - 1),))
    return forms.join(norms)


def _sum_largest(writer: ConeWriter, atom: Atom, args: list[Form]) -> Form | None:
    lines = lines_of(atom)
    return _summed(args[0].flat(), lines) if atom.k >= lines.shape[1] else None


LOWERINGS: dict[str, Callable[[ConeWriter, Atom, list[Form]], Form | None]] = {
    "power": _power,
    "geo_mean": _geo_mean,
    "Pnorm": _pnorm,
    **dict.fromkeys(["entr", "rel_entr", "kl_div"], _entropy),
    **dict.fromkeys(["log", "log1p"], _log),
    "exp": _exp,
    "xexp": _times_exp,
    "huber": _huber,
    "norm1": _norm1,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "MatrixFrac": _matrix_frac,
    "sum_largest": _sum_largest,
}


def lines_of(atom: Atom) -> Ints:
    """Return the flat positions in an atom's argument that each entry of its value is of."""
    node, axis = atom.args[0], getattr(atom, "axis", None)
    places = np.arange(node.size).reshape(node.shape)
    if axis is not None:
        axes = np.atleast_1d(axis).tolist()
        places = np.moveaxis(places, axes, range(-len(axes), 0))
    return places.reshape(atom.size, -1)


def broadcast(form: Form, atom: Atom) -> Form:
    """Return an entrywise atom's argument with one entry for each of the atom's, flattened."""
    places = np.arange(prod(form.shape)).reshape(form.shape)
    return form.take(np.broadcast_to(places, atom.shape).ravel())


def _not_negative(writer: ConeWriter, x: Form, node: cp.Expression) -> None:
    """State an atom's domain as a linear row, so that its cone rules out no action."""
    if not node.is_nonneg() or node.parameters():  # noise off the list may have another sign
        writer.add("nonneg", x)


def _summed(flat: Form, lines: Ints | None = None) -> Form:
    data = flat.data[..., None, :] if lines is None else flat.data[..., lines]
    return forms.derived(data.sum(axis=-1), [flat])


def _minus(left: Form, right: Form) -> Form:
    return forms.add([left, right.times(-1.0)], left.shape)


def _ones(size: int) -> Form:
    return forms.constant(np.ones(size))
