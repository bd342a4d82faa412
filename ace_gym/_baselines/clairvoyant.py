"""The cost of each episode to a player who knows all its noise from the start."""

from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.lookahead_program import Chain, Link
from ace_gym._checks import whole
from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._evaluation.result import Evaluation
from ace_gym._model.stage_model import StageModel
from ace_gym._policies.rollout import MOST_EPISODES, Model, episode_seeds, split
from ace_gym._policies.unwrapping import bare_env
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.projection import into_polytope


def clairvoyant(env: Any, episodes: int = 1000, seed: int = 0) -> Evaluation:
    """Return the least cost of each episode that `evaluate` plays, given its noise in advance.

    No policy costs less in any episode, so the mean estimates a lower bound on the optimum. An
    endless problem's episodes are truncated, here as in `evaluate`'s plain mean.

    Args:
        env: A `Problem`, or its environment without wrappers.
    """
    episodes = whole(episodes, "episodes", 1, MOST_EPISODES)
    seeds = episode_seeds(whole(seed, "seed", 0), episodes)
    model = Model(bare_env(env, "clairvoyant"))
    world, costs, chain = model.world, [], None
    if world.dead_end_cost is not None:
        raise ModelError(
            "A clairvoyant plan never ends at a dead end, so it bounds no policy that may. "
            "Pass the problem, or its environment without dead_end_cost."
        )
    domain = world.stages[0].domain
    for part in split(seeds, model.batch):
        paths = world.episodes(part)
        starts = into_polytope(domain, domain.scaled(paths.starts))
        steps = [
            _links(world.stages[world.stage(step)], *world.noise(paths, step))
            for step in range(model.steps)
        ]
        for number, start, links in zip(part, starts, zip(*steps, strict=True), strict=True):
            if chain is None:
                chain = Chain(links, model.problem.discount)
            else:
                chain.relink(links)
            try:
                costs.append(chain.bound(start))
            except NoSolution:
                raise InfeasibleError(
                    f"The episode with seed {number} has no plan of finite cost, even with its "
                    "noise known. ace.ACE(problem).learn() names the stage and the constraints."
                ) from None
    return Evaluation(np.array(costs), seeds)


def _links(stage: StageModel, modes: Ints, seen: Floats, hidden: Floats) -> list[Link]:
    """Return the stage as each episode meets it."""
    # The program has no data for an outcome that cannot happen in its mode.
    outcomes = {
        (mode, stage.hidden.values[k].tobytes()): k
        for mode in np.unique(modes).tolist()
        for k in np.flatnonzero(stage.hidden_chances[mode]).tolist()
    }
    rows = zip(stage.match_seen(seen, modes).tolist(), modes.tolist(), hidden, strict=True)
    pairs = [(place, outcomes[mode, row.tobytes()]) for place, mode, row in rows]
    links = {}
    for pair in set(pairs):
        certain = np.zeros((stage.seen.count, stage.hidden.count))
        certain[pair] = 1
        links[pair] = Link.of(stage.program, certain)
    return [links[pair] for pair in pairs]
