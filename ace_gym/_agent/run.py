"""One call of a training verb: its clock, its random numbers and its record."""

import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.loops import Loops
from ace_gym._agent.results import Bounds, Round, Status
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

    def count(self, episodes: int, timesteps: int) -> None:
        self.episodes += episodes
        self.timesteps += timesteps

    def remember(self, paths: Floats, stages: int) -> None:
        """Keep whole episodes; of an endless one, its last whole period."""
        if len(paths) and (end := paths.shape[1] // stages * stages):
            paths = paths[:, end - stages : end]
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
        time_limit: float | None = None,
        on_round: Callable[[], object] | None = None,
        show: Callable[[str, float | None], None] | None = None,
    ) -> None:
        self.value, self.memory, self.time_limit = value, memory, time_limit
        self.loops = Loops(value)
        self._on_round, self._show = on_round, show
        self._started = time.perf_counter()
        self._earlier = memory.history[-1].time if memory.history else 0.0
        self.estimate: float | None = None
        self.effort = 1  # multiplies the actions tried against an upper envelope; 0 makes no points

    def over(self, value: CostToGo) -> "Run":
        """Return a run on other envelopes, with the same clock."""
        other = copy(self)
        other.value, other.loops = value, Loops(value)
        return other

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

    def record(self) -> Bounds:
        """Add the present state of training to the history, and return the bounds at the start."""
        lower, upper = bounds = self.value.initial_bounds()
        cuts, history = int(self.value.store.cut_counts.sum()), self.memory.history
        if history:  # so that the last digit's rounding never shows as a step back
            lower, upper = max(lower, history[-1].lower), min(upper, history[-1].upper)
        seconds = self._earlier + self.elapsed
        history.append(Round(seconds, self.memory.timesteps, cuts, lower, upper, self.estimate))
        return bounds

    def end_round(self) -> Bounds:
        bounds = self.record()
        if self._on_round and (verdict := self._on_round()) is not None and not verdict:
            raise Stop(Status.INTERRUPTED)
        return bounds
