"""Writes a policy's episodes as a Minari dataset, with the regret of each step."""

import shutil
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._agent.agent import ACE
from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._errors import DataError, ModelError
from ace_gym._evaluation.episodes import batches
from ace_gym._evaluation.evaluate import GapMeter
from ace_gym._evaluation.reference import objection
from ace_gym._evaluation.result import Evaluation
from ace_gym._extras import require
from ace_gym._gym.mechanics import Mechanics
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import MOST_EPISODES, Step, episode_seeds
from ace_gym._policies.unwrapping import bare_env, read_setting


def check_new_dataset(dataset_id: str) -> None:
    """Fail now, not after the episodes are played."""
    require("minari", "A dataset")
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise ModelError(
            f"'{dataset_id}' is not a dataset id. One looks like inventory/random-v0."
        ) from None
    try:
        path = get_dataset_path(dataset_id)
    except OSError as error:
        raise DataError(f"Cannot write in {error.filename}: {error.strerror}.") from None
    if path.exists():
        raise DataError(f"There is a dataset in {path} already. Give another id or version.")


def write_dataset(
    policy: Any,
    env: gym.Env,
    reference: ACE,
    dataset_id: str,
    episodes: int,
    seed: int,
    *,
    deterministic: bool,
    algorithm: str,
) -> tuple[Any, Evaluation]:
    """Write `evaluate`'s episodes, and return the dataset with what `evaluate` would."""
    check_new_dataset(dataset_id)
    episodes = whole(episodes, "episodes", 1, MOST_EPISODES)
    seeds, setting = episode_seeds(whole(seed, "seed", 0), episodes), read_setting(env)
    bare_env(env, "A dataset")
    assert setting.model is not None
    if reason := objection(reference, setting.model):
        raise ModelError(f"There is no regret to give: {reason}")
    actor, gap = Actor(policy, setting, deterministic), GapMeter(reference, setting.model, episodes)
    buffers: list[Any] = []
    costs = []
    for batch in batches(setting, actor, seeds, record=True):
        part = seeds[len(buffers) :][: len(batch.costs)]
        buffers += _buffers(setting.model.world, part, batch.steps, gap.add(batch))
        costs.append(batch.costs)
    for doubt in actor.notes:
        warnings.warn(doubt, stacklevel=2)
    result = gap.result(np.concatenate(costs), seeds, actor.notes)
    if reason := gap.objection(result):
        raise ModelError(f"There is no regret to give: {reason}")
    return _store(dataset_id, buffers, env, algorithm, result), result


def _buffers(world: Mechanics, seeds: range, steps: list[Step], regrets: Floats) -> Iterator[Any]:
    """Yield episodes as Minari's collector would record them: infos start with that of `reset`."""
    from minari.data_collector import EpisodeBuffer

    paths, last, codec = world.episodes(seeds), steps[-1], world.codec
    states = np.stack([*(step.states for step in steps), last.reached], axis=1)
    times = np.array([world.stage(step) for step in range(len(steps) + 1)])
    shown = [(step.modes, step.seen) for step in steps]
    shown.append(world.noise(paths, len(steps))[:2] if world.endless else shown[-1])
    observations = np.stack(
        [codec.encode(t, states[:, k], *shown[k]) for k, t in enumerate(times.tolist())], axis=1
    )
    scaled = [codec.stages[times[step.t]].actions.encode(step.actions) for step in steps]
    actions = np.stack(scaled, axis=1).astype(np.float32)
    rewards = np.column_stack([0.0 - step.undiscounted * world.weight(step.t) for step in steps])
    if world.endless:  # a step's regret has the scale of its reward
        regrets = regrets[:, :-1] / world.problem.discount ** np.arange(len(steps))
    lengths = np.sum([step.running for step in steps], axis=0)
    for i, (seed, length) in enumerate(zip(seeds, lengths.tolist(), strict=True)):
        end = np.arange(length) == length - 1
        terminated = not world.endless or steps[length - 1].dead[i]
        yield EpisodeBuffer(
            seed=seed,
            observations=observations[i, : length + 1],
            actions=actions[i, :length],
            rewards=rewards[i, :length],
            terminations=end & terminated,
            truncations=end & (not terminated),
            infos={
                "regret": np.concatenate([[0.0], regrets[i, :length]]),
                "t": times[: length + 1],
                "state": world.stages[0].states.unpack(states[i, : length + 1]),
            },
        )


def _store(
    dataset_id: str, buffers: list[Any], env: Any, algorithm: str, result: Evaluation
) -> Any:
    import minari
    from minari.storage import get_dataset_path

    check_new_dataset(dataset_id)  # again, since a failure below deletes that folder
    assert result.bounds is not None
    figures = {"gap": result.gap, "gap_stderr": result.gap_stderr, **result.bounds._asdict()}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`(code_permalink|author|author_email|eval_env)` is")
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                buffers,
                env,
                algorithm_name=algorithm,
                description=f"infos['regret'][t + 1] is the regret of step t.\n\n{result}",
            )
        known = {name: x for name, x in figures.items() if x is not None and np.isfinite(x)}
        dataset.storage.update_metadata({"ace_gym": known})
    except BaseException as error:
        shutil.rmtree(path := get_dataset_path(dataset_id), ignore_errors=True)  # half of one
        if isinstance(error, OSError):
            raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
        raise
    return dataset
