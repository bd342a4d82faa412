"""The cost of each episode to a player who knows all its noise from the start."""

from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.lookahead_program import Chain, Link
from ace_gym._checks import whole
from ace_gym._errors import InfeasibleError
from ace_gym._evaluation.result import Evaluation
from ace_gym._model.problem import compiled
from ace_gym._model.stage_model import StageModel
from ace_gym._policies.rollout import MOST_EPISODES, Model, episode_seeds, split
from ace_gym._policies.unwrapping import bare_env
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.projection import into_polytope


def clairvoyant(env: Any, episodes: int = 1000, seed: int = 0) -> Evaluation:
    """Return the least cost of each episode that `evaluate` plays, given its noise in advance.

    No policy costs less in any episode, so the mean estimates a lower bound on the optimum.

    Args:
        env: A `Problem`, or its environment without wrappers.
    """
    episodes = whole(episodes, "episodes", 1, MOST_EPISODES)
    seeds = episode_seeds(whole(seed, "seed", 0), episodes)
    model = Model(bare_env(env, "clairvoyant"))
    problem, costs, chain = model.problem, [], None
    domain = compiled(problem).stages[0].domain
    start = into_polytope(domain, domain.scaled(compiled(problem).initial_state)[None])[0]
    for part in split(seeds, model.batch):
        paths = zip(compiled(problem).stages, model.noise(part), strict=True)
        stages = [_links(stage, *noise) for stage, noise in paths]
        for number, links in zip(part, zip(*stages, strict=True), strict=True):
            if chain is None:
                chain = Chain(links, problem.discount)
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
    outcomes = {row.tobytes(): k for k, row in enumerate(stage.hidden.values)}
    places = stage.match_seen(seen, modes).tolist()
    pairs = [(place, outcomes[row.tobytes()]) for place, row in zip(places, hidden, strict=True)]
    links = {
        (i, k): Link.of(stage.program, _only(i, stage.seen.count), _only(k, stage.hidden.count))
        for i, k in set(pairs)
    }
    return [links[pair] for pair in pairs]


def _only(place: int, count: int) -> Floats:
    return (np.arange(count) == place).astype(float)
