"""A convex stochastic dynamic program."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from ace_gym import _limits
from ace_gym._checks import is_number, whole
from ace_gym._errors import ModelError
from ace_gym._model.building import build_stages
from ace_gym._model.compiled import CompiledProblem
from ace_gym._model.recording import blaming, record_all
from ace_gym._model.stage import Stage
from ace_gym._model.starts import (
    check_starts,
    first_modes,
    listed_starts,
    named_by_all,
    start_table,
)


class Problem:
    """Minimise the expected total cost over stages `t = 0 ... horizon - 1`.

    Args:
        stage: Declares one stage on the `Stage` that it is given. It runs only while the problem
            is built. If it never reads `s.t`, all stages are the same.
        horizon: The number of stages, or `math.inf` for a problem with no end.
        terminal: Takes the final states by keyword and returns their convex cost.
        discount: Stage t's cost counts `discount**t` times, the terminal `discount**horizon`.
            Below 1 if there is no end.
        period: With no end, `s.t` runs from 0 to `period - 1`, and again.
        final: Takes the final states by keyword and returns convex constraints on them.
        starts: Initial states by name, of which one is drawn. A state that a start leaves out has
            its declared initial value.
        start_probabilities: One for each of `starts`. They are equally likely by default.

    Raises:
        ModelError: The model breaks an assumption of the method.
    """

    def __init__(
        self,
        stage: Callable[[Stage], object],
        horizon: int | float,
        terminal: Callable[..., Any] | None = None,
        discount: float = 1.0,
        *,
        period: int = 1,
        final: Callable[..., Any] | None = None,
        starts: Iterable[Mapping[str, ArrayLike]] | None = None,
        start_probabilities: ArrayLike | None = None,
    ) -> None:
        _check_functions(stage, terminal, final)
        endless = is_number(horizon) and horizon == math.inf
        count = _stage_count(horizon, period, endless)
        _check_ending(discount, endless, terminal, final)
        listed = listed_starts(starts)
        traces = record_all(stage, count, named_by_all(listed), endless)
        with blaming("Stage 0"):
            states, chances = start_table(listed, start_probabilities, traces[0])
        stages = build_stages(traces, states, terminal, final, float(discount), endless)
        with blaming("Stage 0"):
            check_starts(states, stages[0].domain)
            modes = first_modes(stages[0].chains)
        self._compiled = CompiledProblem(stages, float(discount), endless, states, chances, modes)

    @property
    def horizon(self) -> Any:
        """The number of stages, an `int`, or `math.inf` if there is no end."""
        return math.inf if self._compiled.endless else len(self._compiled.stages)

    @property
    def period(self) -> int | None:
        """The number of stages after which an endless problem repeats; None if it ends."""
        return len(self._compiled.stages) if self._compiled.endless else None

    @property
    def discount(self) -> float:
        return self._compiled.discount

    @property
    def initial_state(self) -> dict[str, Any]:
        """The state of stage 0, by name; the likeliest one, if it is random."""
        return self._compiled.stages[0].states.unpack(self._compiled.initial_state)

    def __repr__(self) -> str:
        first = self._compiled.stages[0]
        period = f", period={self.period}" if (self.period or 1) > 1 else ""
        return (
            f"Problem(states={list(first.states.shapes)}, actions={list(first.actions.shapes)}, "
            f"horizon={self.horizon}, discount={self.discount:g}{period})"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self  # nothing in it changes once it is built


def compiled(problem: Problem) -> CompiledProblem:
    """Return what the other packages may know of a problem."""
    return problem._compiled


def _check_functions(stage: object, terminal: object, final: object) -> None:
    if not callable(stage):
        raise ModelError(f"stage must be a function of one ace.Stage: got {stage!r}.")
    for name, function in [("terminal", terminal), ("final", final)]:
        if function is not None and not callable(function):
            raise ModelError(f"{name} must be a function of the final states: got {function!r}.")


def _stage_count(horizon: object, period: object, endless: bool) -> int:
    """Return how many stages there are to compile: the horizon, or one period."""
    if whole(period, "period", 1) > 1 and not endless:
        raise ModelError(
            f"period is for problems with horizon=math.inf. With an end, use s.t % {period}."
        )
    name, count = ("period", period) if endless else ("horizon", horizon)
    _limits.check(whole(count, name, 1), _limits.HORIZON, f"The {name}", "Use longer stages.")
    return whole(count, name, 1)


def _check_ending(discount: object, endless: bool, terminal: object, final: object) -> None:
    if not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise ModelError(f"discount must be above 0 and at most 1: got {discount!r}.")
    if endless and discount == 1:
        raise ModelError(
            "An endless problem needs a discount below 1, or its total cost has no limit. "
            "Give one, such as discount=0.95."
        )
    if endless and (terminal is not None or final is not None):
        name = "final" if terminal is None else "terminal"
        raise ModelError(f"An endless problem has no final state. Leave out {name}=.")
