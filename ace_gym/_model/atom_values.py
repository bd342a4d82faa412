"""The atoms' values, for a batch of flattened arguments with one row each.

An argument beyond the edge of an atom's domain counts as on it: a row of the program states the
domain, and says how far it is missed.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ace_gym._arrays import Floats, Ints
from ace_gym._model.affine import apply
from ace_gym._model.internals import (
    Atom,
    name_of,
    needs_symmetry,
)


def power(exponent: float, even: bool, x: Floats) -> Floats:
    return np.power(abs(x) if even else np.maximum(x, 0.0), exponent)


def weighted_mean(share: float, pairs: Floats) -> Floats:
    """Return x**share * y**(1 - share), for the halves x and y of each row."""
    x, y = np.split(np.maximum(pairs, 0.0), 2, axis=1)
    return x**share * y ** (1 - share)


def log(x: Floats) -> Floats:
    return np.log(np.maximum(x, 0.0))


def times_exp(x: Floats) -> Floats:
    return x * np.exp(x)


def relative_entropy(x: Floats, y: Floats) -> Floats:
    return special.rel_entr(np.maximum(x, 0.0), np.maximum(y, 0.0))


def square_over(x: Floats, y: Floats) -> Floats:
    return np.where(x == 0, 0.0, x * x / np.maximum(y, 0.0))


def clipped(x: Floats, most: Floats) -> Floats:
    return np.minimum(np.maximum(x, -most), most)


def norm(exponent: float, x: Floats) -> Floats:
    """Return a p-norm, or its concave cousin for p < 1, without overflow."""
    x = abs(x) if exponent > 1 else np.maximum(x, 0.0)
    unit = (x.max if exponent > 0 else x.min)(axis=1, keepdims=True)
    total = ((x / unit) ** exponent).sum(axis=1, keepdims=True)
    return np.where(unit > 0, unit * total ** (1 / exponent), 0.0)


def _entrywise(function: Callable[[Floats, Floats], Floats], *args: Floats) -> Floats:
    return reduce(function, args)


# The atoms whose cones come from CVXPY, and whose values NumPy gives a batch at a time.
ENTRYWISE: dict[str, Callable[..., Floats]] = {
    "abs": np.abs,
    "maximum": partial(_entrywise, np.maximum),
    "minimum": partial(_entrywise, np.minimum),
    "logistic": partial(np.logaddexp, 0.0),
}
ALONG_AXIS: dict[str, Callable[..., Any]] = {
    "max": np.max,
    "min": np.min,
    "norm_inf": partial(np.linalg.norm, ord=np.inf),
    "log_sum_exp": np.logaddexp.reduce,
    "Pnorm": np.linalg.norm,
}


def along(function: Callable[..., Floats], lines: Ints, x: Floats) -> Floats:
    return function(x[:, lines], axis=2)


def one_by_one(atom: Atom, worst: float, *args: Floats) -> Floats:
    """Ask CVXPY for any atom's value. Where it has none, the answer is `worst`."""
    name, results = name_of(atom), np.full((len(args[0]), atom.size), worst)
    for b in range(len(results)):
        values = [arg[b].reshape(node.shape) for arg, node in zip(args, atom.args, strict=True)]
        if needs_symmetry(atom):  # a solver's matrix is never quite symmetric
            for i in [1] if name in ("MatrixFrac", "QuadForm") else range(len(values)):
                values[i] = (values[i] + values[i].swapaxes(-1, -2)) / 2
        try:
            if name == "von_neumann_entr":  # rounding takes an eigenvalue of 0 below it
                results[b] = special.entr(np.linalg.eigvalsh(values[0]).clip(0)).sum()
            else:
                results[b] = apply(atom, *values).ravel()
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            continue
    return np.where(np.isnan(results), worst, results)
