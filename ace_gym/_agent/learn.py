"""Training to a gap, with nothing to tune."""

import math
from contextlib import suppress

import numpy as np

from ace_gym._agent import passes
from ace_gym._agent.partition import InfeasibleState, partition_stage
from ace_gym._agent.results import Bounds, Status
from ace_gym._agent.run import Run
from ace_gym._envelopes.rules import by_hull
from ace_gym._errors import SolverError
from ace_gym._model.problem import compiled

_COARSE_DIMENSION = 3
_COARSE_CUTS = 12
_MOST_PER_ROUND = 64  # episodes
_REFRESH_GROWTH = 1.7
_EARLY = 96  # episodes in which the upper envelopes change too fast to be worth much work
_SETTLED = 0.003  # the played episodes' regret, as a share of the lower bound
_MOST_EFFORT = 32
_SIMULATED = 256  # episodes behind an estimated gap
_PATIENCE = 1_024  # episodes before the rate of progress is judged
_MOST_EPISODES = 32_768  # in a call that has no limit of its own


def learn(run: Run, gap: float, total_timesteps: int | None) -> Status:
    """Cover the domain coarsely, then refine along played and guided paths until `gap` is met."""
    value, memory, horizon = run.value, run.memory, run.value.problem.horizon
    if value.initial_bounds().gap <= gap:
        return Status.CERTIFIED
    _cover(run)
    allowed = math.inf if total_timesteps is None else -(-total_timesteps // horizon)
    judge = _Judge(run, gap, limited=total_timesteps is not None or run.time_limit is not None)
    played = count = 0
    while True:
        run.end_round()
        if status := judge.verdict(played):
            return status
        if played >= allowed:
            return Status.BUDGET
        run.report("refining", None if total_timesteps is None else played / allowed)
        count, guided = _plan(run, count, judge.settled(), allowed - played)
        paths = _from_start(run, count, guided)
        memory.remember(paths.states[guided:])
        added = passes.backward(run, list(paths.states.swapaxes(0, 1)))
        played += count
        count_episodes(run, count, count * horizon)
        judge.note(count, added, paths.regrets[guided:])


def _plan(run: Run, last: int, settled: bool, allowed: float) -> tuple[int, int]:
    """Return how many episodes the next round has, and how many of them are guided.

    Large rounds save overhead, but their episodes do not learn from one another. So rounds stay
    small until the policy has `settled` near the lower bound, and what is left is the proof.
    """
    done = run.memory.episodes
    if not run.value.store[0].cornered:
        count = int(min(2 + done // 160, _MOST_PER_ROUND // 4, allowed))
        return count, (done + count) // 16 - done // 16
    least = (4 if len(run.value.start) <= _COARSE_DIMENSION else 2) + done // 32
    wanted = max(least, min(2 * last, done // 4)) if settled else least
    count = int(min(wanted, _MOST_PER_ROUND, allowed))
    return count, 7 * count // 8 if settled else count // 2


def count_episodes(run: Run, episodes: int, timesteps: int) -> None:
    """Count a round's episodes, and refresh the points whenever the total has grown enough."""
    memory = run.memory
    before = memory.episodes
    memory.episodes += episodes
    memory.timesteps += timesteps
    levels = [
        int(math.log(max(total, 8) / 8, _REFRESH_GROWTH)) for total in (before, memory.episodes)
    ]
    if levels[1] > levels[0]:
        passes.refresh(run, thorough=memory.episodes >= _EARLY)
        lower, upper = run.value.initial_bounds()
        if 0.9 * run.refreshed_gap < upper - lower < math.inf:
            run.effort = min(2 * run.effort, _MOST_EFFORT)
        run.refreshed_gap = upper - lower


def _cover(run: Run) -> None:
    value = run.value
    for t in reversed(range(value.problem.horizon)):
        run.report(f"covering stage {t}")
        polytope, known = value.polytope(t), value.store[t]
        coarse = polytope.corners is not None and len(polytope.axes) <= _COARSE_DIMENSION
        if coarse and not known.cornered and not known.cuts.counts.any():
            with suppress(InfeasibleState, SolverError):
                partition_stage(run, t, 0.0, _COARSE_CUTS, by_hull)
        passes.prepare(run, t)


def _from_start(run: Run, count: int, guided: int) -> passes.Paths:
    starts = np.tile(run.value.start, (count, 1))
    return passes.forward(
        run, starts, np.full(count, compiled(run.value.problem).initial_mode), guided
    )


class _Judge:
    """Decides when to stop. Only counts and bounds enter, never the clock."""

    def __init__(self, run: Run, gap: float, limited: bool) -> None:
        self._run, self._gap, self._limited = run, gap, limited
        self._idle = 0  # episodes since anything was added
        self._regrets: list[float] = []  # of the latest played episodes
        self._next_simulation = 0
        self._milestone: tuple[int, float] | None = None  # episodes, and the gap then

    def note(self, episodes: int, added: int, regrets: np.ndarray) -> None:
        self._idle = 0 if added else self._idle + episodes
        if self._idle and self._run.effort < _MOST_EFFORT:  # perhaps the solves gave up too soon
            self._idle, self._run.effort = 0, _MOST_EFFORT
        self._regrets = [*self._regrets, *regrets][-max(16, self._run.memory.episodes // 8) :]

    def settled(self) -> bool:
        lower = self._run.value.initial_bounds().lower
        return bool(self._regrets and np.mean(self._regrets[-8:]) <= _SETTLED * abs(lower))

    def verdict(self, played: int) -> Status | None:
        bounds = self._run.value.initial_bounds()
        if bounds.gap <= self._gap:
            return Status.CERTIFIED
        provable = math.isfinite(bounds.upper)
        hopeless = self._idle >= 64 or (not self._limited and self._too_slow(bounds, played))
        # While a proof is in sight, a simulated gap is no reason to stop.
        if hopeless or (not self._run.value.store[0].cornered and self._promising(bounds, played)):
            if self._simulated(bounds, played).gap <= self._gap and not (provable and self._idle):
                return Status.ESTIMATED
            if hopeless:
                return Status.STALLED
        return None

    def _running(self, bounds: Bounds) -> Bounds:
        return Bounds(bounds.lower, bounds.lower + max(float(np.mean(self._regrets)), 0.0))

    def _promising(self, bounds: Bounds, played: int) -> bool:
        due = len(self._regrets) >= 8 and played >= self._next_simulation
        return due and self._running(bounds).gap <= self._gap

    def _simulated(self, bounds: Bounds, played: int) -> Bounds:
        """Play fresh episodes. Return the lower bound and the policy's cost plus two errors."""
        self._run.report("simulating")
        batches = [_from_start(self._run, 32, 0) for _ in range(_SIMULATED // 32)]
        regrets = np.concatenate([paths.regrets for paths in batches])
        self._run.estimate = bounds.lower + float(regrets.mean())
        self._next_simulation = played + max(_SIMULATED // 2, played // 8)
        margin = 2 * float(regrets.std(ddof=1)) / math.sqrt(len(regrets))
        return Bounds(bounds.lower, max(self._run.estimate + margin, bounds.lower))

    def _too_slow(self, bounds: Bounds, played: int) -> bool:
        """Each time the episodes double, ask if that rate would meet the gap soon enough."""
        if played >= _MOST_EPISODES:
            return True
        if played < (2 * self._milestone[0] if self._milestone else _PATIENCE // 2):
            return False
        now = bounds if math.isfinite(bounds.upper) else self._running(bounds)
        before, self._milestone = self._milestone, (played, now.upper - now.lower)
        if before is None:
            return False
        rate = min(self._milestone[1] / before[1], 1.0) if before[1] > 0 else 1.0
        # The rate of the last doubling is a rough guide, so it gets the benefit of one more.
        return now.gap * rate ** (1 + math.log2(_MOST_EPISODES / played)) > self._gap
