"""The geometry of a state domain: corners, dimension, and simplices that fill it."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import islice, product

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Bools, Floats
from ace_gym._model.domain import Domain
from ace_gym._solvers.projection import into_domain, lowest_along

_ON = 1e-11  # a corner this close to a wall lies on it
_MOST_SIMPLICES = 50_000
_MOST_TANGENTS = 24
_MOST_CLIPPED = 100  # corners; a polytope with more gains little from a few tangents


class Polytope:
    """A polytope of scaled states that holds the domain, and equals it unless that is curved.

    `walls @ (1, state) >= 0` describes it. `corners` is None if there are too many to list.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.walls = domain.walls
        self.corners = _corners(domain)
        if domain.curved and self.corners is not None:
            self._close_in(self.corners)

    def fenced(self, fences: Floats) -> "Polytope":
        """Return the part where no fence is positive; or more, if that has too many corners."""
        part = copy(self)
        for cached in ("centre", "axes", "simplices"):
            vars(part).pop(cached, None)
        for wall in -fences:
            if part.corners is None or not len(part.corners):
                break
            if (wall[0] + part.corners @ wall[1:] >= -_ON).all():
                continue
            corners = _clip(part.corners, part.walls, wall, len(self.axes))
            if corners is not None and len(corners) <= _limits.CORNERS:
                part.corners = corners.reshape(-1, len(wall) - 1)
                part.walls = np.vstack([part.walls, wall])
        return part

    @cached_property
    def centre(self) -> Floats:
        assert self.corners is not None
        return self.corners.mean(axis=0)

    @cached_property
    def axes(self) -> Floats:
        """Orthonormal rows that span the directions in which the polytope has room."""
        assert self.corners is not None
        _, lengths, axes = np.linalg.svd(self.corners - self.centre, full_matrices=False)
        return axes[lengths > 1e-10]

    @cached_property
    def simplices(self) -> list[tuple[int, ...]] | None:
        """Simplices on the corners that tile the polytope, or None if there are too many."""
        assert self.corners is not None
        on = _touching(self.walls, self.corners)
        walls = {frozenset(np.flatnonzero(column).tolist()) for column in on.T}
        every = frozenset(range(len(self.corners)))
        found = list(islice(_pulled(every, sorted(walls, key=sorted)), _MOST_SIMPLICES + 1))
        return found if len(found) <= _MOST_SIMPLICES else None

    def _close_in(self, corners: Floats) -> None:
        """Cut off the corners that are furthest outside a curved domain, by tangent planes."""
        domain, dimension = self.domain, int(np.linalg.matrix_rank(corners - corners[0], 1e-10))
        misses: dict[bytes, float] = {}
        for _ in range(_MOST_TANGENTS):
            if len(corners) > _MOST_CLIPPED:
                break
            for corner in corners:
                if corner.tobytes() not in misses:
                    misses[corner.tobytes()] = domain.misses(domain.physical(corner)).max()
            wall = _tangent(domain, max(corners, key=lambda corner: misses[corner.tobytes()]))
            clipped = None if wall is None else _clip(corners, self.walls, wall, dimension)
            if wall is None or clipped is None or not 0 < len(clipped) <= _limits.CORNERS:
                break
            self.corners = corners = clipped
            self.walls = np.vstack([self.walls, wall])


def _tangent(domain: Domain, outside: Floats) -> Floats | None:
    """Return a wall that cuts `outside` off and keeps the whole domain."""
    nearest = into_domain(domain, outside)
    if nearest is None or (distance := np.linalg.norm(nearest - outside)) < 1e-4:
        return None
    inward = (nearest - outside) / distance
    return np.concatenate([[-lowest_along(domain, inward)], inward])


def _corners(domain: Domain) -> Floats | None:
    low, high = domain.low, domain.high
    free = np.flatnonzero(high > low)
    if not len(domain.faces):
        if 2 ** len(free) > _limits.CORNERS:
            return None
        return np.array(list(product(*(sorted({a, b}) for a, b in zip(low, high, strict=True)))))
    # The double description method: start from a simplex around the box, and clip it wall by wall.
    size, reach = len(low), (high - low).sum() + 1
    corners: Floats | None = np.vstack([low, low + reach * np.eye(size)[free]])
    walls = np.vstack([domain.walls[free], np.concatenate([[low.sum() + reach], -np.ones(size)])])
    for wall in [*domain.faces, *domain.walls[size + free]]:
        if corners is None or not len(corners):
            return None
        corners = _clip(corners, walls, wall, len(free))
        walls = np.vstack([walls, wall])
    if corners is None or not 0 < len(corners) <= _limits.CORNERS:
        return None
    for side in (low, high):
        corners = np.where(abs(corners - side) < 1e-14, side, corners)
    return corners


def _touching(walls: Floats, corners: Floats) -> Bools:
    return abs(walls[:, 0] + corners @ walls[:, 1:].T) <= _ON


def _clip(corners: Floats, walls: Floats, wall: Floats, dimension: int) -> Floats | None:
    """Return the corners left by one more wall, with a new one on each edge that it crosses."""
    slack = wall[0] + corners @ wall[1:]
    kept, lost = np.flatnonzero(slack > _ON), np.flatnonzero(slack < -_ON)
    on = _touching(walls, corners)
    shared = on[kept].astype(np.float32) @ on[lost].T.astype(np.float32)
    found = list(corners[slack >= -_ON])
    for i, j in np.argwhere(shared >= dimension - 1):
        a, b = kept[i], lost[j]
        # Two corners span an edge if no third lies on every wall that both do.
        if on[:, on[a] & on[b]].all(axis=1).sum() == 2:
            found.append((slack[a] * corners[b] - slack[b] * corners[a]) / (slack[a] - slack[b]))
            if len(found) > 2 * _limits.CORNERS:
                return None
    return np.array(found)


def _pulled(face: frozenset[int], walls: list[frozenset[int]]) -> Iterator[tuple[int, ...]]:
    """Tile a face by joining its first corner to the tiles of each facet that lacks it."""
    apex = min(face)
    if len(face) == 1:
        yield (apex,)
        return
    sides = list(dict.fromkeys(face & wall for wall in walls if not face <= wall))
    for side in sides:
        if side and apex not in side and not any(side < other for other in sides):
            for tile in _pulled(side, walls):
                yield (apex, *tile)
