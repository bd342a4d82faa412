"""Forward passes that find states worth solving, and backward passes that solve them."""

from typing import NamedTuple

import numpy as np

from ace_gym._agent.cost_to_go import absorb
from ace_gym._agent.run import Run
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._model.problem import compiled
from ace_gym._solvers.projection import into_polytope


def prepare(run: Run, t: int) -> None:
    """Give stage t a cut in every mode, and an upper envelope over as much as can be covered."""
    value = run.value
    known, corners = value.store[t], value.polytope(t).corners
    if known.cuts.counts.all() and (known.cornered or corners is None):
        return
    with value.store.editing(t) as envelopes:
        for mode in range(envelopes.modes):
            guess = value.stages[t].domain.scaled(compiled(value.problem).initial_state)
            states = into_polytope(value.stages[t].domain, guess[None])
            states = states if corners is None else np.vstack([corners, states])
            feasible = _solve_into(run, t, envelopes, mode, states)
            if not feasible.all():
                _solve_into(run, t, envelopes, mode, _stand_ins(run, t, mode, states, feasible))
            if not envelopes.cuts.counts[mode]:
                envelopes.add_cuts(mode, states[:1], _floor(run, t, mode, states[0])[0][None])
        envelopes.cornered = corners is not None


def _solve_into(run: Run, t: int, envelopes: Envelopes, mode: int, states: Floats) -> Bools:
    modes = np.full(len(states), mode)
    backup = run.value.backup(t, states, modes, _sweeps(run, t), run.poll)
    absorb(envelopes, states, modes, backup)
    return backup.feasible


def _stand_ins(run: Run, t: int, mode: int, states: Floats, good: Bools) -> Floats:
    """Move each infeasible state towards the `good` ones, until it is feasible too."""

    def feasible(points: Floats) -> Bools:
        modes = np.full(len(points), mode)
        return run.value.solve(t, points, modes, poll=run.poll, strict=False).all_feasible

    if good.any():
        anchor = states[good].mean(axis=0)
    else:
        anchor = _floor(run, t, mode, states[0])[1]
        anchor = into_polytope(run.value.stages[t].domain, anchor[None])[0]
        if not feasible(anchor[None])[0]:
            return anchor[None]
    outside = states[~good][:32]
    inside = np.tile(anchor, (len(outside), 1))
    for _ in range(24 if run.value.solver(t).is_dense else 10):
        middle = (inside + outside) / 2
        works = feasible(middle)[:, None]
        inside, outside = np.where(works, middle, inside), np.where(works, outside, middle)
    return np.vstack([inside, anchor])


def _floor(run: Run, t: int, mode: int, example: Floats) -> tuple[Floats, Floats]:
    """Return a level cut from the best state for each observed outcome, and those states' mean."""
    value, stage = run.value, run.value.stages[t]
    cut, state = np.zeros(len(example) + 1), np.zeros(len(example))
    for seen in range(mode * stage.observed, (mode + 1) * stage.observed):
        run.poll()
        if (answer := value.anywhere(t, mode, seen)) is None:
            if value.reachable(t, mode):
                raise value.infeasible(t, example, mode)
            return 0 * cut, example  # the cost-to-go is infinite, so any cut is below it
        cut += stage.seen.probabilities[seen] * answer.cut
        state += stage.seen.probabilities[seen] * answer.state
    return cut, state


class Paths(NamedTuple):
    states: Floats  # [path, stage, scaled state]
    regrets: Floats  # for a played path, an unbiased estimate of its policy's cost above `lower`


