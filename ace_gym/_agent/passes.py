"""Forward passes that find states worth solving, and backward passes that solve them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ace_gym._agent import dead_ends, schedule
from ace_gym._agent.cost_to_go import Starts, absorb, by_mode, mean
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.pruning import prune
from ace_gym._solvers.projection import into_polytope


class Paths(NamedTuple):
    states: Floats  # [path, step, scaled state]
    regrets: (
        Floats  # for each measured path, an unbiased estimate of the policy's cost over `lower`
    )


def forward(run: Run, mix: Mix, starts: Starts | None = None, first: int = 0) -> Paths:
    """Follow the greedy policy from stage `first`, drawing outcomes from the model.

    The paths come in three kinds, in this order.

    - Guided ones draw in proportion to probability times the gap where the outcome leads, so that a
      rare, costly outcome gets its share of solves. Without an upper envelope they draw in
      proportion to the probability's square root.
    - Measured ones are played as they come, and sum how far each state's Bellman value is above its
      lower envelope. A dead end makes that regret infinite.
    - The others are played too, and solve only the observed outcome that they draw.
    """
    value, count = run.value, mix.count
    states, modes = _draw_starts(run, mix, first, value.starts if starts is None else starts)
    visited, residuals = (
        np.empty((count, mix.length, states.shape[1])),
        np.zeros((mix.length, count)),
    )
    draws = _spread_draws(run.memory.rng, mix)
    for step in range(mix.length):
        t = (first + step) % len(value.stages)
        try:
            moved = _step(run, t, mix, states, modes, draws[step], step == 0)
        except dead_ends.DeadEnd:
            return Paths(visited[:, :step], np.full(mix.measured, np.inf))
        visited[:, step] = states
        residuals[step], states, modes = moved
    measured = residuals[:, mix.guided : mix.guided + mix.measured]
    return Paths(visited, _discounted(run, measured))


def _discounted(run: Run, residuals: Floats) -> Floats:
    """Sum each path's residuals. An endless path is taken to go on as its second half did."""
    discount, length = run.value.problem.discount, len(residuals)
    total = (np.maximum(discount ** np.arange(length), 1e-300)[:, None] * residuals).sum(axis=0)
    if run.value.endless:
        total += residuals[length // 2 :].mean(axis=0) * discount**length / (1 - discount)
    return total


def _spread_draws(rng: np.random.Generator, mix: Mix) -> Floats:
    """Return uniform draws by step and path. Each kind of path spreads its own evenly."""
    kinds = (mix.guided, mix.measured, mix.count - mix.guided - mix.measured)
    ranks = [rng.random((mix.length, n)).argsort(axis=1) for n in kinds if n]
    return np.hstack([(each + 1 - rng.random(each.shape)) / each.shape[1] for each in ranks])


def _pick(weights: Floats, draws: Floats) -> tuple[Ints, Floats]:
    """Return the entry of each row that a draw falls on, and where in that entry it falls."""
    totals = weights.cumsum(axis=1)
    targets, rows = draws * totals[:, -1], np.arange(len(draws))
    chosen = (totals < targets[:, None]).sum(axis=1)
    within = 1 - (totals[rows, chosen] - targets) / weights[rows, chosen]
    return chosen, within.clip(1e-12, 1)


def _draw_starts(run: Run, mix: Mix, t: int, starts: Starts) -> tuple[Floats, Ints]:
    chosen = np.zeros(mix.count, dtype=np.int64)
    if len(starts.chances) > 1:
        weights = np.tile(starts.chances, (mix.count, 1))
        if mix.guided:
            by_mode = starts.chances[:, None] * np.eye(run.value.stages[t].modes)[starts.modes]
            weights[: mix.guided] = _guided(run, t, starts.states[None], by_mode[None]).sum(axis=2)
        chosen = _pick(weights, _spread_draws(run.memory.rng, mix._replace(length=1))[0])[0]
    return starts.states[chosen], starts.modes[chosen]


def _step(
    run: Run, t: int, mix: Mix, states: Floats, modes: Ints, draws: Floats, opening: bool
) -> tuple[Floats, Floats, Ints]:
    """Return each path's residual, next state and next mode. A dead end is moved, in place."""
    value, stage, following = run.value, run.value.stages[t], run.value.following(t)
    residuals, reached, after = np.zeros(mix.count), states.copy(), modes.copy()
    whole = mix.count if stage.observed == 1 else mix.guided + mix.measured
    for rows in (slice(0, whole), slice(whole, mix.count)):
        if rows.start == rows.stop:
            continue
        here, now, left = states[rows], modes[rows], draws[rows]
        chances, seen = stage.observed_chances[now], None
        if rows.start == whole:
            seen, left = _pick(chances, left)
            chances, seen = np.ones((len(here), 1)), now * stage.observed + seen
        solved, lost = dead_ends.solve_alive(run, t, here, now, seen, following is not None)
        if seen is None:
            # The regret is over the reported bound, and from there on over what solves see.
            scanned = value.store[t].lower if opening else value.store[t].scanned
            residuals[rows] = mean(solved.values, chances) - by_mode(scanned, here, now)
        residuals[rows][lost] = np.inf
        if following is None:
            continue
        ends = solved.reached.reshape(len(here), -1, states.shape[1])
        chances = (chances[:, :, None] * stage.hidden_chances[now][:, None]).reshape(len(here), -1)
        weights = chances[:, :, None] * stage.transition[now][:, None]  # [path, outcome, next mode]
        if seen is None and mix.guided:
            weights[: mix.guided] = _guided(
                run, following, ends[: mix.guided], weights[: mix.guided]
            )
        drawn = _pick(weights.reshape(len(here), -1), left)[0]
        outcomes, after[rows] = np.divmod(drawn, weights.shape[2])
        reached[rows] = into_polytope(stage.next_domain, ends[np.arange(len(here)), outcomes])
    return residuals, reached, after


def _guided(run: Run, t: int, reached: Floats, chances: Floats) -> Floats:
    envelopes = run.value.store[t]
    if not (run.effort and envelopes.cornered):
        return np.sqrt(chances)
    gaps = np.zeros(chances.shape)
    for mode in range(envelopes.modes):
        run.poll()
        possible = chances[:, :, mode] > 0
        states = into_polytope(run.value.stages[t].domain, reached[possible])
        lower = envelopes.scanned(mode, states)
        gaps[possible, mode] = envelopes.upper(mode, states) - lower
    # A state outside the upper envelope comes before all others.
    unknown = np.isinf(gaps)
    gaps = np.where(unknown.any(axis=(1, 2), keepdims=True), unknown, np.maximum(gaps, 0))
    weights = chances * gaps
    return np.where(weights.any(axis=(1, 2), keepdims=True), weights, chances)


def backward(run: Run, visited: Sequence[Floats], tolerance: float = 0.0, first: int = 0) -> int:
    """Solve the states of each step in every mode, last step first. Step 0 is in stage `first`.

    States whose error is within `tolerance` are passed over. Return how much was added.
    """
    value, added = run.value, 0
    for step in reversed(range(len(visited))):
        t = (first + step) % len(value.stages)
        distinct = np.array(list({state.tobytes(): state for state in visited[step]}.values()))
        if len(distinct):
            added += improve(run, t, distinct, tolerance)
    dead_ends.check_starts(value)
    return added


def improve(run: Run, t: int, states: Floats, tolerance: float = 0.0) -> int:
    """Solve some states of one stage in every mode, and return how much was added."""
    value = run.value
    with value.store.editing(t) as envelopes:
        modes = np.repeat(np.arange(envelopes.modes), len(states))
        states = np.tile(states, (envelopes.modes, 1))
        if tolerance > 0:
            wide = value.upper(t, states, modes) > value.lower(t, states, modes) + tolerance
            states, modes = states[wide], modes[wide]
        backup = value.backup(t, states, modes, schedule.sweeps(value, t, run.effort), run.poll)
        added = absorb(envelopes, states, modes, backup, points=run.effort > 0)
        prune(envelopes, value.stages[t].domain, run.poll)
    return added
