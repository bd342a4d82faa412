"""The benchmark suite: named tasks whose bounds and baselines are published with the package.

A task's name ends in its version. Whatever changes its dynamics makes it a new task.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError, suggest
from ace_gym._gym import registry

if TYPE_CHECKING:
    from ace_gym._report.standings import Standing

TIERS = ("small", "endless", "large")


class UnknownTaskError(ModelError, KeyError):
    """Also a `KeyError`, as a mapping's users expect."""

    __str__ = ModelError.__str__  # without the quotes that a KeyError adds


@dataclass(frozen=True, eq=False)
class Task:
    """A shipped environment with fixed arguments, and the bounds on its optimal expected cost.

    Attributes:
        name: Such as "Inventory-v0".
        tier: "small" (up to three states), "endless" or "large" (eight states or more).
        env_id: The environment's id in Gymnasium.
        reference_steps: The most steps for the agent that proves the bounds.
        arguments: Those of the environment that differ from its defaults.
    """

    name: str
    tier: str
    env_id: str
    reference_steps: int
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def make(self, render_mode: str | None = None) -> gym.Env:
        """Return a new environment."""
        return registry.make(self.env_id, **self.arguments, render_mode=render_mode)

    @property
    def lower(self) -> float:
        """No policy's expected cost is below this."""
        return float(_standing(self).lower or 0.0)

    @property
    def upper(self) -> float:
        """The optimal expected cost is at most this. It is infinite where none is proven."""
        upper = _standing(self).upper
        return float("inf") if upper is None else upper

    def score(self, cost: ArrayLike) -> Any:
        """Return an expected cost as a score: 0 for random play, and 1 for the lower bound."""
        from ace_gym._report.scores import score

        random = _standing(self).row("random")
        assert random is not None
        return score(cost, random.cost.mean, self.lower)

    def __repr__(self) -> str:
        return f"Task({self.name!r}, tier={self.tier!r}, lower={self.lower}, upper={self.upper})"


class Suite(Mapping[str, Task]):
    """The tasks by name."""

    def __init__(self, tasks: list[Task]) -> None:
        self._tasks = {task.name: task for task in tasks}

    def __getitem__(self, name: str) -> Task:
        if name not in self._tasks:
            raise UnknownTaskError(f"There is no task {name!r}. {suggest(name, self._tasks)}")
        return self._tasks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __repr__(self) -> str:
        return f"Suite({', '.join(self)})"

    def select(self, *names: str) -> "Suite":
        """Return the tasks of these tiers or names, in the suite's order. "all" is every one."""
        groups = {"all": list(self)}
        groups |= {
            tier: [task.name for task in self.values() if task.tier == tier] for tier in TIERS
        }
        groups |= {name: [name] for name in self}
        for name in names or [""]:
            if name not in groups:
                raise UnknownTaskError(
                    f"There is no tier or task {name!r}. {suggest(name, groups)}"
                )
        chosen = {each for name in names for each in groups[name]}
        return Suite([task for task in self.values() if task.name in chosen])

    def scores(self) -> dict[str, Floats]:
        """Return each published agent's scores by seed and task, the shape that rliable takes."""
        from ace_gym._report.scores import ranking

        ranked = ranking([_standing(task) for task in self.values()])
        return {each.row.title: each.table for each in ranked}


def _standing(task: Task) -> "Standing":
    from ace_gym._suite.published import standings

    return standings()[task.name]


def _task(name: str, tier: str, steps: int, env: str | None = None, **arguments: Any) -> Task:
    return Task(f"{name}-v0", tier, f"ace/{env or name}-v0", steps, arguments)


suite = Suite(
    [
        _task("Inventory", "small", 10_000),
        _task("BatteryStation", "small", 30_000),
        _task("LostSales", "small", 30_000),
        _task("DualSourcing", "small", 30_000),
        _task("EnergyStorage", "small", 10_000),
        _task("HydroValley", "small", 60_000),
        _task("LinearQuadratic", "small", 10_000),
        _task("InventoryEndless", "endless", 30_000, "Inventory", horizon="inf", discount=0.95),
        _task("LostSalesEndless", "endless", 4_000, "LostSales", horizon="inf", discount=0.95),
        _task("LostSalesLong", "large", 100_000, "LostSales", horizon=50, lead_time=8, penalty=19),
        _task("Hydrothermal", "large", 30_000),
        _task("Portfolio", "large", 2_000),
        _task("SharedCapacity", "large", 2_000),
        _task("Regulator", "large", 10_000),
        _task("SupplyChain", "large", 100_000),
    ]
)
