"""Drives the compiled passes: lays the stages out for them, and keeps each call short.

The clock only decides how the work is cut into calls and shared between threads. No result
depends on it.
"""

import time
from collections.abc import Callable
from functools import partial
from operator import is_
from typing import Any

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._jit import Packed
from ace_gym._kernel import kernels
from ace_gym._kernel.passes import (
    ENDED,
    OPENED,
    SOLVES_DONE,
    STEP,
    Chances,
    Descent,
    Known,
    Leg,
    Walk,
    assist,
    descend,
    walk_paths,
)
from ace_gym._solvers.threads import for_each

_CALL = 0.05  # seconds that one call of a kernel should take, since none can be interrupted
_WORTH_SHARING = 5e-4  # seconds; waking a thread takes a tenth of that


class Loops:
    """Belongs to one `CostToGo`."""

    def __init__(self, value: CostToGo) -> None:
        self._value = value
        self._chances: dict[int, Packed] = {}
        self._legs: list[Packed] | None = None
        self._known: dict[int, tuple[tuple[object, ...], Packed]] = {}
        self._seconds: dict[object, float] = {}  # for one state in one step

    def chances(self, t: int) -> Packed:
        if t not in self._chances:
            value, stage, following = self._value, self._value.stages[t], self._value.following(t)
            discount, box = value.problem.discount, stage.next_domain
            weights = (
                np.zeros((stage.modes, 1)) if following is None else discount * stage.transition
            )
            arrays = (stage.observed_chances, stage.hidden_chances, stage.transition, weights)
            chances = Chances(
                -1 if following is None else following,
                discount,
                *map(np.ascontiguousarray, (*arrays, box.low, box.high)),
            )
            self._chances[t] = Packed(chances)
        return self._chances[t]

    def known(self, t: int) -> Packed:
        """Return stage t's envelopes, laid out anew if one of their parts has been replaced."""
        envelopes = self._value.store[t]
        parts = _parts(envelopes)
        kept = self._known.get(t)
        if kept is None or not all(map(is_, parts, kept[0])):
            tables: list[Any] = [array for table in parts[:-2] for array in table]
            known = Known._make([*tables, envelopes.steepest, *parts[-2:]])
            kept = parts, Packed(known)
            if self._value.store.in_memory:
                self._known[t] = kept
        return kept[1]

    @property
    def legs(self) -> list[Packed]:
        """Every stage; or none, if the kernel cannot take them all."""
        if self._legs is None:
            value, self._legs = self._value, []
            for t, stage in enumerate(value.stages if value.store.in_memory else ()):
                if not value.compiles or (solver := value.solver(t)).dense is None:
                    self._legs = []
                    break
                leg = Leg._make(
                    [solver.dense, self.chances(t), solver.tolerated, stage.actions.size]
                )
                self._legs.append(Packed(leg))
        return self._legs

    def walk(self, walk: Walk, poll: Callable[[], None]) -> None:
        """Take each path on until it ends, or meets a solve that the kernel cannot finish."""
        count, length = walk.draws.shape
        known, packed = self._all_known(), Packed(walk)
        job, threads = ("walk", walk.whole * 8 // count, walk.proving), self._value.threads
        active = walk.steps < length
        while active.any():
            poll()
            each = self._seconds.get(job, _CALL)
            most, before = min(max(int(_CALL / (each * count)), 1), length), walk.steps.copy()
            work = each * count * most

            def run(path: int, size: int = 1, most: int = most) -> None:
                poll()
                kernels(walk_paths, self.legs, known, packed, path, path + size, most)

            started = time.perf_counter()
            if work > 2 * _CALL or (threads > 1 and work > _WORTH_SHARING):
                for_each(run, np.flatnonzero(active).tolist(), threads)
            else:
                run(0, count)
            taken = walk.steps - before
            self._seconds[job] = (time.perf_counter() - started) / max(int(taken.sum()), 1)
            active = (taken == most) & (walk.steps < length)

    def descend(self, descent: Descent, poll: Callable[[], None]) -> None:
        """Go backward until the pass ends, or a step fails or is too slow for one call."""
        value, signals, solves = self._value, descent.signals, len(descent.means)
        job, packed = ("descend", int(descent.sweeps.max())), Packed(descent)
        known, first = self._all_known(), int(signals[STEP])
        try:
            while signals[STEP] >= 0 and (each := self._seconds.get(job, np.inf) * solves) < _CALL:
                poll()
                most, before = min(int(_CALL / each), first + 1), int(signals[STEP])
                signals[[OPENED, SOLVES_DONE, ENDED]] = 0
                calls = [partial(kernels, descend, self.legs, known, packed, most)]
                if each * most > _WORTH_SHARING:
                    helper = partial(kernels, assist, self.legs, known, packed)
                    calls += [helper] * (min(value.threads, solves) - 1)
                started = time.perf_counter()
                for_each(partial(_ending, descent), calls, len(calls))
                self.timed(descent, time.perf_counter() - started, max(before - signals[STEP], 1))
                if before - signals[STEP] < most:
                    break
        finally:
            period = len(value.stages)
            for step in range(max(signals[STEP], first - period, 0), first + 1):
                t = (descent.first + step) % period
                value.store.put(t, value.store[t])

    def timed(self, descent: Descent, seconds: float, steps: int = 1) -> None:
        job = ("descend", int(descent.sweeps.max()))
        self._seconds[job] = seconds / (steps * len(descent.means)) + 1e-9

    def _all_known(self) -> list[Packed]:
        return [self.known(t) for t in range(len(self._value.stages))]


def _ending(descent: Descent, call: Callable[[], None]) -> None:
    """However one thread's call ends, no other goes on waiting for it."""
    try:
        call()
    finally:
        descent.signals[ENDED] = 1


def _parts(envelopes: Envelopes) -> tuple[Any, ...]:
    tables = (envelopes.cuts, envelopes.points, envelopes.retired, envelopes.origins)
    return (*tables, envelopes.fences, envelopes.cornered, envelopes.scanned_error)
