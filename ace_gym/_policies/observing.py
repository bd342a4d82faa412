"""Plays a policy that knows the model through an environment's observations and actions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._gym.codec import Codec
from ace_gym._gym.dynamics import SolvedDynamics
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies import inputs
from ace_gym._policies.transfer import decisions_in

Infos = Sequence[Mapping[str, Any]]


class Observing:
    """Reads observations by the scales of the problem that shows them, not the policy's own.

    Given the `info` of each, it takes the physical values from there and acts in float64.

    Args:
        shown: The problem behind the observations, or one for each row where they differ.
    """

    def __init__(
        self, policy: inputs.ModelPolicy, shown: Sequence[Problem], note: Callable[[str], None]
    ) -> None:
        self._readers = [_Reader(policy, problem, note) for problem in shown]

    def __call__(self, observations: Any, infos: Infos | None) -> Any:
        batch = np.atleast_2d(inputs.observations(observations, self._readers[0].codec.size))
        if len(self._readers) == 1:
            actions = self._readers[0](batch, infos)
        else:
            readers = enumerate(self._readers)
            actions = np.vstack(
                [read(batch[[i]], [infos[i]] if infos else None) for i, read in readers]
            )
        return actions.astype(np.float32) if infos is None else actions


class _Reader:
    def __init__(
        self, policy: inputs.ModelPolicy, problem: Problem, note: Callable[[str], None]
    ) -> None:
        self._problem = problem
        self.codec, self._stages = Codec(problem), compiled(problem).stages
        self._decide = {
            exact: decisions_in(problem, policy, exact, note) for exact in (False, True)
        }

    def __call__(self, batch: Floats, infos: Infos | None) -> Floats:
        times, actions = self.codec.times(batch), np.empty((len(batch), self.codec.action_size))
        for t in np.unique(times).tolist():
            codec, rows = self.codec.stages[t], np.flatnonzero(times == t)
            states, modes, seen = codec.decode(batch[rows])
            told = self._told(t, [infos[i] for i in rows.tolist()]) if infos else None
            # A wrapper may blur the observation on purpose. Then the policy must not see past it.
            exact = told is not None and np.array_equal(
                self.codec.encode(t, told[0], modes, told[1]), batch[rows]
            )
            if told and exact:
                states, seen = told
            actions[rows] = codec.actions.encode(self._ask(exact, t, states, modes, seen))
        return actions

    def _ask(self, exact: bool, t: int, states: Floats, modes: Ints, seen: Floats) -> Floats:
        try:
            return self._decide[exact](t, states, modes, seen)
        except InfeasibleError:
            if len(states) > 1:
                rows = zip(states[:, None], modes[:, None], seen[:, None], strict=True)
                return np.vstack([self._ask(exact, t, *row) for row in rows])
            # A policy that solves the stage has no answer at a dead end, and needs none.
            any_action = self._stages[t].actions.low[None]
            try:
                SolvedDynamics(self._problem).project(t, states, any_action, modes, seen)
            except InfeasibleError:
                return any_action
            raise

    def _told(self, t: int, infos: Infos) -> tuple[Floats, Floats] | None:
        """Return the states and the seen noise that `info` gives, if it does."""
        stage = self._stages[t]
        try:
            states = np.array([stage.states.pack(info["state"]) for info in infos])
            return states, np.array([stage.seen.layout.pack(info["observed"]) for info in infos])
        except (KeyError, ModelError):
            return None
