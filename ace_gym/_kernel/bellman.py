"""The Bellman problem of a stage, at a state x and a seen outcome:

    minimise  early cost @ v + sum over hidden outcomes k of  chances[k] * Q[k](v)
    over the action and auxiliaries in v, subject to the early rows and cones

Q[k] is the recourse's cost with what lies ahead; see `recourse`. The early program stands theta in
for the sum. A sweep at its solution gives a row that holds theta up, until theta has reached the
sum (Kelley's method). Those rows hold at every state, so the early program's certificate is a cut.

    states     [state, entry]
    requests   [state, (mode, first seen outcome)]
    results    [state, seen outcome, (status, value, upper, intercept, slopes..., action...)]
    reached    [state, seen outcome, hidden outcome, entry of the next state]
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.certificates import lower_bound
from ace_gym._kernel.dictionary import (
    BENT,
    HAS_CUT,
    PIVOTS,
    SMALLEST_PIVOT,
    SPARE,
    TOLERANCE,
    TOLERATED,
    UNDERSTATED,
    WIDENED,
    Dictionary,
    add_row,
    load,
    new_dictionary,
)
from ace_gym._kernel.dual_simplex import measure, refine, set_limits, solve
from ace_gym._kernel.effort import Effort, exhausted
from ace_gym._kernel.links import Recourse, forget, new_recourse
from ace_gym._kernel.outlook import Outlook, face, new_outlook
from ace_gym._kernel.records import DenseFuture, DenseStage
from ace_gym._kernel.recourse import sweep
from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
    INFEASIBLE,
    SOLVED,
    UNFINISHED,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
)
from ace_gym._kernel.vectors import add_form, evaluate

# The columns of a row of results. The cut's slopes follow, then the action.
STATUS, VALUE, UPPER, INTERCEPT = 0, 1, 2, 3
# How a solve starts: from the last one, from cold, or from cold keeping every row and pivot.
WARM, COLD, CAREFUL = 0, 1, 2

FEASIBLE = 1e-13  # how far a scaled row may be broken
ROUTINE = 1e-9  # the most that rows may clash by, unless the caller knows its states to be rough
GRAIN_SHARE = 1e-6  # and of the smallest constant in them, which is tiny under very wide bounds
DRIFT_SHARE = 0.01  # a clash in the recourse under this share of that is put down to the table
PIVOT_SHARE = 1e-11  # of a line's largest pivot; a smaller one is taken for rounding
ROUNDING = 1e-14  # the share of a row's terms by which theta may lie below it
LARGEST_GAP = 1e-7  # the share of an answer's terms by which its cut may lie below its value
LEAST_CURVE = 1e-21  # and the share of the costs' scale that a curve near its bottom may leave out
ROUGHNESS = 0.1  # cones are followed to this share of what theta is still short by
FIRST_ROUGH = 1e-3  # and to this share of the costs' scale, before that is known
RESERVE = 4  # no state is begun once a call has spent one part in so many of its patience


class Solver(NamedTuple):
    stage: DenseStage
    early: Dictionary
    limits: Floats1  # [early limit], scratch
    order: Ints1  # the seen outcomes of one request, in the order in which they are solved
    recourse: Recourse
    outlook: Outlook
    steepness: float  # what a unit of broken constraint can gain


def solve_states(
    stage: DenseStage,
    future: DenseFuture,
    states: Floats2,
    requests: Ints2,
    upper_sweeps: int,
    tolerated: float,
    results: Floats3,
    reached: Floats4,
) -> None:
    """Solve the stage at each state, for `results.shape[1]` seen outcomes in a row.

    With `upper_sweeps`, go on to try so many actions against the upper envelope, for which every
    row found so far is still valid. `reached` is left out if its hidden axis is empty. A result
    that is INFEASIBLE has a fence in place of its cut. No state's answer depends on another's.
    """
    if tolerated <= ROUTINE:
        tolerated = min(tolerated, GRAIN_SHARE * _finest_fence(future))
    tolerance, steepness = min(FEASIBLE, tolerated), stage.steepness + future.steepness
    effort = Effort(np.zeros(1, np.int64), stage.patience, stage.stop)
    late = new_dictionary(stage.late, tolerance, tolerated, steepness, effort)
    solver = Solver(
        stage=stage,
        early=new_dictionary(stage.early, tolerance, tolerated, steepness, effort),
        limits=np.empty(len(stage.early.targets)),
        order=np.empty(results.shape[1], np.int64),
        recourse=new_recourse(stage, late),
        outlook=new_outlook(stage, future, upper_sweeps > 0, effort),
        steepness=steepness,
    )
    for b in range(len(states)):
        begun = effort.spent[0] <= effort.patience // RESERVE
        if begun:
            _solve_state(solver, states[b], requests[b], upper_sweeps, results[b], reached[b])
        for result in results[b][: results.shape[1] if exhausted(effort) or not begun else 0]:
            result[STATUS] = UNFINISHED


def _solve_state(
    solver: Solver,
    state: Floats1,
    request: Ints1,
    upper_sweeps: int,
    results: Floats2,
    reached: Floats3,
) -> None:
    """Solve each seen outcome from the last one's basis; then the same, back, for upper values."""
    mode, first, count = request[0], request[1], len(results)
    order, families, found = solver.order, solver.stage.families, 0
    for o in range(count):
        order[o], results[o, STATUS], results[o, UPPER] = o, FAILED, np.inf
    for seen in solver.stage.seen_order[: len(families) if min(count, len(families)) > 1 else 0]:
        if first <= seen < first + count:
            order[found] = seen - first
            found += 1
    if not face(solver.outlook, mode, False):
        return
    warm = -1  # the family for which the early program holds a basis
    for o in order:
        family = families[(first + o) % len(families)]
        start = WARM if family == warm else COLD
        _solve_lower(solver, state, first + o, start, results[o], reached[o])
        warm = family if results[o, STATUS] == SOLVED else -1
    if upper_sweeps == 0 or not face(solver.outlook, mode, True):
        return
    for turn in range(count - 1, -1, -1):
        o = order[turn]
        family = families[(first + o) % len(families)]
        if results[o, STATUS] == SOLVED:
            status = _begin(solver, state, first + o, WARM if family == warm else COLD)
            if status == SOLVED:
                status, results[o, UPPER], _ = _minimise(solver, first + o, upper_sweeps)
            warm = family if status == SOLVED else -1


