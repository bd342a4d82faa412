"""Projection and recourse for one row, by HiGHS or Clarabel: where the kernel cannot."""

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program, at
from ace_gym._solvers import backends
from ace_gym._solvers.extensive import Extensive, fix
from ace_gym._solvers.projection import Projector
from ace_gym._solvers.step_plans import settled_rows

_MOST_KEPT = 256  # conic programs, each for one outcome
_UNMOVED = 1e-7  # of an action's range: a move that is only the solver's own error


class PlainSteps:
    """In physical units. A solver leaves its cache while in use, so threads may share one."""

    def __init__(self, program: Program, recourse: int) -> None:
        self.program, self._recourse = program, recourse
        self._inputs = program.columns(Kind.STATE, Kind.ACTION)
        self._projectors: dict[int, Projector] = {}
        self._solvers: dict[tuple[int, int, bool], backends.Clarabel | backends.Highs] = {}

    def project(self, state: Floats, action: Floats, place: int) -> Floats | None:
        """Return the nearest feasible action, or None if there is none."""
        program, states = self.program, self.program.columns(Kind.STATE)
        columns, target = program.columns(Kind.ACTION), program.scaled(Kind.ACTION, action)
        spans = (program.high - program.low)[columns]
        spans = np.where(spans > 0, spans, 1.0)
        state = program.scaled(Kind.STATE, state)
        if (projector := self._projectors.pop(place, None)) is None:
            conic = Extensive(program, place, keep=program.limits).conic()
            fix(conic, states, state)
            projector = Projector(conic, columns, (spans.min() / spans) ** 2)
        fix(projector.conic, states, state)
        point = projector.nearest(target)
        if len(self._projectors) < _MOST_KEPT:
            self._projectors[place] = projector
        if point is None:
            return None
        return (
            action if abs(point - target).max() < _UNMOVED else program.physical(Kind.ACTION, point)
        )

    def vector(self, inputs: Floats, place: int, outcome: int) -> Floats:
        """Return the program's vector for a state and an action, end to end, with no recourse."""
        program, vector = self.program, np.zeros(self.program.width)
        vector[: self._inputs.start] = at(program.known, place, outcome)
        vector[self._inputs] = (inputs - program.offset[self._inputs]) / program.scale[self._inputs]
        return vector

    def settle(self, vector: Floats, place: int, outcome: int, escape: bool) -> Floats | None:
        """Return `vector` with the cheapest recourse, or None if there is none or no cheapest."""
        key, held = (place, outcome, escape), slice(0, self._inputs.stop)
        if (solver := self._solvers.pop(key, None)) is None:
            conic = self._conic(vector, place, outcome, escape, self.program.cost)
            conic.cost[held] = 0
            conic.divide_cost(abs(conic.cost).max() or 1.0)
            solver = (backends.Clarabel if conic.cones else backends.Highs)(conic)
        fix(solver.program, held, vector[held])
        try:
            return solver.solve().v
        except backends.NoSolution:
            return None
        finally:  # a warm simplex would settle ties by what came before
            if solver.program.cones and len(self._solvers) < _MOST_KEPT:
                self._solvers[key] = solver

    def has_recourse(self, vector: Floats, place: int, outcome: int) -> bool:
        try:
            backends.solve(self._conic(vector, place, outcome, True, None))
        except backends.NoSolution:
            return False
        return True

    def _conic(
        self, vector: Floats, place: int, outcome: int, escape: bool, cost: Floats | None
    ) -> backends.Conic:
        keep: Bools = settled_rows(self.program, self._recourse, escape)
        conic = Extensive(self.program, place, np.array([outcome]), keep).conic(cost)
        fix(conic, slice(0, self._inputs.stop), vector[: self._inputs.stop])
        return conic
