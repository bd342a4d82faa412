"""Explains a stage that has no solution, in the user's own names."""

from dataclasses import replace

import numpy as np

from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import AceError, InfeasibleError, ModelError, SolverError
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program
from ace_gym._model.stage import show
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers import backends
from ace_gym._solvers.extensive import Extensive, fix

_MOST_TRIED = 200  # hidden outcomes tried one by one for a clash
_FAR = 1e6


def is_feasible(
    program: Program,
    state: Floats,
    seen: int,
    outcomes: Ints | None = None,
    keep: Bools | None = None,
) -> bool | None:
    """Return whether some action works at this scaled state, or None if the solver cannot tell."""
    conic = Extensive(program, seen, outcomes, program.limits if keep is None else keep).conic()
    fix(conic, program.columns(Kind.STATE), state)
    try:
        backends.solve(conic)
    except backends.NoSolution:
        return False
    except SolverError:
        return None
    return True


def infeasible(
    stage: StageModel,
    t: int,
    program: Program,
    state: Floats,
    seen: int,
    values: Floats,
    advice: str | None = None,
) -> InfeasibleError:
    """Name a smallest set of constraints that clash. `values` are the seen noise's."""
    where = _where(stage, state, values)
    outcomes, count = None, len(program.probabilities)
    if count == stage.hidden.count and stage.hidden.layout.size:
        extremes = [*stage.hidden.values.argmax(axis=0), *stage.hidden.values.argmin(axis=0)]
        chances = program.chances[seen % len(program.chances)]
        for k in dict.fromkeys([*extremes, *range(min(count, _MOST_TRIED))]):
            if chances[k] > 0 and not is_feasible(program, state, seen, np.array([k])):
                outcomes = np.array([k])
                where += f", {stage.hidden.layout.describe(stage.hidden.values[k])}"
                break
        else:
            where += f" for all values of {', '.join(stage.hidden.layout.shapes)} at once"

    # A deletion filter: leave each condition out for good if the rest still clash without it.
    keep, clash = program.limits, []
    for place, source in enumerate(program.sources):
        rows = program.origin == place
        if (keep & rows).any() and is_feasible(program, state, seen, outcomes, keep & ~rows):
            named = isinstance(source, str) or (program.role[rows] != Role.DOMAIN).all()
            text = show(source) if named else f"{show(source)} for the next state"
            name = program.names[place] if program.names else None
            clash.append(text if name is None else f"'{name}' ({text})")
        else:
            keep = keep & ~rows
    for name, columns, text in _declared_bounds(stage, program):
        low, high = program.low.copy(), program.high.copy()
        low[columns], high[columns] = -np.inf, np.inf
        relaxed = replace(program, low=low, high=high)
        if is_feasible(relaxed, state, seen, outcomes, keep):
            clash.append(f"the bounds of '{name}' ({text})")
        else:
            program = relaxed
    return InfeasibleError(
        f"Stage {t} has no feasible action at {where}.\n"
        f"These constraints clash: {'; '.join(clash)}.\n"
        f"{advice or 'Loosen one of them, or add a penalised slack.'}"
    )


def unbounded(
    stage: StageModel, t: int, program: Program, state: Floats, seen: int, values: Floats
) -> AceError:
    """Name the recourse that runs away, found by walling it in, far out and then nearer."""
    where = _where(stage, state, values)
    extensive = Extensive(program, seen)
    conic = extensive.conic(program.cost + program.terminal)
    fix(conic, program.columns(Kind.STATE), state)
    conic.divide_cost(abs(conic.cost[1:]).max() or 1.0)
    if _solution(conic) is not None or not stage.recourse.size:
        return SolverError(
            f"Stage {t} could not be solved at {where}: its numbers differ by too many powers of "
            "ten. Rescale the model, or lower its largest penalty."
        )
    owned = {}
    for name, columns, _ in _declared_bounds(stage, program)[len(stage.actions.shapes) :]:
        marked = np.zeros(program.width)
        marked[columns] = 1
        owned[name] = extensive.columns(marked) > 0

    def least_cost(nearer: str | None) -> float:
        low, high = conic.low.copy(), conic.high.copy()
        for name, own in owned.items():
            wall = _FAR / 2 if name == nearer else _FAR
            low[own], high[own] = low[own].clip(-wall, wall), high[own].clip(-wall, wall)
        found = _solution(replace(conic, low=low, high=high))
        return np.nan if found is None else float(conic.cost @ found)

    far = least_cost(None)
    culprits = [name for name in owned if least_cost(name) > far + 0.01 * abs(far)]
    names = ", ".join(f"'{name}'" for name in culprits or stage.recourse.shapes)
    return ModelError(
        f"Stage {t} is unbounded at {where}: its cost falls without limit as {names} moves. "
        "Give s.recourse a low or high bound, or add the constraint that limits it."
    )


def _solution(conic: backends.Conic) -> Floats | None:
    try:
        return backends.solve(conic).v
    except (backends.NoSolution, SolverError):
        return None


def _where(stage: StageModel, state: Floats, seen: Floats) -> str:
    parts = [stage.states.describe(stage.domain.physical(state)), stage.seen.layout.describe(seen)]
    return ", ".join(filter(None, parts))


def _declared_bounds(stage: StageModel, program: Program) -> list[tuple[str, slice, str]]:
    """Return each action's and recourse's name, columns, and bounds in words."""
    starts = program.edges[Kind.ACTION], program.recourse_columns(stage.recourse.size).start
    return [
        (
            name,
            slice(start + part.start, start + part.stop),
            f"{layout.low[part].min():g} to {layout.high[part].max():g}",
        )
        for start, layout in zip(starts, (stage.actions, stage.recourse), strict=True)
        for name, part in layout.slices.items()
    ]
