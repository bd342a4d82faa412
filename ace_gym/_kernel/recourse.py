"""For one action: each hidden outcome's recourse, against the next stage's envelope.

    Q[k](early v) = min  late cost @ y + envelope(links[next state, k] + moves @ y)
                    over the recourse y, within the limits links[limit, k]

The links are affine in the early v. Each outcome gives a bound Q[k] >= constants[k] + shares[:, k]
@ links[:, k], true of every action and state, and their mean is the early program's next row.

Where each limit bounds a single variable, the recourse usually sits at a bound, as in "sell all
you can". That guess is tried on all outcomes at once, and only those that refute it need a simplex.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.certificates import lower_bound
from ace_gym._kernel.dictionary import (
    BENT,
    HAS_CUT,
    PIVOTS,
    TOLERANCE,
    TOLERATED,
    UNDERSTATED,
    WIDENED,
    Dictionary,
    add_row,
    load,
)
from ace_gym._kernel.dual_simplex import measure, refine, set_limits, solve
from ace_gym._kernel.effort import STEP, exhausted
from ace_gym._kernel.outlook import Outlook, look_ahead
from ace_gym._kernel.records import DenseStage
from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
    INFEASIBLE,
    SOLVED,
    Floats1,
    Floats2,
    Ints1,
    Ints2,
)
from ace_gym._kernel.vectors import add_form, dot, evaluate, fill

SETTLED = 1e-14  # the share of a plane's terms by which theta may lie below it
MOST_CUTS = 200  # for one outcome


class Recourse(NamedTuple):
    lp: Dictionary
    warm: Ints1  # [1]: whether `lp` holds a basis for this family of seen outcomes
    bent: Floats1  # [1]: the most that its curves add to the steepness, in the last sweep
    links: Floats2  # [link, outcome]
    shares: Floats2  # [link, outcome]
    constants: Floats1  # [outcome]
    costs: Floats1  # [outcome]: of the recourse found, with what lies ahead
    sizes: Floats1  # [outcome]: of the terms of that cost
    rounding: Floats1  # [outcome]: the size of the terms of its bound
    # The guess. Each is [late variable, outcome].
    slopes: Floats2  # of the cost, in the last sweep
    guess: Floats2
    low: Floats2
    high: Floats2
    low_by: Ints2  # the limit that sets the bound, or -1 for a constant
    high_by: Ints2
    limits: Floats1  # [limit], scratch
    moved: Floats1  # [state], scratch


def new_recourse(stage: DenseStage, lp: Dictionary) -> Recourse:
    links, outcomes = stage.offsets.shape[1], stage.offsets.shape[2]
    own = lp.width - lp.known - 1
    return Recourse(
        lp=lp,
        warm=np.zeros(1, np.int64),
        bent=np.zeros(1),
        links=np.empty((links, outcomes)),
        shares=np.empty((links, outcomes)),
        constants=np.empty(outcomes),
        costs=np.empty(outcomes),
        sizes=np.empty(outcomes),
        rounding=np.empty(outcomes),
        slopes=np.empty((own, outcomes)),
        guess=np.empty((own, outcomes)),
        low=np.empty((own, outcomes)),
        high=np.empty((own, outcomes)),
        low_by=np.empty((own, outcomes), np.int64),
        high_by=np.empty((own, outcomes), np.int64),
        limits=np.empty(len(stage.late.targets)),
        moved=np.empty(len(stage.moves.starts)),
    )


def forget(recourse: Recourse, stage: DenseStage, seen: int) -> None:
    """Start from cold: with no basis, and a guess that sees only the cost of the moment."""
    recourse.warm[0] = 0
    cost = stage.late.cost[seen % len(stage.late.cost), 0]
    for i in range(len(recourse.slopes)):
        fill(recourse.slopes[i], cost[stage.late.known + i])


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
    _link(recourse, stage, seen, early.v)
    recourse.bent[0] = 0.0
    clash = _check_outcomes(recourse, stage, early, seen)
    if clash > 0.0:
        return INFEASIBLE, np.inf, clash
    guessing = len(late.rows.starts) == 1 and len(late.cones) == 0 and not stage.recourse_varies
    for k in range(outcomes):
        outlook.statuses[k] = SOLVED if guessing else FAILED
    if guessing:
        miss = _guess(recourse, stage, outlook, seen)
        leeway = 2 * recourse.lp.reals[TOLERANCE]
        miss = max(miss, look_ahead(outlook, 0, outcomes, exact, leeway))
        _check_guess(recourse, stage, outlook, seen)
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
        _unlink(recourse, stage, seen, recourse.costs, early.row, 0.0)
        return INFEASIBLE, np.inf, worst_clash
    chances = stage.chances[seen % len(stage.chances)]
    _unlink(recourse, stage, seen, chances, early.row, EPSILON)
    early.row[early.width - 1] = 1.0
    return SOLVED, dot(chances, recourse.costs) + 4 * EPSILON * dot(chances, recourse.sizes), miss


def _link(recourse: Recourse, stage: DenseStage, seen: int, v: Floats1) -> None:
    forms, offsets = stage.links, stage.offsets[seen % len(stage.offsets)]
    weights, outcomes = forms.weights[seen % len(forms.weights)], offsets.shape[1]
    for f in range(len(offsets)):
        link, offset, total = recourse.links[f], offsets[f], 0.0
        for e in range(forms.starts[f], forms.starts[f + 1] if weights.shape[1] == 1 else 0):
            total += weights[e, 0] * v[forms.columns[e]]
        for k in range(outcomes):
            link[k] = offset[k] + total
        for e in range(forms.starts[f], forms.starts[f + 1] if weights.shape[1] > 1 else 0):
            entry, weight = v[forms.columns[e]], weights[e]
            for k in range(outcomes if entry != 0.0 else 0):
                link[k] += entry * weight[k]


def _check_outcomes(recourse: Recourse, stage: DenseStage, early: Dictionary, seen: int) -> float:
    """Give the early program each broken limit that no recourse can mend, in its worst outcome.

    The last stays in `early.row` for the caller to add. Return the most that one is broken by.
    """
    late, worst, tolerated = stage.late, 0.0, recourse.lp.reals[TOLERATED]
    for limit in range(len(late.targets)):
        target, f, broken = late.targets[limit], late.known - 1 + limit, 0
        link = recourse.links[f]
        for k in range(len(link) if late.low[target] == 0.0 == late.high[target] else 0):
            broken += link[k] < -tolerated
        if broken:
            lowest = 0
            for k in range(len(link)):
                lowest = k if link[k] < link[lowest] else lowest
            if worst > 0.0:
                add_row(early)
            worst = max(worst, -link[lowest])
            fill(early.row, 0.0)
            add_form(stage.links, f, seen, lowest, 1.0, early.row)
            early.row[0] += stage.offsets[seen % len(stage.offsets), f, lowest]
    return worst


def _unlink(
    recourse: Recourse,
    stage: DenseStage,
    seen: int,
    chances: Floats1,
    row: Floats1,
    rounding: float,
) -> None:
    """Put minus the mean of the outcomes' bounds in `row`, with a share of its terms allowed."""
    forms, offsets = stage.links, stage.offsets[seen % len(stage.offsets)]
    weights = forms.weights[seen % len(forms.weights)]
    fill(row, 0.0)
    constants, sizes = recourse.constants, recourse.rounding
    for k in range(len(chances)):
        sizes[k] = abs(constants[k])
    for f in range(len(offsets)):
        shares, offset, size, used = recourse.shares[f], offsets[f], stage.link_sizes[f], 0
        for k in range(len(chances)):
            constants[k] += shares[k] * offset[k]
            sizes[k] += abs(shares[k]) * size
            used += shares[k] != 0.0
        if used and weights.shape[1] == 1:
            mean = dot(chances, shares)
            for e in range(forms.starts[f], forms.starts[f + 1]):
                row[forms.columns[e]] -= mean * weights[e, 0]
        elif used:
            for k in range(len(chances)):
                shares[k] *= chances[k]
            for e in range(forms.starts[f], forms.starts[f + 1]):
                row[forms.columns[e]] -= dot(shares, weights[e])
    row[0] -= dot(chances, constants) - rounding * dot(chances, sizes)


