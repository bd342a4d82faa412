"""All that ace-gym uses of CVXPY beyond its documented interface.

When a new CVXPY breaks something, it breaks here. The tests run on the lowest release that is
supported and on the newest.
"""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions import Dcp2Cone

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "Dcp2Cone",
    "DivExpression",
    "MulExpression",
    "NegExpression",
    "QuadForm",
    "multiply",
]

# Atoms that only move entries about.
_REARRANGING = {
    *("index", "special_index", "Promote", "broadcast_to", "reshape", "transpose"),
    *("Hstack", "Vstack", "Concatenate"),
}
# The values of these atoms mean nothing at a matrix that is not symmetric.
_SYMMETRIC = {
    *("QuadForm", "MatrixFrac", "lambda_max", "lambda_sum_largest", "log_det", "tr_inv"),
    *("von_neumann_entr", "quantum_rel_entr"),
}
_INCIDENTAL = re.compile("^(id|constr_id|dual_variables|_expr)$|cache")

_PRIORITY, _ABOVE_DATA_FRAMES = "__pandas_priority__", 5000
_MARKING = threading.Lock()
_MARKERS: list[None] = []  # one for each user's function that is running


def name_of(node: object) -> str:
    """Return the name of a node's class, with `power` and `geo_mean` as every release has them."""
    name = type(node).__name__.removesuffix("Approx")
    return {"Power": "power", "GeoMean": "geo_mean"}.get(name, name)


def rearranges(atom: Atom) -> bool:
    return name_of(atom) in _REARRANGING


def needs_symmetry(atom: Atom) -> bool:
    return name_of(atom) in _SYMMETRIC


def settings(node: Any) -> list[cp.Expression]:
    """Return the expressions that a node holds beside its arguments, as the M of huber."""
    return [each for each in node.get_data() or () if isinstance(each, cp.Expression)]


def attributes(node: Any) -> list[tuple[str, Any]]:
    """Return all that sets a node apart. `get_data` leaves some out, as the keepdims of norm1."""
    return [pair for pair in vars(node).items() if not _INCIDENTAL.search(pair[0])]


def exponent(node: Any) -> float | None:
    """Return the exponent of a power as it was written, if it is a number."""
    if name_of(node) == "power" and isinstance(node.p, cp.Constant):
        return float(node.p.value)
    return None


def rational_exponent(node: Any) -> float | None:
    """Return the exponent that a power or a p-norm is solved with, which may be a rounded one."""
    if name_of(node) == "Pnorm":
        return float(node.p)
    if exponent(node) is None:
        return None
    used = getattr(node, "p_used", getattr(node, "p_rational", None))
    return exponent(node) if used is None else float(used)


def holds_mutable(node: Any) -> bool:
    """Whether a node keeps a list or an array that its author may change afterwards."""
    data = node.get_data() or ()
    return isinstance(node, special_index) or any(isinstance(x, list | np.ndarray) for x in data)


def fix_index(node: Any) -> None:
    """Make a copied node's index the one that it had when it was applied."""
    if isinstance(node, special_index):
        node.key = np.unravel_index(node._select_mat, node.args[0].shape, order="F")


@contextmanager
def ahead_of_pandas() -> Iterator[None]:
    """Make pandas hand `series + expression` and the like to CVXPY, as NumPy does.

    Otherwise pandas takes the expression for one number, and repeats the result in each row.
    """
    with _MARKING:
        _MARKERS.append(None)
        if len(_MARKERS) == 1 and _PRIORITY not in vars(cp.Expression):
            setattr(cp.Expression, _PRIORITY, _ABOVE_DATA_FRAMES)
    try:
        yield
    finally:
        with _MARKING:
            _MARKERS.pop()
            if not _MARKERS and vars(cp.Expression).get(_PRIORITY) is _ABOVE_DATA_FRAMES:
                delattr(cp.Expression, _PRIORITY)


def stated_error(atom: Atom) -> float:
    """Return how far CVXPY says that it has rounded an atom's exponents."""
    return float(getattr(atom, "approx_error", None) or 0)


def possible_errors(atom: Atom) -> list[float]:
    """Return each `stated_error` that a release may give. Before 1.8, a power's was always 0."""
    written, used = exponent(atom), rational_exponent(atom)
    if written is None or used is None:
        return [stated_error(atom)]
    return [stated_error(atom), abs(written - used)] + [0.0] * (atom.max_denom >= 1024)


def domain_test(atom: Atom) -> Callable[..., bool]:
    """Return a function that says whether arguments lie in an atom's domain."""
    if isinstance(atom, AffAtom) or any(setting.value is None for setting in settings(atom)):
        return lambda *point: True
    stand_ins = [
        arg if arg.size == 0 or isinstance(arg, cp.Constant) else cp.Variable(arg.shape)
        for arg in atom.args
    ]
    conditions = atom.copy(stand_ins).domain

    def inside(*point: Any) -> bool:
        for stand_in, value in zip(stand_ins, point, strict=True):
            if isinstance(stand_in, cp.Variable):
                stand_in.save_value(value)
        return all(np.max(condition.violation()) <= 0 for condition in conditions)

    return inside
