"""Batches of small linear programs that share their rows."""

from ace_gym._kernel.simplex import lower_bound, solve
from ace_gym._kernel.tableau import load, new_simplex, rebase, restart
from ace_gym._kernel.types import FAILED, SOLVED, Floats1, Floats2, Floats3, Ints1


def solve_programs(
    rows: Floats3,
    squares: Floats3,
    costs: Floats2,
    low: Floats1,
    high: Floats1,
    own: Ints1,
    tolerated: float,
    vectors: Floats2,
    bounds: Floats2,
    statuses: Ints1,
) -> None:
    """For each b, minimise `costs[b] @ v` over the `own` entries of `v = vectors[b]`, in place.

    `rows`, `squares` and `costs` have one slice per program, or one for all. `own` ends with the
    width. `bounds[b]` gets a function of the other entries that is at most the optimum; or, if
    the program is infeasible, one that is negative here and nowhere that it is feasible.
    """
    width = len(low)
    lp = new_simplex(own, own, low, high, rows.shape[1] + 1, squares.shape[1])
    for b in range(len(vectors)):
        if b == 0 or len(rows) > 1 or len(squares) > 1:
            load(lp, rows[b % len(rows)], squares[b % len(squares)])
        for j in range(width):
            lp.v[j] = vectors[b, j]
            lp.cost[j] = costs[b % len(costs), j]
            lp.row[j] = 0.0
        lp.cost[width] = 1.0
        lp.row[width] = 1.0
        restart(lp)
        rebase(lp)
        status, _ = solve(lp, tolerated)
        statuses[b] = FAILED if status == SOLVED and not lower_bound(lp) else status
        for j in range(width):
            vectors[b, j] = lp.v[j]
            bounds[b, j] = lp.row[j]
