"""Starts an upper envelope: solves the corners of what is feasible in a stage's domain."""

import numpy as np

from ace_gym._agent import schedule
from ace_gym._agent.cost_to_go import absorb
from ace_gym._agent.first_cuts import guess, level_cut
from ace_gym._agent.run import Run
from ace_gym._arrays import Bools, Floats
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._solvers.projection import into_polytope

_PIECE = 64  # corners solved at a time, so that one fence can spare the solving of many


def corner_stage(run: Run, t: int) -> list[Floats]:
    """Solve stage t's corners. Return for each mode feasible states that span what is covered."""
    with run.value.store.editing(t) as envelopes:
        spanning = [_corner_mode(run, t, envelopes, mode) for mode in range(envelopes.modes)]
        envelopes.cornered = not run.value.endless  # which must first settle
    return spanning


def _corner_mode(run: Run, t: int, envelopes: Envelopes, mode: int) -> Floats:
    """An infeasible corner gives a fence, and the fence new corners. With linear constraints that
    ends at the feasible polytope itself. Corners that stay infeasible get stand-ins."""
    tried: dict[bytes, bool] = {}
    for _ in range(schedule.FENCE_ROUNDS):
        corners, fences = run.value.polytope(t, mode).corners, envelopes.fences.counts[mode]
        assert corners is not None
        fresh = corners[[corner.tobytes() not in tried for corner in corners]]
        for start in range(0, len(fresh), _PIECE):
            part = fresh[start : start + _PIECE]
            feasible = _solve_into(run, t, envelopes, mode, part)
            tried.update(zip(map(np.ndarray.tobytes, part), feasible.tolist(), strict=True))
        if envelopes.fences.counts[mode] == fences:
            break
    if not len(corners):
        return corners
    feasible = np.array([tried[corner.tobytes()] for corner in corners])
    good = np.array([np.frombuffer(key) for key, works in tried.items() if works])
    others = guess(run, t)[None]
    if not feasible.all():
        others = np.vstack([others, _stand_ins(run, t, mode, corners[~feasible], good)])
    return np.vstack([*good, others[_solve_into(run, t, envelopes, mode, others)]])


def _solve_into(run: Run, t: int, envelopes: Envelopes, mode: int, states: Floats) -> Bools:
    modes, sweeps = np.full(len(states), mode), schedule.sweeps(run.value, t, run.effort)
    backup = run.value.backup(t, states, modes, sweeps, run.poll)
    absorb(envelopes, states, modes, backup)
    return backup.feasible


def _stand_ins(run: Run, t: int, mode: int, outside: Floats, good: Floats) -> Floats:
    """Move states `outside` towards the `good` ones, until they are feasible too."""
    value = run.value

    def feasible(points: Floats) -> Bools:
        modes = np.full(len(points), mode)
        return value.solve_rest(t, points, modes, poll=run.poll, strict=False).all_feasible

    if len(good):
        anchor = good.mean(axis=0)
    elif (level := level_cut(run, t, mode)) is None:
        return outside[:0]
    else:
        anchor = into_polytope(value.stages[t].domain, level[1][None])[0]
        if not feasible(anchor[None])[0]:
            return outside[:0]
    outside = outside[:: -(-len(outside) // schedule.STAND_INS)]
    inside = np.tile(anchor, (len(outside), 1))
    for _ in range(schedule.BISECTIONS if value.solver(t).is_dense else schedule.PLAIN_BISECTIONS):
        middle = (inside + outside) / 2
        works = feasible(middle)[:, None]
        inside, outside = np.where(works, middle, inside), np.where(works, outside, middle)
    return np.vstack([inside, anchor])
