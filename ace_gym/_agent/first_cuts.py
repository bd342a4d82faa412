"""The least work that gives a finite lower bound and a policy: one cut in each stage and mode."""

import numpy as np

from ace_gym._agent import passes, schedule
from ace_gym._agent.cost_to_go import absorb
from ace_gym._agent.dead_ends import fence_by_single_rows, infeasible
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._model.problem import compiled
from ace_gym._solvers.projection import into_polytope

_FEW_OUTCOMES = 64  # in a period; each costs a plain solve in the search for the least stage cost


def first_cuts(run: Run) -> None:
    value = run.value
    if all(value.store.ready):
        return
    if value.endless and not value.store.ready[0]:
        _limit_from_below(run)
    run.report("opening")
    if not schedule.is_small(value):  # whose corners will show every dead end
        fence_by_single_rows(value)
    run.effort, like = 0, {stage.domain: t for t, stage in enumerate(value.stages)}
    guesses = {domain: guess(run, t) for domain, t in like.items()}
    passes.backward(run, np.array([[guesses[s.domain]] for s in value.stages]), slowly=_open)


def _open(run: Run, t: int, states: Floats, tolerance: float) -> int:
    added = passes.improve(run, t, states)
    if not run.value.store.ready[t]:
        with run.value.store.editing(t) as envelopes:
            open_stage(run, t, envelopes)
    return added


def open_stage(run: Run, t: int, envelopes: Envelopes) -> None:
    """Give a cut to each mode that has none."""
    if not len(modes := np.flatnonzero(envelopes.cuts.counts == 0)):
        return
    states = np.tile(guess(run, t), (len(modes), 1))
    absorb(envelopes, states, modes, run.value.backup(t, states, modes, 0, run.poll), points=False)
    for mode in np.flatnonzero(envelopes.cuts.counts == 0).tolist():
        if (level := level_cut(run, t, mode)) is None:
            if _comes(run, t, mode):
                raise infeasible(run.value, t, states[0], mode)
            envelopes.add_fences(mode, states[:1], np.eye(1, states.shape[1] + 1))
        # With no feasible state the cost-to-go is infinite, so any cut is below it.
        cut = np.zeros(states.shape[1] + 1) if level is None else level[0]
        envelopes.add_cuts(mode, states[:1], cut[None])


def _comes(run: Run, t: int, mode: int) -> bool:
    """Whether a mode can occur the first time that stage t does."""
    possible = compiled(run.value.problem).first_modes > 0
    for stage in run.value.stages[:t]:
        possible = possible @ stage.transition > 0
    return bool(possible[mode])


def guess(run: Run, t: int) -> Floats:
    """Return the state of stage t that is most like the start."""
    domain = run.value.stages[t].domain
    return into_polytope(domain, domain.scaled(compiled(run.value.problem).initial_state)[None])[0]


def level_cut(run: Run, t: int, mode: int) -> tuple[Floats, Floats] | None:
    """Return a level cut from the best state for each observed outcome, and those states' mean.

    Return None if no state is feasible.
    """
    value, stage = run.value, run.value.stages[t]
    cut, state = np.zeros(stage.states.size + 1), np.zeros(stage.states.size)
    for outcome, chance in enumerate(stage.observed_chances[mode]):
        run.poll()
        if (answer := value.anywhere(t, mode, mode * stage.observed + outcome)) is None:
            return None
        cut += chance * answer.cut
        state += chance * answer.state
    return cut, state


def _limit_from_below(run: Run) -> None:
    """Give stage 0 of an endless problem a level cut: the least stage costs, summed for ever."""
    value = run.value
    myopic = run.over(value.over(value.store.blank()))
    modes = value.stages[0].modes
    total, carried = np.zeros(modes), np.eye(modes)
    for t, stage in enumerate(value.stages):
        total += carried @ [_least_cost(myopic, t, mode) for mode in range(stage.modes)]
        carried = value.problem.discount * carried @ stage.transition
    levels = np.linalg.solve(np.eye(modes) - carried, total)
    levels -= 1e-12 * abs(levels).max() / (1 - value.problem.discount)  # for rounding
    with value.store.editing(0) as envelopes:
        for mode, level in enumerate(levels):
            envelopes.add_cuts(mode, value.start[None], level * np.eye(1, len(value.start) + 1))


def _least_cost(myopic: Run, t: int, mode: int) -> float:
    """Return a number that a stage's own expected cost is nowhere below."""
    value, stage = myopic.value, myopic.value.stages[t]
    if sum(each.seen.count for each in value.stages) > _FEW_OUTCOMES:
        question = (t, guess(myopic, t)[None], np.array([mode]))
        solved = value.solve_rest(*question, poll=myopic.poll, strict=False)
        if solved.all_feasible[0]:
            cut, box = stage.observed_chances[mode] @ solved.cuts[0], stage.domain
            return float(cut[0] + np.minimum(cut[1:] * box.low, cut[1:] * box.high).sum())
    level = level_cut(myopic, t, mode)
    return 0.0 if level is None else float(level[0][0])
