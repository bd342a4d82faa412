"""Model predictive control on the mean outcome."""

import math
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.lookahead_program import Chain, Link
from ace_gym._baselines.no_lookahead import Myopic
from ace_gym._baselines.tuned_rules import environment_of
from ace_gym._gym.env import mechanics
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.rule import PhysicalPolicy
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.projection import into_polytope

# An endless problem is planned until discount**t falls to this, but for no more stages than that.
_LAST_WEIGHT, _LONGEST_PLAN = 0.05, 200
_LINKS_KEPT = 4_000  # in all cached programs
_MOVED = 1e-6  # by the projection, as a share of an action's range


class MPC(PhysicalPolicy):
    """Plans to the end of the horizon as if all noise were at its mean, and plays the first action.

    What is observed now enters as it is, and a Markov chain by its mean given the present mode.
    The action is the best of those that are feasible for every hidden outcome. Where no plan
    reaches the end, the lookahead is halved until one exists, and last the action is myopic.
    Without an end it plans until `discount**t` is 0.05, but at most 200 stages or two periods.

    Args:
        problem_or_env: A `Problem`, or an environment made from one.
    """

    def __init__(self, problem_or_env: Problem | gym.Env[Any, Any]) -> None:
        super().__init__(problem_or_env)
        self._world = deepcopy(mechanics(environment_of(problem_or_env, self._problem)))
        self._chains: dict[tuple[int, int, int, bool], Chain] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chains": {}}

    def _decide(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        stage = compiled(self._problem).stages[t]
        # Sorting puts like questions side by side, so that each starts near its answer.
        rows = np.column_stack([modes, seen, states])
        _, first, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        scaled = into_polytope(stage.domain, stage.domain.scaled(states[first]))
        states, modes, seen = stage.domain.physical(scaled), modes[first], seen[first]
        questions = list(zip(scaled, modes, stage.match_seen(seen, modes), seen, strict=True))
        low, high = stage.actions.low, stage.actions.high
        actions = np.clip([self._plan(t, *each, False) for each in questions], low, high)
        if stage.hidden.count > 1:
            # The limits of all outcomes make a larger program, so they join only when they bind.
            moves = abs(self._world.project(t, states, actions, modes, seen) - actions)
            for b in np.flatnonzero((moves > _MOVED * (high - low)).any(axis=1)):
                actions[b] = self._plan(t, *questions[b], True)
        return actions[copies.ravel()]

    def _plan(
        self, t: int, state: Floats, mode: int, place: int, seen: Floats, guarded: bool
    ) -> Floats:
        length = self._lookahead(t)
        while length:
            try:
                return self._chain(t, length, mode, place, seen, guarded).action(state)
            except NoSolution:
                length //= 2
        stage = compiled(self._problem).stages[t]
        question = stage.domain.physical(state)[None], np.array([mode]), seen[None]
        return Myopic(self._problem)._decide(t, *question)[0]

    def _lookahead(self, t: int) -> int:
        period = len(self._world.stages)
        if not self._world.endless:
            return period - t
        weighty = math.ceil(math.log(_LAST_WEIGHT) / math.log(self._problem.discount))
        return min(weighty + 1, max(_LONGEST_PLAN, 2 * period))

    def _chain(
        self, t: int, length: int, mode: int, place: int, seen: Floats, guarded: bool
    ) -> Chain:
        key = (t, length, place, guarded)
        if key in self._chains:
            return self._chains[key]
        stages = [self._world.stages[self._world.stage(t + ahead)] for ahead in range(length)]
        program, weights = stages[0].program, np.arange(stages[0].seen.count) == place
        if place < 0:  # observed noise that is none of the model's outcomes
            program, weights = stages[0].pinned(seen, mode=mode), np.ones(1, dtype=bool)
        links = [Link.of(program, np.outer(weights, stages[0].hidden_chances[mode]))]
        chances = stages[0].transition[mode]
        for stage in stages[1:]:
            joint = np.einsum("m,mo,mh->moh", chances, stage.observed_chances, stage.hidden_chances)
            links.append(Link.of(stage.program, joint.reshape(stage.seen.count, -1)))
            chances = chances @ stage.transition
        chain = Chain(links, self._problem.discount, max(place, 0) if guarded else None)
        if place >= 0:
            while self._chains and sum(known[1] for known in self._chains) > _LINKS_KEPT:
                self._chains.popitem()
            self._chains[key] = chain
        return chain
