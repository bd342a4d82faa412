"""Starts an upper envelope: solves the corners of what is feasible in a stage's domain."""

from typing import NamedTuple

import numpy as np

from ace_gym._agent import schedule
from ace_gym._agent.cost_to_go import absorb
from ace_gym._agent.first_cuts import guess, level_cut
from ace_gym._agent.run import Run
from ace_gym._arrays import Bools, Floats
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._solvers.projection import into_polytope

_PIECE = 64  # corners solved at a time, so that one fence can spare the solving of many


class Cover(NamedTuple):
    states: Floats  # feasible ones, which span what is covered
    whole: bool  # whether that is all that the fences leave


def corner_stage(run: Run, t: int) -> list[Cover]:
    """Solve stage t's corners, in each mode."""
    with run.value.store.editing(t) as envelopes:
        spanning = [_corner_mode(run, t, envelopes, mode) for mode in range(envelopes.modes)]
        envelopes.cornered = not run.value.endless  # which must first settle
    return spanning


def _corner_mode(run: Run, t: int, envelopes: Envelopes, mode: int) -> Cover:
    """An infeasible corner gives a fence, and the fence new corners. With linear constraints that
    ends at the feasible polytope itself. Corners that stay infeasible get stand-ins."""
    tried: dict[bytes, bool] = {}
    most = schedule.most_corners(run.value, t)
    for _ in range(schedule.FENCE_ROUNDS):
        corners, fences = run.value.polytope(t, mode).corners, envelopes.fences.counts[mode]
        assert corners is not None
        fresh = corners[[corner.tobytes() not in tried for corner in corners]]
        for start in range(0, len(fresh), _PIECE):
            part = fresh[start : start + _PIECE]
            feasible = _solve_into(run, t, envelopes, mode, part)
            tried.update(zip(map(np.ndarray.tobytes, part), feasible.tolist(), strict=True))
        if envelopes.fences.counts[mode] == fences or len(tried) >= most:
            break
    assert corners is not None
    if not len(corners):
        return Cover(corners, True)
    feasible = np.array([tried[corner.tobytes()] for corner in corners])
    good = np.array([np.frombuffer(key) for key, works in tried.items() if works])
    usual = guess(run, t)[None]
    good = np.vstack([*good, usual[_solve_into(run, t, envelopes, mode, usual)]])
    if feasible.all():
        return Cover(good, True)
    stand_ins = _stand_ins(run, t, envelopes, mode, corners[~feasible], good)
    return Cover(np.vstack([good, stand_ins]), False)


def _solve_into(run: Run, t: int, envelopes: Envelopes, mode: int, states: Floats) -> Bools:
    modes, sweeps = np.full(len(states), mode), schedule.sweeps(run.value, t, run.effort)
    backup = run.value.backup(t, states, modes, sweeps, run.poll)
    absorb(envelopes, states, modes, backup)
    return backup.feasible


def _stand_ins(
    run: Run, t: int, envelopes: Envelopes, mode: int, outside: Floats, good: Floats
) -> Floats:
    """Solve states between those `outside` and the `good` ones, and return those that are feasible.

    Each goes to where its way meets the fences, and then further by ever larger steps.
    """
    value, found = run.value, [outside[:0]]
    if not len(good):
        if (level := level_cut(run, t, mode)) is None:
            return found[0]
        good = into_polytope(value.stages[t].domain, level[1][None])
        found.append(good[_solve_into(run, t, envelopes, mode, good)])
        if not len(found[-1]):
            return found[0]
    quick, anchor = value.solver(t).is_dense, good.mean(axis=0)
    outside = outside[
        :: -(-len(outside) // (schedule.STAND_INS if quick else schedule.SLOW_STAND_INS))
    ]
    for step in schedule.INWARD_STEPS[0 if quick else schedule.SLOW_FIRST_STEP :]:
        fences = envelopes.fences.of(mode)
        beyond = np.maximum(fences[:, :1] + fences[:, 1:] @ outside.T, 0)  # [fence, state]
        room = np.maximum(-fences[:, :1] - fences[:, 1:] @ anchor[:, None], 1e-300)
        share = (beyond / (beyond + room)).max(axis=0, initial=0) + step
        outside = outside + np.minimum(share, 1)[:, None] * (anchor - outside)
        feasible = _solve_into(run, t, envelopes, mode, outside)
        found.append(outside[feasible])
        if not len(outside := outside[~feasible]):
            break
    return np.vstack(found)
