"""The upper envelopes: when to start them, how much work they get, and whether they can succeed."""

import math
from contextlib import suppress

import numpy as np

from ace_gym._agent import endless, passes, schedule
from ace_gym._agent.corners import corner_stage
from ace_gym._agent.loops import Loops
from ace_gym._agent.partition import partition_stage
from ace_gym._agent.results import Bounds
from ace_gym._agent.run import Run
from ace_gym._envelopes.envelopes import extended
from ace_gym._envelopes.pruning import GROWTH, prune
from ace_gym._envelopes.rules import by_hull
from ace_gym._errors import ModelError, SolverError
from ace_gym._solvers.tables import Table, lowest_mixes

_PIECE = 256  # points solved again at a time
_FRESH = 8  # the latest played episodes, which stand for those to come in a forecast


class Proof:
    """A small problem's proof comes at once. A large one's has to earn its share of the work.

    With a `gap` to meet, it gets all the work once the policy is that good: nothing else is left.
    """

    def __init__(self, run: Run, wanted: bool, gap: float | None = None) -> None:
        self._run, self._value, self._gap = run, run.value, gap
        value = run.value
        self._single = len(value.stages) == 1 and not value.endless  # the starts are its points
        self._corners = 0  # of the stage with the most
        if wanted and not self._single:
            times = {stage.domain: t for t, stage in enumerate(value.stages)}
            corners = [value.polytope(t).corners for t in times.values()]
            wanted = all(each is not None for each in corners)
            self._corners = max(len(each) for each in corners if each is not None) if wanted else 0
        # Of all corners, and as many visited states beside them, in episodes without upper solves.
        self._price = 2 * self._corners * schedule.PROOF_COST
        self.possible = wanted
        self.cheap = schedule.is_small(value) or self._corners <= schedule.FREE_CORNERS
        self.episodes = 0  # that had upper solves
        self._others = 0
        self._effort = 1
        self._refreshed_gap = math.inf
        self._forecast: tuple[float, bool] = (0, False)  # valid until so many episodes; hopeless

    @property
    def started(self) -> bool:
        """Whether every stage has an upper envelope to improve."""
        return self.possible and (self._single or all(self._value.store.cornered))

    def cover(self, urgent: bool = False, coarse: bool = False, solved: int = 0) -> None:
        """Start the upper envelope of each stage that is paid for, last stage first.

        Args:
            urgent: Whether nothing but the proof is left to do.
            coarse: Whether to partition a small domain coarsely, instead of only cornering it.
            solved: States about to be solved outside episodes, which pay for corners too.
        """
        if self.started or not self.possible:
            return
        run, value, count = self._run, self._value, len(self._value.stages)
        run.effort = self._effort
        earned = self._paid_for(solved)
        if value.endless:
            if self.cheap or earned >= 1 or (urgent and not self.hopeless()):
                endless.start_upper(run, coarse and schedule.is_small(value))
            return
        for t in reversed(range(count)):
            if value.store.cornered[t]:
                continue
            if not (self.cheap or earned * count >= count - t or (urgent and not self.hopeless())):
                return
            run.report(f"covering stage {t}")
            if coarse and len(value.polytope(t).axes) <= schedule.SMALL:
                with suppress(ModelError, SolverError):
                    partition_stage(run, t, 0.0, schedule.COARSE_CUTS, by_hull)
            if not value.store.cornered[t]:
                corner_stage(run, t)
                self._solve_visited(t, None if urgent else self._corners)
            if self._corners > schedule.FORECAST_CORNERS:
                self._forecast = (0, False)

    def begin_round(self, simulated: float = 0.0) -> bool:
        """Return whether the next round has upper solves, given the policy's `simulated` gap."""
        proving = self.started
        if proving and self._gap is not None and not schedule.is_small(self._value):
            share = schedule.proof_share(self._gap, simulated, self._value.initial_bounds().gap)
            spent = schedule.PROOF_COST * self.episodes
            proving = not spent > share * (spent + self._others)
        self._run.effort = self._effort if proving else 0
        return proving

    def end_round(self, episodes: int) -> None:
        """Call once the round is in the run's memory. Refresh the points when that is due."""
        run, total = self._run, self._run.memory.episodes
        if run.effort:
            self.episodes += episodes
        else:
            self._others += episodes
        # Episodes without upper solves in this call give the points nothing new.
        total -= self._others if run.effort else 0
        if not schedule.refresh_is_due(total - episodes, total):
            return
        if self._value.endless and (run.effort or not self.started):
            endless.settle_known(run, thorough=total >= schedule.THOROUGH_AFTER)
        elif run.effort:
            self._refresh(thorough=total >= schedule.THOROUGH_AFTER)
        if run.effort:
            lower, upper = self._value.initial_bounds()
            if schedule.STUCK * self._refreshed_gap < upper - lower < math.inf:
                self._effort = min(2 * self._effort, schedule.MOST_EFFORT)
            self._refreshed_gap = upper - lower

    def try_harder(self) -> bool:
        """A round added nothing, perhaps as its solves gave up too soon. Say if more is left."""
        before, self._effort = self._effort, schedule.MOST_EFFORT
        return self.started and before < self._effort

    def try_carefully(self) -> bool:
        """Nothing improves any more. Turn to the other solver of curves, if that is untried."""
        value = self._value
        curved = any(value.program(t).cones for t in range(len(value.stages)))
        if not (self.started and value.fast and curved) or value.careful:
            return False
        value.set_careful(True)
        self._run.loops = Loops(value)
        return True

    def hopeless(self) -> bool:
        """Whether the stages that lack an upper envelope are not worth their corners."""
        episodes = self._run.memory.episodes
        if self._corners > schedule.FORECAST_CORNERS and episodes >= self._forecast[0]:
            assert self._gap is not None
            self._forecast = (2 * episodes, self._outlook() > self._gap)
        return self._forecast[1]

    def _outlook(self) -> float:
        """Forecast the proven gap after all the work allowed, without solving anything.

        A hull of points lies above a curved function between them, even if every point is exact. So
        take the lower envelope's values for the points, and measure that excess at fresh states. It
        adds up over the stages, and falls as the number of points to the power -2 / dimension.
        """
        value, visited = self._value, self._run.memory.visited
        if visited is None or schedule.scenarios(value) <= schedule.SMALL_TREE:
            return 0.0
        fresh, older = np.split(visited[::-1], [min(_FRESH, len(visited) // 2)])
        excess = 0.0
        for t in range(0 if value.endless else 1, len(value.stages)):
            self._run.poll()
            envelopes, corners = value.store[t], value.polytope(t).corners
            assert corners is not None
            points = envelopes.points
            if not envelopes.cornered:
                states = np.vstack([corners, older[:, t]])
                rows = np.column_stack([envelopes.lower(0, states), states])
                points = extended(Table.empty(1, states.shape[1]), 0, rows)
            above = lowest_mixes(points, 0, fresh[:, t], 0.0, persist=False).values
            above -= envelopes.lower(0, fresh[:, t])
            excess += value.problem.discount**t * float(np.mean(np.where(above < np.inf, above, 0)))
            if envelopes.cornered:  # its gap holds those of the later stages
                break
        if value.endless:
            excess /= 1 - value.problem.discount ** len(value.stages)
        left = schedule.most_episodes(value) - self._price
        growth = max(left / max(len(older), 1), 1)
        lower = value.initial_bounds().lower
        return Bounds(lower, lower + excess * growth ** (-2 / len(value.start))).gap

    def _paid_for(self, solved: int) -> float:
        """Return the share of the stages whose corners the work so far has paid for."""
        episodes = self._run.memory.episodes + solved / len(self._value.stages)
        if self._gap is None:  # states from outside are there to be bounded on both sides
            return episodes / self._corners
        return schedule.LEAST_PROOF_SHARE * episodes / self._price

    def _solve_visited(self, t: int, most: int | None) -> None:
        """Give a new upper envelope points where the policy has been lately."""
        run, visited = self._run, self._run.memory.visited
        if visited is not None:
            passes.improve(run, t, np.unique(visited[::-1][:most, t], axis=0))

    def _refresh(self, thorough: bool) -> None:
        """Solve every point again, last stage first, so that later gains reach the first stage."""
        run, value = self._run, self._value
        for t in reversed(range(len(value.stages) - 1)):
            sweeps = schedule.sweeps(value, t, run.effort, thorough)
            with value.store.editing(t) as envelopes:
                for mode in range(envelopes.modes):
                    for start in range(0, envelopes.points.counts[mode], _PIECE):
                        part = slice(start, start + _PIECE)
                        states = envelopes.points.of(mode)[part, 1:].copy()
                        modes = np.full(len(states), mode)
                        backup = value.backup(t, states, modes, sweeps, run.poll)
                        good = backup.feasible
                        envelopes.add_cuts(mode, states[good], backup.cuts[good])
                        envelopes.lower_points(mode, part, np.where(good, backup.uppers, np.inf))
                prune(envelopes, value.stages[t].domain, run.poll, 1.0 if thorough else GROWTH)
