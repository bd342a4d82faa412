"""The policy: the action that is best against the next stage's lower envelope.

If training has found that it pays, the action is also drawn towards a `Rule`.
"""

from typing import Any

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.law import Law
from ace_gym._agent.safety import is_at_risk, safe_actions
from ace_gym._agent.steadied import Steadied
from ace_gym._agent.trespass import least_trespass
from ace_gym._arrays import Floats, Ints
from ace_gym._gym.codec import Codec, Scaled
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._model.unlisted import batches, unlisted_program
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
        self._steadied: Steadied | None = None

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
        value, stage = self._acting(), self._value.stages[t]
        states = into_polytope(stage.domain, stage.domain.scaled(states))
        places = stage.match_seen(seen, modes)
        actions, pending = np.empty((len(states), stage.actions.size)), places >= 0
        if not pending.all():
            rows = np.flatnonzero(~pending)
            for part in (rows[each] for each in batches(stage, seen[rows], modes[rows])):
                actions[part] = _unlisted(value, t, states[part], modes[part], seen[part])
        solver = value.solver(t)
        tabled = states.shape[1] == 1 and not solver.program.cones and solver.is_dense
        if laws and tabled and not is_at_risk(value, t):
            for place, rows in _groups(places):
                found = self._law(t, place).actions(states[rows, 0]) if place >= 0 else None
                if found is not None:
                    actions[rows], pending[rows] = found, False
        if pending.any():
            left = slice(None) if pending.all() else pending
            question = (states[left], modes[left], places[left])
            solved = value.solve_rest(t, *question, tolerated=TOLERATED)
            actions[left] = _best_effort(value, t, solver, solved, *question, seen[left])
        actions = stage.program.physical(Kind.ACTION, actions)
        return np.minimum(np.maximum(actions, stage.actions.low), stage.actions.high)

    def _acting(self) -> CostToGo:
        rule, steadied = self._value.store.rule, self._steadied
        if rule is None or not rule.pull:
            return self._value
        if steadied is None or steadied.rule is not rule:
            steadied = self._steadied = Steadied(self._value, rule)
        return steadied

    def _law(self, t: int, place: int) -> Law:
        value, stage = self._value, self._value.stages[t]
        following = value.following(t)
        revision = 0 if following is None else value.store.revisions[following]
        known = self._laws.get((t, place))
        if known is not None and known[0] == revision:
            return known[1]

        def solve(states: Floats) -> Solved:
            places = np.full(len(states), place)
            return value.solve_rest(t, states, places // stage.observed, places)

        if len(self._laws) >= _MOST_LAWS:
            self._laws.clear()
        law = Law(solve, stage.domain.low[0], stage.domain.high[0])
        self._laws[t, place] = (revision, law)
        return law


def _unlisted(value: CostToGo, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
    """Return scaled actions for rows of one mode whose noise is none of the model's outcomes."""
    stage, mode, rows = value.stages[t], int(modes[0]), np.arange(len(states))
    program = own = unlisted_program(stage, seen, mode)
    if value.floors is not None:
        program = value.floors[t].looking_ahead(program, mode)
    if isinstance(value, Steadied):
        program = value.rule.pulling(t, program, seen)
    solver = BellmanSolver(program, value.fast)
    try:
        solved = solver.solve(
            value.future(t), states, modes, rows, tolerated=TOLERATED, threads=value.threads
        )
    except Unbounded as found:
        raise diagnosis.unbounded(
            stage, t, own, found.state, found.seen, seen[found.seen]
        ) from None
    return _best_effort(value, t, solver, solved, states, modes, rows, seen, own)


def _best_effort(
    value: CostToGo,
    t: int,
    solver: BellmanSolver,
    solved: Solved,
    states: Floats,
    modes: Ints,
    places: Ints,
    seen: Floats,
    program: Program | None = None,
) -> Floats:
    """Return the solved actions, and where only a dead end ahead rules all out, the least bad."""
    actions, stage = solved.actions[:, 0], value.stages[t]
    if is_at_risk(value, t):
        safe = safe_actions(value, t, solver, states, modes, places)
        actions = np.where(np.isnan(safe), actions, safe)
    if solved.feasible.all():
        return actions
    stuck, future = np.flatnonzero(~solved.all_feasible), value.future(t)
    if future.fences.counts.any():
        question = (states[stuck], modes[stuck], places[stuck])
        relaxed = least_trespass(solver, future, *question, TOLERATED)
        actions[stuck] = relaxed.actions[:, 0]
        stuck = stuck[~relaxed.all_feasible]
    for b in stuck[:1]:
        where = (states[b], places[b], seen[b])
        raise diagnosis.infeasible(stage, t, program or stage.program, *where)
    return actions


def _groups(keys: Ints) -> list[tuple[int, Any]]:
    """Return each distinct key with the rows that have it."""
    if len(keys) == 1 or (len(keys) and keys.min() == keys.max()):
        return [(int(keys[0]), slice(None))]
    order = keys.argsort(kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[rows[0]]), rows) for rows in parts if len(rows)]
