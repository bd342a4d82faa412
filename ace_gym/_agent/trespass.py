"""What to do where every action may lead to a dead end: go as little beyond the fences as any."""

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._solvers.bellman import BellmanSolver, Solved
from ace_gym._solvers.tables import Future, Table

_HALVINGS = 24  # these find the least trespass to the precision of float32


def relaxed(future: Future, by: float) -> Future:
    """Return the future with its fences moved out by so much; by infinity, with none."""
    data, counts = future.fences.data.copy(), future.fences.counts
    data[:, 0] -= by if np.isfinite(by) else 0
    return future._replace(fences=Table(data, counts * np.isfinite(by)))


def least_trespass(
    solver: BellmanSolver,
    future: Future,
    states: Floats,
    modes: Ints,
    seen: Ints,
    tolerated: float = 0.0,
) -> Solved:
    """Solve each state with the fences moved out as little as it needs, found by bisection.

    A state stays infeasible only if the stage's own constraints clash there.
    """

    def solve(rows: Ints, by: float, strict: bool) -> Solved:
        # A solver that keeps cuts would keep the fences of an earlier try too.
        own = BellmanSolver(solver.program, fast=False) if solver.keeps_cuts else solver
        question = (relaxed(future, by), states[rows], modes[rows], seen[rows])
        return own.solve(*question, reach=True, tolerated=tolerated, strict=strict)

    best = solve(np.arange(len(states)), np.inf, strict=True)
    widest = 1 + float(abs(future.fences.data).sum(axis=1).max())
    low, high = np.zeros(len(states)), np.full(len(states), widest)
    possible = best.all_feasible
    for _ in range(_HALVINGS):
        middles = (low + high) / 2
        for by in np.unique(middles[possible]):
            rows = np.flatnonzero(possible & (middles == by))
            solved = solve(rows, by, strict=False)
            good = solved.all_feasible
            high[rows[good]], low[rows[~good]] = by, by
            best.table[rows[good]], best.reached[rows[good]] = (a[good] for a in solved)
    return best
