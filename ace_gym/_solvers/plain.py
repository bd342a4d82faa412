"""The Bellman problem by HiGHS or Clarabel, with cuts added as they are needed.

This path takes any convex stage, and whatever the simplex kernel cannot verify. A conic stage's
answer depends on nothing but the question.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import SolverError
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._model.true_values import true_values
from ace_gym._solvers.conic_program import NoSolution, carry_on
from ace_gym._solvers.plain_limits import Limits
from ace_gym._solvers.plain_model import Answer, Model, WrittenOut, ahead
from ace_gym._solvers.plain_upper import least_upper
from ace_gym._solvers.tables import Future

__all__ = ["Answer", "PlainBellman"]

_MOST_WARM = 64  # linear programs kept in HiGHS
_MOST_BYTES = 2**25  # of the stages kept written out
_INWARDS = (1e-7, 1e-5, 1e-3)  # shares of the way from an edge to the middle, tried in turn

Poll = Callable[[], None] | None


class PlainBellman:
    """With `warm`, linear programs stay in HiGHS between calls, so the future may only rise.

    Each method calls its `poll` at short intervals, which may raise to abandon it.
    """

    def __init__(self, program: Program, warm: bool) -> None:
        self._program, self._warm = program, warm and not program.cones
        self._kept: dict[tuple[int, int], Model] = {}
        self._written: dict[int, WrittenOut] = {}
        self._lock = threading.Lock()
        arrays = (program.rows, program.cost, program.terminal, program.next, program.chances)
        hidden = program.known[..., program.columns(Kind.HIDDEN)]
        self._varies = any(len(a) > 1 for a in arrays) or bool((hidden != hidden[:1]).any())

    def solve(
        self, future: Future, state: Floats | None, mode: int, seen: int, poll: Poll = None
    ) -> Answer:
        """Minimise against the lower envelope; without a `state`, over the states too."""
        poll = poll or carry_on
        if self._program.cones:
            return self._solve_curved(future, state, mode, seen, poll)
        if not self._warm or state is None or not future.weights[mode].any():
            return Model(self._stage(seen), future, mode, poll).solve(future, state, seen)
        with self._lock:
            key = (mode, seen if self._varies else 0)
            # An interrupted or failed solve leaves its model out.
            model = self._kept.pop(key, None) or Model(self._stage(seen), future, mode, poll)
            model.conic.poll = poll
            answer = model.solve(future, state, seen)
            model.conic.poll = carry_on
            if len(self._kept) < _MOST_WARM:
                self._kept[key] = model
            return answer

    def upper(
        self, future: Future, mode: int, seen: int, answer: Answer, poll: Poll = None
    ) -> float:
        """Return the cost of a feasible action against the upper envelope, or inf.

        Each next state is a convex combination of points near the one that `answer` reaches. The
        points have finite values, so that keeps it within the fences too.
        """
        return least_upper(self._stage(seen), future, mode, answer, poll or carry_on)

    def fence(
        self, future: Future, state: Floats, mode: int, seen: int, poll: Poll = None
    ) -> Floats | None:
        """Return (intercept, slopes) that is positive at `state` and at no feasible state.

        It is a cut of the least 1-norm distance from the state to one in the box that has a
        feasible action, given the future's fences; the largest slope is 1 in size. If no state
        has such an action it is the constant 1, and if this one has, the answer is None.
        """
        return Limits(self._stage(seen), future, mode, poll or carry_on).fence(state)

    def _stage(self, seen: int) -> WrittenOut:
        if (stage := self._written.get(seen)) is None:
            stage = WrittenOut(self._program, seen)
            if stage.nbytes * len(self._written) <= _MOST_BYTES:
                self._written[seen] = stage
        return stage

    def _solve_curved(
        self, future: Future, state: Floats | None, mode: int, seen: int, poll: Callable[[], None]
    ) -> Answer:
        """Solve; failing that, in the sizes of a feasible point; failing that, just inside."""
        stage, states = self._stage(seen), self._program.columns(Kind.STATE)

        def attempt(state: Floats | None, start: Floats | None = None) -> Answer:
            start = None if start is None else self._completed(stage, start)
            model = Model(stage, future, mode, poll)
            model.conic.refusals = 1 if start is None else 2  # a first one is checked below
            return model.solve(future, state, seen, start)

        failure: Exception = SolverError("The cost is infinite at every state that was tried.")
        try:
            if (answer := attempt(state)).value < np.inf:
                return answer
        except (NoSolution, SolverError) as error:
            failure = error
        limits = Limits(stage, future, mode, poll)
        if state is not None and (fence := limits.fence(state)) is not None:
            raise NoSolution(fence=fence)
        point = limits.inner_point(state)
        with suppress(NoSolution, SolverError):
            if (answer := attempt(state, point)).value < np.inf:
                return answer
        if state is None or self._program.tape is None:
            raise failure
        # On the edge of a term's domain the slope may be infinite, and no cut touches the cost.
        middle, actions = limits.inner_point(None), self._program.columns(Kind.ACTION)
        for share in _INWARDS:
            inside = point + share * (middle - point)
            with suppress(NoSolution, SolverError):
                near = attempt(inside[states], inside)
                v, miss, *_ = limits.nearest(state, near.variables)
                reached = stage.extensive.reached(v)
                value = stage.true_cost(v) + stage.chances @ ahead(future, mode, reached)[0]
                value += (stage.slopes.sum() + future.steepness) * miss
                value = max(value, near.cut[0] + near.cut[1:] @ state)
                return Answer(float(value), near.cut, state, v[actions], reached, v)
        raise failure

    def _completed(self, stage: WrittenOut, v: Floats) -> Floats:
        """Return a point with its atoms' columns at their true values."""
        if self._program.tape is None:
            return v
        extensive, hidden = stage.extensive, stage.extensive.outcomes
        seen = np.full(len(hidden), extensive.seen)
        return extensive.joined(
            true_values(self._program, extensive.vectors(v), seen, hidden).vectors
        )
