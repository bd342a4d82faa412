"""Fills in the bounds that were left out, with ones that cannot bind.

A stage's box holds every next state that any feasible action gives, in any outcome, from anywhere
in the box before it. So no plan is lost from any state of any box, and no optimum changes. Where
that leaves a side open, states from which a later stage cannot go on are left out as well.
Boxes are limits on (-x, x), as in `reach`.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from math import ceil, log10

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._model.layout import Layout
from ace_gym._model.reach import Limits, Reach, box_of, sides
from ace_gym._model.recording import blaming
from ace_gym._model.stage import Bounded, Trace, show
from ace_gym._model.totals import total_weights, with_total, without_total

_DIGITS = 3  # of a box's width, to which its sides are rounded outwards
_SLOP = 1e-12  # a limit that passes another by this share of its size does not pass it
_GROWTH = 1e12  # a box that has grown by this factor has no digits left for its start
_TELLING = 3  # the stages that are asked for a total; the first is often a special one
_NEWTON_STEPS = 40
_OVERSHOOT = 4.0  # each step that finds no end to a side's growth goes this many times further
_FURTHEST = 1e8  # but at most this many periods' growth, well short of where `_SLOP` hides it
_SETTLING = 200  # periods in which rounded boxes must come to repeat


class _Open(ModelError):
    """No bound follows for some variable."""


def with_derived_bounds(
    traces: list[Trace], ending: Trace | None, starts: Floats
) -> tuple[list[Trace], Trace | None]:
    """Return the stages, and the end of a problem that has one, with finite bounds throughout."""
    groups = [group for trace in set(traces) for group in (trace.states, trace.actions)]
    if all(np.isfinite(bounds).all() for group in groups for bounds in group.values()):
        return traces, ending
    chain = _Chain(traces, ending, starts)
    try:
        if (weights := chain.total()) is not None:
            with suppress(_Open):
                return _with_a_total(traces, ending, starts, weights)
        return chain.filled()
    except _Open as error:
        raise ModelError(*error.args) from None


def _with_a_total(
    traces: list[Trace], ending: Trace | None, starts: Floats, weights: Floats
) -> tuple[list[Trace], Trace | None]:
    states = _layout(traces[0], traces[0])
    extend = cache(lambda trace: with_total(trace, states, weights))
    restore = cache(lambda trace, declared: without_total(trace, declared, states, weights))
    starts = np.column_stack([starts, starts @ weights])
    stages, end = _Chain(list(map(extend, traces)), ending and extend(ending), starts).filled()
    return list(map(restore, stages, traces)), ending and restore(end, ending)


class _Chain:
    """The stages in order, and after them the end or the first stage again."""

    def __init__(self, traces: list[Trace], ending: Trace | None, starts: Floats) -> None:
        self._traces, self._endless = [*traces, ending or traces[0]], ending is None
        self._count, self._states = len(traces), _layout(traces[0], traces[0])
        layouts = {trace: _layout(trace, traces[0]) for trace in self._traces}
        self._declared = [box_of(layouts[trace]) for trace in self._traces]
        self._allowed = list(self._declared)  # less the dead ends, once those are looked for
        self._start = np.concatenate([-starts.min(axis=0), starts.max(axis=0)])
        # Each stage's rounding adds to the last one's, and all of it should stay near 1%.
        self._digits = _DIGITS + max(ceil(log10(len(traces))) - 1, self._endless)
        self._reaches = cache(lambda trace, following: Reach(trace, following, layouts[trace]))
        self._images: dict[tuple[Reach, bytes, bytes], Limits] = {}

    def filled(self) -> tuple[list[Trace], Trace | None]:
        try:
            return self._filled()
        except _Open:
            self._exclude_dead_ends()
            return self._filled()

    def total(self) -> Floats | None:
        """Return the weights of a total of states that should be bounded too, if there is one."""
        size = self._states.size
        try:
            box = self._first()
            for t in range(min(self._count, _TELLING)):
                image = self._image(t, box)
                if (weights := total_weights(image.slopes[size:, size:])) is not None:
                    return weights
                box = self._widened(t + 1, box, image.values)
        except _Open:
            pass
        return None

    def _first(self) -> Floats:
        """Return a box with the start and what one stage can reach, so the start is not all."""
        start = self._fitted(0, self._start)
        return self._widened(0, start, np.minimum(self._image(0, start).values, self._allowed[0]))

    def _filled(self) -> tuple[list[Trace], Trace | None]:
        first = self._first()
        boxes = self._repeating(first) if self._endless else self._uniform(self._sweep(first))
        made: dict[tuple[object, ...], Trace] = {}
        traces = []
        for t, box in enumerate(boxes[:-1]):
            key = (self._reach(t), box.tobytes(), self._allowed[t + 1].tobytes())
            if key not in made:
                trace = self._bounded(self._traces[t], box, self._actions(t, box))
                same = (
                    self._traces[t],
                    box.tobytes(),
                    box_of(Layout("action", trace.actions)).tobytes(),
                )
                made[key] = made.setdefault(same, trace)
            traces.append(made[key])
        return traces, None if self._endless else self._bounded(self._traces[-1], boxes[-1], {})

    def _exclude_dead_ends(self) -> None:
        """Limit each stage's states by what its own constraints and later ones require."""
        known: dict[tuple[Reach, bytes], Floats] = {}
        while True:
            before = sum(np.isinf(box).sum() for box in self._allowed)
            for t in reversed(range(self._count)):
                box, ahead = self._declared[t].copy(), self._allowed[t + 1]
                if (key := (self._reach(t), ahead.tobytes())) not in known:
                    wanted = np.isinf(box)
                    box[wanted] = self._reach(t).of_states(box, ahead, wanted)
                    known[key] = self._feasible(t, box)
                self._allowed[t] = known[key]
            if self._endless:
                self._allowed[-1] = self._allowed[0]
            if not self._endless or before == sum(np.isinf(box).sum() for box in self._allowed):
                return

    def _sweep(self, first: Floats) -> list[Floats]:
        """Return the box of each stage, and the one after the last. Derived sides never shrink."""
        boxes, width = [first], np.zeros(len(first))
        for t in range(self._count):
            boxes.append(self._widened(t + 1, boxes[-1], self._image(t, boxes[-1]).values))
            width = np.where(width > 0, width, _widths(boxes[-1]))
            if (vast := (boxes[-1] > boxes[-2]) & (_widths(boxes[-1]) > _GROWTH * width)).any():
                how = f"by stage {t + 1} it can have grown more than {_GROWTH:g} times"
                raise _open(self._states, int(vast.argmax()), how)
        return boxes

    def _uniform(self, boxes: list[Floats]) -> list[Floats]:
        """Return the same derived sides for all stages, if no stage can leave them."""
        hull = np.max(boxes, axis=0)
        wide = [self._fitted(t, hull) for t in range(len(boxes))]
        for t in range(self._count):
            try:
                image = self._image(t, wide[t]).values
            except _Open:
                return boxes
            if _passes(image, wide[t + 1]).any():
                return boxes
        return wide

    def _repeating(self, first: Floats) -> list[Floats]:
        """Return boxes that lead back into the first. That they do is the whole proof."""
        box = self._widened(0, first, self._guess(first))
        for _ in range(_SETTLING):
            boxes = self._sweep(box)
            if not (growing := _passes(boxes[-1], box)).any():
                return boxes
            box = np.maximum(box, boxes[-1])
        raise self._unending(growing)

    def _guess(self, first: Floats) -> Floats:
        """Find the least box that a period maps into itself, by Newton's method on its limits."""
        box, leap, closed = first, 1.0, None
        stride = np.maximum(first, self._period(first).values)
        for _ in range(_NEWTON_STEPS):
            after, slopes = self._period(box)
            slopes[after <= first] = 0
            step = np.maximum(after, first) - box
            if not (growing := _passes(after, box)).any():
                closed = box
            if (abs(step) <= 0.1**self._digits * _widths(box)).all() and closed is box:
                break
            if _radius(slopes) >= 1:  # a side that merely stays put need not hold up the others
                slopes[abs(step) <= _SLOP * _widths(box)] = 0
            if _radius(slopes) < 1:
                box = np.maximum(box + np.linalg.solve(np.eye(len(box)) - slopes, step), first)
            elif closed is box:
                box = box + step
            elif (
                leap > _FURTHEST
                or (_widths(box) > _GROWTH * _widths(stride))[_widths(stride) > 0].any()
            ):
                break
            else:
                box, leap = box + leap * np.maximum(step, 0), leap * _OVERSHOOT
            box = self._fitted(0, box)
        if closed is None and _radius(slopes) >= 1:
            raise self._unending(growing)
        return box if closed is None else closed

    def _period(self, box: Floats) -> Limits:
        """Return the unrounded box after a period, and how it moves with this one."""
        slopes = np.eye(len(box))
        for t in range(self._count):
            image = self._image(t, box)
            box, slopes = self._fitted(t + 1, image.values), image.slopes @ slopes
        return Limits(box, slopes)

    def _image(self, t: int, box: Floats) -> Limits:
        """Return limits on the next state: the declared ones, and what can be reached otherwise."""
        ahead, reach = self._allowed[t + 1], self._reach(t)
        if (key := (reach, box.tobytes(), ahead.tobytes())) not in self._images:
            values, unit = self._declared[t + 1].copy(), np.eye(self._states.size)
            slopes, wanted = np.zeros((len(box), len(box))), np.isinf(values)
            if wanted.any():
                directions = np.vstack([-unit, unit])[wanted]
                values[wanted], slopes[wanted] = reach.of_next(box, ahead, directions)
            if np.isposinf(self._feasible(t, values)).any():
                self._actions(t, box)  # an action without a bound is the likelier cause
                how = f"nothing limits its next value in stage {t}"
                raise _open(self._states, int(values.argmax()), how)
            self._images[key] = Limits(values, slopes)
        return self._images[key]

    def _actions(self, t: int, box: Floats) -> Bounded:
        reach = self._reach(t)
        limits = box_of(reach.actions)
        if (wanted := np.isinf(limits)).any():
            limits[wanted] = reach.of_actions(box, self._allowed[t + 1], wanted)
            if np.isposinf(self._feasible(t, limits)).any():
                raise _open(reach.actions, int(limits.argmax()), f"nothing limits it in stage {t}")
            limits = np.where(wanted, _rounded(limits, _DIGITS), limits)
        return _named(reach.actions, limits)

    def _reach(self, t: int) -> Reach:
        with blaming(f"Stage {t}"):
            return self._reaches(self._traces[t], self._traces[t + 1])

    def _fitted(self, t: int, box: Floats) -> Floats:
        """Return the box with stage t's declared sides, and no derived side beyond those."""
        declared = self._declared[t]
        return np.where(np.isinf(declared), np.maximum(box, -_opposite(declared)), declared)

    def _widened(self, t: int, box: Floats, other: Floats) -> Floats:
        """Return a box for stage t that holds both."""
        box, other = self._fitted(t, box), self._fitted(t, other)
        return np.where(_passes(other, box), _rounded(np.maximum(box, other), self._digits), box)

    def _bounded(self, trace: Trace, box: Floats, actions: Bounded) -> Trace:
        states = _named(self._states, box)
        declared = trace.states | trace.actions
        derived = {name: bounds for name, bounds in declared.items() if np.isinf(bounds).any()}
        return replace(trace, states=states, actions=actions, derived=derived)

    def _feasible(self, t: int, limits: Floats) -> Floats:
        if np.isneginf(limits).any():
            names = self._traces[t].names
            terms = (
                self._traces[t].constraints + self._traces[t].domain + self._traces[t + 1].domain
            )
            listed = dict.fromkeys(names.get(id(term)) or show(term) for term in terms)
            raise InfeasibleError(
                f"Stage {t} has no feasible action at any state that can be reached. No action "
                f"keeps the next state within its bounds and meets: {'; '.join(listed)}.\n"
                "Add a penalised slack, or move the start."
            )
        return limits

    def _unending(self, growing: Bools) -> _Open:
        return _open(
            self._states, int(growing.argmax()), "no range was found that it stays within for ever"
        )


