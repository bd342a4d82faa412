"""A stage's cost and constraints at given points, by the user's own expressions and no solver."""

from functools import cached_property

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._model.program import Cone, Program
from ace_gym._model.tape import picked

_ROUNDING = 1e-8  # of a row's terms: by so much it may be missed
_ENDLESS = 1e100  # a value above this comes from one that stands for infinity


def true_values(
    program: Program, vectors: Floats, seen: Ints, hidden: Ints, doubt: Floats | None = None
) -> "Truth":
    """Evaluate scaled vectors, one row for each pair of outcomes.

    Their noise, state, action and recourse are read, and their auxiliaries are not. For `doubt`,
    in scaled units here, see `Tape.run`.
    """
    tape = program.tape
    assert tape is not None
    if tape.steps:
        physical = program.offset + program.scale * vectors
        tape.run(physical, seen, hidden, None if doubt is None else program.scale * doubt)
        scaled = (physical - program.offset) / program.scale
        vectors = np.where(tape.auxiliary, scaled, vectors)
    return Truth(program, vectors, seen, hidden)


class Truth:
    """Vectors in which each atom's column holds that atom's value. Results are made on demand."""

    def __init__(self, program: Program, vectors: Floats, seen: Ints, hidden: Ints) -> None:
        self.vectors, self._program, self._outcomes = vectors, program, (seen, hidden)

    @cached_property
    def cost(self) -> Floats:
        """The stage's cost. It is infinite where a term is, as -log(0)."""
        return self._total(self._program.cost)

    @cached_property
    def terminal(self) -> Floats:
        """The terminal cost of the next state, discounted to this stage."""
        return self._total(self._program.terminal)

    @property
    def misses(self) -> Floats:
        """How far each vector breaks each row, in scaled units. A cone's rows share one miss."""
        return self._rows[0]

    @property
    def allowed(self) -> Floats:
        """The misses that rounding can explain."""
        return self._rows[1]

    def feasible(self, keep: Bools | None = None) -> Bools:
        """Return which vectors meet these rows, or all of them. Bounds are not rows."""
        met = self.misses <= self.allowed
        return np.asarray((met if keep is None else met[:, keep]).all(axis=1))

    def _total(self, table: Floats) -> Floats:
        prices = picked(table, *self._outcomes)
        endless = (abs(self.vectors) * self._program.scale >= _ENDLESS) & (prices != 0)
        return np.where(endless.any(axis=1), np.inf, (prices * self.vectors).sum(axis=1))

    @cached_property
    def _rows(self) -> tuple[Floats, Floats]:
        program, vectors = self._program, self.vectors
        assert program.tape is not None
        stated = np.flatnonzero(~program.tape.inner)
        rows = picked(program.rows[:, :, stated], *self._outcomes)
        entries, terms = np.zeros((2, len(vectors), len(program.late)))
        for result, table, v in [(entries, rows, vectors), (terms, abs(rows), abs(vectors))]:
            result[:, stated] = (
                v @ table[0].T if len(table) == 1 else (table @ v[..., None])[..., 0]
            )
        misses = np.where(program.equal, abs(entries), np.maximum(-entries, 0))
        for cone in program.cones:
            if not program.tape.inner[cone.rows.start]:
                misses[:, cone.rows] = _outside(cone, entries[:, cone.rows])[:, None]
                terms[:, cone.rows] = terms[:, cone.rows].max(axis=1, keepdims=True)
        return misses, _ROUNDING * (terms + program.grain)


def _outside(cone: Cone, entries: Floats) -> Floats:
    """Return about how far each row of entries is from a cone: the least move of one entry."""
    with np.errstate(all="ignore"):
        if cone.kind == "soc":
            miss = np.linalg.norm(entries[:, 1:], axis=1) - entries[:, 0]
        elif cone.kind == "psd":
            i, j = np.tril_indices(side := int(cone.data[0]))
            lower = np.zeros((len(entries), side, side))
            lower[:, i, j] = entries * np.where(i == j, 1, np.sqrt(0.5))
            miss = -np.linalg.eigvalsh(lower)[:, 0]
        elif cone.kind == "pow":
            (x, y), z, a = entries[:, :2].clip(0).T, abs(entries[:, 2]), cone.data[0]
            moves = [(z / y ** (1 - a)) ** (1 / a) - x, (z / x**a) ** (1 / (1 - a)) - y]
            miss = np.fmin.reduce([z - x**a * y ** (1 - a), *moves])
            miss = np.maximum(miss, -entries[:, :2].min(axis=1))
        else:
            x, (y, z) = entries[:, 0], entries[:, 1:].clip(0).T
            miss = np.fmin.reduce([y * np.exp(x / y) - z, x - y * np.log(z / y), np.maximum(x, y)])
            miss = np.maximum(miss, -entries[:, 1:].min(axis=1))
    return np.maximum(miss, 0)
