"""Bounds for a problem with no end, by value iteration on a fixed set of states.

Let B be the Bellman operator of one whole period and g its discount. For any function W,

    B W >= W + d everywhere   gives   J >= W + d / (1 - g),

and the same holds from above. So W need bound nothing itself: the iteration works on scratch
envelopes, which converge in shape as fast as the process forgets its start, and their level is then
proven by that shift. docs/bounds.md has the proof.
"""

from typing import NamedTuple

import numpy as np

from ace_gym import _limits
from ace_gym._agent import dead_ends, schedule
from ace_gym._agent.corners import corner_stage
from ace_gym._agent.cost_to_go import Backup, CostToGo, absorb_fences
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.envelopes import Envelopes, extended
from ace_gym._envelopes.pruning import prune
from ace_gym._envelopes.rules import Rule, Target, by_hull
from ace_gym._solvers.tables import highest_cuts

Grid = list[list[Floats]]  # states by stage and mode
_MOST_PAIRS = 2**21  # numbers compared between old and new cuts; beyond, only neighbours are
_SHRUNK = (0.999, 0.97, 0.7)  # copies of the corners, for where those cannot be kept for ever
_ROUNDING = 1e-13  # of a residual, as a share of the values


class Cycle(NamedTuple):
    """One pass of scratch envelopes W through the period, from the earlier W0 of stage 0."""

    states: list[Floats]
    modes: list[Ints]
    backups: list[Backup]
    below: float = -np.inf  # J >= W0 + below in stage 0
    above: float = np.inf


def start_upper(run: Run, coarse: bool) -> None:
    """Find states that can be kept feasible for ever, and prove a first upper envelope on them."""
    value, grid = run.value, corner_period(run)
    if any(value.store.fenced):
        for stage in grid:
            for mode, states in enumerate(stage):
                centre = states.sum(axis=0) / max(len(states), 1)
                stage[mode] = np.vstack(
                    [states, *(centre + s * (states - centre) for s in _SHRUNK)]
                )
    if (visited := run.memory.visited) is not None:
        grid = [
            [np.vstack([each, visited[:, t]]) for each in stage] for t, stage in enumerate(grid)
        ]
    adopt(run, settle(run, grid))
    for t in range(len(grid)):
        with value.store.editing(t) as envelopes:
            envelopes.cornered = True
    if coarse and not any(value.store.fenced):
        adopt(run, settle(run, partition_grid(run, 0.0, schedule.COARSE_CUTS, by_hull)))


def corner_period(run: Run) -> Grid:
    """Solve the corners round and round the period, until they give no new fence."""
    value, times = run.value, range(len(run.value.stages))
    for _ in range(schedule.FENCE_ROUNDS):
        before = value.store[0].fences.counts.sum()
        grid = [[each.states for each in corner_stage(run, t)] for t in reversed(times)][::-1]
        dead_ends.check_starts(value)
        if value.store[0].fences.counts.sum() == before:
            break
    return grid


def partition_grid(run: Run, tolerance: float, budget: int, rule: Rule) -> Grid:
    """Return the states that a rule picks in each stage and mode, against the present cuts."""
    value = run.value

    def picked(t: int, mode: int) -> Floats:
        known = value.store[t]
        fresh, solved = Envelopes.empty(known.modes, len(value.start)), [value.start[None][:0]]

        def solve(states: Floats, gain: float) -> Floats:
            backup = value.backup(t, states, np.full(len(states), mode), 0, run.poll)
            good = backup.feasible
            solved.append(states[good])
            fresh.add_cuts(mode, states[good], backup.cuts[good], gain, budget)
            return np.where(good, backup.values, known.lower(mode, states))

        target = Target(value.polytope(t, mode), fresh, mode, solve, tolerance, budget)
        if (corners := target.polytope.corners) is not None and len(corners):
            values = solve(corners, target.sliver)
            if len(target.cuts):
                rule(target, corners, values)
        return np.vstack(solved)

    return [[picked(t, mode) for mode in range(s.modes)] for t, s in enumerate(value.stages)]


def settle_known(run: Run, thorough: bool) -> None:
    """Settle on the states of the upper envelopes; without those, on where cuts were made."""
    store, grid = run.value.store, []
    for t in range(len(run.value.stages)):
        envelopes = store[t]
        known = envelopes.points if run.effort else envelopes.origins
        modes = range(envelopes.modes)
        grid.append([(known if known.counts[m] else envelopes.origins).of(m)[:, 1:] for m in modes])
    adopt(run, settle(run, grid, thorough=thorough))


