"""Finds states that nothing steers and that the noise can carry out of their bounds."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._model.compiled import CompiledProblem
from ace_gym._model.forms import Kind
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.program import over_hidden
from ace_gym._model.stage_model import StageModel

_STAGES = 2_000  # of an endless problem that are followed
_SETTLED = 1e-6  # of a state's range: a gain below this is none
_VAST = 1e100


def outgrown(problem: Problem) -> str | None:
    """Return which bounds to widen and how far, if that is why the problem is infeasible.

    Only paths that can happen are followed, so the advice is never needless.
    """
    whole = compiled(problem)
    free, size = _unsteered(whole), whole.stages[0].states.size
    if not free.any():
        return None
    # Each row has the limits on (-x, x): how far the state gets, and how far it may.
    with np.errstate(over="ignore", invalid="ignore"):
        reached, allowed = (np.array(each) for each in zip(*_extremes(whole, free), strict=True))
    slack = 1e-9 * np.maximum(abs(allowed), abs(np.roll(allowed, size, axis=1)))
    passed = (reached > allowed + slack) & np.tile(free, 2)
    sentences = []
    for side in np.flatnonzero(passed.any(axis=0)):
        t, sign = int(passed[:, side].argmax()), -1 if side < size else 1
        name, word = whole.stages[0].states.labels()[side % size], "lower" if sign < 0 else "upper"
        when = f"in stage {t + 1}" if whole.endless or t + 1 < len(whole.stages) else "at the end"
        furthest = reached[passed[:, side], side].max()
        if furthest > _VAST or (whole.endless and _keeps_growing(reached[:, side])):
            remedy = "It grows without limit, so widening will not do: make it revert to a mean."
        else:
            remedy = (
                f"Widen that bound to {'at least' if sign > 0 else 'at most'} "
                f"{sign * _rounded_up(furthest):g}, or leave it out to have it derived."
            )
        sentences.append(
            f"No action steers '{name}', and it can reach {sign * reached[t, side]:.6g} {when}, "
            f"past its {word} bound of {sign * allowed[t, side] + 0.0:g}. {remedy}"
        )
    return "\n".join(sentences[:5]) or None


def _keeps_growing(limits: Floats) -> bool:
    """Whether the last third of a series gains about as much as the third before it, or more."""
    early, middle, late = (third.max() for third in np.array_split(limits, 3))
    return late - middle > max(_SETTLED * np.ptp(limits), 0.9 * (middle - early))


def _unsteered(whole: CompiledProblem) -> Bools:
    """Return the entries whose next values follow from noise and from each other alone."""
    size = whole.stages[0].states.size
    free, needs = np.ones(size, dtype=bool), np.zeros((size, size), dtype=bool)
    for stage in set(whole.stages):
        used = abs(stage.program.next).max(axis=(0, 1)) > 0
        free &= ~used[:, stage.program.edges[Kind.ACTION] :].any(axis=1)
        needs |= used[:, stage.program.columns(Kind.STATE)]
    while (lost := free & needs[:, ~free].any(axis=1)).any():
        free &= ~lost
    return free


def _extremes(whole: CompiledProblem, free: Bools) -> Iterator[tuple[Floats, Floats]]:
    """Follow, in each mode, the states that are furthest out along some entry."""
    points = dict.fromkeys(np.flatnonzero(whole.first_modes).tolist(), whole.starts)
    count = len(whole.stages)
    for stage in islice(cycle(whole.stages), max(_STAGES, 6 * count) if whole.endless else count):
        moved = {mode: _outermost(_moved(stage, mode, own), free) for mode, own in points.items()}
        every, box = np.vstack(list(moved.values())), stage.next_domain.states
        yield np.append(-every.min(axis=0), every.max(axis=0)), np.append(-box.low, box.high)
        if abs(every[:, free]).max() > _VAST:
            return
        points = {}
        for mode, chances in enumerate(stage.transition.T):
            if arriving := [own for origin, own in moved.items() if chances[origin] > 0]:
                points[mode] = _outermost(np.vstack(arriving), free)


def _moved(stage: StageModel, mode: int, states: Floats) -> Floats:
    program, count = stage.program, stage.hidden.count
    scaled, moved = program.scaled(Kind.STATE, states), []
    for seen in range(mode * stage.observed, (mode + 1) * stage.observed):
        moves, known = (over_hidden(table, seen, count) for table in (program.next, program.known))
        constant = moves[:, :, : known.shape[1]] @ known[:, :, None]
        moved.append(
            (constant + moves[:, :, program.columns(Kind.STATE)] @ scaled.T).swapaxes(1, 2)
        )
    return stage.next_domain.physical(np.reshape(moved, (-1, states.shape[1])))


def _outermost(states: Floats, free: Bools) -> Floats:
    return states[np.unique([states[:, free].argmin(axis=0), states[:, free].argmax(axis=0)])]


def _rounded_up(value: float) -> float:
    """Return the next number of four digits."""
    step = 10 ** (np.floor(np.log10(abs(value) or 1)) - 3)
    return float(np.ceil(value / step - 1e-9) * step) + 0.0
