"""A convex stochastic dynamic program."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from ace_gym import _limits
from ace_gym._checks import whole
from ace_gym._errors import ModelError
from ace_gym._model.compile import Recipe
from ace_gym._model.compiled import CompiledProblem
from ace_gym._model.convexity import check_convexity
from ace_gym._model.domain import Domain
from ace_gym._model.layout import Layout, Shape
from ace_gym._model.signature import digest
from ace_gym._model.stage import Stage, Trace, record, record_terminal
from ace_gym._model.stage_model import StageModel


class Problem:
    """Minimise the expected total cost over stages `t = 0 ... horizon - 1`.

    Args:
        stage: Declares one stage on the `Stage` that it is given. It runs only while the problem
            is built: once for all stages if it never reads `s.t`, otherwise once for each.
        horizon: The number of stages.
        terminal: Takes the final states by keyword and returns their convex cost.
        discount: Stage t's cost counts `discount**t` times, the terminal `discount**horizon`.

    Raises:
        ModelError: The model breaks an assumption of the method.
    """

    def __init__(
        self,
        stage: Callable[[Stage], object],
        horizon: int,
        terminal: Callable[..., Any] | None = None,
        discount: float = 1.0,
    ) -> None:
        _check_arguments(stage, horizon, terminal, discount)
        traces = _record_all(stage, int(horizon))
        final = None
        if terminal is not None:
            final = record_terminal(terminal, traces[-1])
            check_convexity(final, {}, "terminal cost")
        stages = _compile_all(traces, final, float(discount))
        first = stages[0]
        start = first.states.pack(traces[0].initial)
        modes = np.eye(1, first.modes, _initial_mode(first))[0]
        self._compiled = CompiledProblem(
            stages, float(discount), False, start[None], np.ones(1), modes
        )
        if broken := first.domain.violation(start):
            raise ModelError(
                f"Stage 0: the start {first.states.describe(start)} is outside the "
                f"domain, which requires {broken}. Move the initial value, or widen the domain."
            )

    @property
    def horizon(self) -> int:
        return len(self._compiled.stages)

    @property
    def discount(self) -> float:
        return self._compiled.discount

    @property
    def initial_state(self) -> dict[str, Any]:
        """The state of stage 0, by name."""
        return self._compiled.stages[0].states.unpack(self._compiled.initial_state)

    def __repr__(self) -> str:
        first = self._compiled.stages[0]
        return (
            f"Problem(states={list(first.states.shapes)}, actions={list(first.actions.shapes)}, "
            f"horizon={self.horizon}, discount={self.discount:g})"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self  # nothing in it changes once it is built


def compiled(problem: Problem) -> CompiledProblem:
    """Return what the other packages may know of a problem."""
    return problem._compiled


@contextmanager
def _in_stage(t: int) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        error.args = (f"Stage {t}: {error}",)
        raise
    except RecursionError:
        raise ModelError(f"Stage {t}: an expression is nested too deeply. Use vectors.") from None


def _check_arguments(stage: object, horizon: object, terminal: object, discount: object) -> None:
    if not callable(stage):
        raise ModelError(f"stage must be a function of one ace.Stage: got {stage!r}.")
    _limits.check(
        whole(horizon, "horizon", 1), _limits.HORIZON, "The horizon", "Use longer stages."
    )
    if terminal is not None and not callable(terminal):
        raise ModelError(f"terminal must be a function of the final states: got {terminal!r}.")
    if not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise ModelError(f"discount must be above 0 and at most 1: got {discount!r}.")


def _record_all(function: Callable[[Stage], object], horizon: int) -> list[Trace]:
    """Return each stage's trace. Equal stages share one, so periodic data compile once."""
    distinct: dict[bytes, Trace] = {}
    traces = []
    for t in range(horizon):
        with _in_stage(t):
            trace = record(function, t)
            if t == 0 and not trace.read_time:
                return [trace] * horizon
            traces.append(distinct.setdefault(digest(trace), trace))
    return traces


def _compile_all(
    traces: list[Trace], terminal: Trace | None, discount: float
) -> tuple[StageModel, ...]:
    action_shapes: dict[str, Shape] = {}
    noise_shapes: dict[str, Shape] = {}
    domains: dict[Trace, Domain] = {}
    for t, trace in enumerate(traces):
        if trace not in domains:
            with _in_stage(t):
                _check_names(trace, traces[0], action_shapes, noise_shapes)
                states = Layout("state", {name: trace.states[name] for name in traces[0].states})
                _limits.check(states.size, _limits.STATES, "The state's size", "Aggregate it.")
                check_convexity(Trace(trace.leaves, domain=trace.domain, frozen=trace.frozen), {})
                domains[trace] = Domain(trace, states)

    models: dict[tuple[Trace, Trace, Trace | None], StageModel] = {}
    stages, size = [], 0
    for t, trace in enumerate(traces):
        last = t == len(traces) - 1
        key = (trace, trace if last else traces[t + 1], terminal if last else None)
        with _in_stage(t):
            if not last:
                _check_transitions(trace, traces[t + 1])
            if key not in models:
                # An action that a stage does not declare is held at zero there.
                absent = {name: (np.zeros(s), np.zeros(s)) for name, s in action_shapes.items()}
                actions = Layout("action", absent | trace.actions)
                recipe = Recipe(trace, domains[trace].states, actions, *key[1:], discount)
                models[key] = StageModel(recipe, domains[trace], domains[key[1]])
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


def _check_transitions(trace: Trace, following: Trace) -> None:
    modes = {noise.name: len(noise.values) for noise in following.noises}
    for chain in trace.noises:
        if chain.transition is not None and chain.transition.shape[1] != modes[chain.name]:
            raise ModelError(
                f"The transition of '{chain.name}' has {chain.transition.shape[1]} columns, but "
                f"the chain has {modes[chain.name]} modes in the next stage. Give one for each."
            )


def _initial_mode(stage: StageModel) -> int:
    mode = 0
    for chain in stage.chains:
        if not 0 <= chain.initial < len(chain.values):
            raise ModelError(
                f"Stage 0: the initial mode of '{chain.name}' is {chain.initial}, "
                f"but its modes run from 0 to {len(chain.values) - 1}."
            )
        mode = mode * len(chain.values) + chain.initial
    return mode
