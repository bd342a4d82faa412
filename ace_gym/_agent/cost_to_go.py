"""A whole problem's approximate cost-to-go: its envelopes, and the solves that improve them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ace_gym._agent.results import Bounds
from ace_gym._agent.store import Store
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._envelopes.polytope import Polytope
from ace_gym._errors import AceError, SolverError
from ace_gym._model.domain import Domain
from ace_gym._model.problem import Problem, compiled
from ace_gym._solvers import diagnosis
from ace_gym._solvers.bellman import BellmanSolver, Solved, Unbounded
from ace_gym._solvers.plain import Answer
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.tables import Future, Table


class Backup(NamedTuple):
    """The Bellman operator at some states, averaged over observed noise."""

    feasible: Bools
    values: Floats  # against the next lower envelope
    uppers: Floats  # at least the true cost-to-go
    cuts: Floats


class CostToGo:
    """States are scaled here, and `modes` has one entry per state."""

    def __init__(self, problem: Problem, store: Store, fast: bool, threads: int) -> None:
        self.problem, self.store, self.fast, self.threads = problem, store, fast, threads
        self.stages = compiled(problem).stages
        first = self.stages[0].domain
        self.start = into_polytope(first, first.scaled(compiled(problem).initial_state)[None])[0]
        self._solvers: dict[object, BellmanSolver] = {}
        self._polytopes: dict[Domain, Polytope] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CostToGo, (self.problem, self.store, self.fast, self.threads)

    def polytope(self, t: int) -> Polytope:
        domain = self.stages[t].domain
        if domain not in self._polytopes:
            self._polytopes[domain] = Polytope(domain)
        return self._polytopes[domain]

    def solver(self, t: int) -> BellmanSolver:
        """Equal stages share a solver, unless it keeps the next stage's cuts between calls."""
        stage = self.stages[t]
        solver = self._solvers.get(stage) or self._solvers.get(t)
        if solver is None:
            solver = BellmanSolver(stage.program, self.fast)
            if len(self._solvers) >= 128:
                self._solvers.popitem()
            self._solvers[t if solver.keeps_cuts else stage] = solver
        return solver

    def future(self, t: int) -> Future:
        """Return what stage t looks ahead to: nothing, if no stage with cuts follows."""
        stage = self.stages[t]
        if t + 1 < len(self.stages) and (ahead := self.store[t + 1]).cuts.counts.all():
            weights = self.problem.discount * stage.transition
            fences = Table.empty(ahead.modes, stage.states.size)
            return Future(weights, ahead.cuts, ahead.points, ahead.steepness, fences)
        return Future.nothing(stage.modes, stage.states.size)

    def lower(self, t: int, states: Floats, modes: Ints) -> Floats:
        return self._by_mode(self.store[t].lower, states, modes)

    def upper(self, t: int, states: Floats, modes: Ints) -> Floats:
        return self._by_mode(self.store[t].upper, states, modes)

    def expected(self, t: int, reached: Floats, modes: Ints, upper: bool = False) -> Floats:
        """Return the discounted envelope of stage t + 1 at `reached`, averaged over its modes."""
        total = np.zeros(len(reached))
        if t + 1 < len(self.stages):
            envelope = self.store[t + 1].upper if upper else self.store[t + 1].lower
            for mode, chances in enumerate(self.stages[t].transition[modes].T):
                rows = np.flatnonzero(chances)
                total[rows] += chances[rows] * envelope(mode, reached[rows])
        return self.problem.discount * total

    def bounds(self, t: int, state: Floats, mode: int) -> Bounds:
        envelopes = self.store[t]
        lower, upper = (float(f(mode, state[None])[0]) for f in (envelopes.lower, envelopes.upper))
        if lower - upper > 1e-6 * (abs(lower) + envelopes.steepness):
            raise SolverError(
                f"Stage {t}'s bounds cross, at {lower} and {upper}: its numbers differ by more "
                "powers of ten than the solvers can follow. Rescale the model and train anew."
            )
        return Bounds(lower, max(lower, upper))

    def initial_bounds(self) -> Bounds:
        return self.bounds(0, self.start, compiled(self.problem).initial_mode)

    def solve(
        self, t: int, states: Floats, modes: Ints, seen: Ints | None = None, **options: Any
    ) -> Solved:
        """Solve for one `seen` outcome per state, or for all of its mode's; see `BellmanSolver`."""
        stage = self.stages[t]
        first, count = (modes * stage.observed, stage.observed) if seen is None else (seen, 1)
        question = (self.future(t), states, modes, first, count)
        with self._explaining(t):
            return self.solver(t).solve(*question, threads=self.threads, **options)

    def anywhere(self, t: int, mode: int, seen: int) -> Answer | None:
        """Solve with the state free to choose. Return None if none is feasible."""
        with self._explaining(t):
            return self.solver(t).anywhere(self.future(t), mode, seen)

    def reachable(self, t: int, mode: int) -> bool:
        possible = np.arange(self.stages[0].modes) == compiled(self.problem).initial_mode
        for stage in self.stages[:t]:
            possible = possible @ stage.transition > 0
        return bool(possible[mode])

    @contextmanager
    def _explaining(self, t: int) -> Iterator[None]:
        stage = self.stages[t]
        try:
            yield
        except Unbounded as found:
            where = (found.state, found.seen, stage.seen.values[found.seen])
            raise diagnosis.unbounded(stage, t, stage.program, *where) from None
        except SolverError as error:
            raise SolverError(
                f"Stage {t}: {error} The bounds so far still hold. Give recourse finite bounds, "
                "bring bounds and penalties nearer to the sizes that occur, or keep states away "
                "from where a cost's slope is infinite."
            ) from error

    def backup(
        self,
        t: int,
        states: Floats,
        modes: Ints,
        sweeps: int,
        poll: Callable[[], None],
        strict: bool = False,
    ) -> Backup:
        """Apply the Bellman operator. Stage t + 1 must have cuts, or these would bound nothing.

        Unless `strict`, a state that the solvers fail at counts as infeasible, and gives nothing.
        """
        stage, last = self.stages[t], t + 1 == len(self.stages)
        ahead = None if last else self.store[t + 1]
        assert ahead is None or ahead.cuts.counts.all()
        solved = self.solve(
            t, states, modes, upper_sweeps=0 if last else sweeps, poll=poll, strict=strict
        )
        chances = stage.seen.probabilities[: stage.observed]
        values = (solved.values * chances).sum(axis=1)
        # The paper's sum: the next stage's lower envelope is within its error of the truth.
        uppers = values
        if ahead is not None:
            summed = solved.values + self.problem.discount * ahead.error
            uppers = (np.minimum(solved.uppers, summed) * chances).sum(axis=1)
        cuts = (solved.cuts * chances[:, None]).sum(axis=1)
        return Backup(solved.all_feasible, values, uppers, cuts)

    def infeasible(self, t: int, state: Floats, mode: int) -> AceError:
        """Return the error for a state at which some observed outcome has no feasible action."""
        stage = self.stages[t]
        feasible = self.solve(t, state[None], np.array([mode])).feasible[0]
        seen = mode * stage.observed + int(feasible.argmin())
        return diagnosis.infeasible(stage, t, stage.program, state, seen, stage.seen.values[seen])

    @staticmethod
    def _by_mode(envelope: Callable[[int, Floats], Floats], states: Floats, modes: Ints) -> Floats:
        present, values = set(modes.tolist()), np.empty(len(states))
        if len(present) == 1:
            return envelope(present.pop(), states)
        for mode in present:
            values[modes == mode] = envelope(mode, states[modes == mode])
        return values


def absorb(envelopes: Envelopes, states: Floats, modes: Ints, backup: Backup) -> int:
    """Add a backup's feasible cuts and points, and return how many of them count."""
    added = 0
    for mode in range(envelopes.modes):
        rows = np.flatnonzero(backup.feasible & (modes == mode))
        if len(rows):
            added += envelopes.add_cuts(mode, states[rows], backup.cuts[rows])
            added += envelopes.add_points(mode, states[rows], backup.uppers[rows])
    return added
