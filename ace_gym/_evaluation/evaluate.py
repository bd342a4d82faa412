"""Measures a policy, and its distance from the optimum."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ace_gym import _limits
from ace_gym._agent.agent import ACE
from ace_gym._arrays import Floats, Ints
from ace_gym._checks import whole
from ace_gym._evaluation.regret import (
    GapWarning,
    Regret,
    bounds_for_env,
    objection,
    read_reference,
)
from ace_gym._evaluation.replay import NotTheModel, replay
from ace_gym._evaluation.result import Evaluation
from ace_gym._evaluation.through_wrappers import play_wrapped
from ace_gym._gym.inputs import read_actions
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import MOST_EPISODES, Model, Step, episode_seeds, split
from ace_gym._policies.unwrapping import Setting, read_setting

_MOST_REGRETS = 200_000_000


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    seed: int = 0,
    reference: ACE | None = None,
    *,
    deterministic: bool = True,
) -> Evaluation:
    """Play a policy, and with a trained `reference`, estimate how far it is from the optimum.

    Args:
        policy: Anything with `predict`, a function of a batch of observations, or a function of
            `(t, state)` as for `Rule`. A Stable-Baselines3 model gets its observations through
            the statistics of `env` if that is a `VecNormalize`, or else of the one it trained in.
        env: A `Problem`, or an environment with any wrappers, single or vector.
        seed: Fixes the episodes, whatever the policy is.
        reference: An agent trained on the same problem. Where its bounds do not hold for `env`,
            a `GapWarning` says why, and there is no gap.
        deterministic: Passed on to `predict`.
    """
    episodes = whole(episodes, "episodes", 1, MOST_EPISODES)
    seeds = episode_seeds(whole(seed, "seed", 0), episodes)
    setting = read_setting(env)
    actor = Actor(policy, setting, deterministic)
    regret, reason = None, None
    if reference is not None:
        reason = objection(read_reference(reference), setting.model)
        if reason is None and setting.model is not None:
            size = episodes * reference.problem.horizon
            _limits.check(size, _MOST_REGRETS, "Episodes times stages", "Play fewer episodes.")
            regret = Regret(reference, setting.model)

    costs, regrets = [], []
    for batch_costs, steps in _batches(setting, actor, seeds, check=regret is not None):
        costs.append(batch_costs)
        if isinstance(steps, NotTheModel):
            regret, reason = None, reason or str(steps)
        elif regret is not None:
            regrets.append(np.column_stack([regret(*step[:5]) for step in steps]))

    if reference is None or reason is not None:
        note = reason and f"No gap is given: {reason}"
        if note:
            warnings.warn(note, GapWarning, stacklevel=2)
        return Evaluation(np.concatenate(costs), seeds, note=note)
    bounds = bounds_for_env(reference)
    note = "No upper bound is proven for this environment." if math.isinf(bounds.upper) else None
    return Evaluation(np.concatenate(costs), seeds, bounds, np.concatenate(regrets), note)


def play(model: Model, actor: Actor, seeds: range) -> list[Step]:
    """Play one batch of episodes on the model itself."""

    def decide(t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        actions = actor(model.codec.encode(t, states, modes, seen), len(seeds))
        scaled = read_actions(actions, (len(seeds), model.codec.action_size))
        return model.codec.stages[t].actions.decode(scaled)

    actor.begin()
    return model.play(seeds, actor.exact or decide)


def _batches(
    setting: Setting, actor: Actor, seeds: range, check: bool
) -> Iterator[tuple[Floats, list[Step] | NotTheModel]]:
    """Yield each batch's costs, with the model's record of it where that is to be had."""
    model = setting.model
    if model is not None and setting.direct:
        for part in split(seeds, model.batch):
            steps = play(model, actor, part)
            yield np.sum([step.costs for step in steps], axis=0), steps
        return
    stream = play_wrapped(setting.env, actor, seeds)
    try:
        for part in split(seeds, 1024 if model is None else min(model.batch, 1024)):
            episodes = list(islice(stream, len(part)))
            costs = np.array([0.0 - sum(episode.rewards) for episode in episodes])
            try:
                yield costs, replay(model, part, episodes) if check and model else []
            except NotTheModel as reason:
                yield costs, reason
    finally:
        stream.close()