def _finest_fence(future: DenseFuture) -> float:
    """Return the smallest intercept of a fence that is more than rounding, within [ROUTINE, 1]."""
    finest = 1.0
    for mode in range(len(future.fences)):
        for intercept in future.fences[mode, 0][: future.fence_counts[mode]]:
            if abs(intercept) > FEASIBLE:
                finest = min(finest, abs(intercept))
    return max(finest, ROUTINE)


def _solve_lower(
    solver: Solver, state: Floats1, seen: int, start: int, result: Floats1, reached: Floats2
) -> None:
    """Fill in one row of results, starting over more carefully while the answer fails its check."""
    stage, early, size = solver.stage, solver.early, len(state)
    for attempt in range(start, CAREFUL + 1):
        status, value, terms = _begin(solver, state, seen, attempt), np.inf, 0.0
        if status == SOLVED:
            status, value, terms = _minimise(solver, seen, -1)
        if exhausted(early.effort):
            return
        if status == FAILED or (status == SOLVED and not lower_bound(early)):
            continue
        cut = result[INTERCEPT : INTERCEPT + 1 + size]
        height, cut_terms = _read_certificate(solver, seen, cut, status == SOLVED)
        if status == INFEASIBLE and height > 0.0:
            steepest = 0.0
            for slope in cut[1:]:
                steepest = max(steepest, abs(slope))
            for j in range(size + 1):
                cut[j] /= max(steepest, EPSILON * height)
            result[STATUS] = INFEASIBLE
            return
        allowed = (
            LARGEST_GAP * (terms + cut_terms)
            + FEASIBLE * solver.steepness
            + LEAST_CURVE * _full_steepness(solver)
        )
        if status == SOLVED and value - height <= allowed:
            result[STATUS], result[VALUE] = SOLVED, value
            action = result[INTERCEPT + 1 + size :]
            for j in range(len(action)):
                action[j] = early.v[early.known + j]
            for k in range(len(reached)):
                for j in range(size):
                    reached[stage.hidden_order[k], j] = solver.outlook.states[j + 1, k]
            return


def _begin(solver: Solver, state: Floats1, seen: int, start: int) -> int:
    """Put a state and a seen outcome into the early program, and return its status so far."""
    stage, early, late = solver.stage, solver.early, solver.recourse.lp
    if start != WARM:
        load(early, stage.early, seen, 0)
        forget(solver.recourse, stage, seen)
        early.counts[SPARE] = stage.early.slots if start == CAREFUL else stage.early.spare
        late.counts[SPARE] = stage.late.slots if start == CAREFUL else stage.late.spare
        early.reals[SMALLEST_PIVOT] = 0.0 if start == CAREFUL else PIVOT_SHARE
        late.reals[SMALLEST_PIVOT] = early.reals[SMALLEST_PIVOT]
    forgiven = DRIFT_SHARE * min(early.reals[TOLERATED], ROUTINE)
    late.reals[TOLERATED] = max(late.reals[TOLERANCE], forgiven)
    noise = stage.noise[seen % len(stage.noise)]
    for j in range(len(noise)):
        early.v[j] = noise[j]
    for j in range(len(state)):
        early.v[len(noise) + j] = state[j]
    evaluate(stage.early_limits, seen, 0, early.v, solver.limits)
    status, _ = set_limits(early, stage.early, solver.limits, start != WARM)
    return status