def _open(layout: Layout, side: int, why: str) -> _Open:
    word, argument = ("lower", "low") if side < layout.size else ("upper", "high")
    return _Open(
        f"No {word} bound follows for the {layout.kind} '{layout.labels()[side % layout.size]}': "
        f"{why}. Give it {argument}=, at the real limit if there is one, or add a constraint. "
        "Costs alone do not count."
    )


def _layout(trace: Trace, first: Trace) -> Layout:
    return Layout("state", {name: trace.states[name] for name in first.states})


def _named(layout: Layout, box: Floats) -> Bounded:
    low, high = sides(box)
    high = np.maximum(low, high)  # of a single point, but for rounding
    return {
        name: (low[at].reshape(layout.shapes[name]), high[at].reshape(layout.shapes[name]))
        for name, at in layout.slices.items()
    }


def _opposite(box: Floats) -> Floats:
    return np.roll(box, len(box) // 2)


def _widths(box: Floats) -> Floats:
    return box + _opposite(box)


def _passes(box: Floats, other: Floats) -> Bools:
    return box > other + _SLOP * np.maximum(abs(other), abs(_opposite(other)))


def _rounded(box: Floats, digits: int) -> Floats:
    """Round outwards, so that another machine's last digits give the same problem."""
    size = np.maximum(abs(box), abs(_opposite(box)))
    width = np.maximum(_widths(box), 1e3 * 10**digits * _SLOP * size)
    power = np.floor(np.log10(np.where(width > 0, width, 1)) + 1e-9) + 1 - digits
    up, down = 10 ** np.maximum(power, 0), 10 ** np.maximum(-power, 0)
    return np.ceil((box - _SLOP * size) * down / up) * up / down


def _radius(matrix: Floats) -> float:
    """Return the factor by which a linear map grows things in the long run, counting 1 as more."""
    return float(abs(np.linalg.eigvals(matrix)).max()) + 1e-9
