"""The greedy action of a linear stage with one state, as a table to interpolate in.

If the Bellman value is linear between two states, the mix of their optimal actions is feasible and
costs the mix of their values, so it is optimal too. The table splits an interval where its ends'
cuts cross until that holds, and only where it is asked. Its knots come from a fixed tree, so an
answer does not depend on the questions before it.
"""

import threading
from collections.abc import Callable

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._kernel import kernels
from ace_gym._kernel.knots import ACTION, STATE, interpolate
from ace_gym._solvers.bellman import Solved

_MOST_KNOTS = 20_000


class Law:
    def __init__(self, solve: Callable[[Floats], Solved], low: float, high: float) -> None:
        self._solve, self._lock = solve, threading.Lock()
        self._knots = self._extended(None, np.array([low, high])) if low < high else None

    def actions(self, states: Floats) -> Floats | None:
        """Return scaled actions for scaled states, or None if the table cannot give them."""
        while (knots := self._knots) is not None:
            actions = np.empty((len(states), knots.shape[1] - ACTION))
            splits = np.full(len(knots) - 1, np.inf)
            kernels(interpolate, knots, states, actions, splits)
            if not len(splits := splits[splits < np.inf]):
                return actions
            with self._lock:
                if knots is self._knots:
                    self._knots = self._extended(knots, splits)
        return None

    def _extended(self, knots: Floats | None, states: Floats) -> Floats | None:
        solved = self._solve(states[:, None])
        columns = [states[:, None], solved.values, solved.cuts[:, 0], solved.actions[:, 0]]
        new = np.concatenate(columns, axis=1)
        knots = new if knots is None else np.concatenate([knots, new])
        if not solved.feasible.all() or len(knots) > _MOST_KNOTS:
            return None
        return knots[knots[:, STATE].argsort()]
