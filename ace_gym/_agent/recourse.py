"""Detects recourse that the environment settles worse than the solver does.

The environment takes the recourse that is cheapest in the stage; the solver also looks ahead.
Where that matters, the upper bound holds for the model but maybe not for the environment.
"""

import time
from collections import defaultdict

import numpy as np

from ace_gym._agent.run import Run
from ace_gym._arrays import Floats
from ace_gym._errors import AceError
from ace_gym._model.forms import Kind
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.simulator import StageSimulator

_SECONDS = 0.4  # the search gives up after this long
_OUTCOMES = 400  # simulated in each stage that is searched


def disagreement(run: Run) -> str | None:
    """Search a few stages and states, and return a warning's text for the first difference."""
    value, started = run.value, time.perf_counter()
    alike: dict[StageModel, list[int]] = defaultdict(list)
    for t, stage in enumerate(value.stages):
        trained = (following := value.following(t)) is None or value.store.ready[following]
        if trained and value.store.ready[t] and _recourse_moves_state(stage):
            alike[stage].append(t)
    for stage, times in alike.items():
        simulator = StageSimulator(stage, times[0], briefly=True)
        for t in dict.fromkeys([times[0], times[max(len(times) - 2, 0)]]):
            if time.perf_counter() - started > _SECONDS:
                return None
            try:
                if text := _compare(run, t, simulator):
                    return text
            except AceError:
                continue  # the environment itself will say so, if it is ever taken there
    return None


def _recourse_moves_state(stage: StageModel) -> bool:
    return bool(stage.program.next[..., stage.program.recourse_columns(stage.recourse.size)].any())


def _samples(run: Run, t: int, count: int) -> Floats:
    """Return states that the policy went to, and states spread over what has been solved."""
    points, visited = run.value.store[t].points.of(0)[:, 1:], run.memory.visited
    parts = [np.empty((0, points.shape[1])) if visited is None else visited[::-1, t][:count]]
    if len(points):
        parts.append(points[np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)])
    return np.vstack(parts)


def _compare(run: Run, t: int, simulator: StageSimulator) -> str | None:
    value, stage = run.value, run.value.stages[t]
    hidden = stage.hidden
    most = _OUTCOMES if value.solver(t).is_dense else _OUTCOMES // 20
    states = _samples(run, t, min(max(most // hidden.count // 2, 1), 16))
    possible = np.flatnonzero(stage.observed_chances.ravel())
    places = possible[(7 * np.arange(len(states)) + t) % len(possible)]
    solved = value.solve(t, states, places // stage.observed, places, reach=True)
    good = solved.feasible[:, 0]
    if not good.any():
        return None
    physical, places = stage.domain.physical(states[good]), places[good]
    actions = stage.program.physical(Kind.ACTION, solved.actions[good, 0])
    rows = np.repeat(np.arange(len(places)), hidden.count)
    chances = stage.hidden_chances[places // stage.observed]
    outcomes = np.where(chances > 0, np.arange(hidden.count), chances.argmax(axis=1)[:, None])
    modes, noise = places[rows] // stage.observed, hidden.values[outcomes.ravel()]
    seen = stage.seen.values[places[rows]]
    costs, reached = simulator.advance(physical[rows], actions[rows], modes, seen, noise)
    ends = stage.next_domain.scaled(reached), solved.reached[good].reshape(reached.shape)

    def mean(values: Floats) -> Floats:
        return (np.where(chances > 0, values.reshape(chances.shape), 0) * chances).sum(axis=1)

    best = solved.values[good, 0]
    theirs, ours = (mean(value.expectation(value.scanned, t, end, modes)) for end in ends)
    loss = mean(costs) + theirs - best
    noticeable = 1e-6 * (abs(best) + abs(ours) + abs(mean(costs))) + 1e-9 * value.store[t].steepness
    if not (loss > noticeable).any():
        return None
    # Coarse cuts can mislead the solver, so the upper envelope, where there is one, must agree.
    above = [mean(value.expected(t, end, modes, upper=True)) for end in ends]
    with np.errstate(invalid="ignore"):
        loss = np.fmin(loss, mean(costs) + above[0] - (best - ours + above[1]))
    b = int((loss - noticeable).argmax())
    if not loss[b] > noticeable[b]:
        return None
    names = ", ".join(f"'{name}'" for name in stage.recourse.shapes)
    return (
        f"In stage {t} at {stage.states.describe(physical[b])}, the environment's recourse, which "
        f"is the cheapest in that stage, costs {loss[b]:.3g} more in the end than the solver's. "
        "The lower bound holds for the environment, but the upper bound may not. Make the "
        f"choice in {names} an action, or price it so that the cheapest is also the best."
    )
