"""Writes a stage's signature the way that a saved one was written, where both mean the same.

Releases of CVXPY build `cvar` and `inv_prod` from different atoms, give different values outside
an atom's domain, and state or hide how far they round an exponent. At each atom, every such
spelling is tried against the saved numbers.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model import forms, internals
from ace_gym._model.affine import apply
from ace_gym._model.forms import Form, Kind
from ace_gym._model.internals import Atom, exponent, name_of, stated_error
from ace_gym._model.signature import (
    Describer,
    Signature,
    encoded,
    exponent_error,
    probed,
    probes,
    same_numbers,
)


class Respeller(Describer):
    def __init__(self, saved: Signature) -> None:
        super().__init__()
        self._saved = saved
        self._put_off: dict[int, list[Form]] = {}  # the arguments of each 1 / geo_mean left unsaid
        self._earlier: dict[bytes, Form] = {}
        self._repeatable: set[int] = set()  # the nodes that hold a geo_mean

    def note(self, term: object) -> None:
        # From CVXPY 1.8, a geo_mean that two terms share is copied, and so written twice.
        for key in self._repeatable:
            self._read.pop(key, None)
        super().note(term)

    def _atom(self, atom: Atom, args: list[Form]) -> Form:
        if name_of(atom) == "geo_mean" or any(id(arg) in self._repeatable for arg in atom.args):
            self._repeatable.add(id(atom))
        return super()._atom(atom, args)

    def nonlinear(self, atom: Atom, args: list[Form]) -> Form:
        values = [probed(partial(apply, atom), point) for point in probes(atom)]
        inner, power = atom.args[0], exponent(atom)
        deferred = self._put_off.get(id(inner)) if power is not None else None
        key = encoded([*values, *self.arguments(atom, deferred or args)]).tobytes()
        key += repr((name_of(atom), stated_error(atom), deferred is None)).encode()
        inverse = power is not None and power < 0 and name_of(inner) == "geo_mean"
        if power is not None and deferred is not None:
            form = self._as(_power(-power), deferred)
        elif power is not None and inverse:
            form = self._inverse_product(atom, args, -power)
        else:
            form = self._as(atom, args) or self._largest(atom, args)
        if form := form or self._earlier.get(key):
            self._earlier[key] = form
            return form
        if inverse and power == -1:  # a power of it may follow; to anything else it is NaN
            self._put_off[id(atom)] = args
            return args[0].times(np.nan)
        return args[0] if power == 1 else super().nonlinear(atom, args)

    def _inverse_product(self, atom: Atom, args: list[Form], count: float) -> Form | None:
        """inv_prod is geo_mean**-n in newer releases, and (geo_mean**-1)**n in older."""
        if direct := self._as(atom, args):
            return (count == 1 and self._as(_power(1), [direct])) or direct
        if count == 1 or (inverse := self._as(_power(-1), args)) is None:
            return None
        return self._as(_power(count), [inverse]) or super().nonlinear(_power(count), [inverse])

    def _largest(self, atom: Atom, args: list[Form]) -> Form | None:
        """cvar sums the k largest with sum_largest in newer releases, and with dotsort in older."""
        entries = cp.Variable(atom.args[0].shape)
        if name_of(atom) == "sum_largest" and atom.shape == () and atom.k < entries.size:
            weights = np.append(np.ones(int(atom.k)), atom.k - int(atom.k))
            return self._as(cp.dotsort(entries, weights), [args[0], forms.constant(weights)])
        if name_of(atom) == "dotsort" and args[1].data.shape[:3] == (1, 1, 1):
            weights = args[1].data[0, 0, 0]
            if weights.ndim == 1 and (weights[:-1] == 1).all() and 0 <= weights[-1] < 1:
                summed = partial(_sum_of_largest, weights)
                return self._as(cp.max(entries), args[:1], summed)
        return None

    def _as(
        self, atom: Atom, args: list[Form], function: Callable[..., Floats] | None = None
    ) -> Form | None:
        """Write `atom` if that is what was saved next. `function` replaces its own values."""
        saved, values = self._saved[self.part][self.written :], []
        inside = internals.domain_test(atom)
        for point in probes(atom):
            values.append(probed(function or partial(apply, atom), point))
            if not inside(*point) and (theirs := _first_array(saved[len(encoded(values[:-1])) :])):
                values[-1] = theirs[0]
        for error in internals.possible_errors(atom):
            arrays = [*values, *exponent_error(error), *self.arguments(atom, args)]
            numbers = encoded(arrays)
            if same_numbers(numbers, saved[: len(numbers)]):
                self.write(arrays)
                return self.columns.variable(Kind.LATE, atom.shape)
        return None


def _power(p: float) -> Atom:
    return cp.power(cp.Variable(), p)


def _sum_of_largest(weights: Floats, entries: Floats) -> Floats:
    return np.sort(entries, axis=None)[::-1][: len(weights)] @ weights


def _first_array(numbers: Floats) -> list[Floats]:
    """Return the vector that `encoded` numbers start with, in a list; none if they do not."""
    if len(numbers) < 3 or numbers[0] != 1 or not 0 <= numbers[2] <= numbers[1] <= 1e7:
        return []
    vector, count = np.zeros(int(numbers[1])), int(numbers[2])
    places, entries = numbers[3 : 3 + count], numbers[3 + count : 3 + 2 * count]
    if len(entries) < count or not ((places >= 0) & (places < len(vector))).all():
        return []
    vector[places.astype(int)] = entries
    return [vector]
