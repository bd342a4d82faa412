"""Chooses between the kernel and the plain solvers, from a stage's shape alone.

Each gets a rough estimate of its microseconds for one solve. The constants were fitted on one
machine, to the shapes in `experiments/solver_choice.py`, and only their ratios matter. No clock is
read, so every process makes the same choice.
"""

import numpy as np

from ace_gym._kernel import kernels
from ace_gym._kernel.records import DenseStage, Forms
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._solvers.blocks import dense_stage
from ace_gym._solvers.curves import curves_of

# The kernel also runs on threads and inside compiled passes, which is worth about this factor.
_PREFERENCE = 1.5

_TABLE_ENTRY = 1.7e-4  # the kernel updates every entry of its table at each pivot
_COUPLED_CURVES = 25.0  # per pair of curves that each depend on several variables
_SWEEPS = 2.0  # Kelley's method takes so many for each pair of directions with kinks
_GUESSED_LINK = 0.03  # per outcome, where the recourse sits at its bounds
_SOLVED_OUTCOME, _SOLVED_VARIABLE, _SOLVED_ENTRY, _SOLVED_CURVE = 1.5, 0.12, 0.005, 2.0

_PLAIN_CALL, _PLAIN_ROW = 1_000.0, 5.0
_PLAIN_ROUNDS = 3_000.0  # more for a cone or for hidden outcomes, whose cuts settle slowly
_PLAIN_RECOURSE, _PLAIN_CURVE = 16.0, 60.0  # per variable or curve of the extensive form


def for_kernel(program: Program) -> DenseStage | None:
    """Return the program as the kernel takes it, or None if a plain solver suits it better."""
    curves = curves_of(program) if kernels.usable else None
    if curves is None:
        return None
    stage = dense_stage(program, curves)
    return stage if _kernel_time(program, stage) <= _PREFERENCE * _plain_time(stage) else None


def _kernel_time(program: Program, stage: DenseStage) -> float:
    early, late = stage.early, stage.late
    rows, own = len(early.rows.starts) - 1, early.cost.shape[2] - early.known
    time = _TABLE_ENTRY * min(rows, own) * rows * own
    if len(early.cones):
        arguments = _own_entries(early.curved, early.known)
        coupled = int((np.maximum.reduceat(arguments, early.cones[:, 1]) > 1).sum())
        time += _COUPLED_CURVES * coupled**2 * (1 + coupled / 50)
    late_rows, late_own = len(late.rows.starts) - 1, late.cost.shape[2] - late.known
    guessed = not (late_rows or len(late.cones) or stage.recourse_varies)
    outcome = _GUESSED_LINK * stage.offsets.shape[1]
    if not guessed:
        outcome = _SOLVED_OUTCOME + late_own * (_SOLVED_VARIABLE + _SOLVED_ENTRY * late_rows)
        outcome += _SOLVED_CURVE * len(late.cones)
    sweeps = _SWEEPS * _directions(program, stage, guessed) ** 2
    return time + sweeps * stage.chances.shape[1] * outcome


def _directions(program: Program, stage: DenseStage, guessed: bool) -> int:
    """Return along how many of the action's directions the recourse's cost may bend."""
    late, size = stage.late, program.next.shape[2]
    chosen = program.edges[Kind.LATE] - program.edges[Kind.ACTION]
    if late.cost.shape[2] - late.known < 3 and not len(late.cones):
        return 1
    steered = _own_entries(stage.links, stage.early.known) > 0
    settled = late.low[late.targets] < late.high[late.targets]  # not the constant zero
    limits = steered[late.known - 1 :] & settled
    if not guessed:
        return min(chosen, int(limits.sum() + steered[size : late.known - 1].sum()))
    if stage.links.columns.max(initial=0) >= stage.early.known + chosen:
        return 1  # the kinks have columns of their own
    sides = 2 * late.targets + (late.sides > 0)
    random = np.ptp(stage.offsets[:, late.known - 1 :], axis=2).any(axis=0)
    random |= stage.links.weights.shape[2] > 1
    return min(chosen, len(np.intersect1d(sides[limits], sides[random])))


def _plain_time(stage: DenseStage) -> float:
    early, late, outcomes = stage.early, stage.late, stage.chances.shape[1]
    curves = len(early.cones) + outcomes * len(late.cones)
    time = _PLAIN_CALL + _PLAIN_ROW * len(early.targets) + _PLAIN_CURVE * curves
    time += _PLAIN_RECOURSE * outcomes * (late.cost.shape[2] - late.known - 1)
    return time + (_PLAIN_ROUNDS if curves or outcomes > 1 else 0.0)


def _own_entries(forms: Forms, known: int) -> np.ndarray:
    """Return how many entries each form has on variables that are chosen."""
    return np.diff(np.append(0, np.cumsum(forms.columns >= known))[forms.starts])