def settle(run: Run, grid: Grid, thorough: bool = False) -> Cycle | None:
    """Iterate until the shifts could gain little more, and return the last cycle."""
    value = run.value
    states = [np.vstack(stage) for stage in grid]
    modes = [np.repeat(np.arange(len(stage)), list(map(len, stage))) for stage in grid]
    scratch = value.over(value.store.blank())
    known, shrink = value.store[0], value.problem.discount ** len(grid)
    first = known.copy()
    below, above = 0.0, 0.0 if known.cornered else np.inf
    if run.effort and not known.cornered:  # any values will do, and these have the right shape
        first.points = Envelopes.empty(known.modes, len(value.start)).points
        for mode, each in enumerate(grid[0]):
            rows = np.column_stack([known.lower(mode, each), each])
            first.points = extended(first.points, mode, rows)
    first.error, first.cornered = np.inf, True
    scratch.store.put(0, first)
    cycle: Cycle | None = None
    for _ in range(schedule.SETTLING_CYCLES):
        backups = _backups(run, scratch, states, modes, thorough)
        if backups is None:
            break
        new, hope = backups[0], np.inf
        if cycle is not None:
            old, both = cycle.backups[0], cycle.backups[0].feasible & new.feasible
            rounding = _ROUNDING * abs(new.values[both]).max(initial=0)
            least = _least_rise(scratch, old, states[0], modes[0])
            below = max(below, (least - rounding) / (1 - shrink))
            hope = (new.values - old.values)[both].max(initial=least) / (1 - shrink) - below
            if len(held := np.flatnonzero(old.feasible & (old.uppers < np.inf))):
                rises = np.where(new.feasible, new.uppers, np.inf)[held] - old.uppers[held]
                above = min(above, (rises.max() + rounding) / (1 - shrink))
                hope += above - rises.min() / (1 - shrink) if above < np.inf else np.inf
        cycle = Cycle(states, modes, backups, below, above)
        below, above = shrink * below, shrink * above
        if hope <= schedule.SETTLED_DRIFT * _gap(run, scratch, below, above):
            break
    return cycle


def _backups(
    run: Run, scratch: CostToGo, states: list[Floats], modes: list[Ints], thorough: bool
) -> list[Backup] | None:
    """Replace the scratch envelopes, last stage first. Return None if a mode gets no cut."""
    value, backups = run.value, []
    for t in reversed(range(len(states))):
        sweeps = schedule.sweeps(scratch, t, schedule.SETTLING_EFFORT * run.effort, thorough)
        scratch.forget_cuts()  # a shift is proven of the last cycle's envelopes, and no others
        backup = scratch.backup(t, states[t], modes[t], sweeps, run.poll)
        known = value.store[t]
        if len(backup.fences):
            with value.store.editing(t) as known:
                absorb_fences(known, states[t], modes[t], backup.fences)
        fresh = Envelopes.empty(known.modes, len(value.start))
        fresh.fences, fresh.cornered = known.fences, True
        for mode in range(known.modes):
            rows = backup.feasible & (modes[t] == mode)
            if not rows.any() and known.fences.of(mode)[:, 1:].any(axis=1).all():
                return None
            cuts = backup.cuts[rows] if rows.any() else known.cuts.of(mode)[:1]  # never reached
            fresh.cuts = extended(fresh.cuts, mode, cuts)
            fresh.steepest[0] = max(fresh.steepness, known.steepness, abs(cuts[:, 1:]).max())
            rows &= backup.uppers < np.inf
            points = np.column_stack([backup.uppers[rows], states[t][rows]])
            fresh.points = extended(fresh.points, mode, points)
        scratch.store.put(t, fresh)
        backups.append(backup)
    return backups[::-1]


def _least_rise(scratch: CostToGo, old: Backup, states: Floats, modes: Ints) -> float:
    """Return a d such that stage 0's scratch cuts are everywhere at least the `old` ones plus d.

    It is enough that for each old cut, some one new cut is.
    """
    new, box, least = scratch.store[0], scratch.stages[0].domain, np.inf
    for mode in range(new.modes):
        rows = old.feasible & (modes == mode)
        before, after = old.cuts[rows], new.cuts.of(mode)
        if before.size * len(after) <= _MOST_PAIRS:
            rises = after[None] - before[:, None]
        else:
            neighbours = highest_cuts(new.cuts, mode, states[rows]).members[:, 0]
            rises = (after[neighbours] - before)[:, None]
            if len(after) == len(before):
                rises = np.hstack([rises, (after - before)[:, None]])
        slopes = rises[..., 1:]
        lowest = rises[..., 0] + np.minimum(slopes * box.low, slopes * box.high).sum(axis=2)
        least = min(least, lowest.max(axis=1).min(initial=np.inf))
    return float(least) if least < np.inf else -np.inf


def _gap(run: Run, scratch: CostToGo, below: float, above: float) -> float:
    """Return the distance at the start between the scratch bounds, or to the simulated cost."""
    states, modes, chances = scratch.starts
    lower = float(scratch.lower(0, states, modes) @ chances + below)
    upper = float(scratch.upper(0, states, modes) @ chances + above)
    if upper == np.inf:
        upper = lower if run.estimate is None else run.estimate
    return float(max(upper - lower, schedule.FINEST_SETTLING * abs(lower)))


def adopt(run: Run, cycle: Cycle | None, budget: int = _limits.CUTS) -> None:
    """Add a cycle's cuts and points to the true envelopes, each moved by its proven shift."""
    value = run.value
    for t, backup in enumerate(() if cycle is None else cycle.backups):
        assert cycle is not None
        weight = value.problem.discount ** (len(value.stages) - t)
        with value.store.editing(t) as envelopes:
            for mode in range(envelopes.modes):
                rows = backup.feasible & (cycle.modes[t] == mode)
                states, cuts = cycle.states[t][rows], backup.cuts[rows]
                cuts[:, 0] += weight * cycle.below
                envelopes.add_cuts(mode, states, cuts, most=envelopes.cuts.counts[mode] + budget)
                envelopes.add_points(mode, states, backup.uppers[rows] + weight * cycle.above)
            prune(envelopes, value.stages[t].domain, run.poll, growth=0)
