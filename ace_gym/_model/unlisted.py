"""A stage compiled for a batch of seen noise that need not be among its outcomes."""

from collections.abc import Iterator

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._model.compile import compile_stage
from ace_gym._model.convexity import check_convexity
from ace_gym._model.noise import Grid
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel

_CELLS = 2**21  # of a program's rows over all outcomes, were every one to differ
_MOST_ROWS = 4_096
_ALIKE = 16  # a row so many times the listed sizes would set a scale that costs the others digits


def batches(stage: StageModel, seen: Floats, modes: Ints) -> Iterator[Ints]:
    """Yield the rows that can share a program: of one mode, of like sizes, and not too many."""
    program = stage.program
    each = max(program.rows[0].size, program.known[0].size, program.next[0].size)
    most = min(max(_CELLS // each, 1), _MOST_ROWS)
    usual = abs(stage.seen.values).max(axis=0)
    sizes = (abs(seen) / np.where(usual > 0, usual, np.inf)).max(axis=1, initial=1)
    kinds = modes + stage.modes * (np.log(sizes) // np.log(_ALIKE))
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        yield from (rows[start : start + most] for start in range(0, len(rows), most))


def unlisted_program(stage: StageModel, seen: Floats, mode: int) -> Program:
    """Return the stage with one seen outcome per row. States and actions keep their scales.

    Raises:
        ModelError: Some row makes a term non-convex.
    """
    recipe, hidden, layout = stage.recipe, stage.hidden, stage.seen.layout
    tables = layout.unpack(seen) | hidden.layout.unpack(hidden.values)
    check_convexity(recipe.trace, tables, together=list(layout.shapes))
    grid = Grid.of(stage.seen.only(seen[0]), hidden, np.array([mode]))
    return compile_stage(recipe, grid._replace(seen=layout.unpack(seen[:, None])), stage.program)
