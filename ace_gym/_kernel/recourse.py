"""For one action: each hidden outcome's recourse, against the next stage's envelope.

    Q[k](early v) = min  late cost @ y + envelope(links[next state, k] + moves @ y)
                    over the recourse y, within the limits links[limit, k]

The links are affine in the early v. Each outcome gives a bound Q[k] >= constants[k] + shares[:, k]
@ links[:, k], true of every action and state, and their mean is the early program's next row.

Where each limit bounds a single variable, `guess` is tried first, and only the outcomes that refute
it need the simplex.
"""

import numpy as np

from ace_gym._kernel.certificates import lower_bound
from ace_gym._kernel.dictionary import (
    BENT,
    HAS_CUT,
    PIVOTS,
    TOLERANCE,
    UNDERSTATED,
    WIDENED,
    Dictionary,
    add_row,
    load,
)
from ace_gym._kernel.dual_simplex import measure, refine, set_limits, solve
from ace_gym._kernel.effort import STEP, exhausted
from ace_gym._kernel.guess import check_guess, guess_recourse
from ace_gym._kernel.links import Recourse, check_outcomes, evaluate_links, mean_bound
from ace_gym._kernel.outlook import Outlook, look_ahead
from ace_gym._kernel.records import DenseStage
from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
    INFEASIBLE,
    SOLVED,
)
from ace_gym._kernel.vectors import add_form, dot, evaluate, fill

SETTLED = 1e-14  # the share of a plane's terms by which theta may lie below it
MOST_CUTS = 200  # for one outcome


def sweep(
    recourse: Recourse,
    stage: DenseStage,
    outlook: Outlook,
    early: Dictionary,
    seen: int,
    exact: bool,
) -> tuple[int, float, float]:
    """Settle every hidden outcome at the early v, and put that program's next row in `early.row`.

    Return the status, the expected cost of the recourse found (rounded up), and its largest miss.
    If some outcome has no recourse the status is INFEASIBLE, the miss is its rows' clash, and the
    row rules this action out.
    """
    late, outcomes, miss = stage.late, len(recourse.costs), 0.0
    if exhausted(
        early.effort, STEP + outcomes * (32 * len(recourse.links) + len(stage.links.columns))
    ):
        return FAILED, np.inf, 0.0
    evaluate_links(recourse, stage, seen, early.v)
    recourse.bent[0] = 0.0
    clash = check_outcomes(recourse, stage, early, seen)
    if clash > 0.0:
        return INFEASIBLE, np.inf, clash
    guessing = len(late.rows.starts) == 1 and len(late.cones) == 0 and not stage.recourse_varies
    for k in range(outcomes):
        outlook.statuses[k] = SOLVED if guessing else FAILED
    if guessing:
        miss = guess_recourse(recourse, stage, outlook, seen)
        leeway = 2 * recourse.lp.reals[TOLERANCE]
        miss = max(miss, look_ahead(outlook, 0, outcomes, exact, leeway))
        check_guess(recourse, stage, outlook, seen)
    worst, worst_clash, unsettled = -1, 0.0, 0
    for k in range(outcomes):
        unsettled += outlook.statuses[k] != SOLVED
    for k in range(outcomes if unsettled else 0):
        if outlook.statuses[k] != SOLVED:
            status, amount = _settle(recourse, stage, outlook, seen, k, exact)
            if status == FAILED:
                return FAILED, np.inf, 0.0
            if status == SOLVED:
                miss = max(miss, amount)
            elif amount > worst_clash:
                worst, worst_clash = k, amount
    if worst >= 0:
        fill(recourse.costs, 0.0)
        recourse.costs[worst] = 1.0
        mean_bound(recourse, stage, seen, recourse.costs, early.row, 0.0)
        return INFEASIBLE, np.inf, worst_clash
    chances = stage.chances[seen % len(stage.chances)]
    mean_bound(recourse, stage, seen, chances, early.row, EPSILON)
    early.row[early.width - 1] = 1.0
    return SOLVED, dot(chances, recourse.costs) + 4 * EPSILON * dot(chances, recourse.sizes), miss


