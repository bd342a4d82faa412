"""The luck of observed noise: an outcome's Bellman value, less the mean of all outcomes' values.

Whatever stands in for those values, luck has the mean zero, as long as the stand-in does not depend
on the outcome that was drawn. So it may be taken off a regret, where it cancels most of the noise.
"""

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import AceError
from ace_gym._evaluation.lookahead import distinct_rows
from ace_gym._solvers.bellman import Solved
from ace_gym._solvers.projection import into_polytope

# The solves that one stage of a batch may take: a fraction of a second by the kernel, and a few
# seconds by a general solver.
_KERNEL_SOLVES, _GENERAL_SOLVES = 20_000, 256
_MOST_ANCHORS = 64  # for one mode; more cancel little more
_NUMBERS = 2_000_000  # of cuts' values, held at once


def luck(value: CostToGo, t: int, states: Floats, modes: Ints, seen: Ints, odd: Bools) -> Floats:
    """Return each row's luck, at scaled states and at places in the stage's seen outcomes.

    Every outcome is solved at every state, if that is affordable. Otherwise they are solved at a
    few anchor states, and their cuts stand in elsewhere. The `odd` episodes lend anchors to the
    others and the others to them, so that no episode's own future has a say in its luck.
    """
    stage = value.stages[t]
    allowed = _KERNEL_SOLVES if value.solver(t).is_dense else _GENERAL_SOLVES
    first, copies = distinct_rows(modes, states)
    outcomes, found = seen % stage.observed, np.zeros(len(states))
    if len(first) * stage.observed <= allowed or odd.all() or not odd.any():
        if (solved := _solve(value, t, states[first], modes[first])) is not None:
            values = np.where(solved.all_feasible[:, None], solved.values, 0.0)
            means = (values * stage.observed_chances[modes[first]]).sum(axis=1)
            found = values[copies, outcomes] - means[copies]
        return found
    present = np.unique(modes).tolist()
    count = int(np.clip(allowed // (2 * len(present) * stage.observed), 1, _MOST_ANCHORS))
    for half in (odd, ~odd):
        lent = np.flatnonzero(~half)
        for mode in present:
            rows = np.flatnonzero(half & (modes == mode))
            alike = own if len(own := lent[modes[lent] == mode]) else lent
            anchors = states[alike[np.linspace(0, len(alike) - 1, count).astype(int)]]
            if len(rows):
                cuts = _cuts(value, t, np.unique(anchors, axis=0), mode)
                found[rows] = _by_cuts(value, t, cuts, states[rows], mode, outcomes[rows])
    return found


def _solve(value: CostToGo, t: int, states: Floats, modes: Ints) -> Solved | None:
    try:
        return value.solve(t, into_polytope(value.stages[t].domain, states), modes, strict=False)
    except AceError:
        return None


def _cuts(value: CostToGo, t: int, anchors: Floats, mode: int) -> Floats:
    """Return (intercept, slopes) by anchor and outcome, for the anchors that were solved."""
    solved = _solve(value, t, anchors, np.full(len(anchors), mode))
    return np.empty((0, 0, 0)) if solved is None else solved.cuts[solved.all_feasible]


def _by_cuts(
    value: CostToGo, t: int, cuts: Floats, states: Floats, mode: int, outcomes: Ints
) -> Floats:
    found, stage = np.zeros(len(states)), value.stages[t]
    if not len(cuts):
        return found
    size = max(1, _NUMBERS // cuts[..., 0].size)
    for part in (slice(start, start + size) for start in range(0, len(states), size)):
        values = (np.tensordot(states[part], cuts[..., 1:], (1, 2)) + cuts[..., 0]).max(axis=1)
        if value.floors is not None:
            places = np.tile(mode * stage.observed + np.arange(stage.observed), (len(values), 1))
            values += value.floors[t].left_out(states[part], places)
        drawn = values[np.arange(len(values)), outcomes[part]]
        found[part] = drawn - values @ stage.observed_chances[mode]
    return found
