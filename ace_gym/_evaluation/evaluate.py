"""Measures a policy, and its distance from the optimum."""

import math
import warnings
from typing import Any, Literal

import numpy as np

from ace_gym import _limits
from ace_gym._agent.agent import ACE
from ace_gym._arrays import Floats
from ace_gym._checks import whole
from ace_gym._evaluation.episodes import Batch, batches
from ace_gym._evaluation.reference import GapWarning, bounds_for_env, objection, read_reference
from ace_gym._evaluation.regret import Regret
from ace_gym._evaluation.result import Evaluation
from ace_gym._policies.actor import Actor
from ace_gym._policies.rollout import MOST_EPISODES, Model, episode_seeds
from ace_gym._policies.unwrapping import read_setting

_MOST_REGRETS = 200_000_000
_NOTABLE_TAIL = 0.01  # of the discounted weight; the default length leaves a tenth of this
_SURE = 3  # standard errors


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    seed: int = 0,
    reference: ACE | Literal["auto"] | None = None,
    *,
    deterministic: bool = True,
) -> Evaluation:
    """Play a policy, and with a trained `reference`, estimate how far it is from the optimum.

    Args:
        policy: Anything with `predict`, a torch module, a function of a batch of observations, or
            a function of `(t, state)` as for `Rule`. A Stable-Baselines3 model gets its
            observations through the statistics of `env` if that is a `VecNormalize`, or else of
            the one it trained in. An agent, rule or baseline that was made for another problem
            with the same names acts in physical units.
        env: A `Problem`, or an environment with any wrappers, single or vector.
        episodes: How many to play.
        seed: Fixes the episodes, whatever the policy is.
        reference: An agent trained on the same problem, or "auto" for `ace.reference(env)`. Where
            its bounds do not hold for `env`, a `GapWarning` says why, and there is no gap.
        deterministic: Passed on to `predict`.
    """
    episodes = whole(episodes, "episodes", 1, MOST_EPISODES)
    seeds = episode_seeds(whole(seed, "seed", 0), episodes)
    setting = read_setting(env)
    actor = Actor(policy, setting, deterministic)
    gap, reason = None, None
    if reference is not None:
        agent = read_reference(reference, setting.model)
        reason = objection(agent, setting.model)
        if reason is None and setting.model is not None:
            gap = GapMeter(agent, setting.model, episodes)

    costs = []
    for batch in batches(setting, actor, seeds, record=gap is not None):
        costs.append(batch.costs)
        if gap is not None and (reason := reason or batch.objection) is None:
            gap.add(batch)

    for doubt in actor.notes:
        warnings.warn(doubt, stacklevel=2)
    notes = actor.notes
    if gap is not None and reason is None:
        result = gap.result(np.concatenate(costs), seeds, notes)
        if (reason := gap.objection(result)) is None:
            return result
    if reason is not None:
        notes.append(f"No gap is given: {reason}")
        warnings.warn(notes[-1], GapWarning, stacklevel=2)
    return Evaluation(np.concatenate(costs), seeds, note=" ".join(notes) or None)


class GapMeter:
    """Gathers the regrets of batches of episodes, and says what their mean stands for."""

    def __init__(self, reference: ACE, model: Model, episodes: int) -> None:
        size = episodes * model.steps
        _limits.check(size, _MOST_REGRETS, "Episodes times stages", "Play fewer episodes.")
        self._reference, self._world = reference, model.world
        self._regret = Regret(reference, model)
        self._regrets: list[Floats] = []
        self._starts: list[Floats] = []
        self._chosen_starts, self._dead_ends = False, 0

    def add(self, batch: Batch) -> Floats:
        """Return the batch's regrets, by episode and step."""
        self._regrets.append(self._regret.of_episodes(batch.steps))
        self._starts.append(batch.steps[0].states)
        self._chosen_starts |= batch.chosen_starts
        self._dead_ends += sum(int(step.dead.sum()) for step in batch.steps)
        return self._regrets[-1]

    def result(self, costs: Floats, seeds: range, notes: list[str]) -> Evaluation:
        starts = np.concatenate(self._starts) if self._chosen_starts else None
        bounds, notes = bounds_for_env(self._reference, starts), list(notes)
        # Through wrappers, a batch whose episodes all met dead ends is shorter than the others.
        width = max(part.shape[1] for part in self._regrets)
        regrets = np.concatenate(
            [np.pad(r, [(0, 0), (0, width - r.shape[1])]) for r in self._regrets]
        )
        if math.isinf(bounds.upper):
            notes.append("No upper bound is proven for this environment.")
        if starts is not None:
            notes.append("A wrapper chose the starts, so the bounds are the mean of their own.")
        left = self._world.problem.discount ** (width - 1)
        if self._world.endless and left > _NOTABLE_TAIL and self._dead_ends < len(costs):
            notes.append(
                f"Episodes stop after {width - 1} steps, with {left:.0%} of the discounted weight "
                "to come. The mean cost leaves that out, and the gap assumes that regret goes on "
                "as in their second half."
            )
        if self._dead_ends or self._regret.near_dead_ends:
            notes.append(
                f"The policy risks dead ends, and met one in {self._dead_ends} of {len(costs)} "
                "episodes. The gap counts their stated cost, and is measured from the best policy "
                "that never meets one."
            )
        return Evaluation(costs, seeds, bounds, regrets, " ".join(notes) or None)

    def objection(self, result: Evaluation) -> str | None:
        """Return why dead ends make a result's gap meaningless, if they do."""
        assert result.regrets is not None
        assert result.bounds is not None
        if result.bounds.lower == math.inf:
            return "a wrapper starts episodes at a dead end, where there is no optimum."
        if not np.isfinite(result.regrets).all():
            return (
                "the policy can reach a dead end, where its cost is infinite. Give the "
                "environment a dead_end_cost."
            )
        if self._dead_ends or self._regret.near_dead_ends:
            error = result.gap_stderr if len(result.costs) > 1 else 0.0
            if (result.gap or 0.0) + _SURE * (error or 0.0) < 0:
                return (
                    "the policy gains by meeting dead ends, so the lower bound, which is for "
                    "policies that avoid them, does not hold here. Raise dead_end_cost."
                )
        return None
