"""Slopes and multipliers at one state.

Cuts that are close in value can be far off in slope, above all away from the policy's paths. So a
copy of the envelopes first trains for a moment from the state that is asked about.
"""

import numpy as np

from ace_gym._agent import passes, schedule
from ace_gym._agent.cost_to_go import CostToGo, Starts
from ace_gym._agent.dead_ends import infeasible
from ace_gym._agent.first_cuts import first_cuts
from ace_gym._agent.run import Memory, Run
from ace_gym._agent.schedule import Mix
from ace_gym._arrays import Floats
from ace_gym._solvers import diagnosis
from ace_gym._solvers.backends import NoSolution
from ace_gym._solvers.prices import prices as multipliers


def sharpened(value: CostToGo, t: int, state: Floats, mode: int) -> CostToGo:
    """Return a copy whose cuts are tight where the policy goes from this state."""
    run = Run(value.over(value.store.copy()), Memory(np.random.default_rng(0)))
    run.value.cluster, run.effort = None, 0
    first_cuts(run)
    count = schedule.SHARPENING_PATHS
    length = schedule.rest_of_path(value, t)
    start = Starts(state[None], np.array([mode]), np.ones(1))
    each = count * length * schedule.outcomes_per_episode(value) // schedule.path_length(value)
    for _ in range(np.clip(schedule.SHARPENING_OUTCOMES // each, 1, schedule.SHARPENING_ROUNDS)):
        paths = passes.forward(run, Mix(count, 0, 0, length), start, t)
        if not passes.backward(run, paths.states.swapaxes(0, 1), first=t):
            break
    if not run.value.solve_rest(t, start.states, start.modes).all_feasible[0]:
        raise infeasible(run.value, t, state, mode)
    return run.value


def prices(
    value: CostToGo, t: int, state: Floats, mode: int, seen: Floats
) -> dict[str, Floats | float]:
    """Return each named constraint's multiplier, given the physical values of the seen noise."""
    stage, program = value.stages[t], value.program(t)
    if not any(program.names):
        return {}
    place = int(stage.match_seen(seen[None], np.array([mode]))[0])
    if place < 0:
        place, program = 0, stage.pinned(seen, mode=mode)
        program = program if value.floors is None else value.floors[t].looking_ahead(program, mode)
    try:
        found = multipliers(
            stage.without_derived(program),
            sharpened(value, t, state, mode).future(t),
            state,
            mode,
            place,
        )
    except NoSolution:
        raise diagnosis.infeasible(stage, t, program, state, place, seen) from None
    return {name: each if each.ndim else float(each) for name, each in found.items()}


def slopes(value: CostToGo, t: int, state: Floats, mode: int) -> Floats:
    """Return a subgradient of the cost-to-go, by scaled state."""
    states, modes = state[None], np.array([mode])
    cut = sharpened(value, t, state, mode).backup(t, states, modes, 0, lambda: None, True).cuts[0]
    return cut[1:] + (0 if value.floors is None else value.floors[t].tangents(states, modes)[0, 1:])
