"""The quadratic floor: J[t](x, mode) = q[t](x, mode) + R[t](x, mode), with both parts convex.

q is what the squares of the costs would come to if no inequality bound. Each stage's program is
rewritten so that its cost-to-go is the rest, R, which is then all that cuts and points must follow.
Affine terms go to whichever part rounds less, since a cut or a hull follows them exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Floats, Ints
from ace_gym._curvature.completion import Completed, Squares, mean_ahead
from ace_gym._curvature.roots import averaged, split
from ace_gym._curvature.squares import add_squares
from ace_gym._errors import ModelError
from ace_gym._model.compiled import CompiledProblem
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel

# Differences between two floors, as shares of their curvature along each state.
_SETTLED = 1e-13  # the recursion has converged
_NEGLIGIBLE = 1e-12  # not worth a square
_ROUNDED = 1e-9  # the most that another machine's rounding explains
_MOST_STEPS = 2_000  # of an endless recursion; about a second. Any iterate is a valid floor.
_DIVERGING = 4.0  # growth of a root over the second half of those steps; a random walk's is 1.4
_STATE = slice(1, None)  # of (1, state)


class _Step(NamedTuple):
    """A stage's completed squares, with E|left z|^2 = |roots (1, x)|^2 + constants by mode."""

    completed: Completed
    roots: Floats
    constants: Floats


@dataclass(frozen=True, eq=False)
class Floor:
    """One stage's q = |roots[mode] @ (1, scaled state)|^2, and the program whose cost-to-go is R.

    The program has the stage's own state, action and recourse columns, constraints and next state.
    Its cost is the stage's, plus the discounted mean of the next q, less `left_out`.
    """

    roots: Floats  # [mode, state, 1 + state]
    program: Program
    _stage: StageModel
    _ahead: Floats  # `mean_ahead` of the next stage's roots
    _step: _Step | None  # None where the program is the stage's own

    def values(self, states: Floats, modes: Ints) -> Floats:
        """Return q at each state, in its mode."""
        return _quadratic(self.roots, modes, _with_one(states))[0]

    def tangents(self, states: Floats, modes: Ints) -> Floats:
        """Return the (intercept, slopes) of q's tangent plane at each state."""
        values, planes = _quadratic(self.roots, modes, _with_one(states))
        planes[:, 0] = values - (planes[:, 1:] * states).sum(axis=1)
        return planes

    def left_out(self, states: Floats, seen: Ints) -> Floats:
        """Return what to add to the program's value in a seen outcome. Its mean over them is q.

        `seen` has one outcome for each state, or a row of them.
        """
        return self._left_out(states, seen)[0]

    def left_out_slopes(self, states: Floats, seen: Ints) -> Floats:
        """Return the gradient of `left_out` in the scaled state."""
        return self._left_out(states, seen)[1]

    def looking_ahead(self, program: Program, mode: int) -> Program:
        """Rewrite the stage's program for other noise, all of which is seen in one mode.

        Its optimal decisions against the next stage's R are right; its values lack a constant.
        """
        if not self._ahead.any():
            return program
        squares = Squares(program)
        return squares.program(squares.completed(self._ahead[mode % len(self._ahead), None]))

    def _left_out(self, states: Floats, seen: Ints) -> tuple[Floats, Floats]:
        shape, size = seen.shape, states.shape[1]
        states, seen = states.repeat(int(np.prod(shape[1:])), axis=0), seen.ravel()
        modes, points = seen // self._stage.observed, _with_one(states)
        values, slopes = _quadratic(self.roots, modes, points)
        if self._step is not None and self._stage.observed > 1:
            known = self.program.known[seen % len(self.program.known), 0]
            own, own_slopes = _quadratic(self._step.completed.left, seen, np.c_[known, states])
            mean, mean_slopes = _quadratic(self._step.roots, modes, points)
            values += own - mean - self._step.constants[modes]
            slopes[:, 1:] += own_slopes[:, -size:] - mean_slopes[:, 1:]
        return values.reshape(shape), slopes[:, 1:].reshape(*shape, size)


