"""Nearest points of polytopes and of state domains."""

import numpy as np
from scipy.optimize import nnls

from ace_gym._arrays import Floats
from ace_gym._model.domain import Domain
from ace_gym._model.forms import Kind
from ace_gym._solvers import backends
from ace_gym._solvers.extensive import Extensive


def nearest_point(rows: Floats, target: Floats) -> Floats | None:
    """Return the nearest x to `target` with `rows @ (1, x) >= 0`, or None if there is none."""
    slack = rows[:, 0] + rows[:, 1:] @ target
    if (slack >= 0).all():
        return target
    lengths = np.maximum(np.linalg.norm(rows[:, 1:], axis=1), 1e-9)
    # The shortest step d with G d >= h is read off the residual of min |(G, h)' y - (0, 1)| over
    # y >= 0 (Lawson and Hanson). A little room keeps rounding from emptying a flat polytope.
    for room in (0.0, 1e-13, 1e-11, 1e-9):
        system = np.vstack([rows[:, 1:].T, -slack - room]) / lengths
        goal = np.zeros(len(system))
        goal[-1] = 1
        try:
            residual = system @ nnls(system, goal, maxiter=50 * system.size)[0] - goal
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        if residual[-1] < -1e-9:
            point = target - residual[:-1] / residual[-1]
            if (rows[:, 0] + rows[:, 1:] @ point >= -2 * room - 1e-13).all():
                return point
    return None


def into_polytope(domain: Domain, states: Floats) -> Floats:
    """Return scaled states, each moved to the nearest that meets the linear constraints."""
    states = np.minimum(np.maximum(states, domain.low), domain.high)
    faces = domain.faces
    if len(faces):
        for b in np.flatnonzero((states @ faces[:, 1:].T + faces[:, 0] < -1e-14).any(axis=1)):
            if (point := nearest_point(domain.walls, states[b])) is not None:
                states[b] = np.minimum(np.maximum(point, domain.low), domain.high)
    return states


def into_domain(domain: Domain, state: Floats) -> Floats | None:
    """Return the nearest scaled state that meets every constraint, or None if there is none."""
    if domain.program is None or not domain.curved:
        return nearest_point(domain.walls, state)
    conic, columns = Extensive(domain.program, 0).conic(), domain.program.columns(Kind.STATE)
    return Projector(conic, columns, np.ones(len(state))).nearest(state)


def lowest_along(domain: Domain, direction: Floats) -> float:
    """Return a number that `direction @ state` is never below in a domain with constraints."""
    assert domain.program is not None
    conic, columns = Extensive(domain.program, 0).conic(), domain.program.columns(Kind.STATE)
    conic.cost[columns] = direction
    solution = backends.solve(conic)
    return float(solution.bound @ solution.v)


class Projector:
    """Finds the feasible values of some columns that minimise `weights @ (x - target)**2`."""

    def __init__(self, conic: backends.Conic, columns: slice, weights: Floats) -> None:
        self.conic, self._columns, self._weights = conic, columns, weights
        distance = np.zeros(len(conic.cost))
        distance[columns] = weights
        self._solver = backends.Clarabel(conic, distance)

    def nearest(self, target: Floats) -> Floats | None:
        self.conic.cost[self._columns] = -2 * self._weights * target
        try:
            return self._solver.solve().v[self._columns]
        except backends.NoSolution:
            return None
