"""Moves the actions that a policy wants to the nearest feasible ones."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import SolverError
from ace_gym._kernel.types import FAILED, INFEASIBLE
from ace_gym._model.domain import ROUNDING
from ace_gym._solvers import diagnosis
from ace_gym._solvers.noise_terms import AffineTerms, Terms, affine_terms
from ace_gym._solvers.step_plans import Laid, projection_plan
from ace_gym._solvers.step_runner import StepRunner, run


class Projecting(StepRunner):
    """The half of `StageSimulator` that comes before the hidden noise."""

    def project(self, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return the nearest feasible actions, with each action's range counted as 1."""
        projected, blocked = self.nearest(states, actions, modes, seen)
        if blocked is not None:
            b, stage = blocked.argmax(), self.stage
            plain, place = self.plain(modes[b], seen[b])
            where = (stage.domain.scaled(states[b]), place, seen[b])
            raise diagnosis.infeasible(stage, self.t, plain.program, *where)
        return projected

    def nearest(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats
    ) -> tuple[Floats, Bools | None]:
        """Return what `project` does, and which rows have no feasible action, or None if all do."""
        given = np.concatenate((states, actions, seen), axis=1, dtype=float)
        if (laid := self._one_projection) is not None:
            found = run(laid, given)
        else:
            found = np.empty((len(given), actions.shape[1] + 1))
            for rows, each in self._projections(modes, seen):
                found[rows] = run(each, given[rows])
        projected, statuses = found[:, :-1], found[:, -1]
        if not np.count_nonzero(statuses):
            return projected, None
        for b in np.flatnonzero(statuses == FAILED):
            found[b] = self._project_plainly(states[b], actions[b], modes[b], seen[b])
        blocked = statuses != 0
        projected[blocked] = actions[blocked]
        return projected, blocked if blocked.any() else None

    def project_slopes(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """Return the nearest actions, their derivatives, and the rows that have none.

        Derivatives are (row, result, input), where the inputs are the state and then the action.
        """
        given = np.concatenate((states, actions, seen), axis=1, dtype=float)
        found = np.empty((len(given), actions.shape[1] + 1))
        slopes = np.empty((*actions.shape, states.shape[1] + actions.shape[1]))
        for rows, laid in self._projections(modes, seen):
            found[rows], slopes[rows] = self.run_slopes(laid, given[rows])
        return found[:, :-1], slopes, found[:, -1] != 0

    @cached_property
    def _affine_limits(self) -> AffineTerms | None:
        return self.affine or self.once("limits", lambda: affine_terms(self.stage, True))

    @cached_property
    def _supports(self) -> tuple[Bools, Ints]:
        """The distinct sets of hidden outcomes that a mode allows, and each mode's among them."""
        supports, places = np.unique(self.stage.hidden_chances > 0, axis=0, return_inverse=True)
        return supports, places.ravel()

    @cached_property
    def _one_projection(self) -> Laid | None:
        """The plan that projects every row, as it nearly always does."""
        if self._affine_limits is None or len(self._supports[0]) > 1:
            return None
        return self._projection(self._affine_limits, 0)

    def _projection(self, terms: AffineTerms, support: int) -> Laid:
        hidden = self.stage.hidden.values[self._supports[0][support]]
        return self.once(support, lambda: projection_plan(self.stage, terms, hidden))

    def _projections(self, modes: Ints, seen: Floats) -> Iterator[tuple[Any, Laid]]:
        """Yield rows that share a plan, with that plan."""
        if self._one_projection is not None:
            yield slice(None), self._one_projection
        elif (terms := self._affine_limits) is not None:
            supports = self._supports[1][modes]
            for support in np.unique(supports).tolist():
                yield supports == support, self._projection(terms, support)
        else:
            _, firsts, kinds = np.unique(
                np.column_stack([modes, seen]), return_index=True, return_inverse=True, axis=0
            )
            for kind, b in enumerate(firsts):

                def make(b: int = b) -> Laid:
                    plain, place = self.plain(modes[b], seen[b])
                    return projection_plan(self.stage, Terms(plain.program, place))

                yield kinds.ravel() == kind, self.once((modes[b], seen[b].tobytes()), make)

    def _project_plainly(self, state: Floats, action: Floats, mode: int, seen: Floats) -> Floats:
        """Return a plain solver's projection, once the kernel has checked it, and a status."""
        plain, place = self.plain(mode, seen)
        if (point := plain.project(state, action, place)) is None:
            return np.append(action, INFEASIBLE)
        # An interior-point answer is a little off the linear rows. Projecting it puts that right.
        ((_, laid),) = self._projections(np.array([mode]), seen[None])
        given = np.concatenate([state, point, seen])[None]
        polished, layout = run(laid._replace(complete=True), given)[0], self.stage.actions
        if polished[-1] == FAILED:
            return np.append(np.clip(point, layout.low, layout.high), 0)
        if (abs(polished[:-1] - point) > 100 * ROUNDING * (layout.high - layout.low)).any():
            raise SolverError(
                f"Stage {self.t}: no solver found the feasible action nearest to "
                f"{layout.describe(action)} at {self.stage.states.describe(state)}."
            )
        return polished
