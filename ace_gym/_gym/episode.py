"""The record of an episode so far, which rendering shows."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem


class Episode:
    """Physical values by name. `states` has one more entry than there are stages played."""

    def __init__(self, problem: "Problem", length: int, info: dict[str, Any]) -> None:
        self.problem, self.endless = problem, compiled(problem).endless
        self.length = length  # the steps of the whole episode
        self.states: list[dict[str, Any]] = [deepcopy(info["state"])]
        self.observed: dict[str, Any] = deepcopy(info["observed"])
        self.played: list[dict[str, Any]] = []  # each stage's actions, noise and recourse
        self.rewards: list[float] = []
        self.truncation: str | None = None
        self.dead_end = False

    @property
    def t(self) -> int:
        """The number of steps played."""
        return len(self.rewards)

    def record(self, reward: float, info: dict[str, Any]) -> None:
        info = deepcopy(info)
        self.states.append(info["state"])
        over = self.t + 1 == self.length and not self.endless
        self.observed = {} if over else info["observed"]
        self.played.append(info["action"] | info["noise"] | info["recourse"])
        self.rewards.append(reward)
        self.truncation = info.get("truncation")
        self.dead_end = bool(info.get("dead_end"))

    def series(self, name: str) -> Floats:
        """Return a quantity as (stages, entries), with NaN where a stage does not have it."""
        rows = self.states if name in self.states[0] else [*self.played]
        if name in self.observed:
            rows.append(self.observed)
        size = max((np.size(row[name]) for row in rows if name in row), default=0)
        values = [np.ravel(row.get(name, np.full(size, np.nan))) for row in rows]
        return np.array(values).reshape(len(rows), size)

    def latest(self, name: str, size: int = 1) -> Floats:
        """Return the entries of a state now, or of the last of anything else; zeros before any."""
        series = self.series(name)
        return series[-1] if len(series) else np.zeros(size)
