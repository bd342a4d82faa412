"""The greedy action of a linear stage with one state, as a table to interpolate in.

If the Bellman value is linear between two states, the mix of their optimal actions is feasible and
costs the mix of their values, so it is optimal too. The table splits an interval where its ends'
cuts cross until that holds, and only where it is asked. Its knots come from a fixed tree, so an
answer does not depend on the questions before it.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._solvers.bellman import Solved

_MOST_KNOTS = 20_000
STATE, VALUE, INTERCEPT, SLOPE, ACTION = range(5)


class _Table(NamedTuple):
    knots: Floats  # one column per solved state; rows as named above
    splits: Floats  # where each interval is to be split
    settled: Bools


class Law:
    def __init__(self, solve: Callable[[Floats], Solved], low: float, high: float) -> None:
        self._solve, self._lock = solve, threading.Lock()
        self._table = self._extended(None, np.array([low, high])) if low < high else None

    def actions(self, states: Floats) -> Floats | None:
        """Return scaled actions for scaled states, or None if the table cannot give them."""
        while (table := self._table) is not None:
            places = table.knots[STATE, 1:-1].searchsorted(states)
            if table.settled[places].all():
                actions = np.empty((len(states), len(table.knots) - ACTION))
                for i in range(actions.shape[1]):
                    actions[:, i] = np.interp(states, table.knots[STATE], table.knots[ACTION + i])
                return actions
            with self._lock:
                if table is self._table:
                    open_places = np.unique(places[~table.settled[places]])
                    self._table = self._extended(table, table.splits[open_places])
        return None

    def _extended(self, table: _Table | None, states: Floats) -> _Table | None:
        solved = self._solve(states[:, None])
        knots = np.column_stack([states, solved.values, solved.cuts[:, 0], solved.actions[:, 0]]).T
        if table is not None:
            knots = np.hstack([table.knots, knots])
        if not solved.feasible.all() or knots.shape[1] > _MOST_KNOTS:
            return None
        knots = np.ascontiguousarray(knots[:, knots[STATE].argsort()])
        left, right = knots[:, :-1], knots[:, 1:]
        width, bend = right[STATE] - left[STATE], right[SLOPE] - left[SLOPE]
        crossing = (left[INTERCEPT] - right[INTERCEPT]) / np.where(bend > 0, bend, np.inf)
        share = np.clip((crossing - left[STATE]) / width, 0, 1)
        splits = left[STATE] + share * width
        under = np.maximum(*(end[INTERCEPT] + end[SLOPE] * splits for end in (left, right)))
        gap = left[VALUE] + share * (right[VALUE] - left[VALUE]) - under
        # What the solver left open at the ends, no split can close.
        ends = knots[VALUE] - knots[INTERCEPT] - knots[SLOPE] * knots[STATE]
        ends = abs(ends) + 1e-10 * abs(knots[VALUE])
        settled = (gap <= ends[:-1] + ends[1:]) | (splits <= left[STATE]) | (splits >= right[STATE])
        return _Table(knots, splits, settled)
