"""States from which no policy stays feasible: avoiding them, and explaining a doomed start."""

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo, absorb_fences, by_mode, deepest_fences
from ace_gym._agent.run import Run
from ace_gym._agent.trespass import least_trespass, relaxed
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._envelopes.envelopes import MARGINAL
from ace_gym._errors import AceError, InfeasibleError, SolverError
from ace_gym._model.forms import Kind
from ace_gym._model.outgrown import outgrown
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers import diagnosis
from ace_gym._solvers.bellman import BellmanSolver, Solved
from ace_gym._solvers.projection import into_polytope, nearest_point
from ace_gym._solvers.tables import Future

_REPAIRS = 8  # times that a path is moved inside the fences before it is given up
_INSIDE = (1e-7, 0.0)  # how far inside: beyond any solver's tolerance, if there is room
_NEIGHBOURS = 8  # stages on either side in which a new dead end is tried
_LEAST_CUT_OFF = 1e-9  # of a scaled state; a limit that takes off less is rounding
_LONGEST_STORY = 1_000  # stages followed from a doomed start of an endless problem


class DeadEnd(Exception):
    """No path can go on. The fences that show it are in place."""


def fence_by_single_rows(value: CostToGo) -> None:
    """Give each stage the limits on single states that one row implies, whatever the action.

    There can be one for each state, and paths would come upon them only one by one.
    """
    limits: dict[StageModel, list[Floats]] = {}
    for t, stage in enumerate(value.stages):
        if stage not in limits:
            limits[stage] = [_single_row_fences(stage, mode) for mode in range(stage.modes)]
        if not value.store.ready[t] and any(map(len, limits[stage])):
            with value.store.editing(t) as envelopes:
                for mode, fences in enumerate(limits[stage]):
                    corners = np.where(fences[:, 1:] > 0, stage.domain.high, stage.domain.low)
                    envelopes.add_fences(mode, corners, fences)


def _single_row_fences(stage: StageModel, mode: int) -> Floats:
    """A row a x + b @ u + c >= 0 with one state x needs a x + max(b @ u) + c >= 0."""
    program, box, size = stage.program, stage.domain, stage.states.size
    own, states = slice(program.edges[Kind.ACTION], None), program.columns(Kind.STATE)
    seen = slice(mode * stage.observed, (mode + 1) * stage.observed)
    rows, known = (a[seen] if len(a) > 1 else a for a in (program.rows, program.known))
    rows = rows[:, :, : program.linear]
    single = rows[..., states].any(axis=(0, 1)).sum(axis=1) == 1
    rows = rows[:, :, single & program.limits[: program.linear]]
    with np.errstate(invalid="ignore"):
        b = rows[..., own]
        room = np.where(b == 0, 0, np.maximum(b * program.low[own], b * program.high[own]))
    given = rows[..., : states.start], known[..., None]
    rounding = 1e-13 * (abs(room).sum(axis=3) + (abs(given[0]) @ abs(given[1]))[..., 0])
    most = room.sum(axis=3) + (given[0] @ given[1])[..., 0] + rounding
    slopes = np.broadcast_to(rows[..., states].sum(axis=3), most.shape)
    entries = np.broadcast_to(abs(rows[..., states]).argmax(axis=3), most.shape)
    low, high = box.low.copy(), box.high.copy()
    for tighten, side, which in [(np.maximum, low, slopes > 0), (np.minimum, high, slopes < 0)]:
        tighten.at(side, entries[which], -most[which] / slopes[which])
    unit = np.eye(size)
    fences = np.vstack([np.column_stack([low, -unit]), np.column_stack([-high, unit])])
    return fences[np.concatenate([low - box.low, box.high - high]) > _LEAST_CUT_OFF]


def solve_alive(
    run: Run, t: int, states: Floats, modes: Ints, seen: Ints | None, reach: bool
) -> tuple[Solved, Bools]:
    """Solve some paths' states. Fence off each dead end, and move it, in place, to the inside.

    Also return which had to move by more than rounding.
    """
    value, lost = run.value, np.zeros(len(states), dtype=bool)
    for repairs in range(_REPAIRS):
        solved = value.solve_rest(t, states, modes, seen, reach=reach, poll=run.poll)
        if (alive := solved.all_feasible).all():
            return solved, lost
        with value.store.editing(t) as envelopes:
            absorb_fences(envelopes, states, modes, deepest_fences(solved, states))
        if not repairs:
            _try_in_like_stages(run, t, states[~alive], modes[~alive])
        check_starts(value)
        for b in np.flatnonzero(~alive):
            if not envelopes.fences.counts[modes[b]]:
                raise infeasible(value, t, states[b], modes[b])
            inside = _inside(value, t, modes[b], states[b])
            if inside is None:
                raise DeadEnd
            lost[b] |= abs(inside - states[b]).max() > MARGINAL
            states[b] = inside
    raise DeadEnd


