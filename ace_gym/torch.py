"""Batched steps that torch can differentiate, for methods that learn through the dynamics."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from ace_gym import _checks
from ace_gym._arrays import Bools, Floats
from ace_gym._errors import ModelError, SolverError
from ace_gym._extras import require as _require
from ace_gym._gym.dynamics import SolvedDynamics
from ace_gym._gym.env import ProblemEnv, mechanics
from ace_gym._gym.inputs import NoEpisodeError, read_problem
from ace_gym._gym.vector import ProblemVectorEnv, read_count, single
from ace_gym._model.layout import Layout

_require("torch", "ace_gym.torch")

import torch  # noqa: E402

__all__ = ["Simulator"]


class Simulator:
    """Episodes of a problem side by side, as tensors with gradients.

    Observations, actions, rewards and seeds are those of `ProblemVectorEnv`, but all episodes start
    and end together. Gradients pass through the projection and the recourse: where several
    constraints meet, they are those of one side. Noise does not depend on actions, so the gradient
    of a mean return is an unbiased estimate of the expected return's.

    Stages must have linear constraints, and piecewise-linear or quadratic costs.

    Args:
        problem_or_env: A `Problem`, or an environment of one, whose wrappers are not applied.
        num_envs: The number of episodes, unless `reset` is given another.
        dtype: Of the tensors that it returns; by default torch's. It computes in float64.
        device: Of those tensors. It computes on the processor.
    """

    def __init__(
        self,
        problem_or_env: Any,
        num_envs: int = 1,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        env = getattr(problem_or_env, "unwrapped", None)
        env = single(env) if isinstance(env, ProblemVectorEnv) else env
        if not isinstance(env, ProblemEnv):
            env = ProblemEnv(read_problem(problem_or_env, "Simulator, if not its environment,"))
        self._world, self._solved = mechanics(env), SolvedDynamics(env.problem)
        self._outside: dict[str, Any] = {
            "dtype": dtype or torch.get_default_dtype(),
            "device": device,
        }
        self._generators: list[np.random.Generator] = []
        self._step: int | None = None
        self.problem = env.problem
        self.num_envs = read_count(num_envs, self._world)
        self.steps = self._world.steps  # in an episode
        self.single_observation_space, self.single_action_space = self._world.codec.spaces()

    def reset(
        self,
        *,
        seed: int | None = None,
        num_envs: int | None = None,
        states: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, dict[str, Any]]:
        """Start the episodes, and return observations and `info`. Episode i has seed `seed + i`.

        `states` replaces the start: physical, with a row for each episode, in the order declared.
        """
        world, first = self._world, self._world.stages[0]
        count = self.num_envs if num_envs is None else read_count(num_envs, world)
        if states is not None:
            states = _read_tensor(states, (count, first.states.size), "states")
            for state in states.detach().numpy():
                if broken := first.domain.violation(state):
                    raise ModelError(
                        f"The start {first.states.describe(state)} is outside the domain of "
                        f"stage 0, which requires {broken}."
                    )
        if seed is not None:
            seed = _checks.whole(seed, "seed", 0)
            self._generators = [seeding.np_random(seed + i)[0] for i in range(count)]
        while len(self._generators) < count:
            spawned = (
                self._generators[0].spawn(1) if self._generators else [np.random.default_rng()]
            )
            self._generators += spawned
        self.num_envs, self._step = count, 0
        self._paths = world.sampler.draw(self._generators[:count], {})
        self._states = torch.from_numpy(self._paths.starts) if states is None else states
        self._dead = np.zeros(count, dtype=bool)
        return self._observe(0)

    def step(
        self, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor, dict[str, Any]]:
        """Play one stage, and return observations, rewards, terminated, truncated and `info`.

        `info` has `t`, and `state`, `action` and `recourse` by name, with gradients too. Its
        `scaled` is the applied action in the units of `actions`. An episode that has ended at a
        dead end stays terminated, with rewards of 0.
        """
        if self._step is None:
            raise NoEpisodeError("No episodes are running. Call reset before step.")
        world, step = self._world, self._step
        t, (modes, seen, hidden) = world.stage(step), world.noise(self._paths, step)
        stage, simulator = world.stages[t], self._solved.simulator(t)
        span, size = world.codec.stages[t].actions, stage.states.size
        scaled = _read_tensor(actions, (self.num_envs, stage.actions.size), "actions").clamp(-1, 1)
        wanted = torch.from_numpy(span.middle) + torch.from_numpy(span.half) * scaled
        ended, dead = self._dead, self._dead.copy()

        def project(states: Floats, asked: Floats) -> tuple[Floats, Floats]:
            asked = np.clip(asked, span.low, span.high)
            found, slopes, failed = simulator.project_slopes(states, asked, modes, seen)
            if (rows := failed & ~dead).any():
                chance = modes[rows], seen[rows], hidden[rows]
                ends = world.move(t, states[rows], asked[rows], *chance).dead_ends  # or raises
                _require_all(ends, t)
                dead[rows] = True
            found[dead], slopes[dead] = asked[dead], 0
            return found, slopes

        def settle(states: Floats, applied: Floats) -> tuple[Floats, Floats]:
            found, slopes, failed = simulator.settle_slopes(states, applied, modes, seen, hidden)
            if (rows := failed & ~dead).any():
                simulator.settle(states[rows], applied[rows], modes[rows], seen[rows], hidden[rows])
                _require_all(None, t)
            found[dead], slopes[dead] = 0, 0
            found[dead & ~ended, 0] = world.dead_end_cost or 0.0
            found[dead, 1 : 1 + size] = states[dead]
            return found, slopes

        applied = _Solved.apply(project, self._states, wanted)
        results = _Solved.apply(settle, self._states, applied)
        self._states, self._dead = results[:, 1 : 1 + size], dead
        last = step + 1 == self.steps
        self._step = None if last else step + 1
        observations, info = self._observe(step + 1)
        info["action"] = self._named(stage.actions, applied)
        scaled = (applied - torch.from_numpy(span.middle)) * torch.from_numpy(span.inverse)
        info["scaled"] = scaled.to(**self._outside)
        info["recourse"] = self._named(stage.recourse, results[:, 1 + size :])
        rewards = (-world.weight(step) * results[:, 0]).to(**self._outside)
        terminated = dead | (last and not world.endless)
        flags = (
            torch.from_numpy(each).to(rewards.device) for each in (terminated, last & ~terminated)
        )
        return observations, rewards, next(flags), next(flags), info

    def detach(self) -> torch.Tensor:
        """Let no later gradient reach back past now, and return the observations again."""
        if self._step is None:
            raise NoEpisodeError("No episodes are running. Call reset before detach.")
        self._states = self._states.detach()
        return self._observe(self._step)[0]

    def _observe(self, step: int) -> tuple[torch.Tensor, dict[str, Any]]:
        world, states, t = self._world, self._states, self._world.stage(step)
        over = t == len(world.stages)
        modes, seen, _ = world.noise(self._paths, step - over)
        others = world.codec.encode(t, states.detach().numpy(), modes, seen)[:, states.shape[1] :]
        span = world.codec.stages[t - over].states
        scaled = (states - torch.from_numpy(span.middle)) * torch.from_numpy(span.inverse)
        observations = torch.cat([scaled.clamp(-1, 1), torch.from_numpy(others)], dim=1)
        named = self._named(world.stages[0].states, states)
        return observations.to(**self._outside), {"t": t, "state": named}

    def _named(self, layout: Layout, rows: torch.Tensor) -> dict[str, torch.Tensor]:
        rows = rows.to(**self._outside)
        return {
            name: rows[:, layout.slices[name]].reshape(len(rows), *shape)
            for name, shape in layout.shapes.items()
        }


class _Solved(torch.autograd.Function):
    """A function of states and actions that comes with its Jacobian."""

    @staticmethod
    def forward(
        context: Any,
        solve: Callable[[Floats, Floats], tuple[Floats, Floats]],
        states: torch.Tensor,
        actions: torch.Tensor,
    ) -> torch.Tensor:
        found, slopes = solve(states.detach().numpy(), actions.detach().numpy())
        context.save_for_backward(torch.from_numpy(slopes))
        context.states = states.shape[1]
        return torch.from_numpy(found.copy())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: torch.Tensor) -> tuple[None, torch.Tensor, torch.Tensor]:
        inner = torch.einsum("br,bri->bi", outer, *context.saved_tensors)
        return None, inner[:, : context.states], inner[:, context.states :]


def _read_tensor(value: Any, shape: tuple[int, int], name: str) -> torch.Tensor:
    if isinstance(value, np.ndarray):
        value = torch.tensor(value)
    if not isinstance(value, torch.Tensor) or value.shape != shape:
        found = tuple(value.shape) if isinstance(value, torch.Tensor) else type(value).__name__
        raise ModelError(
            f"{name} must be a tensor of shape {shape}, a row for each episode: got {found}."
        )
    if value.isnan().any():
        raise ModelError(f"{name} holds NaN. Check the policy's inputs and weights.")
    return value.to("cpu", torch.float64)


def _require_all(explained: Bools | None, t: int) -> None:
    if explained is None or not explained.all():
        raise SolverError(
            f"Stage {t} could not be differentiated: its numbers differ by too many powers of "
            "ten. Narrow its widest bounds, or lower its largest penalty."
        )
