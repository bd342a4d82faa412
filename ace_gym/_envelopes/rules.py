"""The two ways to place cuts over a whole domain until the error is within a tolerance.

Both approximate one convex function, which they know through `Target.solve`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.envelopes import Envelopes, extended
from ace_gym._envelopes.polytope import Polytope
from ace_gym._envelopes.vertices import envelope_vertices
from ace_gym._kernel.growth import NEGLIGIBLE
from ace_gym._solvers.linear import minimise_each
from ace_gym._solvers.projection import into_polytope
from ace_gym._solvers.tables import Table, lowest_mixes

_MOST_SECTIONS = 500_000
_FLAT = 1e-9  # a weight below this would leave a section with no volume


@dataclass
class Target:
    """One mode of one stage, and how well to approximate it."""

    polytope: Polytope
    envelopes: Envelopes
    mode: int
    # Takes states and a gain. Adds the cuts that gain more, and returns the function's values.
    solve: Callable[[Floats, float], Floats]
    tolerance: float
    budget: int

    @property
    def cuts(self) -> Floats:
        return self.envelopes.cuts.of(self.mode)

    @property
    def sliver(self) -> float:
        """A cut that gains less than this is one that the envelope already has."""
        return 1e-3 * self.tolerance

    @property
    def room(self) -> int:
        return max(self.budget - len(self.cuts), 0)


Rule = Callable[[Target, Floats, Floats], float]  # of the corners and their values; gives the error


def by_hull(target: Target, corners: Floats, values: Floats) -> float:
    """Refine where the envelope is furthest below the hull of all solved points; return the error.

    Once the envelope has too many vertices to list, the paper's sections carry on.
    """
    table = extended(Table.empty(1, corners.shape[1]), 0, np.column_stack([values, corners]))
    error, solved = np.inf, {corner.round(12).tobytes() for corner in corners}
    # Where the function is linear in some direction, the hull needs points that repeat a cut's
    # place along it. A point whose cut would close under half the tolerance joins the hull alone.
    gain = 0.499 * target.tolerance if len(target.polytope.axes) > 1 else target.sliver
    while (vertices := envelope_vertices(target.polytope, target.cuts)) is not None:
        states = vertices.states
        hull = lowest_mixes(table, 0, states, target.envelopes.steepness)
        gaps = hull.values - target.envelopes.lower(target.mode, states)
        error = min(error, max(gaps.max(), 0) + vertices.slack)
        if error <= target.tolerance:
            return error
        # Gaps that rounding could explain are left alone, so that any tolerance ends.
        floor = np.maximum(100 * NEGLIGIBLE * abs(hull.values), 2 * vertices.slack)
        wide = np.flatnonzero(gaps > np.maximum(target.tolerance - vertices.slack, floor))
        wide = wide[np.argsort(-gaps[wide], kind="stable")]
        chosen = _spread_out(states[wide], hull.members[wide], solved, target.room)
        if not len(chosen) or len(solved) > _MOST_SECTIONS:
            return error
        table = extended(table, 0, np.column_stack([target.solve(chosen, gain), chosen]))
    return min(error, by_sections(target, corners, values))


def _spread_out(states: Floats, facets: Ints, solved: set[bytes], most: int) -> Floats:
    """Take unsolved states in order, but none whose facet shares an edge with an earlier one's.

    A neighbour's new point may well close the gap, and the next round will tell.
    """
    chosen: list[int] = []
    edges: set[tuple[int, int]] = set()
    for i, (facet, rounded) in enumerate(zip(facets.tolist(), states.round(12), strict=True)):
        own = {(a, b) for a in facet for b in facet if 0 <= a < b}
        if len(chosen) < most and edges.isdisjoint(own) and rounded.tobytes() not in solved:
            chosen.append(i)
            edges |= own
            solved.add(rounded.tobytes())
    return states[chosen]


def by_sections(target: Target, corners: Floats, values: Floats) -> float:
    """Run the paper's Algorithm 1, and return the error."""
    if target.polytope.simplices is None:
        return np.inf
    worst = 0.0
    for earlier, section in sorted(sections_of(target, corners, values), key=lambda p: -p[0]):
        if earlier > worst:  # later cuts may have narrowed it since
            worst = max(worst, min(earlier, worst_point(section, target.cuts)[0]))
    return worst


