"""Checks that episodes played through wrappers are the model's, by playing their actions again."""

from collections.abc import Mapping

import numpy as np

from ace_gym._evaluation.through_wrappers import Played
from ace_gym._model.problem import compiled
from ace_gym._policies.rollout import Model, Step

_TOLERANCE = 1e-6  # of a stage's largest cost; rewards may have gone through float32


class NotTheModel(Exception):
    """Why the bounds do not hold for some episodes, and what to do about it."""


def replay(model: Model, seeds: range, episodes: list[Played]) -> list[Step]:
    """Return the model's record of these episodes, if it gives each the rewards that it got."""
    stages = compiled(model.problem).stages
    for episode in episodes:
        if len(episode.rewards) != len(stages):
            raise NotTheModel(
                f"an episode took {len(episode.rewards)} steps, but the bounds are for "
                f"{len(stages)}. Remove the time limit, or train a reference with that horizon."
            )
        for action, stage in zip(episode.actions, stages, strict=True):
            if not isinstance(action, Mapping) or action.keys() != stage.actions.shapes.keys():
                raise NotTheModel(
                    "a wrapper hides info['action'], so the episodes cannot be checked against "
                    "the model. Pass info on unchanged."
                )
    actions = [
        np.array([stage.actions.pack(episode.actions[t]) for episode in episodes])
        for t, stage in enumerate(stages)
    ]
    steps = model.replay(seeds, actions)
    costs = np.column_stack([step.costs for step in steps])
    rewards = np.array([episode.rewards for episode in episodes])
    sizes = abs(costs).max(axis=0)
    # A stage that costs nothing still has the rounding of an ordinary one.
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    misses = abs(rewards + costs) - _TOLERANCE * np.maximum(sizes, usual)
    if not misses.max() <= 0:
        i, t = np.unravel_index(misses.argmax(), misses.shape)
        raise NotTheModel(
            f"a reward in stage {t} was {rewards[i, t]:.6g} where the model gives "
            f"{0.0 - costs[i, t]:.6g}, so a wrapper changes the rewards, the start or the noise. "
            "Evaluate without that wrapper."
        )
    return steps
