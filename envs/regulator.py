"""A linear system of many states and few, limited inputs: a ring of machines and their coolers."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, positive, whole
from ace_gym.envs.drawing import BLUE, GREY, RED, Curve, Episode, Panel, Picture, curves

from ace_gym import Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regulator(TaskEnv):
    """Keep a ring of machines at their set temperature, through bursts of heat.

    State `x[i]`: machine i's temperature above the set one. Action `u[j]`: the power of cooler j,
    from 0 to `max_cooling`. Hidden noise `w[i]`: heat. The state moves to `A @ x - B @ u + w`, and
    a stage costs `|x|^2 + action_cost * |u|^2`. A burst is more than the coolers can take away at
    once, so it pays to run cold, which a controller that plans for the mean heat does not see.

    Args:
        horizon: The number of stages, or `math.inf` or `"inf"` for no end.
        machines: The size of `x`.
        coolers: The size of `u`. They stand evenly around the ring.
        retention: The share of its heat that the ring keeps for a stage. Below 1.
        diffusion: The share of a machine's heat that passes to each neighbour in a stage.
        max_cooling: The degrees that all coolers at full power take from each machine in a stage.
        burst: The degrees that a burst adds at its centre, which is any one machine.
        burst_chance: The probability of a burst in a stage.
        action_cost: The weight of the action.
        discount: The discount factor of one stage. Below 1 if there is no end.
        max_episode_steps: The length of an episode if there is no end.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = 12,
        machines: int = 12,
        coolers: int = 2,
        retention: float = 0.9,
        diffusion: float = 0.25,
        max_cooling: float = 0.6,
        burst: float = 4,
        burst_chance: float = 0.2,
        action_cost: float = 1,
        discount: float = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        count = whole("machines", machines, most=100)
        inputs = whole("coolers", coolers, most=count)
        same = np.eye(count)
        passed = np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0) - 2 * same
        kept = positive("retention", retention, most=0.999)
        reach = _bumps(count, inputs, count / inputs / 2).T
        chance = positive("burst_chance", burst_chance, most=1)
        ring = _Ring(
            kept * (same + number("diffusion", diffusion, most=0.5) * passed),
            reach / reach.sum(axis=1, keepdims=True),
            kept,
            positive("max_cooling", max_cooling),
            number("action_cost", action_cost),
            np.vstack([np.zeros(count), number("burst", burst) * _bumps(count, count, count / 6)]),
            np.append(1 - chance, np.full(count, chance / count)),
        )
        super().__init__(ring, horizon, render_mode, discount, max_episode_steps)


def _bumps(machines: int, count: int, width: float) -> Floats:
    """Return (count, machines): bell curves of height 1, centred evenly around the ring."""
    apart = abs(np.arange(count)[:, None] * machines / count - np.arange(machines))
    return np.exp(-0.5 * (np.minimum(apart, machines - apart) / width) ** 2)


@dataclass(frozen=True, eq=False)
class _Ring:
    units: ClassVar = dict.fromkeys(("x", "u", "w"), "degrees")

    matrix: Floats  # A: no entry is negative, and each row sums to `retention`
    cooling: Floats  # B: likewise, with sums of 1
    retention: float
    max_cooling: float
    action_cost: float
    heat: Floats  # by outcome and machine
    probabilities: Floats

    @cached_property
    def limits(self) -> tuple[float, float]:
        """Where endless cooling and endless bursts would settle. No action can pass either."""
        return -self.max_cooling / (1 - self.retention), self.heat.max() / (1 - self.retention)

    def stage(self, s: Stage) -> None:
        x = s.state("x", *self.limits, np.zeros(len(self.matrix)))
        u = s.action("u", 0, np.full(self.cooling.shape[1], self.max_cooling))
        w = s.noise("w", self.heat, self.probabilities)
        s.cost(cp.sum_squares(x) + self.action_cost * cp.sum_squares(u))
        s.next(x=self.matrix @ x - self.cooling @ u + w)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        return actions

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        costs = np.square(states).sum(axis=1) + self.action_cost * np.square(actions).sum(axis=1)
        return costs, states.dot(self.matrix.T) - actions.dot(self.cooling.T) + hidden

    def picture(self, episode: Episode) -> Picture:
        path = episode.series("x")

        def system(axes: "Axes") -> None:
            now, top = path[-1], max(abs(path).max(), self.heat.max(), self.max_cooling)
            axes.bar(range(len(now)), now, 0.7, color=[RED if x > 0 else BLUE for x in now])
            places = np.arange(self.cooling.shape[1]) * len(now) / self.cooling.shape[1]
            axes.plot(places, np.full(len(places), -top), "^", color=GREY, label="cooler")
            axes.axhline(0, color=GREY, linewidth=0.8)
            axes.set(ylim=(-1.1 * top, 1.1 * top), xlabel="machine around the ring")
            axes.set_ylabel("degrees above the set temperature", size=11)
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)

        spread = [
            Curve("hottest", path.max(axis=1), True, RED),
            Curve("mean", path.mean(axis=1), True, GREY),
            Curve("coldest", path.min(axis=1), True, BLUE),
        ]
        panels = [Panel("degrees", spread), Panel("cooling", curves(episode, "u"))]
        return Picture("Regulator", "stage", system, panels)
