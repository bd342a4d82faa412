"""How far one stage's constraints let its states, actions and next states go.

A box of n numbers is held as 2n limits, on (-x, x), so that a larger limit is always a wider box.
Every limit errs on the wide side: noise that only adds is let range over its own box, and an
action need only suit one hidden outcome at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ace_gym._arrays import Bools, Floats
from ace_gym._model.compile import Recipe, physical_program
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.intervals import implied_bounds
from ace_gym._model.layout import Layout
from ace_gym._model.noise import Grid
from ace_gym._model.polyhedron import Polyhedron
from ace_gym._model.program import at
from ace_gym._model.stage import Trace


def box_of(layout: Layout) -> Floats:
    return np.concatenate([-layout.low, layout.high])


def sides(box: Floats) -> tuple[Floats, Floats]:
    """Return a box's lower and upper bounds."""
    return 0.0 - box[: len(box) // 2], box[len(box) // 2 :] + 0.0


class Limits(NamedTuple):
    values: Floats  # -inf if no state of the box has a feasible action
    slopes: Floats  # [limit, limit of the states' box]: how the first moves with the second


class Reach:
    """One stage, with the declared bounds and the domain of the stage that follows it."""

    def __init__(self, trace: Trace, following: Trace, states: Layout) -> None:
        self.actions = Layout("action", trace.actions)
        within = replace(trace, constraints=trace.constraints + trace.domain)
        recipe = Recipe(within, states, self.actions, following, None, 1.0)
        unscaled = np.zeros(states.size), np.ones(states.size)
        self._program = program = physical_program(recipe, Grid.of_stage(trace.noises), *unscaled)
        self._rows = squeezed(program.rows * program.limits[:, None])
        self._grid = np.broadcast_shapes(self._rows.shape[:2], program.next.shape[:2])

    def of_states(self, box: Floats, ahead: Floats, wanted: Bools) -> Floats:
        """Return the `wanted` limits on the states of `box` that can move into the box `ahead`."""
        return self._of_columns(Kind.STATE, box, ahead, wanted)

    def of_actions(self, box: Floats, ahead: Floats, wanted: Bools) -> Floats:
        """Return the `wanted` limits on the actions that move a state of `box` into `ahead`."""
        return self._of_columns(Kind.ACTION, box, ahead, wanted)

    def of_next(self, box: Floats, ahead: Floats, directions: Floats) -> Limits:
        """Return limits on `directions @ next state`, from `box` and within `ahead`."""
        limits = self._of_next(box, ahead, directions, None)
        if np.isposinf(limits.values).any() and self._grid[1] > 1:
            # One hidden outcome may limit an action that another leaves free.
            actions = self.of_actions(box, ahead, np.ones(2 * self.actions.size, dtype=bool))
            if not np.isneginf(actions).any():
                return self._of_next(box, ahead, directions, actions)
        return limits

    def _of_columns(self, kind: Kind, box: Floats, ahead: Floats, wanted: Bools) -> Floats:
        columns = np.arange(self._program.width)[self._program.columns(kind)]
        unit = (columns[:, None] == np.arange(self._program.width)).astype(float)
        objectives = np.vstack([-unit, unit])[wanted]
        found = [
            [polyhedron.most(objective).value for objective in objectives]
            for polyhedron, _ in self._outcomes(box, ahead, None)
        ]
        return np.reshape(found, (*self._grid, len(objectives))).min(axis=1).max(axis=0)

    def _of_next(
        self, box: Floats, ahead: Floats, directions: Floats, actions: Floats | None
    ) -> Limits:
        values, slopes = np.full(len(directions), -np.inf), np.zeros((len(directions), len(box)))
        for polyhedron, moves in self._outcomes(box, ahead, actions):
            for i, objective in enumerate(directions @ moves):
                limit = polyhedron.most(objective)
                if limit.value > values[i]:
                    own = limit.slopes[self._program.columns(Kind.STATE)]
                    values[i], slopes[i] = limit.value, np.maximum(np.append(-own, own), 0)
        return Limits(values, slopes)

    def _outcomes(
        self, box: Floats, ahead: Floats, actions: Floats | None
    ) -> Iterator[tuple[Polyhedron, Floats]]:
        """Yield the feasible set and the transition of each outcome with its own coefficients."""
        program = self._program
        low, high = program.low.copy(), program.high.copy()
        for kind, limits in [(Kind.STATE, box), (Kind.ACTION, actions)]:
            if limits is not None:
                low[program.columns(kind)], high[program.columns(kind)] = sides(limits)
        typical = implied_bounds(replace(program, low=low, high=high))
        noise = program.columns(Kind.ONE, Kind.HIDDEN)
        shared = tuple(axis for axis in (0, 1) if self._grid[axis] == 1)
        least, most = (
            program.known.min(shared, keepdims=True),
            program.known.max(shared, keepdims=True),
        )
        linear, finite = np.flatnonzero(program.limits[: program.linear]), np.isfinite(ahead)
        equal = np.append(program.equal[linear], np.zeros(finite.sum(), dtype=bool))
        for outcome in np.ndindex(self._grid):
            rows, moves = at(self._rows, *outcome), at(program.next, *outcome)
            low[noise], high[noise] = at(least, *outcome), at(most, *outcome)
            within = np.vstack([moves, -moves])[finite]
            within[:, 0] += ahead[finite]
            cones = [(c, rows[c.rows]) for c in program.cones if program.limits[c.rows.start]]
            yield (
                Polyhedron(np.vstack([rows[linear], within]), equal, cones, (low, high), typical),
                moves,
            )
