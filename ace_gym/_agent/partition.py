"""The offline backward pass: the paper's recursive partitioning, over whole domains."""

from functools import partial

import numpy as np

from ace_gym import _limits
from ace_gym._agent import dead_ends, endless
from ace_gym._agent.corners import corner_stage
from ace_gym._agent.cost_to_go import absorb, absorb_fences
from ace_gym._agent.first_cuts import first_cuts, open_stage
from ace_gym._agent.results import Status
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._envelopes.pruning import prune
from ace_gym._envelopes.rules import Rule, Target, by_hull, by_scatter, by_sections, widest_gap
from ace_gym._errors import ModelError

RULES: dict[str, Rule] = {"hull": by_hull, "paper": by_sections}
_SCATTERED = 256  # cuts for a stage whose dead ends have a curved edge, which no partition fits
_MOST_GRIDS = 12  # tried for an endless problem, each with a finer tolerance if it gained little


class _DeadEnd(Exception):
    """Leaves a rule from inside its solves."""


def partition(run: Run, tolerance: float, budget: int | None, rule: Rule) -> Status:
    value, count = run.value, len(run.value.stages)
    for t in range(count):
        if value.polytope(t).corners is None and (budget is None or value.endless):
            scatter = "" if value.endless else ", or give a budget of cuts to scatter over it"
            raise ModelError(
                f"Stage {t}'s domain is empty or has more than {_limits.CORNERS:,} corners, so it "
                f"cannot be covered. Use learn or refine, which follow the policy{scatter}."
            )
    budget = budget or _limits.CUTS
    if value.endless:
        return _partition_endless(run, tolerance, budget, rule)
    status = Status.CERTIFIED
    for t in reversed(range(count)):
        run.report(f"partitioning stage {t}", 1 - (t + 1) / count)
        envelopes, inherited = value.store[t], _inherited_error(run, t)
        # What an earlier call proved still holds, because envelopes only improve.
        if envelopes.own_error <= tolerance and envelopes.error <= tolerance + inherited:
            continue
        if partition_stage(run, t, tolerance, budget, rule) > tolerance and status != Status.BUDGET:
            spent = value.store[t].cuts.counts.max() >= budget
            status = Status.BUDGET if spent else Status.STALLED
    dead_ends.check_starts(value)
    return status


def partition_stage(run: Run, t: int, tolerance: float, budget: int, rule: Rule) -> float:
    """Partition every mode of a stage, and return its error against the next lower envelope."""
    value = run.value
    with value.store.editing(t) as envelopes:
        envelopes.pin()
        part = partial(_partition_mode, run, t, envelopes, tolerance, budget, rule)
        errors = [part(mode) for mode in range(envelopes.modes)]
        if None in errors:  # partition what the fences leave, if that has straight edges
            for mode, cover in enumerate(corner_stage(run, t)):
                if errors[mode] is None and cover.whole:
                    errors[mode] = part(mode)
                if errors[mode] is None:
                    _scatter(run, t, envelopes, mode, cover.states, budget)
        error = max(np.inf if each is None else each for each in errors)
        open_stage(run, t, envelopes)
        envelopes.pin()
        prune(envelopes, value.stages[t].domain, run.poll)
        envelopes.cornered = value.polytope(t).corners is not None
        envelopes.error = min(envelopes.error, error + _inherited_error(run, t))
        envelopes.own_error = error
    return error


def _partition_mode(
    run: Run, t: int, envelopes: Envelopes, tolerance: float, budget: int, rule: Rule, mode: int
) -> float | None:
    """Return the error, or None on meeting a dead end."""
    value, following = run.value, run.value.following(t)
    covered = following is not None and value.store.cornered[following]
    polytope = value.polytope(t, mode)

    def solve(states: Floats, gain: float) -> Floats:
        modes = np.full(len(states), mode)
        backup = value.backup(t, states, modes, int(covered), run.poll, strict=True)
        good = backup.feasible
        envelopes.add_cuts(mode, states[good], backup.cuts[good], gain, budget)
        envelopes.add_points(mode, states[good], backup.uppers[good])
        absorb_fences(envelopes, states, modes, backup.fences)
        if not good.all() and polytope.corners is not None:
            raise _DeadEnd
        return backup.values

    target = Target(polytope, envelopes, mode, solve, tolerance, budget)
    if polytope.corners is None:
        return by_scatter(target, run.memory.rng)
    if not len(polytope.corners):  # every state is a dead end
        return 0.0
    try:
        return rule(target, polytope.corners, solve(polytope.corners, target.sliver))
    except _DeadEnd:
        return None


def _scatter(
    run: Run, t: int, envelopes: Envelopes, mode: int, spanning: Floats, budget: int
) -> None:
    """Solve random mixes of feasible states. That proves no error."""
    count = min(budget - envelopes.cuts.counts[mode], _SCATTERED)
    if count > 0 and len(spanning):
        mixes = run.memory.rng.dirichlet(np.full(len(spanning), 1 / len(spanning)), count)
        states, modes = mixes @ spanning, np.full(count, mode)
        absorb(envelopes, states, modes, run.value.backup(t, states, modes, 1, run.poll))


def _inherited_error(run: Run, t: int) -> float:
    value, following = run.value, run.value.following(t)
    ahead = 0.0 if following is None else value.store[following].scanned_error
    return value.problem.discount * ahead


def _partition_endless(run: Run, tolerance: float, budget: int, rule: Rule) -> Status:
    """Pick states by the rule and settle on them, until the envelopes are as close all over as
    that error in every stage would make them: `tolerance / (1 - discount)`."""
    value, wanted = run.value, tolerance / (1 - run.value.problem.discount)
    first_cuts(run)
    run.effort = 1
    if not all(value.store.cornered):
        endless.start_upper(run, coarse=False)
    error = _measure(run)
    for _ in range(_MOST_GRIDS):
        if error <= wanted:
            return Status.CERTIFIED
        run.report("partitioning", min(wanted / error, 1.0))
        grid = endless.partition_grid(run, tolerance, budget, rule)
        endless.adopt(run, endless.settle(run, grid, thorough=True), budget)
        before, error = error, _measure(run)
        if not error < 0.7 * before:
            if max(len(states) for stage in grid for states in stage) >= budget:
                break
            tolerance /= 2
    spent = max(value.store[t].cuts.counts.max() for t in range(len(value.stages))) >= budget
    return Status.CERTIFIED if error <= wanted else Status.BUDGET if spent else Status.STALLED


def _measure(run: Run) -> float:
    """Return the largest distance between the two envelopes of any stage."""
    value = run.value
    return max(
        widest_gap(value.polytope(t, mode), value.store[t], mode)
        for t, stage in enumerate(value.stages)
        for mode in range(stage.modes)
    )
