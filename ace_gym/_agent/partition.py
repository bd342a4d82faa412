"""The offline backward pass."""

from collections.abc import Callable

import numpy as np

from ace_gym import _limits
from ace_gym._agent.results import Status
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._envelopes.rules import Target, by_hull, by_scatter, by_sections
from ace_gym._errors import ModelError

Rule = Callable[[Target, Floats, Floats], float]
RULES: dict[str, Rule] = {"hull": by_hull, "paper": by_sections}


class InfeasibleState(Exception):
    def __init__(self, state: Floats, mode: int) -> None:
        self.state, self.mode = state, mode


def partition(run: Run, tolerance: float, budget: int | None, rule: Rule) -> Status:
    value, horizon = run.value, run.value.problem.horizon
    for t in range(horizon):
        if value.polytope(t).corners is None and budget is None:
            raise ModelError(
                f"Stage {t}'s domain is empty or has more than {_limits.CORNERS:,} corners, so it "
                "cannot be covered. Use learn or refine, which work where the policy goes, or "
                "give a budget of cuts to scatter over it."
            )
    status = Status.CERTIFIED
    for t in reversed(range(horizon)):
        run.report(f"partitioning stage {t}", 1 - (t + 1) / horizon)
        envelopes, inherited = value.store[t], _inherited_error(run, t)
        # What an earlier call proved still holds, because envelopes only improve.
        if envelopes.own_error <= tolerance and envelopes.error <= tolerance + inherited:
            continue
        try:
            error = partition_stage(run, t, tolerance, budget or _limits.CUTS, rule)
        except InfeasibleState as found:
            raise _explained(run, t, found) from None
        if error > tolerance and status != Status.BUDGET:
            spent = value.store[t].cuts.counts.max() >= (budget or _limits.CUTS)
            status = Status.BUDGET if spent else Status.STALLED
    return status


def partition_stage(run: Run, t: int, tolerance: float, budget: int, rule: Rule) -> float:
    """Partition every mode of a stage, and return its error against the next lower envelope."""
    value = run.value
    with value.store.editing(t) as envelopes:
        modes = range(envelopes.modes)
        error = max(_partition_mode(run, t, envelopes, m, tolerance, budget, rule) for m in modes)
        envelopes.prune(value.stages[t].domain, run.poll)
        envelopes.cornered = value.polytope(t).corners is not None
        envelopes.error = min(envelopes.error, error + _inherited_error(run, t))
        envelopes.own_error = error
    return error


def _partition_mode(
    run: Run, t: int, envelopes: Envelopes, mode: int, tolerance: float, budget: int, rule: Rule
) -> float:
    covered = t + 1 < run.value.problem.horizon and run.value.store[t + 1].cornered

    def solve(states: Floats, gain: float) -> Floats:
        modes = np.full(len(states), mode)
        backup = run.value.backup(t, states, modes, int(covered), run.poll, strict=True)
        if not backup.feasible.all():
            raise InfeasibleState(states[backup.feasible.argmin()], mode)
        envelopes.add_cuts(mode, states, backup.cuts, gain, budget)
        envelopes.add_points(mode, states, backup.uppers)
        return backup.values

    target = Target(run.value.polytope(t), envelopes, mode, solve, tolerance, budget)
    corners = target.polytope.corners
    if corners is None:
        return by_scatter(target, run.memory.rng)
    return rule(target, corners, solve(corners, target.sliver))


def _inherited_error(run: Run, t: int) -> float:
    problem = run.value.problem
    return problem.discount * run.value.store[t + 1].error if t + 1 < problem.horizon else 0.0


def _explained(run: Run, t: int, found: InfeasibleState) -> Exception:
    stage = run.value.stages[t]
    state = stage.domain.physical(found.state)
    if broken := stage.domain.violation(state):
        return ModelError(
            f"Stage {t}: a partition must cover the curved edge of {broken} from outside, but no "
            f"action is feasible at {stage.states.describe(state)}. Use learn, or linear "
            "constraints on the states."
        )
    return run.value.infeasible(t, found.state, found.mode)
