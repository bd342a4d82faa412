"""Solves a stage at a batch of states: by the kernel where it suits, or by a plain solver."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import SolverError
from ace_gym._jit import Packed
from ace_gym._kernel.bellman import (
    GRAIN_SHARE,
    INTERCEPT,
    ROUTINE,
    STATUS,
    UPPER,
    VALUE,
)
from ace_gym._kernel.types import FAILED, INFEASIBLE, SOLVED
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.calls import KernelCalls
from ace_gym._solvers.choice import for_kernel
from ace_gym._solvers.diagnosis import is_feasible
from ace_gym._solvers.plain import Answer, PlainBellman
from ace_gym._solvers.tables import Future


class Unbounded(Exception):
    """The cost has no lower limit at this state, for this seen outcome."""

    def __init__(self, state: Floats, seen: int) -> None:
        self.state, self.seen = state, seen


class Solved(NamedTuple):
    """Results by state and seen outcome, in scaled variables."""

    table: Floats  # [state, seen outcome, the kernel's result columns]
    reached: Floats  # [state, seen outcome, hidden outcome, next state], if asked for

    @property
    def feasible(self) -> Bools:
        return self.table[..., STATUS] == SOLVED

    @property
    def infeasible(self) -> Bools:
        """Where no action works. A row that is neither this nor `feasible` was left unsolved."""
        return self.table[..., STATUS] == INFEASIBLE

    @property
    def all_feasible(self) -> Bools:
        """Whether each state is solved in all of its seen outcomes."""
        return np.asarray(self.feasible.all(axis=1))

    @property
    def values(self) -> Floats:
        """The cost of the best action against the lower envelope, rounded up."""
        return self.table[..., VALUE]

    @property
    def uppers(self) -> Floats:
        """The cost of some action against the upper envelope."""
        return self.table[..., UPPER]

    @property
    def cuts(self) -> Floats:
        """(intercept, slopes) of a cut; or where `infeasible`, of a fence, or NaN for none.

        A fence is positive at this state, and at none where the seen outcome has an action.
        """
        return self.table[..., INTERCEPT : INTERCEPT + 1 + self.reached.shape[3]]

    @property
    def actions(self) -> Floats:
        return self.table[..., INTERCEPT + 1 + self.reached.shape[3] :]


class BellmanSolver:
    """One program's solvers. With `fast`, an answer depends on nothing but the question."""

    def __init__(self, program: Program, fast: bool = True) -> None:
        self.program = program
        stage = for_kernel(program) if fast else None
        self._calls = None if stage is None else KernelCalls(stage)
        self.keeps_cuts = self._calls is None and not program.cones
        self._actions = program.edges[Kind.EARLY] - program.edges[Kind.ACTION]
        self.tolerated = min(
            ROUTINE, GRAIN_SHARE * program.grain
        )  # rows that clash by less are rounding
        self.fallbacks = 0

    @property
    def dense(self) -> Packed | None:
        """The stage as the kernel takes it, if the kernel is to solve it."""
        return self._calls.stage if self._calls else None

    @property
    def is_dense(self) -> bool:
        return self._calls is not None

    @cached_property
    def _plain(self) -> PlainBellman:
        return PlainBellman(self.program, warm=self.keeps_cuts)

    def solve(
        self,
        future: Future,
        states: Floats,
        modes: Ints,
        first: Ints,
        count: int = 1,
        *,
        upper_sweeps: int = 0,
        reach: bool = False,
        tolerated: float = 0.0,
        strict: bool = True,
        threads: int = 1,
        poll: Callable[[], None] | None = None,
    ) -> Solved:
        """Solve each state in its mode, for `count` seen outcomes from its `first`.

        Args:
            upper_sweeps: How many actions to try against the upper envelope.
            reach: Whether to record the next states.
            tolerated: How far a state may be from having a feasible action, beyond rounding.
            strict: Whether a solver's failure raises, or only leaves its state unsolved.
            poll: Called between pieces of work; it may raise to abandon the rest.
        """
        batch, size = states.shape
        tolerated = max(tolerated, self.tolerated)
        hidden = len(self.program.probabilities) if reach else 0
        table = np.zeros((batch, count, INTERCEPT + 1 + size + self._actions))
        solved = Solved(table, np.empty((batch, count, hidden, size)))
        if self._calls:
            requests = np.empty((batch, 2), dtype=np.int64)
            requests[:, 0], requests[:, 1] = modes, first
            asked = (np.ascontiguousarray(states), requests, upper_sweeps, tolerated)
            self._calls.solve(future, *asked, *solved, threads, poll)
        else:
            table[..., STATUS] = FAILED
        settled = -1  # one outcome without a solution settles its state
        for b, o in np.argwhere(table[..., STATUS] == FAILED) if table[..., STATUS].any() else ():
            if poll:
                poll()
            if b != settled:
                question = (future, states[b], modes[b], first[b] + o, upper_sweeps > 0)
                try:
                    self._solve_plainly(*question, table[b, o], solved.reached[b, o], poll)
                except SolverError:
                    if strict:
                        raise
                settled = settled if table[b, o, STATUS] == SOLVED else b
        return solved

    def anywhere(self, future: Future, mode: int, seen: int) -> Answer | None:
        """Minimise over the box of states too. Return None if no state is feasible."""
        try:
            return self._plain.solve(future, None, mode, seen)
        except NoSolution as error:
            if error.maybe_unbounded:
                raise SolverError("The cost has no lower limit at some states.") from None
            return None

    def _solve_plainly(
        self,
        future: Future,
        state: Floats,
        mode: int,
        seen: int,
        upper: bool,
        result: Floats,
        reached: Floats,
        poll: Callable[[], None] | None,
    ) -> None:
        self.fallbacks += self.is_dense
        try:
            answer = self._plain.solve(future, state, mode, seen, poll)
        except (NoSolution, SolverError) as error:
            # A failure is put down to infeasibility only if a fence, or the constraints alone,
            # confirm it.
            fence = getattr(error, "fence", None)
            if fence is None:
                with suppress(SolverError):
                    fence = self._plain.fence(future, state, mode, seen, poll)
            feasible = is_feasible(self.program, state, seen) if fence is None else False
            if feasible is False or (feasible is None and isinstance(error, NoSolution)):
                result[STATUS] = INFEASIBLE
                result[INTERCEPT : INTERCEPT + 1 + len(state)] = np.nan if fence is None else fence
                return
            if isinstance(error, SolverError):
                raise
            if error.maybe_unbounded:
                raise Unbounded(state, seen) from None
            raise SolverError("The solver found a feasible program infeasible.") from None
        result[STATUS], result[VALUE] = SOLVED, answer.value
        result[UPPER] = self._plain.upper(future, mode, seen, answer, poll) if upper else np.inf
        result[INTERCEPT:] = np.concatenate([answer.cut, answer.action])
        reached[:] = answer.reached[: len(reached)]