def forward(run: Run, starts: Floats, modes: Ints, guided: int) -> Paths:
    """Follow the greedy policy from each start, drawing outcomes from the model.

    The first `guided` paths draw in proportion to probability times the gap where the outcome
    leads, so that a rare, costly outcome gets its share of solves. Without an upper envelope they
    draw in proportion to the probability's square root. The others are played as they come.
    """
    value, rng, count = run.value, run.memory.rng, len(starts)
    horizon, rows = value.problem.horizon, np.arange(count)
    paths = Paths(np.empty((count, horizon, starts.shape[1])), np.zeros(count))
    states = starts
    for t, stage in enumerate(value.stages):
        paths.states[:, t] = states
        solved = value.solve(t, states, modes, reach=t + 1 < horizon, poll=run.poll)
        if not (feasible := solved.all_feasible).all():
            raise value.infeasible(t, states[feasible.argmin()], modes[feasible.argmin()])
        observed = stage.seen.probabilities[: stage.observed]
        residual = (solved.values * observed).sum(axis=1) - value.lower(t, states, modes)
        paths.regrets[:] += value.problem.discount**t * residual
        if t + 1 == horizon:
            break
        reached = solved.reached.reshape(count, -1, states.shape[1])
        chances = np.outer(observed, stage.hidden.probabilities).ravel()
        weights = chances[:, None] * stage.transition[modes][:, None]  # [path, outcome, next mode]
        if guided:
            weights[:guided] = _guided(run, t + 1, reached[:guided], weights[:guided])
        totals = weights.reshape(count, -1).cumsum(axis=1)
        # Each kind of path spreads its draws evenly, and every draw is still uniform.
        draws = np.concatenate([_stratified(rng, guided), _stratified(rng, count - guided)])
        drawn = (totals < (draws * totals[:, -1])[:, None]).sum(axis=1)
        outcomes, modes = np.divmod(drawn, weights.shape[2])
        states = into_polytope(stage.next_domain, reached[rows, outcomes])
    return paths


def _stratified(rng: np.random.Generator, count: int) -> Floats:
    return (rng.permutation(count) + 1 - rng.random(count)) / max(count, 1)


def _guided(run: Run, t: int, reached: Floats, chances: Floats) -> Floats:
    envelopes = run.value.store[t]
    if not envelopes.cornered:
        return np.sqrt(chances)
    gaps = np.zeros(chances.shape)
    for mode in range(envelopes.modes):
        run.poll()
        possible = chances[:, :, mode] > 0
        states = into_polytope(run.value.stages[t].domain, reached[possible])
        gaps[possible, mode] = envelopes.upper(mode, states) - envelopes.lower(mode, states)
    # A state outside the upper envelope comes before all others.
    unknown = np.isinf(gaps)
    gaps = np.where(unknown.any(axis=(1, 2), keepdims=True), unknown, np.maximum(gaps, 0))
    weights = chances * gaps
    return np.where(weights.any(axis=(1, 2), keepdims=True), weights, chances)


def backward(run: Run, visited: list[Floats], tolerance: float = 0.0) -> int:
    """Solve each stage's visited states in every mode, last stage first.

    States whose error is within `tolerance` are passed over. Return the cuts and points added.
    """
    value, added = run.value, 0
    for t in reversed(range(len(visited))):
        distinct = np.array(list({state.tobytes(): state for state in visited[t]}.values()))
        if not len(distinct):
            continue
        with value.store.editing(t) as envelopes:
            states = np.tile(distinct, (envelopes.modes, 1))
            modes = np.repeat(np.arange(envelopes.modes), len(distinct))
            if tolerance > 0:
                wide = value.upper(t, states, modes) - value.lower(t, states, modes) > tolerance
                states, modes = states[wide], modes[wide]
            backup = value.backup(t, states, modes, _sweeps(run, t), run.poll)
            added += absorb(envelopes, states, modes, backup)
            envelopes.prune(value.stages[t].domain, run.poll)
    return added


def refresh(run: Run, thorough: bool) -> None:
    """Solve every point again, last stage first, so that later gains reach the first stage."""
    value = run.value
    for t in reversed(range(value.problem.horizon - 1)):
        if not (sweeps := _sweeps(run, t, thorough)):
            continue
        with value.store.editing(t) as envelopes:
            for mode in range(envelopes.modes):
                for start in range(0, envelopes.points.counts[mode], 256):
                    part = slice(start, start + 256)
                    states = envelopes.points.of(mode)[part, 1:].copy()
                    backup = value.backup(t, states, np.full(len(states), mode), sweeps, run.poll)
                    good = backup.feasible
                    envelopes.add_cuts(mode, states[good], backup.cuts[good])
                    envelopes.lower_points(mode, part, np.where(good, backup.uppers, np.inf))
            envelopes.prune(value.stages[t].domain, run.poll, growth=1.0 if thorough else 1.5)


def _sweeps(run: Run, t: int, thorough: bool = False) -> int:
    """Return how many actions to try against the upper envelope. More actions need more tries."""
    value = run.value
    if t + 1 == value.problem.horizon or not value.store[t + 1].cornered:
        return 0
    size = min(value.stages[t].actions.size, len(value.start))
    usual = min(max(3, 2 * size - 3), 16) if thorough else min(max(1, size - 2), 8)
    return min(usual * run.effort, 64)