def _minimise(solver: Solver, seen: int, sweeps: int) -> tuple[int, float, float]:
    """Run Kelley's method. Return the status, an action's cost, and the size of that cost's terms.

    The cost is the action's own, so it bounds the optimum from above whatever the status. Given a
    number of `sweeps`, it is the best of so many actions; with -1, it is the last and optimal one.

    Until theta first settles, sweeps look only at the cuts that have counted so far (they are not
    `exact`), and cones are followed only to within a cost of `rough`.
    """
    stage, early, late = solver.stage, solver.early, solver.recourse.lp
    always_exact, curved = sweeps > 0 or len(stage.moving) == 0, len(stage.early.cones) > 0
    rough = FIRST_ROUGH * _full_steepness(solver) if sweeps < 0 and curved else 0.0
    best, terms, exact, refined, pivots, widened = np.inf, 0.0, True, False, -1, 0.0
    for _ in range(200 + 40 * len(early.nonbasic)):
        status, cone_miss = solve(early, stage.early, seen, 0, rough)
        if status != SOLVED:
            return status, best, terms
        stuck = pivots == early.counts[PIVOTS] and widened == early.reals[WIDENED]
        late.reals[TOLERATED] = max(late.reals[TOLERATED], 2 * early.reals[WIDENED])
        status, ahead, late_miss = sweep(solver.recourse, stage, solver.outlook, early, seen, exact)
        if stuck and status == INFEASIBLE and late_miss <= early.reals[TOLERATED]:
            late.reals[TOLERATED] = 2 * late_miss  # no action mends it, so it counts as rounding
            continue
        if status == FAILED and not refined:  # drift may have put a next state off the hull
            refined, pivots = True, -1
            refine(early)
            continue
        if status == FAILED or (stuck and status != SOLVED):
            break
        if status == SOLVED:
            short, allowed = _short(early, stage.precision)
            settled = early.counts[HAS_CUT] > 0 and short <= allowed
            if exact and rough == 0.0 and (settled or sweeps > 0):
                miss, drifted = measure(early)
                if settled and drifted and not refined:
                    refined, pivots = True, -1
                    refine(early)
                    continue
                cost, terms = _cost(solver, ahead, max(miss, cone_miss) + late_miss)
                best, sweeps = min(best, cost), sweeps - 1
                if settled or sweeps == 0:
                    return SOLVED, best, terms
            if settled:
                rough, exact, pivots = 0.0 if exact else rough, True, -1
                continue
            exact, rough = always_exact, ROUGHNESS * abs(short) if sweeps < 0 and curved else 0.0
        pivots, widened = early.counts[PIVOTS], early.reals[WIDENED]
        if not add_row(early):
            break
    return FAILED, best, terms


def _full_steepness(solver: Solver) -> float:
    """Return the steepness with the early curves' prices, which is the costs' scale."""
    total = solver.steepness
    for price in solver.stage.early.prices:
        total += price if price < np.inf else 0.0
    return total


def _cost(solver: Solver, ahead: float, miss: float) -> tuple[float, float]:
    """Return the cost of v, rounded up and charged for its miss, and the size of its terms."""
    early = solver.early
    cost, terms = ahead + early.reals[UNDERSTATED], abs(ahead)
    for j in range(early.width - 1):
        cost += early.cost[j] * early.v[j]
        terms += abs(early.cost[j] * early.v[j])
    charge = miss * (solver.steepness + early.reals[BENT] + solver.recourse.bent[0])
    return cost + 4 * EPSILON * terms + charge, terms + charge / LARGEST_GAP


def _short(early: Dictionary, precision: float) -> tuple[float, float]:
    """Return by how much v breaks `early.row`, and how much of that may be let pass."""
    short, size, cost = 0.0, 0.0, 0.0
    for j in range(early.width):
        term = early.row[j] * early.v[j]
        short -= term
        size += abs(term)
        cost += early.cost[j] * early.v[j]
    return short, precision * abs(cost) + ROUNDING * size


def _read_certificate(
    solver: Solver, seen: int, cut: Floats1, everywhere: bool
) -> tuple[float, float]:
    """Write the early program's certificate as (intercept, slopes) in the state.

    Return its height at this state, and the size of its terms. A cut, which must hold `everywhere`,
    is lowered by their rounding.
    """
    early, size = solver.early, 0.0
    for limit in range(len(early.prices)):
        if early.prices[limit] != 0.0:
            price = -early.prices[limit]
            size += add_form(solver.stage.early_limits, limit, seen, 0, price, early.row)
    start = early.known - len(cut) + 1
    cut[0] = -2 * EPSILON * size if everywhere else 0.0
    for j in range(start):
        cut[0] += early.row[j] * early.v[j]
    height, size = cut[0], size + abs(cut[0])
    for j in range(1, len(cut)):
        cut[j] = early.row[start + j - 1]
        height += cut[j] * early.v[start + j - 1]
        size += abs(cut[j])
    return height, size