def _try_in_like_stages(run: Run, t: int, states: Floats, modes: Ints) -> None:
    """A dead end of one stage is likely one in its neighbours too, where paths may take long to
    come upon it."""
    value = run.value
    for other in reversed(
        range(max(t - _NEIGHBOURS, 0), min(t + _NEIGHBOURS + 1, len(value.stages)))
    ):
        if other != t and value.stages[other].domain is value.stages[t].domain:
            new = by_mode(value.store[other].trespass, states, modes) <= 0
            solved = value.solve_rest(other, states[new], modes[new], poll=run.poll, strict=False)
            if solved.infeasible.any():
                with value.store.editing(other) as envelopes:
                    fences = deepest_fences(solved, states[new])
                    absorb_fences(envelopes, states[new], modes[new], fences)


def _inside(value: CostToGo, t: int, mode: int, state: Floats) -> Floats | None:
    domain = value.stages[t].domain
    for margin in _INSIDE:
        walls = -value.store[t].fences.of(mode)
        walls[:, 0] -= margin
        if (point := nearest_point(np.vstack([domain.walls, walls]), state)) is not None:
            return point.clip(domain.low, domain.high)
    return None


def check_starts(value: CostToGo) -> None:
    """Raise `InfeasibleError` if a start is known to be a dead end."""
    if not value.store.fenced[0]:
        return
    states, modes, _ = value.starts
    depths = by_mode(value.store[0].trespass, states, modes)
    for b in np.flatnonzero(depths > 0):
        if not value.solve_rest(0, states[b, None], modes[b, None]).all_feasible[0]:
            raise infeasible(value, 0, states[b], modes[b])


def infeasible(value: CostToGo, t: int, state: Floats, mode: int) -> AceError:
    """Return the error for a dead end: follow it to a stage whose own constraints clash.

    On the way, each action trespasses as little as any can, and each outcome as much.
    """
    stage = value.stages[t]
    opening = f"No policy is feasible from {stage.states.describe(stage.domain.physical(state))}"
    for step in range(_LONGEST_STORY if value.endless else len(value.stages)):
        stage, following = value.stages[t], value.following(t)
        solver = BellmanSolver(stage.program, value.fast)
        if (
            seen := _failing(solver, relaxed(value.future(t), np.inf), state, mode, stage.observed)
        ) >= 0:
            error = diagnosis.infeasible(
                stage,
                t,
                stage.program,
                state,
                seen,
                stage.seen.values[seen],
                outgrown(value.problem),
            )
            if not step:
                return error
            return InfeasibleError(
                f"{opening}. Steered as well as it can be, it comes to this:\n{error}"
            )
        seen = _failing(solver, value.future(t), state, mode, stage.observed)
        if following is None or seen < 0:
            break
        question = (state[None], np.array([mode]), np.array([seen]))
        ends = least_trespass(solver, value.future(t), *question).reached[0, 0]
        ends = into_polytope(stage.next_domain, ends)
        possible = np.flatnonzero(stage.transition[mode])
        depths = np.array([value.store[following].trespass(int(m), ends) for m in possible])
        which, outcome = np.unravel_index(depths.argmax(), depths.shape)
        t, state, mode = following, ends[outcome], int(possible[which])
    else:
        return InfeasibleError(
            f"{opening}: sooner or later some outcomes leave no feasible action."
        )
    return SolverError(
        f"{opening}, it seems, but by too little for the solvers to name the constraints at fault "
        f"in stage {t}. Loosen those that only just hold."
    )


def _failing(solver: BellmanSolver, future: Future, state: Floats, mode: int, observed: int) -> int:
    """Return a seen outcome with no feasible action, or -1."""
    modes = np.array([mode])
    feasible = solver.solve(future, state[None], modes, modes * observed, observed).feasible[0]
    return -1 if feasible.all() else mode * observed + int(feasible.argmin())
