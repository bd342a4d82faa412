"""Warnings of numbers that a learner cannot work with: too coarse in float32, or infinite."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem
    from ace_gym._model.stage_model import StageModel

# Of the quantities that a variable is weighed against. A coarser grid costs more than the 0.1% to
# which bounds are usually closed.
_COARSEST = 1e-3


def warn_if_coarse(problem: "Problem") -> None:
    """Look at the first stage and the last: bounds that are derived widen with time."""
    model = compiled(problem)
    for stage in dict.fromkeys([model.stages[0], model.stages[-1]]):
        low, high = (
            np.append(getattr(stage.states, s), getattr(stage.actions, s)) for s in ("low", "high")
        )
        # float32 is finest in the middle of the box. What matters is how it does where the
        # problem plays: at the start, or near zero.
        start = np.append(model.initial_state, np.zeros(stage.actions.size))
        middle = (low + high) / 2
        distance = np.maximum(*(abs(np.clip(place, low, high) - middle) for place in (0, start)))
        grid = distance * np.finfo(np.float32).eps / 2
        usual = _usual_sizes(stage)
        if (grid > _COARSEST * usual).any():
            i = int((grid / usual).argmax())
            name = [*stage.states.labels(), *stage.actions.labels()][i]
            warnings.warn(
                f"The bounds of '{name}', {low[i]:g} to {high[i]:g}, are too wide for float32 "
                f"observations and actions: these move it in steps of {grid[i]:.2g}, among "
                f"quantities of about {usual[i]:.2g}. A policy that plays through them will look "
                "worse than it is. Declare bounds near the range that a good policy uses.",
                stacklevel=3,
            )
            return


def warn_of_infinite_cost(t: int) -> None:
    warnings.warn(
        f"The reward in stage {t} is -inf: a cost is infinite at the action that was applied, as "
        "-log(c) is at c = 0. A learner cannot train on that. Keep the argument away from the edge "
        "of its domain, as in cp.log(c + 0.01).",
        RuntimeWarning,
        stacklevel=1,
    )


def _usual_sizes(stage: "StageModel") -> Floats:
    """Return how much of each state and action matches the data of a typical row that holds it."""
    program = stage.program
    own, first = program.columns(Kind.STATE, Kind.ACTION), program.edges[Kind.STATE]
    keep = program.role != Role.DOMAIN
    for cone in program.cones:  # their constants are a solver's, or guard a logarithm
        keep[cone.rows] &= cone.kind in ("square", "soc")
    following = program.next[0, 0].copy()
    following[:, 0] += stage.next_domain.offset / stage.next_domain.scale
    rows = np.vstack([program.rows[0, 0, keep], following])
    # A row's constant is taken with all variables at a physical zero.
    shifts = program.offset[first:] / program.scale[first:]
    constant = abs(rows[:, 0] - rows[:, first:] @ shifts)
    constant *= constant > 1e-12 * (abs(rows[:, first:]) @ abs(shifts))
    noise = abs(rows[:, 1:first]) @ abs(program.known[..., 1:]).max(axis=(0, 1))
    recourse = abs(rows[:, program.recourse_columns(stage.recourse.size)]).max(axis=1, initial=0)
    data = np.maximum(np.maximum(constant, noise), recourse)
    # `c >= 1e-6` says nothing of the sizes that c takes.
    guards = (np.count_nonzero(rows[:, 1:], axis=1) == 1) & (rows[:, own].sum(axis=1) > 0)
    guards[np.count_nonzero(keep[: program.linear]) :] = False
    sizes = np.full(own.stop - own.start, np.inf)
    for j, slopes in enumerate(abs(rows[:, own]).T):
        if (chosen := (slopes > 0) & (data > 0) & ~guards).any():
            ratios = np.sort(data[chosen] / slopes[chosen])
            sizes[j] = ratios[(len(ratios) - 1) // 2]
    return sizes * program.scale[own]
