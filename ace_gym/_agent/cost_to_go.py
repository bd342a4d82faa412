"""A whole problem's approximate cost-to-go: its envelopes, and the solves that improve them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ace_gym._agent.cluster import Cluster
from ace_gym._agent.edges import temper
from ace_gym._agent.records import Floors
from ace_gym._agent.results import Bounds
from ace_gym._agent.store import Store
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._envelopes.envelopes import MARGINAL, Envelopes, extended
from ace_gym._envelopes.polytope import Polytope
from ace_gym._errors import SolverError
from ace_gym._kernel import kernels
from ace_gym._kernel.bellman import INTERCEPT, STATUS, UPPER, VALUE
from ace_gym._kernel.passes import average_states
from ace_gym._kernel.types import SOLVED
from ace_gym._model.domain import Domain
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.program import Program
from ace_gym._solvers import diagnosis
from ace_gym._solvers.bellman import BellmanSolver, Solved, Unbounded
from ace_gym._solvers.plain import Answer
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.tables import Future, Table, highest_cuts

_MOST_SOLVERS = 128  # each holds a copy of its stage's matrices


class Starts(NamedTuple):
    """Each pair of a start and a first mode that can occur."""

    states: Floats
    modes: Ints
    chances: Floats

    @classmethod
    def of(cls, states: Floats, state_chances: Floats, mode_chances: Floats) -> "Starts":
        chances = np.outer(state_chances, mode_chances)
        rows, modes = np.nonzero(chances)
        return cls(states[rows], modes, chances[rows, modes])


class Backup(NamedTuple):
    """The Bellman operator at some states, averaged over observed noise, and less the floor."""

    feasible: Bools
    values: Floats  # against the next lower envelope
    uppers: Floats  # at least the true cost-to-go
    cuts: Floats
    fences: Floats  # for a state that is not feasible; NaN where there is none


class CostToGo:
    """States are scaled here, and `modes` has one entry per state.

    With a quadratic floor, the store's envelopes and the solvers' programs are those of the rest.
    `lower`, `upper`, `expected`, `mean_bounds` and `solve` add the floor back.
    """

    compiles = (
        True  # whether compiled passes may call the solvers' kernels in place of `solve_rest`
    )

    def __init__(self, problem: Problem, store: Store, fast: bool, threads: int) -> None:
        self.problem, self.store, self.fast, self.threads = problem, store, fast, threads
        model = compiled(problem)
        self.stages, self.following, self.endless = model.stages, model.following, model.endless
        self.cluster: Cluster | None = None
        self.careful = False
        first = self.stages[0].domain
        states = into_polytope(first, first.scaled(model.starts))
        self.starts = Starts.of(states, model.start_probabilities, model.first_modes)
        self.start = states[model.start_probabilities.argmax()]  # the likeliest
        self._solvers: dict[object, BellmanSolver] = {}
        self._initial: tuple[int, Bounds] | None = None  # at a revision of stage 0
        self._polytopes: dict[Domain, Polytope] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CostToGo, (self.problem, self.store, self.fast, self.threads)

    @property
    def floors(self) -> Floors:
        return self.store.floors

    def over(self, store: Store) -> "CostToGo":
        """Return the same problem with other envelopes, which need not be true ones."""
        other = CostToGo(self.problem, store, self.fast, self.threads)
        other._polytopes, other.cluster = self._polytopes, self.cluster
        other._solvers, other.careful = dict(self._solvers), self.careful
        other.forget_cuts()
        return other

    def set_careful(self, careful: bool) -> None:
        """Choose whether curved stages go to Clarabel, which is slower than the kernel's tangents
        but keeps more digits in a very wide box."""
        if careful != self.careful:
            self.careful, self._solvers = careful, {}

    def forget_cuts(self) -> None:
        """Let the next solves see the store's cuts alone, and none that a solver has kept."""
        self._solvers = {key: each for key, each in self._solvers.items() if not each.keeps_cuts}

    def polytope(self, t: int, mode: int | None = None) -> Polytope:
        """Return stage t's domain; for a `mode`, without the dead ends that are known."""
        domain = self.stages[t].domain
        if domain not in self._polytopes:
            self._polytopes[domain] = Polytope(domain)
        if mode is None or not self.store[t].fences.counts[mode]:
            return self._polytopes[domain]
        return self._polytopes[domain].fenced(self.store[t].fences.of(mode))

    def program(self, t: int) -> Program:
        return self.stages[t].program if self.floors is None else self.floors[t].program

    def solver(self, t: int) -> BellmanSolver:
        """Equal stages share a solver, unless it keeps the next stage's cuts between calls."""
        program = self.program(t)
        solver = self._solvers.get(program) or self._solvers.get(t)
        if solver is None:
            solver = BellmanSolver(program, self.fast and not (self.careful and program.cones))
            if len(self._solvers) >= _MOST_SOLVERS:
                self._solvers.popitem()
            self._solvers[t if solver.keeps_cuts else program] = solver
        return solver

    def future(self, t: int) -> Future:
        """Return what stage t looks ahead to: nothing, if no stage with cuts follows."""
        stage, following = self.stages[t], self.following(t)
        if following is not None and (ahead := self.store[following]).cuts.counts.all():
            weights = self.problem.discount * stage.transition
            return Future(weights, ahead.cuts, ahead.points, ahead.steepness, ahead.fences)
        return Future.nothing(stage.modes, stage.states.size)

    def lower(self, t: int, states: Floats, modes: Ints) -> Floats:
        """Return the lower envelope, which is infinite at a known dead end."""
        envelopes = self.store[t]
        values = by_mode(envelopes.lower, states, modes) + self.floor(t, states, modes)
        if envelopes.fences.counts.any():
            values[by_mode(envelopes.trespass, states, modes) > MARGINAL] = np.inf
        return values

    def scanned(self, t: int, states: Floats, modes: Ints) -> Floats:
        """Return the lower envelope that solves see, which lacks the retired cuts."""
        return by_mode(self.store[t].scanned, states, modes) + self.floor(t, states, modes)

    def upper(self, t: int, states: Floats, modes: Ints) -> Floats:
        return by_mode(self.store[t].upper, states, modes) + self.floor(t, states, modes)

    def floor(self, t: int, states: Floats, modes: Ints) -> Floats | float:
        return 0.0 if self.floors is None else self.floors[t].values(states, modes)

    def linear_cuts(self, t: int, mode: int) -> Floats:
        """Return cuts of the cost-to-go itself: with a floor, tangents at the states solved."""
        envelopes = self.store[t]
        cuts = envelopes.every_cut(mode)
        if self.floors is None or not len(cuts):
            return cuts
        solved = [table.of(mode)[:, 1:] for table in (envelopes.origins, envelopes.points)]
        states = np.unique(np.vstack([self.starts.states, *solved]), axis=0)
        highest = highest_cuts(extended(Table.empty(1, states.shape[1]), 0, cuts), 0, states).planes
        return highest + self.floors[t].tangents(states, np.full(len(states), mode))

    def expected(self, t: int, reached: Floats, modes: Ints, upper: bool = False) -> Floats:
        """Return the next stage's discounted envelope at `reached`, averaged over its modes."""
        return self.expectation(self.upper if upper else self.lower, t, reached, modes)

    def expectation(
        self, envelope: Callable[[int, Floats, Ints], Floats], t: int, reached: Floats, modes: Ints
    ) -> Floats:
        total = np.zeros(len(reached))
        if (following := self.following(t)) is not None:
            for mode, chances in enumerate(self.stages[t].transition[modes].T):
                if len(rows := np.flatnonzero(chances)):
                    there = envelope(following, reached[rows], np.full(len(rows), mode))
                    total[rows] += chances[rows] * there
        return self.problem.discount * total

    def initial_bounds(self) -> Bounds:
        if self._initial is None or self._initial[0] != self.store.revisions[0]:
            self._initial = self.store.revisions[0], self.mean_bounds(0, self.starts)
        return self._initial[1]

    def mean_bounds(self, t: int, at: Starts) -> Bounds:
        lower, upper = (float(f(t, *at[:2]) @ at.chances) for f in (self.lower, self.upper))
        if lower - upper > 1e-6 * (abs(lower) + self.store[t].steepness):
            raise SolverError(
                f"Stage {t}'s bounds cross, at {lower} and {upper}: its numbers differ by more "
                "powers of ten than the solvers can follow. Rescale the model and train anew."
            )
        return Bounds(lower, max(lower, upper))

    def solve(
        self, t: int, states: Floats, modes: Ints, seen: Ints | None = None, **options: Any
    ) -> Solved:
        """Solve for one `seen` outcome per state, or for all of its mode's; see `BellmanSolver`.

        The values are true costs. The cuts are still those of the rest.
        """
        solved = self.solve_rest(t, states, modes, seen, **options)
        if self.floors is not None:
            observed = self.stages[t].observed
            asked = (
                modes[:, None] * observed + np.arange(observed) if seen is None else seen[:, None]
            )
            solved.table[..., [VALUE, UPPER]] += self.floors[t].left_out(states, asked)[..., None]
        return solved

    def solve_rest(
        self,
        t: int,
        states: Floats,
        modes: Ints,
        seen: Ints | None = None,
        *,
        spread: bool = False,
        **options: Any,
    ) -> Solved:
        """The same without the floor. With `spread`, the cluster does the work, if there is one."""
        stage, solver = self.stages[t], self.solver(t)
        first, count = (modes * stage.observed, stage.observed) if seen is None else (seen, 1)
        question = (self.future(t), states, modes, first, count)
        with self._explaining(t):
            if spread and self.cluster and not self.careful and self.cluster.suits(solver):
                return self.cluster.solve(solver, *question, **options)
            return solver.solve(*question, threads=self.threads, **options)

    def anywhere(self, t: int, mode: int, seen: int) -> Answer | None:
        """Solve with the state free to choose. Return None if none is feasible."""
        with self._explaining(t):
            return self.solver(t).anywhere(self.future(t), mode, seen)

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
        """Apply the Bellman operator. The next stage must have cuts, or these would bound nothing.

        Unless `strict`, a state that the solvers fail at counts as infeasible, and gives nothing.
        One where the slope is all but infinite gets a cut from further in.
        """

        def cut_at(states: Floats, modes: Ints) -> Floats:
            inner = self._backup(t, states, modes, 0, poll, False)
            return np.where(inner.feasible[:, None], inner.cuts, np.nan)

        found = self._backup(t, states, modes, sweeps, poll, strict)
        if self.stages[t].program.steep:
            found.cuts[~found.feasible] = np.nan
            temper(found.cuts, states, modes, self.store[t], self.stages[t].domain, cut_at)
        return found

    def _backup(
        self,
        t: int,
        states: Floats,
        modes: Ints,
        sweeps: int,
        poll: Callable[[], None],
        strict: bool,
    ) -> Backup:
        following = self.following(t)
        ahead = None if following is None else self.store[following]
        assert ahead is None or ahead.cuts.counts.all()
        options: dict[str, Any] = {
            "upper_sweeps": 0 if ahead is None else sweeps,
            "poll": poll,
            "strict": strict,
        }
        solved = self.solve_rest(t, states, modes, spread=True, **options)
        error = 0.0 if ahead is None else self.problem.discount * ahead.scanned_error
        means = np.empty((len(states), INTERCEPT + 1 + states.shape[1]))
        kernels(average_states, solved.table, self.stages[t].observed_chances[modes], error, means)
        feasible = means[:, STATUS] == SOLVED
        fences = np.empty((0, 0)) if feasible.all() else deepest_fences(solved, states)
        return Backup(feasible, means[:, VALUE], means[:, UPPER], means[:, INTERCEPT:], fences)


