"""A noisy linear system with quadratic cost, whose exact optimum is known."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
from ace_gym.envs import Floats, Ints, TaskEnv
from ace_gym.envs.arguments import number, numbers, positive, whole
from ace_gym.envs.drawing import (
    BLUE,
    FAINT,
    GREY,
    RED,
    Episode,
    Panel,
    Picture,
    curves,
)
from numpy.typing import ArrayLike

from ace_gym import ModelError, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LinearQuadratic(TaskEnv):
    """Keep `x` near 0 when it moves to `dynamics @ x + u + w`.

    State `x`, action `u`, hidden noise `w`: a push either way along one axis, all equally likely.
    A stage costs `state_cost * |x|^2 + action_cost * |u|^2`, and the end `state_cost * |x|^2`.
    The default limits never bind for the optimal policy, so the Riccati recursion gives its cost.

    Args:
        horizon: The number of stages.
        dimension: The size of `x` and of `u`.
        dynamics: The system's matrix. By default 1 on the diagonal and 0.3 just above it.
        state_cost: The weight of the state.
        action_cost: The weight of the action.
        push: The size of the noise.
        state_limit: The largest size of an entry of `x`. Actions are moved to keep within it.
        action_limit: The largest size of an entry of `u`.
        initial_state: The start: one number for all entries, or one for each.
        render_mode: `"rgb_array"`, `"ansi"` or `None`.
    """

    def __init__(
        self,
        *,
        horizon: int = 10,
        dimension: int = 2,
        dynamics: ArrayLike | None = None,
        state_cost: float = 1,
        action_cost: float = 1,
        push: float = 0.5,
        state_limit: float = 1.5,
        action_limit: float = 1.5,
        initial_state: ArrayLike = 1,
        render_mode: str | None = None,
    ) -> None:
        n = whole("dimension", dimension, most=100)
        matrix = np.eye(n) + 0.3 * np.eye(n, k=1) if dynamics is None else dynamics
        limit = positive("state_limit", state_limit)
        plant = _Plant(
            whole("horizon", horizon),
            numbers("dynamics", matrix, (n, n), signed=True),
            number("state_cost", state_cost),
            number("action_cost", action_cost),
            number("push", push, most=limit),
            limit,
            positive("action_limit", action_limit),
            numbers("initial_state", initial_state, (n,), signed=True, repeat=True),
        )
        needed = (abs(plant.matrix).sum(axis=1).max() - 1) * limit + plant.push
        if plant.action_limit < needed - 1e-12:
            raise ModelError(
                f"action_limit={action_limit:g} cannot hold every state within state_limit="
                f"{limit:g}. Raise it to at least {needed:g}."
            )
        super().__init__(plant, horizon, render_mode)


@dataclass(frozen=True, eq=False)
class _Plant:
    horizon: int
    matrix: Floats
    state_cost: float
    action_cost: float
    push: float
    state_limit: float
    action_limit: float
    initial: Floats

    @cached_property
    def weights(self) -> Floats:
        return np.repeat([self.state_cost, self.action_cost], len(self.matrix))

    def stage(self, s: Stage) -> None:
        axes = np.eye(len(self.matrix))
        x = s.state("x", -self.state_limit, self.state_limit, self.initial)
        u = s.action("u", -self.action_limit, np.full(len(axes), self.action_limit))
        w = s.noise("w", self.push * np.vstack([axes, 0.0 - axes]))
        s.cost(self.terminal(x) + self.action_cost * cp.sum_squares(u))
        s.next(x=self.matrix @ x + u + w)

    def terminal(self, x: cp.Expression) -> cp.Expression:
        return self.state_cost * cp.sum_squares(x)

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        drift, room = states.dot(self.matrix.T), self.state_limit - self.push
        return np.minimum(np.maximum(actions, -room - drift), room - drift)

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, ...]:
        costs = np.square(np.concatenate((states, actions), axis=1)).dot(self.weights)
        following = states.dot(self.matrix.T) + actions + hidden
        if t == self.horizon - 1:
            costs += self.state_cost * np.square(following).sum(axis=1)
        return costs, following

    def picture(self, episode: Episode) -> Picture:
        system = partial(_draw_trajectory, path=episode.series("x"), limit=self.state_limit)
        kinds = {"state": "x", "action": "u", "noise": "w"}
        panels = [Panel(kind, curves(episode, name)) for kind, name in kinds.items()]
        return Picture("Linear quadratic", "stage", system, panels)


def _draw_trajectory(axes: "Axes", path: Floats, limit: float) -> None:
    """Draw the first two entries of a state as a path towards the origin."""
    across, up = path[:, 0], path[:, 1] if path.shape[1] > 1 else np.zeros(len(path))
    axes.axhline(0, color=FAINT)
    axes.axvline(0, color=FAINT)
    axes.plot(across, up, "o-", color=BLUE, alpha=0.6, markersize=4)
    axes.plot(across[0], up[0], "s", color=GREY, markersize=9, label="start")
    axes.plot(across[-1], up[-1], "o", color=RED, markersize=11, label="now")
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal", xlabel="x[0]")
    axes.set_ylabel("x[1]" if path.shape[1] > 1 else "")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
