"""Holds an environment's closed-form dynamics against its own model."""

from typing import Any

import numpy as np

from ace_gym import _checks
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._gym.dynamics import SolvedDynamics
from ace_gym._gym.env import ProblemEnv, mechanics

_AGREEMENT = 1e-5  # of the largest value in the batch; projection on a cone is about that exact
_MOST_STEPS = 200


def check_dynamics(env: Any, episodes: int = 32, seed: int = 0) -> None:
    """Play random episodes, and compare `project` and `advance` with the solved stage at each step.

    A closed form that differs from the model makes every gap that is measured in it wrong.

    Raises:
        ModelError: They differ. It says where, and in what.
    """
    if not isinstance(getattr(env, "unwrapped", None), ProblemEnv):
        raise ModelError(f"check_dynamics needs a TaskEnv: got {env!r}.")
    world, rng = mechanics(env.unwrapped), np.random.default_rng(seed)
    solved = SolvedDynamics(world.problem)
    paths = world.episodes(range(seed, seed + _checks.whole(episodes, "episodes", 1)))
    # Each episode leans to its own part of the box, so that between them they reach far states.
    states, leanings = paths.starts, rng.uniform(-1, 1, (episodes, world.codec.action_size))
    for step in range(min(world.steps, _MOST_STEPS) if world.endless else world.steps):
        t, (modes, seen, hidden) = world.stage(step), world.noise(paths, step)
        stage = world.stages[t]
        wanted = world.codec.stages[t].actions.decode(leanings + rng.normal(0, 0.5, leanings.shape))
        actions, dead = solved.simulator(t).nearest(states, wanted, modes, seen)
        if not (rows := np.arange(episodes) if dead is None else np.flatnonzero(~dead)).size:
            return
        state, known = states[rows], (modes[rows], seen[rows])
        ours = actions[rows], *solved.advance(t, state, actions[rows], *known, hidden[rows])
        theirs = (
            world.project(t, state, wanted[rows], *known),
            *world.settle(t, state, actions[rows], *known, hidden[rows]),
        )
        parts = ("action", "cost", "next state", "recourse")
        for part, found, right in zip(parts, theirs, ours, strict=True):
            if np.shape(found) != right.shape:
                raise ModelError(
                    f"In stage {t} the closed form's {part} has shape {np.shape(found)}, but "
                    f"{right.shape} is needed: a row for each of {len(rows)} episodes."
                )
            if (b := _first_miss(found, right)) is not None:
                action = (wanted if part == "action" else actions)[rows[b]]
                where = [
                    stage.states.describe(state[b]),
                    stage.actions.describe(action),
                    stage.seen.layout.describe(known[1][b]),
                    stage.hidden.layout.describe(hidden[rows[b]]),
                ]
                raise ModelError(
                    f"In stage {t} at {', '.join(filter(None, where))}, the closed form's {part} "
                    f"is {found[b]}, but the model's is {right[b]}."
                )
        states = np.resize(ours[2], states.shape)  # an episode at a dead end copies another


def _first_miss(found: Floats, right: Floats) -> int | None:
    size = abs(right[np.isfinite(right)]).max(initial=0)
    wrong = ~np.isclose(found, right, rtol=0, atol=_AGREEMENT * size + 1e-12 * (size == 0))
    rows = np.flatnonzero(wrong.reshape(len(right), -1 if right.size else 0).any(axis=1))
    return int(rows[0]) if len(rows) else None
