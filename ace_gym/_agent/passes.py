"""Forward passes that find states worth solving, and backward passes that solve them.

Compiled loops take as many steps as they can. The steps here are for the rest: plain solvers, dead
ends, checkpoints, clusters, and solves so slow that the clock must be read between them.
"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ace_gym._agent import dead_ends, schedule
from ace_gym._agent.cost_to_go import Starts, absorb
from ace_gym._agent.run import Run
from ace_gym._agent.schedule import Mix
from ace_gym._arrays import Floats, Ints
from ace_gym._envelopes.pruning import prune
from ace_gym._jit import Packed
from ace_gym._kernel import kernels
from ace_gym._kernel.bellman import INTERCEPT
from ace_gym._kernel.passes import ADDED, STEP, Descent, Walk, advance_paths, guide, pick
from ace_gym._solvers.projection import into_polytope


class Paths(NamedTuple):
    states: Floats  # [path, step, scaled state]
    regrets: Floats  # of each measured path: an unbiased estimate of the policy's cost over `lower`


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
    value, (count, guided, measured, length) = run.value, mix
    draws = _spread_draws(run.memory.rng, mix)
    walk = Walk(
        first=first,
        guided=guided,
        whole=guided + measured,
        proving=run.effort > 0,
        states=np.empty((count, length + 1, len(value.start))),
        modes=np.zeros((count, length + 1), dtype=np.int64),
        draws=draws[:, 1:].copy(),
        residuals=np.zeros((count, length)),
        steps=np.zeros(count, dtype=np.int64),
    )
    walk.states[:, 0], walk.modes[:, 0] = _draw_starts(
        run, walk, starts or value.starts, draws[:, 0]
    )
    compiled = bool(run.loops.legs) and all(value.store.ready)
    while True:
        if compiled:
            run.loops.walk(walk, run.poll)
        if (step := int(walk.steps.min())) == length:
            break
        try:
            _step(run, walk, step)
        except dead_ends.DeadEnd:
            return Paths(walk.states[:, :step], np.full(measured, np.inf))
    return Paths(walk.states[:, :length], _discounted(run, walk.residuals[guided : walk.whole]))


def _spread_draws(rng: np.random.Generator, mix: Mix) -> Floats:
    """Return uniform draws by path, for its start and each step. Each kind spreads them evenly."""
    kinds = (mix.guided, mix.measured, mix.paths - mix.guided - mix.measured)
    ranks = [rng.random((n, mix.length + 1)).argsort(axis=0) for n in kinds if n]
    return np.vstack([(each + 1 - rng.random(each.shape)) / len(each) for each in ranks])


def _draw_starts(run: Run, walk: Walk, starts: Starts, draws: Floats) -> tuple[Floats, Ints]:
    if len(starts.chances) == 1:
        return starts.states, starts.modes
    modes = run.value.stages[walk.first].modes
    guided = starts.chances[:, None] * np.eye(modes)[starts.modes]
    if walk.guided:
        known = run.loops.known(walk.first)
        kernels(guide, known, walk.proving, np.ascontiguousarray(starts.states), guided.ravel())
    totals = [weights.cumsum() for weights in (guided.sum(axis=1), starts.chances)]
    chosen = [np.searchsorted(total, draws * total[-1]) for total in totals]
    rows = np.where(np.arange(len(draws)) < walk.guided, *chosen)
    return starts.states[rows], starts.modes[rows]


def _step(run: Run, walk: Walk, step: int) -> None:
    """Take this step of each path that has come so far."""
    value, t = run.value, (walk.first + step) % len(run.value.stages)
    stage, following = value.stages[t], value.following(t)
    waiting = np.flatnonzero(walk.steps == step)
    for paths in (waiting[waiting < walk.whole], waiting[waiting >= walk.whole]):
        if not len(paths):
            continue
        states, modes, seen = walk.states[paths, step], walk.modes[paths, step], None
        if paths[0] >= walk.whole:
            drawn = map(pick, stage.observed_chances[modes].tolist(), walk.draws[paths, step])
            seen = modes * stage.observed + [outcome for outcome, _ in drawn]
        solved, lost = dead_ends.solve_alive(run, t, states, modes, seen, following is not None)
        walk.states[paths, step], walk.residuals[paths[lost], step] = states, np.inf
        reached = solved.reached
        if not value.solver(t).is_dense:  # plain solvers leave states a little outside the domain
            inside = into_polytope(stage.next_domain, reached.reshape(-1, states.shape[1]))
            reached = inside.reshape(reached.shape)
        known = run.loops.known(t), run.loops.known(following or 0)
        kernels(
            advance_paths, run.loops.chances(t), *known, Packed(walk), paths, solved.table, reached
        )


def _discounted(run: Run, residuals: Floats) -> Floats:
    """Sum each path's residuals. An endless path is taken to go on as its second half did."""
    discount, length = run.value.problem.discount, residuals.shape[1]
    total = (residuals * np.maximum(discount ** np.arange(length), 1e-300)).sum(axis=1)
    if run.value.endless:
        total += residuals[:, length // 2 :].mean(axis=1) * discount**length / (1 - discount)
    return total


def improve(run: Run, t: int, states: Floats, tolerance: float = 0.0) -> int:
    """Solve some states of one stage in every mode, and return how much was added.

    States whose error is within `tolerance` are passed over.
    """
    value = run.value
    with value.store.editing(t) as envelopes:
        modes = np.repeat(np.arange(envelopes.modes), len(states))
        states = np.tile(states, (envelopes.modes, 1))
        if tolerance > 0:
            wide = value.upper(t, states, modes) > value.lower(t, states, modes) + tolerance
            states, modes = states[wide], modes[wide]
        backup = value.backup(t, states, modes, schedule.sweeps(value, t, run.effort), run.poll)
        return absorb(envelopes, states, modes, backup, points=run.effort > 0)


def backward(
    run: Run,
    visited: Sequence[Floats] | Floats,
    tolerance: float = 0.0,
    first: int = 0,
    slowly: Callable[[Run, int, Floats, float], int] = improve,
) -> int:
    """`improve` the states of each step, last step first. Step 0 is in stage `first`.

    A step that is not compiled is taken `slowly`. Return how much was added.
    """
    value, period = run.value, len(run.value.stages)
    descent = _descent(run, visited, first)
    signals = descent.signals
    compiled = bool(run.loops.legs) and not tolerance and value.cluster is None
    if compiled:
        room = descent.visited.shape[1] * -(-len(visited) // period)
        for t in range(period):
            value.store[t].make_room(room, room if run.effort else 0)
    while True:
        if compiled:
            run.loops.descend(descent, run.poll)
        if (step := int(signals[STEP])) < 0:
            break
        started, states = time.perf_counter(), visited[step]
        if len(states):
            distinct = np.array(list({(each + 0.0).tobytes(): each for each in states}.values()))
            signals[ADDED] += slowly(run, (first + step) % period, distinct, tolerance)
            run.loops.timed(descent, time.perf_counter() - started)
        signals[STEP] -= 1
    tidy(run)
    dead_ends.check_starts(value)
    return int(signals[ADDED])


def _descent(run: Run, visited: Sequence[Floats] | Floats, first: int) -> Descent:
    value, size = run.value, len(run.value.start)
    if isinstance(visited, np.ndarray):
        padded = np.ascontiguousarray(visited)
    else:
        padded = np.full((len(visited), max(map(len, visited), default=0) or 1, size), np.nan)
        for step, states in enumerate(visited):
            padded[step, : len(states)] = np.reshape(states, (-1, size))
    steps, paths, _ = padded.shape
    solves = paths * max(stage.modes for stage in value.stages)
    sweeps = [schedule.sweeps(value, t, run.effort) for t in range(len(value.stages))]
    signals = np.zeros(ADDED + 1, dtype=np.int64)
    signals[STEP] = steps - 1
    return Descent(
        first=first,
        proving=run.effort > 0,
        visited=padded,
        sweeps=np.array(sweeps, dtype=np.int64),
        states=np.empty((paths, size)),
        means=np.empty((solves, INTERCEPT + 1 + size)),
        distinct=np.zeros(steps, dtype=np.int64),
        claims=np.zeros(steps * solves, dtype=np.int64),
        signals=signals,
    )


def tidy(run: Run) -> None:
    """Prune each stage whose tables have grown enough."""
    value = run.value
    for t in [t for t, due in enumerate(value.store.overgrown) if due]:
        with value.store.editing(t) as envelopes:
            prune(envelopes, value.stages[t].domain, run.poll)
