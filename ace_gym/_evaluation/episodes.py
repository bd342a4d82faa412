"""Plays a policy's seeded episodes in any environment, and returns the model's record of them.

Where wrappers intervene, the actions that they passed on are played again on the model. The
record stands only if the model gives every step the reward that it got.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import AceError, ModelError
from ace_gym._evaluation.through_wrappers import Played, WrappedPlay
from ace_gym._model.problem import compiled
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import Model, Step, split
from ace_gym._policies.unwrapping import Setting

_TOLERANCE = 1e-6  # of a stage's largest cost; rewards may have gone through float32
_WRAPPED_BATCH = 1024  # episodes whose infos are held at once

History = Mapping[str, Floats]


class Batch(NamedTuple):
    """Some episodes."""

    costs: Floats  # of each, discounted to its start
    steps: list[Step]  # empty if they were not asked for, or are not to be had
    objection: str | None = None  # why the episodes are not the model's, and what to do about it
    chosen_starts: bool = False  # whether a wrapper chose where they start


class _NotTheModel(Exception):
    """Why the bounds do not hold for some episodes, and what to do about it."""


def batches(
    setting: Setting, actor: Actor, seeds: range, record: bool, history: History | None = None
) -> Iterator[Batch]:
    """Yield the episodes of `seeds`, with the model's `record` of them if that is wanted.

    `history` replaces some noises. It has each as (steps, episodes, size).
    """
    model = setting.model
    wrapped = None if setting.direct else WrappedPlay(setting.env, len(seeds))
    size = min(model.batch if model else _WRAPPED_BATCH, _WRAPPED_BATCH if wrapped else len(seeds))
    for part in split(seeds, size):
        rows = slice(part.start - seeds.start, part.stop - seeds.start)
        own = {name: values[:, rows] for name, values in (history or {}).items()}
        if wrapped is not None:
            yield _through_wrappers(setting, wrapped, actor, part, record, own)
        elif model is not None:
            steps = actor.play(model, part, own)
            yield Batch(np.sum([step.costs for step in steps], axis=0), steps)


def _through_wrappers(
    setting: Setting,
    wrapped: WrappedPlay,
    actor: Actor,
    seeds: range,
    record: bool,
    history: History,
) -> Batch:
    model, options = setting.model, {}
    if model is not None and history:
        shapes = model.world.sampler.layout.shapes
        for i, seed in enumerate(seeds):
            noise = {name: rows[:, i].reshape(-1, *shapes[name]) for name, rows in history.items()}
            options[seed] = {"noise": noise}
    episodes, unnormalised = wrapped.play(actor, seeds, options, raw_rewards=model is not None)
    found = Batch(np.empty(0), [])
    if model is not None and (record or unnormalised):
        try:
            found = _replay(model, seeds, episodes, history)
        except _NotTheModel as reason:
            found = found._replace(objection=str(reason))
            if unnormalised:  # more than normalisation is at work, so take rewards as they come
                episodes = wrapped.play(actor, seeds, options, raw_rewards=False)[0]
    # An endless environment pays undiscounted rewards.
    discount = next((each.discount for each in setting.shown if compiled(each).endless), 1.0)
    returns = [each.rewards @ discount ** np.arange(len(each.rewards)) for each in episodes]
    return found._replace(costs=0.0 - np.array(returns))


def _replay(model: Model, seeds: range, episodes: list[Played], history: History) -> Batch:
    """Return the model's record of these episodes, if it gives each the rewards that it got."""
    world, lengths = model.world, np.array([len(episode.rewards) for episode in episodes])
    count = min(model.steps, lengths.max()) if world.endless else model.steps
    starts = _chosen_starts(model, seeds, episodes)
    try:
        actions = [_actions(model, episodes, step) for step in range(count)]
        steps = model.replay(seeds, actions, starts, history)
    except AceError as error:
        raise _NotTheModel(f"the model cannot play the same episodes. {error}") from None
    expected = np.sum([step.running for step in steps], axis=0)
    if (wrong := lengths != expected).any():
        raise _NotTheModel(
            f"an episode took {lengths[wrong][0]} steps, but the bounds are for "
            f"{expected[wrong][0]}. Remove the time limit, or train a reference with that horizon."
        )
    costs = np.column_stack([step.costs for step in steps])
    rewards = np.array([each.rewards + [0.0] * (count - len(each.rewards)) for each in episodes])
    weights = model.problem.discount ** np.arange(count) if world.endless else np.ones(count)
    _compare(rewards * weights, costs, weights)
    return Batch(costs.sum(axis=1), steps, None, starts is not None)


def _chosen_starts(model: Model, seeds: range, episodes: list[Played]) -> Floats | None:
    """Return the starts that `info` reports, unless they are the seeds' own."""
    first, drawn = model.world.stages[0], model.world.episodes(seeds).starts
    with suppress(ModelError):
        starts = np.array([first.states.pack(episode.start) for episode in episodes])
        inside = not any(map(first.domain.violation, np.unique(starts, axis=0)))
        if inside and not np.array_equal(starts, drawn):
            return starts
    return None


def _actions(model: Model, episodes: list[Played], step: int) -> Floats:
    layout = model.world.stages[model.world.stage(step)].actions
    actions = np.tile(layout.low, (len(episodes), 1))
    for row, episode in zip(actions, episodes, strict=True):
        if step < len(episode.actions):
            named = episode.actions[step]
            if not isinstance(named, Mapping) or named.keys() != layout.shapes.keys():
                raise _NotTheModel(
                    "a wrapper hides info['action'], so the episodes cannot be checked against "
                    "the model. Pass info on unchanged."
                )
            for name, at in layout.slices.items():
                row[at] = np.ravel(named[name])
    return actions


def _compare(rewards: Floats, costs: Floats, weights: Floats) -> None:
    """Both are by episode and step, and carry the `weights` of an endless problem's discount."""
    sizes = abs(costs).max(axis=0)
    # A stage that costs nothing still has the rounding of an ordinary one.
    usual = np.median(sizes[sizes > 0] / weights[sizes > 0]) if sizes.any() else 0.0
    misses = abs(rewards + costs) - _TOLERANCE * np.maximum(sizes, usual * weights)
    if not misses.max() <= 0:
        i, t = np.unravel_index(misses.argmax(), misses.shape)
        raise _NotTheModel(
            f"a reward in stage {t} is not the model's {0.0 - costs[i, t] / weights[t]:.6g}, so a "
            "wrapper changes the rewards, the start or the noise. Evaluate without that wrapper."
        )
