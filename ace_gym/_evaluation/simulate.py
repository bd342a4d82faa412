"""A policy's episodes as one table, in the model's names and units."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._errors import ModelError
from ace_gym._evaluation.episodes import batches
from ace_gym._gym.inputs import read_histories
from ace_gym._gym.mechanics import Mechanics
from ace_gym._model.layout import as_floats
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import MOST_EPISODES, Step, episode_seeds
from ace_gym._policies.unwrapping import read_setting

_EPISODES = 100
_MOST_CELLS = 200_000_000
_OWN_COLUMNS = ("episode", "t", "cost", "terminal_cost", "dead_end", "truncation")


def simulate(
    policy: Any,
    env: Any,
    episodes: int | None = None,
    seed: int = 0,
    paths: Mapping[str, ArrayLike] | None = None,
    *,
    deterministic: bool = True,
) -> pd.DataFrame:
    """Play a policy, and return a table with a row for each episode and stage.

    Its columns are `episode`, `t`, the stage's own undiscounted `cost`, the undiscounted
    `terminal_cost` (0 but in the last stage), and each entry of the state (on entering the stage),
    the action (as applied), the noise and the recourse, by name: `stock`, `waiting[0]`.

    Args:
        policy: Anything that `evaluate` takes.
        env: A `Problem` or its environment, with any wrappers that `evaluate` gives a gap for.
        episodes: How many to play: by default 100, or one for each row of `paths`.
        seed: Gives the same episodes as in `evaluate`.
        paths: History to replay in place of some noises: by name, a row for each episode and a
            value for each stage. The values need not be among the model's outcomes.
        deterministic: Passed on to `predict`.
    """
    setting = read_setting(env)
    if (model := setting.model) is None:
        raise ModelError(f"simulate needs an ace.Problem or its environment: got {env!r}.")
    episodes = _count(episodes, paths)
    history = read_histories({} if paths is None else paths, model.world, episodes)
    seeds = episode_seeds(whole(seed, "seed", 0), episodes)
    labels = _labels(model.world)
    cells = episodes * model.steps * (len(labels) + len(_OWN_COLUMNS))
    _limits.check(cells, _MOST_CELLS, "The size of the table", "Play fewer episodes.")
    actor, parts, done = Actor(policy, setting, deterministic), [], 0
    for batch in batches(setting, actor, seeds, True, history):
        if batch.objection:
            raise ModelError(f"These episodes cannot be put in a table: {batch.objection}")
        parts.append(_table(model.world, batch.steps, labels, done))
        done += len(batch.costs)
    table = pd.concat(parts, ignore_index=True)
    for doubt in actor.notes:
        warnings.warn(doubt, stacklevel=2)
    if len(reasons := table["truncation"].dropna()):
        warnings.warn(
            f"{len(reasons)} of {episodes} episodes left the model and stop early; the column "
            f"'truncation' says why. The first: {reasons.iloc[0]}",
            stacklevel=2,
        )
    optional = {"truncation": len(reasons), "dead_end": model.world.dead_end_cost is not None}
    return table.drop(columns=[name for name, wanted in optional.items() if not wanted])


def _count(episodes: int | None, paths: Any) -> int:
    if episodes is None and isinstance(paths, Mapping) and paths:
        name, rows = next(iter(paths.items()))
        if (array := as_floats(rows, f"The path of '{name}'")).ndim < 2 or not len(array):
            raise ModelError(
                f"The path of '{name}' has shape {array.shape}, but needs a row for each episode "
                "and a value for each stage. Put a single history in a list."
            )
        episodes = len(array)
    return whole(_EPISODES if episodes is None else episodes, "episodes", 1, MOST_EPISODES)


def _labels(world: Mechanics) -> dict[tuple[str, str], int]:
    """Return the column of each kind and label, among those of all stages."""
    found: dict[str, dict[str, None]] = {"state": {}, "action": {}, "noise": {}, "recourse": {}}
    for stage in dict.fromkeys(world.stages):
        for layout in (
            stage.states,
            stage.actions,
            stage.seen.layout,
            stage.hidden.layout,
            stage.recourse,
        ):
            found[layout.kind] |= dict.fromkeys(layout.labels())
    pairs = [(kind, label) for kind, labels in found.items() for label in labels]
    return {pair: column for column, pair in enumerate(pairs)}


def _table(
    world: Mechanics, steps: list[Step], labels: dict[tuple[str, str], int], first: int
) -> pd.DataFrame:
    count = len(steps[0].states)
    values = np.full((count, len(steps), len(labels)), np.nan)
    costs, terminal = np.zeros((2, count, len(steps)))
    reasons = np.full((count, len(steps)), None, dtype=object)
    for step in steps:
        stage = world.stages[world.stage(step.t)]
        blocked = step.blocked[:, None]  # nothing was done in these, and nothing followed
        for layout, array in [
            (stage.states, step.states),
            (stage.actions, np.where(blocked, np.nan, step.actions)),
            (stage.seen.layout, step.seen),
            (stage.hidden.layout, step.hidden),
            (stage.recourse, np.where(blocked, np.nan, step.recourse)),
        ]:
            values[:, step.t, [labels[layout.kind, label] for label in layout.labels()]] = array
        terminal[:, step.t] = _terminal(world, step)
        costs[:, step.t] = step.undiscounted - world.problem.discount * terminal[:, step.t]
        costs[step.blocked & ~step.dead, step.t] = np.nan
        for row, reason in step.truncations.items():
            reasons[row, step.t] = reason
    played = np.column_stack([step.running for step in steps])
    episode, t = np.nonzero(played)
    own = {
        "episode": first + episode,
        "t": t,
        "cost": costs[played],
        "terminal_cost": terminal[played],
    }
    dead = np.column_stack([step.dead for step in steps])[played]
    named = pd.DataFrame(values[played] + 0.0, columns=_titles(labels))
    endings = pd.DataFrame({"dead_end": dead, "truncation": reasons[played]})
    return pd.concat([pd.DataFrame(own), named, endings], axis=1)


def _terminal(world: Mechanics, step: Step) -> Floats:
    costs, ended = np.zeros(len(step.states)), step.running & ~step.blocked
    if not world.endless and step.t + 1 == world.steps and ended.any():
        costs[ended] = world.terminal(step.reached[ended])
    return costs


def _titles(labels: dict[tuple[str, str], int]) -> list[str]:
    """Return the labels, with their kind in front where one is already taken: `noise.cost`."""
    titles: dict[str, None] = {}
    for kind, label in labels:
        titles[f"{kind}.{label}" if label in titles or label in _OWN_COLUMNS else label] = None
    return list(titles)