def _guess(recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int) -> float:
    """Put each late variable at the bound that its last slope favours, and find the next states.

    Return the most by which bounds clash, where that is rounding. Other outcomes become FAILED.
    """
    late, outcomes, limit = stage.late, len(recourse.costs), 0
    tolerance, miss = recourse.lp.reals[TOLERANCE], 0.0
    for i in range(len(recourse.guess)):
        low, high, guess = recourse.low[i], recourse.high[i], recourse.guess[i]
        low_by, high_by, slopes = recourse.low_by[i], recourse.high_by[i], recourse.slopes[i]
        least, most = late.low[late.known + i], late.high[late.known + i]
        for k in range(outcomes):
            low[k], high[k], low_by[k], high_by[k] = least, most, -1, -1
        while limit < len(late.targets) and late.targets[limit] == late.known + i:
            link = recourse.links[late.known - 1 + limit]
            for k in range(outcomes if late.sides[limit] > 0.0 else 0):
                if -link[k] > low[k]:
                    low[k], low_by[k] = -link[k], limit
            for k in range(outcomes if late.sides[limit] < 0.0 else 0):
                if link[k] < high[k]:
                    high[k], high_by[k] = link[k], limit
            limit += 1
        odd = 0
        for k in range(outcomes):
            least, most = low[k], high[k]
            guess[k] = most if (slopes[k] < 0.0) | (least == -np.inf) else least
            odd += (least > most) | (abs(guess[k]) == np.inf)
        for k in range(outcomes if odd else 0):
            if low[k] - high[k] > tolerance or abs(guess[k]) == np.inf:
                guess[k], outlook.statuses[k] = 0.0, FAILED
            else:
                miss = max(miss, low[k] - high[k])
    moves = stage.moves
    weights = moves.weights[seen % len(moves.weights)]
    for j in range(len(moves.starts) - 1):
        state, link = outlook.states[j + 1], recourse.links[j]
        for k in range(outcomes):
            state[k] = link[k]
        for e in range(moves.starts[j], moves.starts[j + 1]):
            weight, guess = weights[e, 0], recourse.guess[moves.columns[e] - late.known]
            for k in range(outcomes):
                state[k] += weight * guess[k]
    return miss


