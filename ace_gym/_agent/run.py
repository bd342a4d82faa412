"""One call of a training verb: its clock, its random numbers and its record."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.results import Round, Status
from ace_gym._arrays import Floats

_EPISODES_KEPT = 200
_NUMBERS_KEPT = 50_000


@dataclass
class Memory:
    """What an agent remembers of its training, besides the envelopes."""

    rng: np.random.Generator
    status: Status | None = None
    history: list[Round] = field(default_factory=list)
    episodes: int = 0
    timesteps: int = 0
    visited: Floats | None = None  # the latest played episodes: [episode, stage, scaled state]

    def remember(self, paths: Floats) -> None:
        if len(paths):
            both = paths if self.visited is None else np.concatenate([self.visited, paths])
            self.visited = both[-min(_EPISODES_KEPT, _NUMBERS_KEPT // paths[0].size + 1) :].copy()


class Stop(Exception):
    """Ends a run from deep inside it."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Run:
    def __init__(
        self,
        value: CostToGo,
        memory: Memory,
        time_limit: float | None,
        on_round: Callable[[], object] | None,
        show: Callable[[str, float | None], None] | None,
    ) -> None:
        self.value, self.memory, self.time_limit = value, memory, time_limit
        self._on_round, self._show = on_round, show
        self._started = time.perf_counter()
        self._earlier = memory.history[-1].time if memory.history else 0.0
        self.estimate: float | None = None
        self.effort = 1  # multiplies the actions tried against an upper envelope
        self.refreshed_gap = np.inf  # upper - lower after the latest refresh

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def poll(self) -> None:
        if self.time_limit is not None and self.elapsed > self.time_limit:
            raise Stop(Status.TIME_LIMIT)

    def report(self, activity: str, done: float | None = None) -> None:
        """Tell the progress display what is going on, and what share of it is done."""
        self.poll()
        if self._show:
            self._show(activity, done)

    def record(self) -> Round:
        """Add the present state of training to the history."""
        lower, upper = self.value.initial_bounds()
        cuts, history = int(self.value.store.cut_counts.sum()), self.memory.history
        if history:  # so that the last digit's rounding never shows as a step back
            lower, upper = max(lower, history[-1].lower), min(upper, history[-1].upper)
        seconds = self._earlier + self.elapsed
        history.append(Round(seconds, self.memory.timesteps, cuts, lower, upper, self.estimate))
        return history[-1]

    def end_round(self) -> Round:
        latest = self.record()
        if self._on_round and (verdict := self._on_round()) is not None and not verdict:
            raise Stop(Status.INTERRUPTED)
        return latest
