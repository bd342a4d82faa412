"""The paper's method as printed, in plain CVXPY: the baseline of the speed comparison.

Each stage is one parametrised problem, so CVXPY compiles it once.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats

Bellman = Callable[[Floats], tuple[float, Floats]]


def _solver(problem: cp.Problem, state: cp.Parameter, link: cp.Constraint) -> Bellman:
    def solve(at: Floats) -> tuple[float, Floats]:
        state.value = at
        problem.solve(solver=cp.HIGHS)
        return problem.value, -link.dual_value

    return solve


def inventory_stage(intercepts: Floats, slopes: Floats) -> Bellman:
    """Return the lost-sales Bellman program, with one row per outcome and cut."""
    demand = np.arange(100) / 10
    state, stock, order = cp.Parameter(1), cp.Variable(1), cp.Variable(bounds=[0, 15])
    sold, ahead = cp.Variable(100, nonneg=True), cp.Variable((100, 1))
    left = stock + order - sold
    link = stock == state
    constraints = [link, stock + order <= 15, sold <= demand, left >= 0]
    constraints.append(ahead >= intercepts[None] + left[:, None] @ slopes.T)
    cost = 2 * order + cp.mean(4 * (demand - sold) + 0.2 * left) + cp.mean(ahead)
    return _solver(cp.Problem(cp.Minimize(cost), constraints), state, link)


def partition_inventory(tolerance: float, horizon: int = 10) -> float:
    """Run Algorithm 1, and return the lower bound at an empty shelf.

    On a line the worst point of a section is where its ends' tangents cross, which spares the
    baseline a second program.
    """
    intercepts, slopes = np.zeros(1), np.zeros((1, 1))
    for _ in range(horizon):
        solve = inventory_stage(intercepts, slopes)
        tangents = {x: solve(np.array([x])) for x in (0.0, 15.0)}
        sections = [(0.0, 15.0)]
        while sections:
            a, b = sections.pop()
            (left, (down,)), (right, (up,)) = tangents[a], tangents[b]
            if up - down > 1e-9:
                x = (left - down * a - right + up * b) / (up - down)
                if ((right - left) / (b - a) - down) * (x - a) > tolerance:
                    tangents[x] = solve(np.array([x]))
                    sections += [(a, x), (x, b)]
        slopes = np.array([slope for _, slope in tangents.values()])
        intercepts = np.array([value - slope[0] * x for x, (value, slope) in tangents.items()])
    return float(intercepts.max())


def station_stage(customers: Floats, price: float, intercepts: Floats, slopes: Floats) -> Bellman:
    """Return one hour of a three-level battery station, with equally likely `customers`."""
    state, waiting, charge = cp.Parameter(3), cp.Variable(3), cp.Variable(3, bounds=[0, 14])
    swaps, ahead = cp.Variable((len(customers), 1), nonneg=True), cp.Variable((len(customers), 1))
    moved = waiting - charge + np.eye(3, k=-1) @ charge
    link = waiting == state
    constraints = [
        link,
        charge <= waiting,
        cp.sum(charge) <= 14,
        swaps <= customers[:, None],
        swaps <= 36 - cp.sum(waiting),
        ahead >= (intercepts + slopes @ moved)[None] + swaps @ slopes[:, :1].T,
    ]
    cost = price * cp.sum(charge) + cp.mean(15 * (customers[:, None] - swaps) + ahead)
    return _solver(cp.Problem(cp.Minimize(cost), constraints), state, link)