def _check_guess(recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int) -> None:
    """Write down each outcome's bound and cost, and make FAILED those that could do better."""
    late, moves, outcomes, limit = stage.late, stage.moves, len(recourse.costs), 0
    cost, weights = late.cost[seen % len(late.cost), 0], moves.weights[seen % len(moves.weights)]
    costs, sizes, constants = recourse.costs, recourse.sizes, recourse.constants
    for k in range(outcomes):
        costs[k], sizes[k] = outlook.ahead[k], abs(outlook.ahead[k])
        constants[k] = outlook.planes[0, k]
    for i in range(len(recourse.slopes)):
        fill(recourse.slopes[i], cost[late.known + i])
    for j in range(len(moves.starts) - 1):
        plane, shares = outlook.planes[j + 1], recourse.shares[j]
        for k in range(outcomes):
            shares[k] = plane[k]
        for e in range(moves.starts[j], moves.starts[j + 1]):
            weight, slopes = weights[e, 0], recourse.slopes[moves.columns[e] - late.known]
            for k in range(outcomes):
                slopes[k] += weight * plane[k]
    for i in range(len(recourse.slopes)):
        low, high, guess = recourse.low[i], recourse.high[i], recourse.guess[i]
        low_by, high_by, slopes = recourse.low_by[i], recourse.high_by[i], recourse.slopes[i]
        price, statuses = cost[late.known + i], outlook.statuses
        for k in range(outcomes):
            slope, least, most, below, above = slopes[k], low[k], high[k], low_by[k], high_by[k]
            wrong = (slope != 0.0) & ((least if slope > 0.0 else most) != guess[k])
            low_by[k] = below if slope > 0.0 else above  # from here on, the limit that counts
            statuses[k] = max(statuses[k], FAILED * wrong)
        for k in range(outcomes):
            term, fixed = price * guess[k], slopes[k] * guess[k]
            costs[k] += term
            sizes[k] += abs(term)
            constants[k] += (fixed if low_by[k] < 0 else 0.0) - EPSILON * abs(term)
        while limit < len(late.targets) and late.targets[limit] == late.known + i:
            shares = recourse.shares[late.known - 1 + limit]
            for k in range(outcomes):
                share = -abs(slopes[k])
                shares[k] = share if low_by[k] == limit else 0.0
            limit += 1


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
