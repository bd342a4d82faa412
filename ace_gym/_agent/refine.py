"""Approximating by importance, at states from outside: played episodes, or any observations."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._agent import dead_ends, passes, schedule
from ace_gym._agent.cost_to_go import Starts
from ace_gym._agent.first_cuts import first_cuts
from ace_gym._agent.policy import Policy
from ace_gym._agent.proof import Proof
from ace_gym._agent.results import Status
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._arrays import Floats, Ints
from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._gym.codec import Codec
from ace_gym._policies.actor import as_actor
from ace_gym._solvers.projection import into_polytope

_ROUNDED = 1e-6  # an observation has lost this much of a scaled state, at most


def refine(
    run: Run, greedy: Policy, env: Any, policy: Any, episodes: int, tolerance: float
) -> Status:
    """Play episodes, and solve the states they visit, with a guided path beside each in a proof."""
    value, memory, period = run.value, run.memory, len(run.value.stages)
    _check_spaces(greedy.codec, env, actions=policy is None)
    actor = None if policy is None else as_actor(policy, env)
    if episodes:
        first_cuts(run)
    proof, played = Proof(run, wanted=True), 0
    while played < episodes:
        run.report("playing episodes", played / episodes)
        count = min(schedule.refining_round(memory.episodes), episodes - played)
        visited: list[list[Floats]] = []
        for _ in range(count):
            if actor is not None:
                actor.begin()
            seen = _play(run, env, actor or (lambda batch: greedy.predict(batch, laws=False)))
            times, states = _decode(run, greedy.codec, seen)
            # The step's place in `visited` tells its stage, also where an episode starts late.
            steps = times + period * np.concatenate([[0], np.diff(times) <= 0]).cumsum()
            visited += [[] for _ in range(steps[-1] + 1 - len(visited))]
            for step, state in zip(steps, states, strict=True):
                visited[step].append(state)
            memory.count(1, len(steps))
            if (steps == np.arange(len(steps))).all():
                memory.remember(states[None], period)
        proof.cover()
        if proof.begin_round():
            length = min(schedule.path_length(value), max(len(visited), period))
            own = passes.forward(run, Mix(count, count, 0, length)).states.swapaxes(0, 1)
            visited += [[] for _ in range(len(own) - len(visited))]
            for states_there, more in zip(visited, own, strict=False):
                states_there.extend(more)
        passes.backward(run, [np.array(each) for each in visited], tolerance)
        played += count
        if tolerance == 0:  # a refresh would add cuts at states whose error is within the tolerance
            proof.end_round(count)
        if played < episodes:
            run.end_round()
    return Status.BUDGET


def refine_at(run: Run, codec: Codec, observations: Floats) -> Status:
    """Solve at the observations' states, last stage first, so that each gains from those after."""
    value = run.value
    if not len(observations):
        return Status.BUDGET
    times, states = _decode(run, codec, observations)
    first_cuts(run)
    proof = Proof(run, wanted=True)
    proof.cover(solved=len(states))
    proof.begin_round()
    run.effort *= schedule.ONE_OFF_EFFORT
    done = 0
    for t in reversed(range(len(value.stages))):
        distinct = np.unique(states[times == t], axis=0)
        if len(distinct) and value.following(t) is not None:
            _follow_widest(run, t, distinct)
        for start in range(0, len(distinct), schedule.OBSERVATIONS_AT_ONCE):
            run.report(f"solving stage {t}", done / len(states))
            passes.improve(run, t, distinct[start : start + schedule.OBSERVATIONS_AT_ONCE])
            passes.tidy(run)
        done += int((times == t).sum())
    dead_ends.check_starts(value)
    return Status.BUDGET


def _follow_widest(run: Run, t: int, states: Floats) -> None:
    """Solve along guided paths from some of the states, drawn by their gaps."""
    value, modes = run.value, run.value.stages[t].modes
    wanted = max(schedule.FOLLOWED, int(schedule.FOLLOWED_SHARE * len(states)))
    count = min(wanted, schedule.FOLLOWED * len(states), schedule.OBSERVATIONS_AT_ONCE)
    starts = Starts.of(states, np.full(len(states), 1 / len(states)), np.full(modes, 1 / modes))
    paths = passes.forward(run, Mix(count, count, 0, schedule.rest_of_path(value, t)), starts, t)
    passes.backward(run, paths.states.swapaxes(0, 1)[1:], first=t + 1)


def _check_spaces(codec: Codec, env: Any, actions: bool) -> None:
    if not isinstance(env, gym.Env):
        raise ModelError(f"refine plays in one gymnasium.Env: got {type(env).__name__}.")
    spaces = [env.observation_space, env.action_space] if actions else [env.observation_space]
    for theirs, ours in zip(spaces, codec.spaces(), strict=False):
        if theirs != ours:
            raise ModelError(
                f"The environment has the space {theirs} where the problem has {ours}. Use the "
                "problem's own environment, or wrap yours in ace.AdaptedEnv."
            )


def _play(run: Run, env: Any, act: Callable[[Any], Any]) -> Floats:
    """Return the observations that one episode acts on. A dead end ends it, and is the last."""
    observation, _ = env.reset(seed=int(run.memory.rng.integers(2**31)))
    observations = []
    for _ in range(schedule.path_length(run.value)):
        run.poll()
        observations.append(np.array(observation))
        try:
            observation, _, terminated, truncated, _ = env.step(act(observations[-1][None])[0])
        except InfeasibleError:
            break
        if terminated or truncated:
            break
    return np.array(observations, dtype=float)


def _decode(run: Run, codec: Codec, observations: Floats) -> tuple[Ints, Floats]:
    """Return each observation's stage and scaled state."""
    value, times = run.value, codec.times(observations)
    states = np.empty((len(times), len(value.start)))
    for t in np.unique(times).tolist():
        domain, rows = value.stages[t].domain, times == t
        physical = codec.stages[t].decode(observations[rows])[0]
        states[rows] = into_polytope(domain, domain.scaled(physical))
    # An observation has lost digits, and the bounds are reported at the exact starts.
    for b in np.flatnonzero(times == 0):
        distances = abs(value.starts.states - states[b]).max(axis=1)
        if distances.min() <= _ROUNDED:
            states[b] = value.starts.states[distances.argmin()]
    return times, states