def _settle(
    recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int, k: int, exact: bool
) -> tuple[int, float]:
    """Solve one outcome by the simplex. Return the status, and the miss or else the clash."""
    lp, late = recourse.lp, stage.late
    status, amount = FAILED, 0.0
    cold = stage.recourse_varies or not recourse.warm[0]
    for attempt in range(1 if cold else 0, 2):
        if attempt:
            load(lp, late, seen, k)
        for j in range(1, lp.known):
            lp.v[j] = recourse.links[j - 1, k]
        for limit in range(len(recourse.limits)):
            recourse.limits[limit] = recourse.links[lp.known - 1 + limit, k]
        status, amount = set_limits(lp, late, recourse.limits, attempt == 1)
        recourse.warm[0] = status == SOLVED
        if status == SOLVED:
            status, amount = _add_cuts(recourse, stage, outlook, seen, k, exact)
        if status != FAILED:
            break
        recourse.warm[0] = 0
    recourse.constants[k] = lp.row[0]
    for j in range(1, lp.known):
        recourse.shares[j - 1, k] = lp.row[j]
    for limit in range(len(recourse.limits)):
        recourse.shares[lp.known - 1 + limit, k] = -lp.prices[limit]
    return status, amount


def _add_cuts(
    recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int, k: int, exact: bool
) -> tuple[int, float]:
    """Pivot, and add the envelope's plane at the next state, until theta has reached it."""
    lp, planes, size = recourse.lp, outlook.planes, len(outlook.entries)
    theta, refined, pivots, widened = lp.width - 1, False, -1, 0.0
    for _ in range(MOST_CUTS):
        if exhausted(lp.effort, 4 * STEP + 32 * len(recourse.links)):
            break
        status, miss = solve(lp, stage.late, seen, k, 0.0)
        if status != SOLVED:
            return status, miss
        evaluate(stage.moves, seen, k, lp.v, recourse.moved)
        for j in range(size):
            outlook.states[j + 1, k] = lp.v[j + 1] + recourse.moved[j]
        outlook.statuses[k] = SOLVED
        leeway = 2 * (lp.reals[TOLERANCE] + lp.reals[WIDENED])
        miss = max(miss, look_ahead(outlook, k, k + 1, exact, leeway))
        stuck = pivots == lp.counts[PIVOTS] and widened == lp.reals[WIDENED]
        status, terms = outlook.statuses[k], 0.0
        if status == FAILED or (stuck and status != SOLVED):
            break
        for j in range(size + 1):
            terms += abs(planes[j, k])
        reached = stuck or outlook.ahead[k] - lp.v[theta] <= SETTLED * terms
        if status == SOLVED and lp.counts[HAS_CUT] and reached:
            row_miss, drifted = measure(lp)
            if drifted and not refined:
                refined = True
                refine(lp)
                continue
            recourse.costs[k] = outlook.ahead[k] + lp.reals[UNDERSTATED]
            recourse.sizes[k] = abs(outlook.ahead[k])
            recourse.bent[0] = max(recourse.bent[0], lp.reals[BENT])
            for j in range(lp.known, theta):
                recourse.costs[k] += lp.cost[j] * lp.v[j]
                recourse.sizes[k] += abs(lp.cost[j] * lp.v[j])
            return SOLVED if lower_bound(lp) else FAILED, max(miss, row_miss)
        # theta >= plane @ (1, next state), or the same without theta at a fence.
        fill(lp.row, 0.0)
        for j in range(size + 1):
            lp.row[j] = -planes[j, k]
        for j in range(size):
            add_form(stage.moves, j, seen, k, -planes[j + 1, k], lp.row)
        lp.row[theta] = 1.0 if status == SOLVED else 0.0
        pivots, widened = lp.counts[PIVOTS], lp.reals[WIDENED]
        if not add_row(lp):
            break
    return FAILED, 0.0
