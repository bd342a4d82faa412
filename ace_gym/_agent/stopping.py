"""Decides when `learn` stops. Only counts and bounds enter, never the clock."""

import math

import numpy as np

from ace_gym._agent import passes, schedule
from ace_gym._agent.proof import Proof
from ace_gym._agent.results import Bounds, Status
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._agent.steadied import acting
from ace_gym._arrays import Floats


class Judge:
    """Without `limited` time or steps, it also stops training that would take too long."""

    def __init__(self, run: Run, proof: Proof, gap: float, limited: bool) -> None:
        self._run, self._proof, self._gap, self._limited = run, proof, gap, limited
        self._idle = 0  # episodes since anything was added
        self._regrets: list[float] = []  # of the latest measured episodes
        self._next_simulation = 0
        self._lower = -math.inf
        self._policy_trend = _Trend(schedule.PATIENCE, schedule.MOST_EPISODES)
        patience = schedule.PATIENCE if schedule.is_small(run.value) else schedule.PROOF_PATIENCE
        self._proof_trend = _Trend(patience, schedule.most_episodes(run.value))

    def note(self, episodes: int, added: int, regrets: Floats) -> None:
        """Take in a round, and update the running estimate of the policy's cost."""
        self._idle = 0 if added or self._proof.try_harder() else self._idle + episodes
        if self._idle >= schedule.IDLE_WITH_KERNEL and self._proof.try_carefully():
            self._idle = 0
        recent = int(schedule.RECENT_SHARE * (self._run.memory.episodes / episodes) * len(regrets))
        self._regrets += regrets.tolist()
        if len(regrets):
            del self._regrets[: -max(schedule.RECENT_REGRETS, recent)]
        self._lower = self._run.value.initial_bounds().lower
        if self._regrets and math.isfinite(regret := sum(self._regrets) / len(self._regrets)):
            self._run.estimate = self._lower + max(regret, 0.0)

    @property
    def simulated_gap(self) -> float:
        """The gap of the latest policies. It lags behind training, and proves nothing."""
        if len(self._regrets) < schedule.LEAST_REGRETS:
            return math.inf
        regret = sum(self._regrets) / len(self._regrets)
        return Bounds(self._lower, self._lower + max(regret, 0.0)).gap

    @property
    def policy_is_good(self) -> bool:
        return self._idle > 0 or self.simulated_gap <= self._gap

    @property
    def settled(self) -> bool:
        latest = self._regrets[-schedule.LEAST_REGRETS :]
        return bool(latest) and sum(latest) / len(latest) <= schedule.SETTLED * abs(self._lower)

    def verdict(self, bounds: Bounds, played: int) -> Status | None:
        stalled = self._idle >= schedule.IDLE
        if bounds.gap <= self._gap:
            patient = not stalled and played < schedule.PATIENCE
            return None if patient and self._meets_dead_ends() else Status.CERTIFIED
        proof_is_off = not self._proof.possible
        if not self._limited:
            stalled |= played >= schedule.MOST_EPISODES
            stalled |= self._policy_trend.too_slow(played, self.simulated_gap, self._gap)
            proof_is_off = proof_is_off or self._proof_is_out_of_reach(bounds)
            stalled |= proof_is_off and self._proof.started and schedule.is_small(self._run.value)
        # While a proof is in sight, a simulated gap is no reason to stop.
        due = proof_is_off and self.simulated_gap <= self._gap and played >= self._next_simulation
        if stalled or due:
            met = self._simulate(bounds.lower, played).gap <= self._gap
            if met and not (self._idle and math.isfinite(bounds.upper)):
                return Status.ESTIMATED
        return Status.STALLED if stalled else None

    def _proof_is_out_of_reach(self, bounds: Bounds) -> bool:
        if self._proof.started:
            return self._proof_trend.too_slow(self._proof.episodes, bounds.gap, self._gap)
        return self.policy_is_good and self._proof.hopeless()

    def _meets_dead_ends(self) -> bool:
        """Fences bound what is feasible from outside, so a proven gap does not vouch for them."""
        fenced = any(self._run.value.store.fenced)
        return fenced and not np.isfinite(self._play()).all()

    def _play(self) -> Floats:
        count = schedule.simulated_batch(self._run.value)
        return passes.forward(acting(self._run), Mix(count, 0, count, self._length)).regrets

    @property
    def _length(self) -> int:
        return schedule.path_length(self._run.value)

    def _simulate(self, lower: float, played: int) -> Bounds:
        """Play fresh episodes. Return the lower bound and the policy's cost plus some errors."""
        self._run.report("simulating")
        regrets, batch = np.empty(0), schedule.simulated_batch(self._run.value)
        while True:
            regrets = np.concatenate([regrets, self._play()])
            self._next_simulation = played + max(len(regrets), played // 8)
            if not np.isfinite(regrets).all():
                return Bounds(lower, math.inf)
            cost = self._run.estimate = lower + max(float(regrets.mean()), 0.0)
            error = float(regrets.std(ddof=1)) / math.sqrt(len(regrets))
            low, high = (max(cost + k * error, lower) for k in (-1, schedule.CLEAR))
            clear = (
                len(regrets) >= schedule.LEAST_BATCHES * batch
                and Bounds(lower, high).gap <= self._gap
            )
            if (
                clear
                or Bounds(lower, low).gap > self._gap
                or len(regrets) >= schedule.MOST_BATCHES * batch
            ):
                return Bounds(lower, cost + schedule.CONFIDENT * error)


class _Trend:
    """Each time the episodes double, asks if that rate would meet a gap within `most` of them."""

    def __init__(self, patience: int, most: int) -> None:
        self._due, self._most = patience, most
        self._before: float | None = None
        self._too_slow = False

    def too_slow(self, episodes: int, gap: float, wanted: float) -> bool:
        if episodes >= self._due:
            before, self._before, self._due = self._before, gap, 2 * episodes
            if before is not None:
                rate = min(gap / before, 1.0) if 0 < before < math.inf else float(gap == before)
                # The last doubling's rate is a rough guide, so it gets the benefit of one more.
                doublings = max(1 + math.log2(self._most / episodes), 0)
                self._too_slow = gap * rate**doublings > wanted
        return self._too_slow
