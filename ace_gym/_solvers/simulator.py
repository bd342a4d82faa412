"""What an environment does in a stage: make an action feasible, settle recourse, and move on."""

from functools import cached_property
from typing import Any

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import InfeasibleError
from ace_gym._kernel.types import FAILED, INFEASIBLE, SOLVED
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program, at, over_hidden
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers import backends, diagnosis
from ace_gym._solvers.dense import MOST_VARIABLES, dense_rows, solve_dense
from ace_gym._solvers.extensive import Extensive, fix
from ace_gym._solvers.projection import Projector, nearest_point

# An action that the projection let through may miss a row by this much.
_TOLERATED = 1e-7
_MOST_KEPT = 256  # conic programs, each for one outcome
_CELLS = 2**22  # of the arrays that one kernel call takes


class StageSimulator:
    """Batches of physical states, actions, modes, seen noise and hidden noise go in.

    The noise need not be among the stage's outcomes.
    """

    def __init__(self, stage: StageModel, t: int) -> None:
        self._stage, self.t = stage, t

    def __reduce__(self) -> tuple[type, tuple[StageModel, int]]:
        return StageSimulator, (self._stage, self.t)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StageSimulator":
        return self

    def project(self, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return the nearest feasible actions, with each action's range counted as 1."""
        stage = self._stage
        states, projected = stage.domain.scaled(states), np.empty(actions.shape)
        for b, place in enumerate(stage.match_seen(seen, modes)):
            parts = self._listed if place >= 0 else _Parts(stage, stage.pinned(seen[b]))
            action = parts.project(states[b], actions[b], max(place, 0))
            if action is None:
                where = (states[b], max(place, 0), seen[b])
                raise diagnosis.infeasible(stage, self.t, parts.program, *where)
            projected[b] = action
        return np.minimum(np.maximum(projected, stage.actions.low), stage.actions.high)

    def advance(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        """Return the costs and next states, with the recourse that is cheapest in this stage."""
        return self.settle(states, actions, modes, seen, hidden)[:2]

    def settle(
        self, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return what `advance` does, and that recourse."""
        stage = self._stage
        places = stage.match_seen(seen, modes)
        outcomes = np.array([self._outcomes.get(row.tobytes(), -1) for row in hidden + 0.0])
        listed = (places >= 0) & (outcomes >= 0)
        chosen = np.column_stack(
            [stage.domain.scaled(states), stage.program.scaled(Kind.ACTION, actions)]
        )
        costs, reached, zero = np.empty(len(states)), np.empty(states.shape), np.zeros(1, int)
        recourse = np.empty((len(states), stage.recourse.size))
        rows, step = np.flatnonzero(listed), max(1, _CELLS // max(stage.program.rows[0, 0].size, 1))
        for part in (rows[start : start + step] for start in range(0, len(rows), step)):
            question = (chosen[part], places[part], outcomes[part], seen[part], hidden[part])
            costs[part], reached[part], recourse[part] = self._advance(self._listed, *question)
        for part in np.flatnonzero(~listed)[:, None]:
            parts = _Parts(stage, stage.pinned(seen[part[0]], hidden[part[0]]))
            question = (chosen[part], zero, zero, seen[part], hidden[part])
            costs[part], reached[part], recourse[part] = self._advance(parts, *question)
        return costs, stage.next_domain.physical(reached), recourse

    @cached_property
    def _listed(self) -> "_Parts":
        return _Parts(self._stage, self._stage.program)

    @cached_property
    def _outcomes(self) -> dict[bytes, int]:
        return {row.tobytes(): k for k, row in enumerate(self._stage.hidden.values + 0.0)}

    def _advance(
        self,
        parts: "_Parts",
        chosen: Floats,
        places: Ints,
        outcomes: Ints,
        seen: Floats,
        hidden: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        stage, program = self._stage, parts.program
        vectors = np.zeros((len(chosen), program.width))
        vectors[:, : program.edges[Kind.STATE]] = _pick(program.known, places, outcomes)
        vectors[:, program.columns(Kind.STATE, Kind.ACTION)] = chosen
        solved = parts.settling.solve(vectors, places, outcomes)
        for b in np.flatnonzero(~solved):
            # Replayed noise may force the state out of its domain.
            one, state = slice(b, b + 1), chosen[b, : stage.states.size]
            if parts.escaping.solve(vectors[one], places[one], outcomes[one])[0]:
                continue
            if parts.escaping.is_feasible(vectors[b], places[b], outcomes[b]):
                raise diagnosis.unbounded(stage, self.t, program, state, places[b], seen[b])
            action = program.physical(Kind.ACTION, chosen[b, stage.states.size :])
            raise InfeasibleError(
                f"Stage {self.t} has no feasible recourse at "
                f"{stage.states.describe(stage.domain.physical(state))}, "
                f"{stage.actions.describe(action)}, {stage.hidden.layout.describe(hidden[b])}. "
                "Add a penalised slack, so that any value of the noise can be met."
            )
        costs = (_pick(program.cost, places, outcomes) * vectors).sum(axis=1)
        reached = (_pick(program.next, places, outcomes) * vectors[:, None]).sum(axis=2)
        if program.terminal.any():
            solved = parts.closing.solve(vectors, places, outcomes)
            final = (_pick(program.terminal, places, outcomes) * vectors).sum(axis=1)
            costs += np.where(solved, final, np.inf)
        own = program.recourse_columns(stage.recourse.size)
        return costs, reached, program.offset[own] + program.scale[own] * vectors[:, own]


def _pick(table: Floats, places: Ints, outcomes: Ints) -> Floats:
    """Return the slice for each pair of outcomes, or one for all if nothing varies."""
    if table.shape[:2] == (1, 1):
        return table[0]
    return table[places % len(table), outcomes % table.shape[1]]


class _Completion:
    """Fills in the `own` entries of vectors, at least cost under some of a program's rows."""

    def __init__(self, program: Program, keep: Bools, cost: Floats, own: Ints) -> None:
        self._program, self._keep, self._cost, self._own = program, keep, cost, own
        curved = any(c.kind != "square" and keep[c.rows.start] for c in program.cones)
        self._dense = not curved and len(own) <= MOST_VARIABLES
        self._held = np.setdiff1d(np.arange(program.width), own)
        self._kept: dict[tuple[int, int], backends.Clarabel] = {}
        self._tables = (*dense_rows(program, keep), cost)

    def solve(self, vectors: Floats, places: Ints, outcomes: Ints) -> Bools:
        """Complete `vectors` in place, and return which have a solution."""
        program, own = self._program, self._own
        statuses = np.full(len(vectors), FAILED if len(own) else SOLVED)
        if self._dense and len(own):
            rows, squares, costs = (_pick(table, places, outcomes) for table in self._tables)
            bounds = program.low, program.high
            found = solve_dense(rows, costs, *bounds, own, vectors, squares, _TOLERATED)
            vectors[:], statuses = found.vectors, found.statuses
        for b in np.flatnonzero(statuses):
            if (v := self._plainly(vectors[b], places[b], outcomes[b], self._cost)) is not None:
                vectors[b, own], statuses[b] = v[own], SOLVED
        return statuses == SOLVED

    def is_feasible(self, vector: Floats, place: int, outcome: int) -> bool:
        return self._plainly(vector, place, outcome, None) is not None

    def _plainly(self, vector: Floats, place: int, k: int, cost: Floats | None) -> Floats | None:
        solver: Any = None if cost is None else self._kept.pop((place, k), None)
        if solver is None:
            conic = Extensive(self._program, place, np.array([k]), self._keep).conic(cost)
            fix(conic, self._held, vector[self._held])
            conic.cost[self._held] = 0
            conic.divide_cost(abs(conic.cost).max() or 1.0)
            solver = (backends.Clarabel if conic.cones else backends.Highs)(conic)
        fix(solver.program, self._held, vector[self._held])
        try:
            return solver.solve().v
        except backends.NoSolution:
            return None
        finally:
            if cost is not None and solver.program.cones and len(self._kept) < _MOST_KEPT:
                self._kept[place, k] = solver


class _Parts:
    """The small programs that simulating a stage takes."""

    def __init__(self, stage: StageModel, program: Program) -> None:
        self.program, self._first = program, program.edges[Kind.EARLY]
        self._own = np.arange(self._first, program.width)
        self._recourse = program.recourse_columns(stage.recourse.size)
        self._columns = program.columns(Kind.ACTION)
        spans = (program.high - program.low)[self._columns]
        self._spans = np.where(spans > 0, spans, 1.0)
        self._used = np.asarray(program.rows.any(axis=(0, 1)))
        self._projectors: dict[int, Projector] = {}
        # Constraints that no recourse takes part in were the projection's business.
        settled = np.isin(program.origin, program.origin[self._used[:, self._recourse].any(axis=1)])
        self._settled = np.where(program.role < Role.COST, settled, program.role == Role.COST)

    @cached_property
    def settling(self) -> _Completion:
        return _Completion(self.program, self._settled, self.program.cost, self._own)

    @cached_property
    def escaping(self) -> _Completion:
        keep = self._settled & (self.program.role != Role.DOMAIN)
        return _Completion(self.program, keep, self.program.cost, self._own)

    @cached_property
    def closing(self) -> _Completion:
        """The terminal cost's auxiliaries, with the recourse held where it is."""
        program = self.program
        keep = program.role == Role.TERMINAL
        own = np.setdiff1d(self._own, np.arange(program.width)[self._recourse])
        return _Completion(program, keep, program.terminal, own)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats] | None:
        """Return the limiting rows on the action alone, and the others; None if any is curved."""
        program = self.program
        if program.limits[program.linear :].any() or program.width - self._first > MOST_VARIABLES:
            return None
        alone = ~program.late & ~self._used[:, self._first :].any(axis=1)
        own, others = (dense_rows(program, program.limits & mask)[0] for mask in (alone, ~alone))
        return own, others

    def project(self, state: Floats, action: Floats, place: int) -> Floats | None:
        program = self.program
        target = program.scaled(Kind.ACTION, action)
        point = None if self._limits is None else self._by_cuts(state, target, place, *self._limits)
        if point is None:
            point = self._by_clarabel(state, target, place)
            if point is None:
                return None
            if abs(point - target).max(initial=0) < 1e-7:
                return action
        return action if point is target else program.physical(Kind.ACTION, point)

    def _by_clarabel(self, state: Floats, target: Floats, place: int) -> Floats | None:
        program, states = self.program, self.program.columns(Kind.STATE)
        # A projector is out of the cache while in use, so no two threads share one.
        if (projector := self._projectors.pop(place, None)) is None:
            conic = Extensive(program, place, keep=program.limits).conic()
            fix(conic, states, state)
            projector = Projector(conic, self._columns, self._spans**-2)
        fix(projector.conic, states, state)
        point = projector.nearest(target)
        if len(self._projectors) < _MOST_KEPT:
            self._projectors[place] = projector
        return point

    def _by_cuts(
        self, state: Floats, target: Floats, place: int, alone: Floats, others: Floats
    ) -> Floats | None:
        """Project on the rows known so far, then learn a row from the outcome that fares worst."""
        program, columns, count = self.program, self._columns, len(self.program.probabilities)
        vectors = np.zeros((count, program.width))
        vectors[:, : program.edges[Kind.STATE]] = over_hidden(program.known, place, count)
        vectors[:, program.columns(Kind.STATE)] = state
        rows, unit = at(alone, place), np.eye(len(target))
        constants = [rows @ vectors[0], -program.low[columns], program.high[columns]]
        walls = np.column_stack(
            [np.concatenate(constants), np.vstack([rows[:, columns], unit, -unit]) * self._spans]
        )
        walls = walls[walls[:, 1:].any(axis=1) | (walls[:, 0] < -_TOLERATED)]
        start, no_cost = target / self._spans, np.zeros((1, program.width))
        for _ in range(50):
            if (found := nearest_point(walls, start)) is None:
                break
            point = target if found is start else found * self._spans
            if not others.shape[2]:
                return point
            vectors[:, columns] = point
            tables = (others[place % len(others)], no_cost, program.low, program.high)
            _, cuts, statuses = solve_dense(*tables, self._own, vectors, tolerated=1e-11)
            if not statuses.any():
                return point
            if (statuses == FAILED).any():
                break
            misses = np.where(statuses == INFEASIBLE, (cuts * vectors).sum(axis=1), np.inf)
            slopes = cuts[misses.argmin(), columns]
            if misses.min() > -_TOLERATED and not slopes.any():
                return point
            walls = np.vstack([walls, [misses.min() - slopes @ point, *(slopes * self._spans)]])
        return None
