"""Keeps the policy inside a curved edge of the dead ends.

Fences touch such an edge from outside, so a greedy action that rides on them ends just beyond it.
Every state in the hull of the upper envelope's points has a feasible policy, so the next states are
kept in that hull where there is one, and otherwise a little inside the fences.
"""

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._agent.schedule import has_curved_limits
from ace_gym._agent.trespass import relaxed
from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.envelopes import MARGINAL, extended
from ace_gym._solvers.bellman import BellmanSolver
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.tables import Future, lowest_mixes

_MARGIN = 10 * MARGINAL  # training passes over a trespass of MARGINAL
_ON_THE_HULL = 1e-8  # a solver's tolerance
_MOST_FACETS = 12  # added for one action


def is_at_risk(value: CostToGo, t: int) -> bool:
    following = value.following(t)
    if following is None or not value.store.fenced[following]:
        return False
    later = value.stages if value.endless else value.stages[following:]
    return any(has_curved_limits(stage.program) for stage in set(later))


def safe_actions(
    value: CostToGo, t: int, solver: BellmanSolver, states: Floats, modes: Ints, seen: Ints
) -> Floats:
    """Return the best scaled actions that stay inside, or NaN where there is none."""
    actions = np.full((len(states), value.stages[t].actions.size), np.nan)
    for b in range(len(states)):
        future: Future | None = relaxed(value.future(t), -_MARGIN)
        for _ in range(_MOST_FACETS):
            if future is None:
                break
            # A solver that keeps cuts would keep these fences too.
            own = BellmanSolver(solver.program, fast=False) if solver.keeps_cuts else solver
            question = (states[b, None], modes[b, None], seen[b, None])
            solved = own.solve(future, *question, reach=True, strict=False)
            if not solved.feasible.all():
                break
            actions[b] = solved.actions[0, 0]
            reached = into_polytope(value.stages[t].next_domain, solved.reached[0, 0])
            future = _within_hull(future, modes[b], reached)
    return actions


def _within_hull(future: Future, mode: int, reached: Floats) -> Future | None:
    """Return the future with the facets that the states are beyond as fences; None for no such."""
    fences, found = future.fences, False
    for ahead in np.flatnonzero(future.weights[mode] * future.points.counts).tolist():
        hull = lowest_mixes(future.points, ahead, reached, 0.0, persist=False)
        facets = hull.planes / np.maximum(abs(hull.planes[:, 1:]).max(axis=1), 1e-300)[:, None]
        beyond = facets[:, 0] + (facets[:, 1:] * reached).sum(axis=1) > _ON_THE_HULL
        if (outside := np.isinf(hull.values) & beyond).any():
            fences, found = extended(fences, ahead, np.unique(facets[outside], axis=0)), True
    return future._replace(fences=fences) if found else None
