"""Model predictive control on the mean outcome."""

from typing import Any

import gymnasium as gym
import numpy as np

from ace_gym._agent.agent import ACE, trained
from ace_gym._arrays import Floats, Ints
from ace_gym._baselines.lookahead_program import Chain, Link
from ace_gym._gym.env import ProblemEnv
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.rule import PhysicalPolicy
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.projection import into_polytope

_LINKS_KEPT = 4_000  # in all cached programs
_MOVED = 1e-6  # by the projection, as a share of an action's range


class MPC(PhysicalPolicy):
    """Plans to the end of the horizon as if all noise were at its mean, and plays the first action.

    What is observed now enters as it is, and a Markov chain by its mean given the present mode.
    The action is the best of those that are feasible for every hidden outcome. Where no plan
    reaches the end, the lookahead is halved until one exists, and last the action is myopic.

    Args:
        problem_or_env: A `Problem`, or an environment made from one.
    """

    def __init__(self, problem_or_env: Problem | gym.Env[Any, Any]) -> None:
        super().__init__(problem_or_env)
        inner = getattr(problem_or_env, "unwrapped", None)
        env = inner if isinstance(inner, ProblemEnv) else ProblemEnv(self._problem)
        self._dynamics = env._dynamics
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
            moves = abs(self._dynamics.project(t, states, actions, modes, seen) - actions)
            for b in np.flatnonzero((moves > _MOVED * (high - low)).any(axis=1)):
                actions[b] = self._plan(t, *questions[b], True)
        return actions[copies.ravel()]

    def _plan(
        self, t: int, state: Floats, mode: int, place: int, seen: Floats, guarded: bool
    ) -> Floats:
        length = self._problem.horizon - t
        while length:
            try:
                return self._chain(t, length, mode, place, seen, guarded).action(state)
            except NoSolution:
                length //= 2
        stage = compiled(self._problem).stages[t]
        myopic = trained(ACE(self._problem, threads=1)).policy
        return myopic.actions(t, stage.domain.physical(state)[None], np.array([mode]), seen[None])[
            0
        ]

    def _chain(
        self, t: int, length: int, mode: int, place: int, seen: Floats, guarded: bool
    ) -> Chain:
        key = (t, length, place, guarded)
        if key in self._chains:
            return self._chains[key]
        stages = compiled(self._problem).stages[t : t + length]
        program, weights = stages[0].program, np.arange(stages[0].seen.count) == place
        if place < 0:  # observed noise that is none of the model's outcomes
            program, weights = stages[0].pinned(seen), np.ones(1, dtype=bool)
        links = [Link.of(program, weights.astype(float), stages[0].hidden.probabilities)]
        chances = stages[0].transition[mode]
        for stage in stages[1:]:
            outcomes = chances.repeat(stage.observed) * stage.seen.probabilities
            links.append(Link.of(stage.program, outcomes, stage.hidden.probabilities))
            chances = chances @ stage.transition
        chain = Chain(links, self._problem.discount, max(place, 0) if guarded else None)
        if place >= 0:
            while self._chains and sum(known[1] for known in self._chains) > _LINKS_KEPT:
                self._chains.popitem()
            self._chains[key] = chain
        return chain
