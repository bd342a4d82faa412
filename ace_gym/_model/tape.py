"""The values of a stage's nonlinear atoms, in the order in which they can be worked out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints

# Stands for infinity, so that a coefficient of zero still gives zero.
HUGE = 1e150


class Step(NamedTuple):
    """`v[outputs] = function(*arguments)`, in physical units, with one row per vector.

    The arguments are `v[inputs] @ table[seen, hidden]`, split at `ends`.
    """

    function: Callable[..., Floats]
    inputs: Ints
    table: Floats  # (seen, hidden, inputs, entries)
    ends: tuple[int, ...]
    outputs: Ints
    steep: bool  # whether its slope is infinite where its last argument is 0

    def entries(self, vectors: Floats, seen: Ints, hidden: Ints) -> Floats:
        """Return the arguments, end to end."""
        return _times(vectors[:, self.inputs], picked(self.table, seen, hidden))

    def at(self, entries: Floats) -> Floats:
        parts = (entries[:, a:b] for a, b in zip((0, *self.ends), self.ends, strict=False))
        return np.maximum(np.minimum(self.function(*parts), HUGE), -HUGE)


@dataclass(frozen=True, eq=False)
class Tape:
    """What turns a program's auxiliary variables back into the user's own expressions."""

    steps: tuple[Step, ...]
    inner: Bools  # the rows that only tie an atom's auxiliaries to its arguments
    auxiliary: Bools  # the columns that atoms made

    def run(self, vectors: Floats, seen: Ints, hidden: Ints, doubt: Floats | None = None) -> Floats:
        """Give the atoms their values in physical `vectors`, in place, and return those.

        `doubt` is how far each entry may be from a feasible one. Where a slope can be infinite, no
        multiplier prices that, so the atom takes the worse end of its argument's range.
        """
        with np.errstate(all="ignore"):
            for step in self.steps:
                entries = step.entries(vectors, seen, hidden)
                if step.steep and doubt is not None:
                    last = slice((0, *step.ends)[-2], None)
                    table = abs(picked(step.table, seen, hidden)[..., last])
                    entries[:, last] -= _times(doubt[:, step.inputs], table)
                vectors[:, step.outputs] = step.at(entries)
        return vectors


def picked(table: Floats, seen: Ints, hidden: Ints) -> Floats:
    """Return a program array's slice for each pair of outcomes, or one for all if none varies."""
    if table.shape[:2] == (1, 1):
        return table[0]
    return table[seen % len(table), hidden % table.shape[1]]


def _times(vectors: Floats, tables: Floats) -> Floats:
    return vectors @ tables[0] if len(tables) == 1 else (vectors[:, None] @ tables)[:, 0]
