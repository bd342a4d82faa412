"""Each step's share of a policy's expected cost above the lower bound.

With L the lower envelope, the terms `E[cost + discount * L(next state)] - L(state)` telescope:
their discounted sum has the mean `expected cost - L(start)`, whatever L and the policy are.
The inner mean is taken exactly, over hidden outcomes and next modes, so little noise is left.
"""

import numpy as np

from ace_gym._agent.agent import ACE, trained
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._evaluation.lookahead import one_step_ahead
from ace_gym._evaluation.luck import luck
from ace_gym._policies.rollout import Model, Step


class Regret:
    """The regrets of steps that were played on a model.

    Attributes:
        near_dead_ends: Whether any step so far could lead to a state known to be a dead end.
    """

    def __init__(self, reference: ACE, model: Model) -> None:
        self._value, self._world = trained(reference).value, model.world
        self.near_dead_ends = False

    def __call__(
        self, step: int, states: Floats, modes: Ints, seen: Floats, actions: Floats
    ) -> Floats:
        """Return the terms of episodes that all go on through a step, discounted to step 0."""
        terms = self.terms(self._world.stage(step), states, modes, seen, actions)
        return self._world.problem.discount**step * terms

    def of_episodes(self, steps: list[Step]) -> Floats:
        """Return discounted terms by episode and step, and last an endless problem's tail."""
        world, count = self._world, len(steps[0].states)
        period = len(world.stages)
        terms = np.zeros((len(steps), count))
        for t in range(min(period, len(steps))):  # all visits to one stage share their work
            visits = steps[t::period]
            running, dead = (
                np.concatenate([getattr(step, name) for step in visits])
                for name in ("running", "dead")
            )
            found, episodes = np.zeros(len(running)), np.flatnonzero(running) % count
            states, modes, seen, actions = (
                np.concatenate([getattr(step, name) for step in visits])[running]
                for name in ("states", "modes", "seen", "actions")
            )
            if running.any():
                found[running] = self.terms(
                    t, states, modes, seen, actions, dead[running], episodes
                )
            terms[t::period] = found.reshape(len(visits), count)
        regrets = terms.T * world.problem.discount ** np.arange(len(steps))
        if not world.endless:
            return regrets
        alive = steps[-1].running & ~steps[-1].dead
        return np.column_stack([regrets, np.where(alive, self._tail(terms), 0.0)])

    def terms(
        self,
        t: int,
        states: Floats,
        modes: Ints,
        seen: Floats,
        actions: Floats,
        dead: Bools | None = None,
        episodes: Ints | None = None,
    ) -> Floats:
        """Return undiscounted terms in stage `t`.

        Args:
            dead: The rows that paid the stated cost of a dead end, and ended.
            episodes: The episode of each row, where some share one.
        """
        alive = np.ones(len(states), dtype=bool) if dead is None else ~dead
        worth = np.full(len(states), self._world.dead_end_cost or 0.0)
        if alive.any():
            batch = states[alive], modes[alive], seen[alive], actions[alive]
            worth[alive] = one_step_ahead(self._world, t, *batch, [self._lower])[0]
        stage = self._world.stages[t]
        scaled = stage.domain.scaled(states)
        if stage.observed > 1:
            odd = (np.arange(len(states)) if episodes is None else episodes) % 2 == 1
            worth -= luck(self._value, t, scaled, modes, stage.match_seen(seen, modes), odd)
        with np.errstate(invalid="ignore"):  # infinite at a dead end that has no stated cost
            return worth - self._lower(t, scaled, modes)

    def _tail(self, terms: Floats) -> Floats:
        """Return the discounted terms after the last step, if they go on as in the second half.

        The mean over that half is taken by stage, since regret may well be seasonal.
        """
        played, period = len(terms), len(self._world.stages)
        discount, late = self._world.problem.discount, np.arange(played // 2, played)
        tail = np.zeros(terms.shape[1])
        for step in range(played, played + period):
            alike = late[late % period == step % period]
            tail += discount**step * terms[alike if len(alike) else late].mean(axis=0)
        return tail / (1 - discount**period)

    def _lower(self, t: int, states: Floats, modes: Ints) -> Floats:
        """Return L. Any function telescopes, so at a known dead end the stated cost stands in."""
        lower = self._value.lower(t, states, modes)
        if (dead := lower == np.inf).any():
            self.near_dead_ends = True
            if self._world.dead_end_cost is not None:
                return np.where(dead, self._world.dead_end_cost, lower)
        return lower