def sections_of(target: Target, corners: Floats, values: Floats) -> list[tuple[float, Floats]]:
    """Split each simplex at its worst point, and return the finished sections with their errors.

    A section is an array with one row (value, state) per vertex.
    """
    points = np.column_stack([values, corners])
    solved = {point[1:].round(12).tobytes(): point for point in points}
    pending = [points[list(simplex)] for simplex in target.polytope.simplices or []]
    finished: list[tuple[float, Floats]] = []
    # Splitting can go on for ever without a new cut, so the budget limits the sections too.
    most = min(len(pending) + 30 * target.budget, _MOST_SECTIONS)
    while pending:
        sections, pending = pending, []
        for section in sections:
            error, weights = worst_point(section, target.cuts)
            floor = 100 * NEGLIGIBLE * abs(section[:, 0]).max()
            full = not target.room or len(finished) + len(sections) + len(pending) > most
            if error <= max(target.tolerance, floor) or full or np.count_nonzero(weights) < 2:
                finished.append((error, section))
                continue
            state = weights @ section[:, 1:]
            if (key := state.round(12).tobytes()) not in solved:
                solved[key] = np.concatenate([target.solve(state[None], target.sliver), state])
            if (section == solved[key]).all(axis=1).any():
                finished.append((error, section))
            else:
                pending += split(section, weights, solved[key])
    return finished


def split(section: Floats, weights: Floats, point: Floats) -> list[Floats]:
    """Let `point` replace each vertex in turn. A vertex of weight 0 would give a flat section."""
    rows = np.arange(len(section))[:, None]
    return [np.where(rows == vertex, point, section) for vertex in np.flatnonzero(weights)]


def worst_point(section: Floats, cuts: Floats) -> tuple[float, Floats]:
    """Return a bound on the error in a section, and the convex weights of its worst point.

    Maximise e subject to e <= gaps @ weights, where gaps[j, i] is vertex i's height above cut j.
    """
    size = len(section)
    gaps = section[:, 0] - cuts[:, :1] - cuts[:, 1:] @ section[:, 1:].T
    rounding = 1e-15 * (abs(section[:, 0]).max() + abs(cuts).sum(axis=1).max())
    most, weights = gaps.max(axis=1).min(), np.full(size, 1 / size)
    if most <= 0:
        return rounding, weights
    gaps = np.maximum(gaps[gaps.min(axis=1) <= most], 0) / most
    rows = np.zeros((len(gaps) + 2, size + 2))  # over (1, weights, e)
    rows[0, 0], rows[0, 1:-1] = -1, 1
    rows[1] = -rows[0]
    rows[2:, 1:-1], rows[2:, -1] = gaps, -1
    rows /= abs(rows).max(axis=1, keepdims=True)
    cost, low = -np.eye(1, size + 2, size + 1), np.eye(size + 2)[0]
    (solution,), (bound,) = minimise_each(cost, rows, low, np.ones(size + 2))
    if bound == -np.inf:
        return most + rounding, weights
    weights = np.where(solution[1:-1] > _FLAT, solution[1:-1], 0)
    return -bound * most + rounding, weights / weights.sum()


def by_scatter(target: Target, rng: np.random.Generator) -> float:
    """Spend the budget at random states of a domain too large to cover. It proves no error."""
    domain = target.polytope.domain
    for _ in range(4):
        states = rng.uniform(domain.low, domain.high, (target.room, len(domain.low)))
        target.solve(into_polytope(domain, states), target.sliver)
    return np.inf


def widest_gap(polytope: Polytope, envelopes: Envelopes, mode: int) -> float:
    """Return a bound on the distance between the two envelopes, anywhere in the polytope."""
    cuts, corners = envelopes.every_cut(mode), polytope.corners
    if corners is None or not len(cuts):
        return np.inf
    if not len(corners):
        return 0.0
    if not np.isfinite(heights := envelopes.upper(mode, corners)).all():
        return np.inf
    if (vertices := envelope_vertices(polytope, cuts)) is None:
        return worst_point(np.column_stack([heights, corners]), cuts)[0]
    gaps = envelopes.upper(mode, vertices.states) - envelopes.lower(mode, vertices.states)
    return float(max(gaps.max(), 0) + vertices.slack)
