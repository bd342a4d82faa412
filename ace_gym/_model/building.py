"""From the recorded stages of a problem to its compiled ones."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.compile import Recipe
from ace_gym._model.convexity import check_convexity
from ace_gym._model.derived import with_derived_bounds
from ace_gym._model.domain import Domain
from ace_gym._model.final_domain import carried_over
from ace_gym._model.layout import Layout, Shape
from ace_gym._model.recording import blaming
from ace_gym._model.stage import Trace, record_final, record_terminal
from ace_gym._model.stage_model import StageModel

_USER = 3  # the stack level of the line that builds the problem


def build_stages(
    declared: list[Trace],
    starts: Floats,
    terminal_cost: Callable[..., Any] | None,
    final: Callable[..., Any] | None,
    discount: float,
    endless: bool,
) -> tuple[StageModel, ...]:
    """Check the stages, derive the bounds that they leave out, and compile them."""
    terminal, ending = None, None if endless else declared[-1]
    with blaming("At the end"):
        if terminal_cost is not None:
            terminal = record_terminal(terminal_cost, declared[-1])
            check_convexity(terminal, {}, "terminal cost")
        if final is not None:
            ending = record_final(final, declared[-1])
    action_shapes = _check_stages(declared, endless)
    if ending is not None and final is not None:
        with blaming("At the end"):
            check_convexity(ending, {})
    with blaming("The bounds left out"):
        traces, ending = with_derived_bounds(declared, ending, starts)
    stages = _compile(traces, ending, terminal, action_shapes, discount)
    with blaming("At the end"):
        conditions = [] if endless or final else carried_over(declared, traces[-1])
    if conditions:
        warnings.warn(
            f"The last stage requires {', '.join(conditions[:5])} of its incoming state, and the "
            "final state must meet that too. If this is meant, say so with final=. If not, put it "
            "on the stage before as a constraint on its next value, or leave the bound out.",
            stacklevel=_USER,
        )
    return stages


def _check_stages(traces: list[Trace], endless: bool) -> dict[str, Shape]:
    """Check each distinct stage and link between stages, and return the shapes of all actions."""
    actions: dict[str, Shape] = {}
    noises: dict[str, Shape] = {}
    checked: set[Trace] = set()
    for t, trace in enumerate(traces):
        if trace not in checked:
            checked.add(trace)
            with blaming(f"Stage {t}"):
                _check_names(trace, traces[0], actions, noises)
                size = Layout("state", trace.states).size
                _limits.check(size, _limits.STATES, "The state's size", "Aggregate it.")
                check_convexity(trace, {noise.name: noise.values for noise in trace.noises})
    for t in range(len(traces) - (not endless)):
        _check_transitions(t, traces[t], traces[(t + 1) % len(traces)])
    return actions


def _compile(
    traces: list[Trace],
    ending: Trace | None,
    terminal: Trace | None,
    action_shapes: dict[str, Shape],
    discount: float,
) -> tuple[StageModel, ...]:
    domains: dict[Trace, Domain] = {}
    models: dict[tuple[Trace, Trace, Trace | None], StageModel] = {}
    stages, size = [], 0
    # An action that a stage does not declare is held at zero there.
    absent = {name: (np.zeros(shape), np.zeros(shape)) for name, shape in action_shapes.items()}
    for t, (trace, following) in enumerate(
        zip(traces, [*traces[1:], ending or traces[0]], strict=True)
    ):
        last = t == len(traces) - 1
        key = (trace, following, terminal if last else None)
        if key not in models:
            with blaming(f"Stage {t}"):
                for each in {trace, following} - domains.keys():
                    states = Layout("state", {name: each.states[name] for name in traces[0].states})
                    domains[each] = Domain(each, states)
                actions = Layout("action", absent | trace.actions)
                final = ending if last and ending is not trace else None
                recipe = Recipe(trace, domains[trace].states, actions, *key[1:], discount, final)
                models[key] = StageModel(recipe, domains[trace], domains[following])
                size += models[key].program.nbytes
                _limits.check(size, _limits.MODEL_BYTES, "The model's size in bytes", "Shrink it.")
        stages.append(models[key])
    return tuple(stages)


def _check_names(
    trace: Trace, first: Trace, actions: dict[str, Shape], noises: dict[str, Shape]
) -> None:
    """Require that a name means the same in every stage, and add this stage's to those known."""
    states, expected = ({n: b[0].shape for n, b in each.states.items()} for each in (trace, first))
    if states != expected:
        raise ModelError(
            f"The states and their shapes are {states}, but stage 0 has {expected}. "
            "Declare the same states in every stage; their bounds may differ."
        )
    chains, wanted = (
        [n.name for n in each.noises if n.kind == "markov"] for each in (trace, first)
    )
    if chains != wanted:
        raise ModelError(
            f"The Markov chains are {chains}, but stage 0 has {wanted}. "
            "Declare each chain in every stage, with one mode where it is certain."
        )
    for name, (low, _) in trace.actions.items():
        if actions.setdefault(name, low.shape) != low.shape:
            raise ModelError(f"'{name}' has shape {low.shape}, but earlier {actions[name]}.")
    for noise in trace.noises:
        shape = noise.values.shape[1:]
        if noises.setdefault(noise.name, shape) != shape:
            raise ModelError(f"'{noise.name}' has shape {shape}, but earlier {noises[noise.name]}.")


def _check_transitions(t: int, trace: Trace, following: Trace) -> None:
    modes = {noise.name: len(noise.values) for noise in following.noises}
    for chain in trace.noises:
        if chain.transition is not None and chain.transition.shape[1] != modes[chain.name]:
            raise ModelError(
                f"Stage {t}: The transition of '{chain.name}' has {chain.transition.shape[1]} "
                f"columns, but the chain has {modes[chain.name]} modes in the next stage. "
                "Give one for each."
            )
