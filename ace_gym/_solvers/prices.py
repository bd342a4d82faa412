"""The multipliers of a stage's named constraints, in the user's units."""

from typing import Any

import numpy as np
from cvxpy import constraints as cones

from ace_gym._arrays import Floats
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._solvers.conic_program import carry_on
from ace_gym._solvers.extensive import fix
from ace_gym._solvers.plain_model import Model, WrittenOut
from ace_gym._solvers.tables import Future


def prices(
    program: Program, future: Future, state: Floats, mode: int, seen: int
) -> dict[str, Floats]:
    """Return by name what a unit more room in each constraint would save, at a scaled state.

    The saving is in this stage's cost and the future's lower envelope. Signs are CVXPY's: for
    `a <= b` and `a == b` it is the saving per unit added to b, and for `a >= b` per unit taken off.
    A constraint that waits for hidden noise is eased in every outcome at once, so its price is the
    mean of the outcomes' own. One on states alone is priced on the next state.

    A price has its constraint's shape. For `SOC(t, x)` it is t's; for an exponential or a power
    cone those of x, y and z are stacked. Constraints that share a name are stacked too, or joined
    end to end if their shapes differ.

    Raises:
        NoSolution: The stage is infeasible or unbounded here.
    """
    if not any(program.names):
        return {}
    duals, named = _row_duals(program, future, state, mode, seen), dict[str, list[Floats]]()
    for place, name in enumerate(program.names):
        if name is not None and (divisors := program.divisors[place]) is not None:
            rows = np.flatnonzero(program.origin == place)
            own = duals[rows] / divisors[0]
            own[1:] -= (divisors[1] * own)[:-1]
            linear = rows < program.linear
            named.setdefault(name, []).append(
                _shaped(program.sources[place], own[linear], own[~linear])
            )
    return {name: _together(parts) + 0.0 for name, parts in named.items()}


def _row_duals(program: Program, future: Future, state: Floats, mode: int, seen: int) -> Floats:
    """Return the multiplier of each of the program's rows, summed over hidden outcomes."""
    stage = WrittenOut(program, seen)
    model = Model(stage, future, mode, carry_on)
    fix(model.conic, program.columns(Kind.STATE), state)
    found = model.settle(future, finely=True).duals * model.unit
    duals, rows = np.zeros(len(program.late)), stage.extensive.rows
    np.add.at(duals, rows, found[: len(rows)])
    start = len(model.conic.equal)
    for cone, (_, size, _) in zip(stage.extensive.cones, model.conic.cones, strict=True):
        if cone.kind != "square":  # which only atoms make
            duals[cone.rows] += found[start : start + size]
        start += size
    return duals


def _shaped(constraint: Any, linear: Floats, curved: Floats) -> Floats:
    """Pick out a constraint's own rows, which come after those of the atoms in it."""
    if isinstance(constraint, cones.SOC | cones.PowConeND):
        soc = isinstance(constraint, cones.SOC)
        bound = constraint.args[0 if soc else 1]
        if soc:
            each = 1 + constraint.args[1].size // bound.size
            return _last(curved, bound.size * each)[::each].reshape(bound.shape)
        each = 3 * (constraint.args[0].size // bound.size - 1) + 2  # a tree of means, then |z|
        return _last(curved, bound.size * each)[each - 2 :: each].reshape(bound.shape)
    if isinstance(constraint, cones.ExpCone | cones.PowCone3D):
        first = constraint.args[0]
        return _last(curved, 3 * first.size).reshape(-1, 3).T.reshape(3, *first.shape)
    if isinstance(constraint, cones.PSD):
        shape = constraint.args[0].shape
        i, j = np.tril_indices(shape[-1])
        matrices = np.zeros(shape).reshape(-1, *shape[-2:])
        entries = _last(curved, len(matrices) * len(i)).reshape(-1, len(i))
        matrices[:, i, j] = matrices[:, j, i] = entries * np.where(i == j, 1, np.sqrt(0.5))
        return matrices.reshape(shape)
    sign = -1.0 if isinstance(constraint, cones.Zero) else 1.0
    return sign * _last(linear, constraint.size).reshape(constraint.shape)


def _last(values: Floats, count: int) -> Floats:
    return values[len(values) - count :]


def _together(parts: list[Floats]) -> Floats:
    if len({np.shape(part) for part in parts}) > 1:
        return np.concatenate([np.ravel(part) for part in parts])
    return np.stack(parts) if len(parts) > 1 else parts[0]
