"""The greedy policy: the action that is best against the next stage's lower envelope."""

from typing import Any

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.law import Law
from ace_gym._arrays import Floats, Ints
from ace_gym._gym.codec import Codec, Scaled
from ace_gym._model.forms import Kind
from ace_gym._solvers import diagnosis
from ace_gym._solvers.bellman import BellmanSolver, Solved, Unbounded
from ace_gym._solvers.projection import into_polytope

# A state that went through float32 may be this far, in scaled units, from having a feasible action.
TOLERATED = 1e-6
_MOST_LAWS = 2_048


class Policy:
    """Safe to call from several threads, while no training is going on."""

    def __init__(self, value: CostToGo) -> None:
        self._value = value
        self.codec = Codec(value.problem)
        self._laws: dict[tuple[int, int], tuple[int, Law]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._value,)

    def predict(self, observations: Floats, laws: bool = True) -> Scaled:
        """Return scaled actions for a batch of observations at any mix of stages."""
        times = self.codec.times(observations)
        actions = np.empty((len(times), self.codec.action_size), dtype=np.float32)
        for t, rows in _groups(times):
            codec = self.codec.stages[t]
            physical = self.actions(t, *codec.decode(observations[rows]), laws)
            actions[rows] = codec.actions.encode(physical)
        return actions

    def actions(
        self, t: int, states: Floats, modes: Ints, seen: Floats, laws: bool = True
    ) -> Floats:
        """Return physical actions for physical states, modes and seen noise."""
        value, stage = self._value, self._value.stages[t]
        states = into_polytope(stage.domain, stage.domain.scaled(states))
        places = stage.match_seen(seen, modes)
        program = stage.program
        if laws and states.shape[1] == 1 and not program.cones and value.solver(t).is_dense:
            actions = np.empty((len(states), stage.actions.size))
            for place, rows in _groups(places):
                found = self._law(t, place).actions(states[rows, 0]) if place >= 0 else None
                if found is None:
                    found = self._solved(t, states[rows], modes[rows], places[rows], seen[rows])
                actions[rows] = found
        else:
            actions = self._solved(t, states, modes, places, seen)
        actions = program.physical(Kind.ACTION, actions)
        return np.minimum(np.maximum(actions, stage.actions.low), stage.actions.high)

    def _solved(self, t: int, states: Floats, modes: Ints, places: Ints, seen: Floats) -> Floats:
        value, stage = self._value, self._value.stages[t]
        if places.min() < 0:
            actions, listed = np.empty((len(states), stage.actions.size)), places >= 0
            if listed.any():
                actions[listed] = self._solved(
                    t, states[listed], modes[listed], places[listed], seen[listed]
                )
            for b in np.flatnonzero(~listed):
                actions[b] = self._unlisted(t, states[b], modes[b], seen[b])
            return actions
        solved = value.solve(t, states, modes, places, tolerated=TOLERATED)
        if not solved.feasible.all():
            b = solved.feasible[:, 0].argmin()
            raise diagnosis.infeasible(stage, t, stage.program, states[b], places[b], seen[b])
        return solved.actions[:, 0]

    def _unlisted(self, t: int, state: Floats, mode: int, seen: Floats) -> Floats:
        """Solve for observed noise that is none of the model's outcomes."""
        value, stage = self._value, self._value.stages[t]
        program, first = stage.pinned(seen), np.zeros(1, dtype=np.int64)
        question = (value.future(t), state[None], first + mode, first)
        try:
            solved = BellmanSolver(program, value.fast).solve(*question, tolerated=TOLERATED)
        except Unbounded:
            raise diagnosis.unbounded(stage, t, program, state, 0, seen) from None
        if not solved.feasible.all():
            raise diagnosis.infeasible(stage, t, program, state, 0, seen)
        return solved.actions[0, 0]

    def _law(self, t: int, place: int) -> Law:
        value, stage = self._value, self._value.stages[t]
        following = value.following(t)
        revision = 0 if following is None else value.store.revisions[following]
        known = self._laws.get((t, place))
        if known is not None and known[0] == revision:
            return known[1]

        def solve(states: Floats) -> Solved:
            places = np.full(len(states), place)
            return value.solve(t, states, places // stage.observed, places)

        if len(self._laws) >= _MOST_LAWS:
            self._laws.clear()
        law = Law(solve, stage.domain.low[0], stage.domain.high[0])
        self._laws[t, place] = (revision, law)
        return law


def _groups(keys: Ints) -> list[tuple[int, Any]]:
    """Return each distinct key with the rows that have it."""
    if len(keys) == 1 or (len(keys) and keys.min() == keys.max()):
        return [(int(keys[0]), slice(None))]
    order = keys.argsort(kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[rows[0]]), rows) for rows in parts if len(rows)]
