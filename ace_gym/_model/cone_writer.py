"""Collects the cones that a stage's terms lie in, and how to work out each atom's value."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._model import forms
from ace_gym._model.affine import AffineReader
from ace_gym._model.forms import Form, Kind
from ace_gym._model.layout import Shape
from ace_gym._model.tape import Step, Tape


class Role(IntEnum):
    """Why a row is in a program."""

    CONSTRAINT = 0  # limits the action or the recourse
    DOMAIN = 1  # keeps the next state in its domain
    COST = 2  # defines an auxiliary variable of the cost
    TERMINAL = 3  # the same, for the terminal cost


@dataclass(frozen=True, eq=False)
class Membership:
    """`form` lies in a cone.

    `zero` and `nonneg` hold entry by entry. `square` is (t, s) with t >= s**2. `soc`, `exp`, `pow`
    and `psd` are Clarabel's cones, with `data` as the exponent or the matrix's side.
    """

    cone: str
    form: Form
    role: Role
    limits: bool  # whether it can rule out an action
    source: object  # the user's term, or a description of it
    data: tuple[float, ...] = ()
    inner: bool = False  # whether it only ties an atom's auxiliaries to its arguments


class ConeWriter(AffineReader):
    """Writes memberships, and beside them the tape of the atoms that they stand for."""

    def __init__(self) -> None:
        super().__init__()
        self.memberships: list[Membership] = []
        self._role = Role.CONSTRAINT
        self._limits = True
        self._source: object = None
        self._kind = Kind.EARLY  # of new auxiliaries
        self._first = 0  # the first column of the atom that is being written, if any
        self._steps: list[Step] = []
        self._owned: dict[int, range] = {}  # by auxiliary column: its atom's memberships

    def begin(self, role: Role, source: object) -> None:
        """Attribute the rows that follow to one of the user's terms."""
        self.forget_atoms()
        self._role, self._limits, self._source = role, role < Role.COST, source

    def add(self, cone: str, form: Form, data: tuple[float, ...] = ()) -> None:
        """Require a form to lie in a cone. Within an atom, rows on its arguments are its domain."""
        form, within = form.flat(), self._first > 0
        inner = within and any(
            column >= self._first and self.columns.kinds[column] >= Kind.EARLY
            for column in _involved(form).tolist()
        )
        limits = self._limits or (within and not inner)
        self.memberships.append(
            Membership(cone, form, self._role, limits, self._source, data, inner)
        )
        if limits and self._role >= Role.COST:
            self._let_limit(form)

    def add_each(self, cone: str, parts: Sequence[Form], data: tuple[float, ...] = ()) -> None:
        """Add one cone for each entry of these equally long forms."""
        joined = forms.join(parts)
        count = joined.shape[0] // len(parts)
        for i in range(count):
            self.add(cone, joined.take(i + count * np.arange(len(parts))), data)

    @contextmanager
    def atom(self, late: bool) -> Iterator[None]:
        """Write one atom, whose auxiliaries wait for the hidden noise if it is `late`."""
        before = self._kind, self._first
        start, first = len(self.memberships), len(self.columns.kinds)
        self._kind, self._first = Kind.LATE if late else Kind.EARLY, first
        yield
        self._kind, self._first = before
        for column in range(first, len(self.columns.kinds)):
            if self.columns.kinds[column] >= Kind.EARLY:
                self._owned[column] = range(start, len(self.memberships))

    def auxiliary(self, shape: Shape, low: float = -np.inf, high: float = np.inf) -> Form:
        return self.columns.variable(self._kind, shape, low, high)

    def define(
        self,
        function: Callable[..., Floats],
        args: Sequence[Form],
        size: int,
        low: float = -np.inf,
        high: float = np.inf,
        steep: bool = False,
    ) -> Form:
        """Return new auxiliaries that stand for `function` of the flattened `args`; see `Step`."""
        start, value = len(self.columns.kinds), self.auxiliary((size,), low, high)
        self.record(function, args, np.arange(start, start + size), steep)
        return value

    def record(
        self, function: Callable[..., Floats], args: Sequence[Form], outputs: Ints, steep: bool
    ) -> None:
        """Put on the tape what some auxiliary columns stand for."""
        joined = forms.join(args)
        inputs = _involved(joined)
        ends = tuple(np.cumsum([arg.flat().shape[0] for arg in args]).tolist())
        table = forms.squeezed(joined.data[:, :, inputs])
        self._steps.append(Step(function, inputs, table, ends, outputs, steep))

    def is_affine(self, form: Form) -> bool:
        """Whether a form involves no atom's auxiliary."""
        return self._owned.keys().isdisjoint(_involved(form.flat()).tolist())

    def tape(self, order: Ints, memberships: Sequence[Membership]) -> Tape:
        """Return the tape of a program whose columns and rows come in these orders."""
        places = np.full(len(self.columns.kinds), -1)
        places[order] = np.arange(len(order))
        steps = []
        for step in self._steps:
            kept = places[step.inputs] >= 0  # noise that no row holds cannot matter
            inputs, outputs = places[step.inputs[kept]], places[step.outputs]
            steps.append(
                step._replace(inputs=inputs, table=step.table[:, :, kept], outputs=outputs)
            )
        flags = np.array([m.inner for m in memberships], dtype=bool)
        inner = flags.repeat([m.form.shape[0] for m in memberships])
        return Tape(tuple(steps), inner, np.isin(order, list(self._owned)))

    def _let_limit(self, form: Form) -> None:
        """Mark the atoms in a limiting form as limiting too, as the square in log(1 - x**2)."""
        pending = [form]
        while pending:
            atoms = {self._owned.get(column, range(0)) for column in _involved(pending.pop())}
            for place in (place for atom in atoms for place in atom):
                if not (membership := self.memberships[place]).limits:
                    self.memberships[place] = replace(membership, limits=True)
                    pending.append(membership.form)


def _involved(flat: Form) -> Ints:
    return np.flatnonzero(flat.data.any(axis=(0, 1, 3)))