def find_floors(problem: CompiledProblem) -> tuple[Floor, ...] | None:
    """Return each stage's floor, or None if there is no curvature that leaves a convex rest."""
    if not any(cone.kind == "square" for s in set(problem.stages) for cone in s.program.cones):
        return None
    recursion = _Recursion(problem)
    try:
        roots = recursion.endless() if problem.endless else recursion.finite()
        return recursion.floors(roots) if any(root.any() for root in roots) else None
    except (ModelError, ValueError):  # too large, or too ill-conditioned to settle
        return None


def floors_from(problem: CompiledProblem, roots: Sequence[Floats]) -> tuple[Floor, ...]:
    """Return the floors that have these saved roots.

    Raises:
        ValueError: They do not fit the problem, or do not leave a convex rest.
    """
    shapes = [_no_roots(stage).shape for stage in problem.stages]
    if [root.shape for root in roots] != shapes or not all(np.isfinite(r).all() for r in roots):
        raise ValueError("the quadratic floor does not fit the problem's stages")
    with np.errstate(over="raise", invalid="raise"):
        try:
            return _Recursion(problem).floors(roots)
        except FloatingPointError:
            raise ValueError("the quadratic floor is too large for the problem's costs") from None


class _Recursion:
    """The Riccati recursion of one problem."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem = problem
        self._squares = cache(lambda stage: Squares(stage.program))

    def finite(self) -> list[Floats]:
        """Go back from the last stage. Equal stages share their roots once these have settled."""
        stages, roots = self._problem.stages, [np.empty(0)] * len(self._problem.stages)
        latest: dict[StageModel, Floats] = {}
        known: dict[tuple[StageModel, int], Floats] = {}
        for t, stage in reversed(list(enumerate(stages))):
            key = (stage, id(roots[t + 1]) if t + 1 < len(stages) else 0)
            if key not in known:
                found = self._step(stage, self._ahead(t, roots)).roots
                if stage not in latest or not _settled(stage, found, latest[stage]):
                    latest[stage] = found
                known[key] = latest[stage]
            roots[t] = known[key]
        return roots

    def endless(self) -> list[Floats]:
        """Go round the period from zero. The roots only grow, so each round's rest is convex."""
        stages = self._problem.stages
        roots, rounds = [_no_roots(stage) for stage in stages], max(_MOST_STEPS // len(stages), 2)
        sizes = []
        for _ in range(rounds):
            before = roots[0]
            for t in reversed(range(len(stages))):
                roots[t] = self._step(stages[t], self._ahead(t, roots)).roots
            if _settled(stages[0], roots[0], before):
                return roots
            sizes.append(np.linalg.norm(roots[0][..., 1:]))
            if sizes[-1] > 1e100:
                break
        if sizes[-1] > _DIVERGING * sizes[len(sizes) // 2]:
            raise ValueError("the Riccati recursion diverges")
        return roots

    def floors(self, roots: Sequence[Floats]) -> tuple[Floor, ...]:
        distinct: dict[tuple[StageModel, bytes, bytes], Floor] = {}
        floors, size = [], 0
        for t, stage in enumerate(self._problem.stages):
            ahead = self._ahead(t, roots)
            key = (stage, roots[t].tobytes(), ahead.tobytes())
            if key not in distinct:
                distinct[key] = self._floor(stage, roots[t], ahead)
                size += distinct[key].program.nbytes
                _limits.check(size, _limits.MODEL_BYTES, "The floor's size in bytes", "Use none.")
            floors.append(distinct[key])
        return tuple(floors)

    def _ahead(self, t: int, roots: Sequence[Floats]) -> Floats:
        stage, following = self._problem.stages[t], self._problem.following(t)
        if following is None:
            return np.zeros((1, 0, 1 + stage.states.size))
        return mean_ahead(roots[following], self._problem.discount * stage.transition)

    def _step(self, stage: StageModel, ahead: Floats) -> _Step:
        program, size = stage.program, stage.states.size
        completed = self._squares(stage).completed(_by_seen(stage, ahead))
        noise = program.columns(Kind.SEEN)
        left, values = (_by_mode(stage, a) for a in (completed.left, program.known[:, 0, noise]))
        mean = averaged(left, noise, values, stage.observed_chances)
        moving, constant = split(np.concatenate([mean[..., :1], mean[..., -size:]], 2), _STATE)
        roots = _no_roots(stage)
        roots[:, : moving.shape[1]] = moving
        return _Step(completed, roots, np.resize((constant**2).sum(axis=(1, 2)), stage.modes))

    def _floor(self, stage: StageModel, roots: Floats, ahead: Floats) -> Floor:
        if not roots.any() and not ahead.any():
            return Floor(roots, stage.program, stage, ahead, None)
        step = self._step(stage, ahead)
        program = self._squares(stage).program(step.completed)
        # Whatever of E|left z|^2 is not in q goes back into the cost.
        excess = _excess(stage, step.roots, roots)
        if excess.least < -_ROUNDED:
            raise ValueError("the quadratic floor is more curved than the problem's costs")
        columns = np.r_[0, program.columns(Kind.STATE)]
        planes = np.zeros((stage.modes, program.width))
        planes[:, columns] = excess.planes
        planes[:, 0] += step.constants
        rows = np.zeros((*excess.root.shape[:2], program.edges[Kind.ACTION]))
        rows[..., columns] = excess.root
        cost = squeezed(program.cost + squeezed(_by_seen(stage, planes)[:, None]))
        program = add_squares(replace(program, cost=cost), _by_seen(stage, rows)[:, None], False)
        return Floor(roots, program, stage, ahead, step)


class _Excess(NamedTuple):
    """One quadratic less another, by mode: `planes @ (1, x) + |root (1, x)|^2`."""

    planes: Floats
    root: Floats
    least: float  # its least and greatest curvature, as shares of theirs
    most: float


def _excess(stage: StageModel, larger: Floats, smaller: Floats) -> _Excess:
    """Subtract around the point where they are least, so that large constants do not cancel."""
    if np.array_equal(larger, smaller):
        return _Excess(np.zeros(larger.shape[::2]), larger[:, :0], 0.0, 0.0)
    both = np.stack([larger, smaller])
    lengths = np.linalg.norm(both[..., 1:], axis=2, keepdims=True).max(axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    unit = both[..., 1:] / lengths
    centres = -(np.linalg.pinv(unit[0], 1e-8) @ larger[..., :1])[..., 0] / lengths[:, 0]
    centres = np.clip(centres, stage.domain.low, stage.domain.high)
    modes = np.arange(stage.modes)
    (high, high_slopes), (low, low_slopes) = (
        _quadratic(root, modes, _with_one(centres)) for root in both
    )
    planes = high_slopes - low_slopes
    planes[:, 0] = high - low - (planes[:, 1:] * centres).sum(axis=1)
    grams = unit.swapaxes(2, 3) @ unit
    curvatures, directions = np.linalg.eigh(grams[0] - grams[1])
    counted = curvatures > _NEGLIGIBLE
    rows = np.sqrt(curvatures * counted)[..., None] * directions.swapaxes(1, 2) * lengths
    root = np.concatenate([-rows @ centres[..., None], rows], axis=2)[:, counted.any(axis=0)]
    return _Excess(planes, root, float(curvatures.min()), float(curvatures.max()))


def _settled(stage: StageModel, roots: Floats, before: Floats) -> bool:
    excess = _excess(stage, roots, before)
    return max(excess.most, -excess.least) <= _SETTLED


def _no_roots(stage: StageModel) -> Floats:
    return np.zeros((stage.modes, stage.states.size, 1 + stage.states.size))


def _by_seen(stage: StageModel, by_mode: Floats) -> Floats:
    return by_mode.repeat(stage.observed, axis=0) if len(by_mode) > 1 else by_mode


def _by_mode(stage: StageModel, by_seen: Floats) -> Floats:
    """Split a seen axis into mode and observed outcome, keeping length 1 where nothing varies."""
    grid = (stage.modes, stage.observed) if len(by_seen) > 1 else (1, 1)
    return squeezed(by_seen.reshape(*grid, *by_seen.shape[1:]))


def _with_one(states: Floats) -> Floats:
    return np.concatenate([np.ones((len(states), 1)), states], axis=1)


def _quadratic(roots: Floats, which: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Return |roots[which] @ point|^2 and its gradient, with the same digits in any batch."""
    chosen = roots if len(roots) == 1 else roots[which]
    rows = chosen @ points[:, :, None]
    return (rows * rows).sum(axis=(1, 2)), 2 * (rows.swapaxes(1, 2) @ chosen)[:, 0]
