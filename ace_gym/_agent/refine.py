"""Approximating by importance, on episodes played in a Gymnasium environment."""

from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._agent import passes
from ace_gym._agent.learn import count_episodes
from ace_gym._agent.policy import Policy
from ace_gym._agent.results import Status
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.problem import compiled
from ace_gym._solvers.projection import into_polytope

_MOST_PER_ROUND = 8  # episodes


def refine(run: Run, policy: Policy, env: Any, episodes: int, tolerance: float) -> Status:
    """Play episodes, and solve the states they visit, with one guided path beside each."""
    value, memory, horizon = run.value, run.memory, run.value.problem.horizon
    _check_spaces(policy, env)
    for t in reversed(range(horizon if episodes else 0)):
        run.report(f"covering stage {t}")
        passes.prepare(run, t)
    played = 0
    while played < episodes:
        run.report("playing episodes", played / episodes)
        count = min(1 + memory.episodes // 16, _MOST_PER_ROUND, episodes - played)
        visits = [_play(run, policy, env) for _ in range(count)]
        visited: list[list[Floats]] = [[] for _ in range(horizon)]
        for t, state in chain(*visits):
            visited[t].append(state)
        whole = [v for v in visits if [t for t, _ in v] == list(range(horizon))]
        memory.remember(np.array([[state for _, state in v] for v in whole]))
        # An observation has lost digits, and the bounds are reported at the exact start.
        visited[0] = [
            value.start if np.allclose(s, value.start, 0, 1e-6) else s for s in visited[0]
        ]
        if value.store[0].cornered:
            starts = np.tile(value.start, (count, 1))
            modes = np.full(count, compiled(value.problem).initial_mode)
            for path in passes.forward(run, starts, modes, guided=count).states:
                for states, state in zip(visited, path, strict=True):
                    states.append(state)
        passes.backward(run, [np.array(states) for states in visited], tolerance)
        played += count
        if tolerance == 0:
            count_episodes(run, count, sum(map(len, visits)))
        else:  # a refresh would add cuts at states whose error is within the tolerance
            memory.episodes += count
            memory.timesteps += sum(map(len, visits))
        if played < episodes:
            run.end_round()
    return Status.BUDGET


def _check_spaces(policy: Policy, env: Any) -> None:
    if not isinstance(env, gym.Env):
        raise ModelError(f"refine plays in one gymnasium.Env: got {type(env).__name__}.")
    pairs = zip((env.observation_space, env.action_space), policy.codec.spaces(), strict=True)
    for theirs, ours in pairs:
        if theirs != ours:
            raise ModelError(
                f"The environment has the space {theirs} where the problem has {ours}. Use the "
                "problem's own environment, or wrap yours in ace.AdaptedEnv."
            )


def _play(run: Run, policy: Policy, env: Any) -> list[tuple[int, Floats]]:
    """Return the stage and the scaled state of each step of one episode."""
    observation, _ = env.reset(seed=int(run.memory.rng.integers(2**31)))
    visits = []
    for _ in range(run.value.problem.horizon):
        run.poll()
        batch = np.asarray(observation, dtype=float)[None]
        t = int(policy.codec.times(batch)[0])
        domain = run.value.stages[t].domain
        state = domain.scaled(policy.codec.stages[t].decode(batch)[0])
        visits.append((t, into_polytope(domain, state)[0]))
        observation, _, terminated, truncated, _ = env.step(policy.predict(batch, laws=False)[0])
        if terminated or truncated:
            break
    return visits
