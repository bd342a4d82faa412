"""The vertices of a lower envelope, where its distance from any convex function peaks.

Between its vertices the envelope is linear, and a convex function minus a linear one is convex.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import HalfspaceIntersection, QhullError

from ace_gym._arrays import Floats
from ace_gym._envelopes.polytope import Polytope
from ace_gym._solvers.projection import into_polytope

# By dimension, the most cuts whose vertices Qhull lists in about a second.
_MOST_CUTS = {2: 100_000, 3: 30_000, 4: 2_500, 5: 400, 6: 120, 7: 60, 8: 36, 9: 24, 10: 16}


class Vertices(NamedTuple):
    states: Floats
    slack: float  # the most by which the peak between the vertices can exceed the one at them


def envelope_vertices(polytope: Polytope, cuts: Floats) -> Vertices | None:
    """Return the vertices over the polytope, or None if they cannot be listed and verified."""
    corners = polytope.corners
    if corners is None or not len(cuts):
        return None
    axes, centre = polytope.axes, polytope.centre
    if len(cuts) == 1 or not len(axes):
        return Vertices(corners, 0.0)
    if len(axes) == 1:
        return _on_a_line(corners, cuts)
    if len(cuts) > _MOST_CUTS.get(len(axes), 0):
        return None

    def local(planes: Floats) -> Floats:
        return np.column_stack([planes[:, 0] + planes[:, 1:] @ centre, planes[:, 1:] @ axes.T])

    # Heights are scaled so that the envelope is 0 at the centre and within 1 of that everywhere.
    planes, walls = local(cuts), local(polytope.walls)
    walls = walls[np.linalg.norm(walls[:, 1:], axis=1) > 1e-9]
    planes[:, 0] -= planes[:, 0].max()
    heights = planes[:, :1] + planes[:, 1:] @ (axes @ (corners - centre).T)
    unit = max(heights.max(), -heights[planes[:, 0].argmax()].min())
    if unit <= 0:
        return Vertices(corners, 0.0)
    rounding = 1e-15 * abs(cuts).sum(axis=1).max()
    # Qhull is never allowed to joggle. If it fails, the cuts are tilted by a known amount instead,
    # and the result, exact for the tilted envelope, is charged twice that.
    for tilt in (0.0, 1e-10, 1e-8, 1e-6):
        shift = np.random.default_rng(0).uniform(-tilt, tilt, planes.shape)
        if (found := _by_qhull(planes / unit + shift, walls)) is not None:
            states = into_polytope(polytope.domain, centre + found[0] @ axes)
            charge = 2 * tilt * (1 + 2 * np.sqrt(len(axes) * len(centre)))
            return Vertices(np.vstack([corners, states]), (found[1] + charge) * unit + rounding)
    return None


def _by_qhull(planes: Floats, walls: Floats) -> tuple[Floats, float] | None:
    """Return the lower vertices of {(x, z): planes <= z <= 3, within walls}, and their error."""
    size = planes.shape[1] - 1
    halfspaces = np.vstack(
        [
            np.column_stack([planes[:, 1:], -np.ones(len(planes)), planes[:, 0]]),
            np.column_stack([-walls[:, 1:], np.zeros(len(walls)), -walls[:, 0]]),
            np.concatenate([np.zeros(size), [1, -3]]),
        ]
    )
    try:
        with np.errstate(all="ignore"):
            found = HalfspaceIntersection(halfspaces, 1.5 * np.eye(size + 1)[size]).intersections
    except QhullError:
        return None
    if not np.isfinite(found).all():
        return None
    found = found[found[:, size] < 2]
    error = 0.0
    for part in np.array_split(found, len(found) * len(halfspaces) // 2**21 + 1):
        # A true vertex breaks no halfspace, and lies on the highest cut.
        excess = part @ halfspaces[:, :-1].T + halfspaces[:, -1]
        below = -excess[:, : len(planes)].max(axis=1)
        error = max(error, excess.max(initial=0), below.max(initial=0))
    return (found[:, :size], 1e-13 + 10 * error) if len(found) and error < 1e-9 else None


def _on_a_line(corners: Floats, cuts: Floats) -> Vertices:
    """Sweep the cuts in order of slope along the segment between two corners."""
    start, step = corners[0], corners[-1] - corners[0]
    lines = np.column_stack([cuts[:, 1:] @ step, cuts[:, 0] + cuts[:, 1:] @ start])

    def crossing(first: list[float], second: list[float]) -> float:
        return (first[1] - second[1]) / (second[0] - first[0])

    top: list[list[float]] = []
    for line in sorted(lines.tolist()):
        if top and top[-1][0] == line[0]:
            top.pop()
        while len(top) > 1 and crossing(top[-2], line) <= crossing(top[-2], top[-1]):
            top.pop()
        top.append(line)
    inner = [place for pair in pairwise(top) if 0 < (place := crossing(*pair)) < 1]
    states = np.vstack([corners, start + np.array(inner)[:, None] * step])
    return Vertices(states, 1e-15 * abs(lines).max())
