"""Where a stage has a feasible action, whatever it costs."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats
from ace_gym._errors import SolverError
from ace_gym._model.forms import Kind
from ace_gym._solvers import backends
from ace_gym._solvers.backends import Conic, NoSolution, Solution
from ace_gym._solvers.extensive import fix
from ace_gym._solvers.plain_model import ON_FENCE, ROUNDS, WrittenOut, crossed_fences
from ace_gym._solvers.tables import Future

_FOLLOWS = 1e-6  # the weight of an auxiliary in a distance


class Limits:
    """The rows of one seen outcome that can rule out an action, and the future's fences."""

    def __init__(
        self, stage: WrittenOut, future: Future, mode: int, poll: Callable[[], None]
    ) -> None:
        self._future, self._mode, self._poll = future, mode, poll
        self._extensive, self._limits, program = stage.extensive, stage.limits, stage.program
        self._states = program.columns(Kind.STATE)

    def fence(self, state: Floats) -> Floats | None:
        """Return a cut of the least 1-norm distance to a feasible state; see `PlainBellman`."""
        conic, size, width = self._limits.copy(self._poll), len(state), self._extensive.width
        # The stage's own state columns are the feasible copy. Added: state = copy + up - down.
        conic.add_columns(np.repeat([0.0, 1.0, 1.0], size), low=0.0)
        conic.least_error = ON_FENCE
        conic.high[width:] = 2 + 2 * abs(state).max()
        fix(conic, asked := slice(width, width + size), state)
        starts = [self._states.start, *(width + size * np.arange(3))]
        entries = np.tile([1.0, -1.0, 1.0, -1.0], size), np.add.outer(range(size), starts).ravel()
        conic.add_rows(sparse.csr_array((*entries, 4 * np.arange(size + 1))), equal=True)
        try:
            solution = self._solve(conic, backends.solve)
        except NoSolution as error:
            if error.doubtful:
                raise SolverError("Clarabel found no feasible state, but no proof.") from None
            return np.eye(size + 1)[0]
        # The noise is a parameter, and so is a state whose bounds are equal.
        given, slopes = slice(self._states.stop), solution.bound[asked]
        intercept = solution.bound[given] @ solution.v[given]
        if intercept + slopes @ state <= ON_FENCE:
            return None
        return np.concatenate([[intercept], slopes]) / (abs(slopes).max() or intercept)

    def inner_point(self, state: Floats | None) -> Floats:
        """Return a feasible point that keeps clear of every limit it can, at this state or any.

        Raises:
            NoSolution: There is none.
        """
        conic = self._limits.copy(self._poll)
        if state is not None:
            fix(conic, self._states, state)
        return self._solve(conic, lambda conic: backends.Clarabel(conic).solve()).v

    def nearest(self, state: Floats, v: Floats) -> Solution:
        """Return the feasible point at a state that is nearest to v."""
        conic = self._limits.copy(self._poll)
        fix(conic, self._states, state)
        tape = self._extensive.program.tape
        assert tape is not None
        # An auxiliary may be far above its usual size, and is free to follow the rest.
        follows = self._extensive.columns(tape.auxiliary)
        weights, v = np.where(follows, _FOLLOWS, 1.0), np.where(follows, 0.0, v)
        conic.cost = -2 * weights * v
        return self._solve(conic, lambda conic: backends.Clarabel(conic, weights).solve())

    def _solve(self, conic: Conic, solve: Callable[[Conic], Solution]) -> Solution:
        extensive = self._extensive
        for _ in range(ROUNDS):
            solution = solve(conic)
            reached = extensive.reached(solution.v)
            rows = crossed_fences(self._future, self._mode, extensive, reached, solution.miss)
            if rows is None:
                return solution
            conic.add_rows(extensive.placed(*rows, len(conic.cost)))
            self._poll()
        raise SolverError(f"The fences did not settle in {ROUNDS} rounds.")