def by_mode(envelope: Callable[[int, Floats], Floats], states: Floats, modes: Ints) -> Floats:
    present, values = set(modes.tolist()), np.empty(len(states))
    if len(present) == 1:
        return envelope(present.pop(), states)
    for mode in present:
        values[modes == mode] = envelope(mode, states[modes == mode])
    return values


def deepest_fences(solved: Solved, states: Floats) -> Floats:
    """Return for each state the fence, among its outcomes', that it is furthest beyond; or NaN."""
    fences = solved.cuts
    with np.errstate(all="ignore"):
        depths = fences[..., 0] + (fences[..., 1:] * states[:, None]).sum(axis=2)
        depths /= np.maximum(abs(fences[..., 1:]).max(axis=2), 1e-300)
        depths[~(solved.infeasible & (depths > 0))] = 0
    deepest = fences[np.arange(len(states)), depths.argmax(axis=1)]
    return np.where(depths.any(axis=1)[:, None], deepest, np.nan)


def absorb(
    envelopes: Envelopes, states: Floats, modes: Ints, backup: Backup, points: bool = True
) -> int:
    """Add a backup's cuts, fences and `points`, and return how many of them count."""
    added = 0
    for mode in range(envelopes.modes):
        if len(rows := np.flatnonzero(backup.feasible & (modes == mode))):
            added += envelopes.add_cuts(mode, states[rows], backup.cuts[rows])
            if points:
                added += envelopes.add_points(mode, states[rows], backup.uppers[rows])
    return added + absorb_fences(envelopes, states, modes, backup.fences)


def absorb_fences(envelopes: Envelopes, states: Floats, modes: Ints, fences: Floats) -> int:
    if not len(fences):
        return 0
    found = np.flatnonzero(np.isfinite(fences).all(axis=1))
    return sum(envelopes.add_fences(modes[b], states[b, None], fences[b, None]) for b in found)
