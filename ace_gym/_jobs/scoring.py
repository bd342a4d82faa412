"""Measures a finished run against the reference, by playing its stored actions again."""

from io import BytesIO
from typing import Any

import numpy as np

from ace_gym._agent.agent import ACE
from ace_gym._arrays import Floats
from ace_gym._errors import DataError
from ace_gym._evaluation.regret import Regret
from ace_gym._evaluation.result import standard_error
from ace_gym._jobs.job import Output
from ace_gym._policies.rollout import Model, Step, episode_seeds, split

SAMPLES = 2  # episodes kept whole, for the report
_ENTRIES = 4  # of the state, the action and the noise in a sample


def score(model: Model, reference: ACE, run: Output, seed: int) -> Output:
    regret, arrays = Regret(reference, model), np.load(BytesIO(run.data), allow_pickle=False)
    points = []
    for k, point in enumerate(run.record["points"]):
        actions, costs = arrays[f"actions{k}"], arrays[f"costs{k}"]
        seeds, parts = episode_seeds(seed, len(costs)), []
        for part in split(seeds, model.batch):
            rows = slice(part.start - seeds.start, part.stop - seeds.start)
            steps = _again(model, part, actions[rows], costs[rows])
            parts.append(regret.of_episodes(steps))
        regrets = np.concatenate(parts)
        gaps = regrets.sum(axis=1)
        points.append(point | {"gap": float(gaps.mean()), "gap_stderr": standard_error(gaps)})
    record = {
        "points": points,
        "gaps": gaps.tolist(),
        "gap_by_stage": regrets.mean(axis=0).tolist(),
        "samples": _samples(
            model, _again(model, seeds[:SAMPLES], actions[:SAMPLES], costs[:SAMPLES])
        ),
    }
    return Output(record)


def _again(model: Model, seeds: range, actions: Floats, costs: Floats) -> list[Step]:
    steps = model.replay(seeds, actions.swapaxes(0, 1))
    found = np.array([step.costs for step in steps])
    if not (abs(found.sum(axis=0) - costs) <= 1e-6 * abs(found).sum(axis=0).max()).all():
        raise DataError(
            "The stored run does not give the same costs again: the environment has changed "
            "since, or differs between workers. Use a new --out folder."
        )
    return steps


def _samples(model: Model, steps: list[Step]) -> dict[str, dict[str, Any]]:
    """Return series as [episode][stage], by kind and label. A noise may be absent from a stage."""
    series: dict[str, dict[str, Any]] = {"state": {}, "action": {}, "noise": {}}
    for step in steps:
        stage = model.world.stages[model.world.stage(step.t)]
        for kind, layout, values in [
            ("state", stage.states, step.states),
            ("action", stage.actions, step.actions),
            ("noise", stage.seen.layout, step.seen),
            ("noise", stage.hidden.layout, step.hidden),
        ]:
            for label, column in zip(layout.labels(), values.T, strict=True):
                if label not in series[kind] and len(series[kind]) < _ENTRIES:
                    series[kind][label] = [[None] * len(steps) for _ in column]
                for row, value in zip(series[kind].get(label, []), column.tolist(), strict=False):
                    row[step.t] = value
    return series
