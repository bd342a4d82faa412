"""The object that a stage function writes its model on."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ace_gym import _limits
from ace_gym._arrays import Floats
from ace_gym._errors import ModelError, suggest
from ace_gym._model import user_code
from ace_gym._model.layout import Shape, as_floats
from ace_gym._model.noise import Noise, conditioned, independent_noise, markov_noise
from ace_gym._model.snapshot import snapshot

Bounded = dict[str, tuple[Floats, Floats]]


@dataclass(eq=False)
class Trace:
    """All that one run of a stage function declared, still in CVXPY's terms."""

    leaves: dict[str, cp.Expression] = field(default_factory=dict)
    states: Bounded = field(default_factory=dict)
    initial: dict[str, Floats] = field(default_factory=dict)
    actions: Bounded = field(default_factory=dict)
    recourse: Bounded = field(default_factory=dict)
    noises: list[Noise] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)
    domain: list[cp.Constraint] = field(default_factory=list)  # those on states alone
    names: dict[int, str] = field(default_factory=dict)  # of constraints, by their id()
    costs: list[cp.Expression] = field(default_factory=list)
    next: dict[str, cp.Expression] = field(default_factory=dict)
    # Copies of a user's own parameters, with the values that they had when a term was given.
    frozen: list[tuple[cp.Parameter, Floats]] = field(default_factory=list)
    read_time: bool = False
    # The bounds, as they were declared, of the states and actions for which some were derived.
    derived: Bounded = field(default_factory=dict)


class Stage:
    """One stage of a problem. A stage function receives it and declares the model on it.

    Within a stage the order is: state, observed noise, action, hidden noise, recourse, next state.
    """

    def __init__(self, t: int, start: Mapping[str, ArrayLike] | None = None) -> None:
        self._t = t
        self._start = start or {}
        self._trace = Trace()

    @property
    def t(self) -> int:
        """The stage's index. Any data, bounds included, may depend on it."""
        self._trace.read_time = True
        return self._t

    def state(
        self,
        name: str,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        initial: ArrayLike | None = None,
    ) -> cp.Variable:
        """Declare a state. The arguments broadcast to its shape.

        A bound that is left out, `None` or infinite is derived, so that it cannot bind. `initial`
        may be left out if the problem's `starts` give it.
        """
        if initial is None:
            if not isinstance(name, str) or name not in self._start:
                raise ModelError(
                    f"The state {name!r} has no initial value. Give initial=, or name it in "
                    "each of the problem's starts."
                )
            initial = self._start[name]
        start = as_floats(initial, f"The initial value of '{name}'")
        bounds = _bounds(name, low, high, start.shape)
        variable = self._variable(name, bounds, self._trace.states)
        self._trace.initial[name] = np.broadcast_to(start, variable.shape)
        return variable

    def action(
        self,
        name: str,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        shape: int | Shape = (),
    ) -> cp.Variable:
        """Declare an action, chosen before the hidden noise. Missing bounds are derived."""
        return self._variable(name, _bounds(name, low, high, shape), self._trace.actions)

    def recourse(
        self,
        name: str,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        shape: int | Shape = (),
    ) -> cp.Variable:
        """Declare a quantity that is settled after the hidden noise, such as sales."""
        return self._variable(name, _bounds(name, low, high, shape), self._trace.recourse)

    def noise(
        self,
        name: str,
        values: ArrayLike,
        probabilities: ArrayLike | None = None,
        observed: bool = False,
        given: str | None = None,
    ) -> cp.Parameter:
        """Declare noise with one outcome per row of `values`, independent of all other noise.

        Outcomes are equally likely by default. With `observed`, the action may depend on it.
        `probabilities` may have a row for each mode that this stage's Markov chain can be in. Of
        several chains, `given` names the one that counts.
        """
        return self._random(independent_noise(name, values, probabilities, observed, given))

    def markov(
        self, name: str, values: ArrayLike, transition: ArrayLike, initial: int | ArrayLike = 0
    ) -> cp.Parameter:
        """Declare an observed Markov chain: `values[m]` now, `transition[m, m']` to the next stage.

        The number of modes may differ between stages. `initial` is the mode of stage 0, or the
        probability of each.
        """
        return self._random(markov_noise(name, values, transition, initial))

    def require(self, *constraints: cp.Constraint, name: str | None = None) -> None:
        """Add convex constraints. Those on states alone shape the state domain.

        `name` stands for them in messages and in `ACE.prices`.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError(f"A constraint's name must be a string: got {name!r}.")
        states = {id(self._trace.leaves[state]) for state in self._trace.states}
        for constraint in constraints:
            if isinstance(constraint, list | tuple | Iterator):
                self.require(*constraint, name=name)
            elif not isinstance(constraint, cp.Constraint):
                raise ModelError(
                    f"require takes CVXPY constraints such as stock >= 0: got {constraint!r}."
                )
            else:
                constraint = self._taken(constraint)
                if name is not None:
                    constraint = constraint.copy()  # the same one may come again, by another name
                    self._trace.names[id(constraint)] = name
                used = {id(leaf) for leaf in [*constraint.variables(), *constraint.parameters()]}
                used -= {id(parameter) for parameter, _ in self._trace.frozen}
                alone = used and used <= states
                (self._trace.domain if alone else self._trace.constraints).append(constraint)

    def cost(self, expression: cp.Expression | float) -> None:
        """Add a convex scalar to the stage's cost."""
        self._trace.costs.append(self._scalar(expression, "cost"))

    def reward(self, expression: cp.Expression | float) -> None:
        """Add a concave scalar to what the stage earns: the same as `cost(-expression)`."""
        self._trace.costs.append(-self._scalar(expression, "reward"))

    def next(self, /, **states: cp.Expression | ArrayLike) -> None:
        """Give each state's next value, affine once the noise is fixed."""
        for name, value in states.items():
            if name not in self._trace.states:
                raise ModelError(
                    f"next names '{name}', which is not a state. "
                    + suggest(name, self._trace.states)
                )
            if name in self._trace.next:
                raise ModelError(f"The next value of '{name}' is given twice. Keep one.")
            what = f"The next value of '{name}'"
            term, shape = self._expression(value, what), self._trace.leaves[name].shape
            if term.size != 1 and term.shape != shape:
                raise ModelError(f"{what} has shape {term.shape}, but the state has {shape}.")
            self._trace.next[name] = term

    def _variable(self, name: str, bounds: tuple[Floats, Floats], group: Bounded) -> cp.Variable:
        low, high = bounds
        self._check_new(name, low.size)
        group[name] = bounds
        self._trace.leaves[name] = cp.Variable(low.shape, name=name, **_sign(low, high))
        return self._trace.leaves[name]

    def _random(self, noise: Noise) -> cp.Parameter:
        values = noise.values
        self._check_new(noise.name, values[0].size)
        self._trace.noises.append(noise)
        _limits.check(
            prod(len(each.values) for each in self._trace.noises),
            _limits.OUTCOMES,
            f"The number of joint outcomes of {', '.join(n.name for n in self._trace.noises)}",
            "Separate noises multiply: use fewer points, or one noise of joint samples.",
        )
        leaf = self._trace.leaves[noise.name] = _parameter(noise.name, values)
        return leaf

    def _check_new(self, name: str, size: int) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"A name must be a string and comes first: got {name!r}.")
        if name in self._trace.leaves:
            raise ModelError(f"The name '{name}' is declared twice. Rename one.")
        total = size + sum(leaf.size for leaf in self._trace.leaves.values())
        _limits.check(total, _limits.VARIABLES, "The number of variables", "Aggregate some.")

    def _scalar(self, value: Any, what: str) -> cp.Expression:
        term = self._expression(value, f"A {what}")
        if term.size != 1:
            raise ModelError(
                f"The {what} {show(term)} has shape {term.shape}, not one number. Use cp.sum."
            )
        return term

    def _expression(self, value: Any, what: str) -> cp.Expression:
        if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
            value = cp.hstack(value)
        if not isinstance(value, cp.Expression):
            if getattr(value, "dtype", None) == np.dtype(object) and any(
                isinstance(entry, cp.Expression) for entry in np.asarray(value).flat
            ):
                raise ModelError(
                    f"{what} is a NumPy or pandas array of expressions. Write np.dot(a, x) as "
                    "a @ x, and join expressions with cp.hstack."
                )
            return cp.Constant(as_floats(value, what))
        return self._taken(value)

    def _taken(self, term: Any) -> Any:
        """Return the term as it is now, and refuse variables from elsewhere."""
        own = {id(leaf) for leaf in self._trace.leaves.values()}
        for variable in term.variables():
            if id(variable) in own:
                continue
            if variable.attributes["integer"] or variable.attributes["boolean"]:
                raise ModelError(
                    f"{show(term)} uses the integer variable '{variable.name()}'. Whole numbers "
                    "make the cost-to-go non-convex: use s.action or s.recourse, and round later."
                )
            raise ModelError(
                f"{show(term)} uses the variable '{variable.name()}', which this stage did not "
                "declare. Make it with s.state, s.action or s.recourse."
            )

        def freeze(parameter: cp.Parameter) -> cp.Parameter:
            if id(parameter) in own:
                return parameter
            if parameter.value is None:
                raise ModelError(
                    f"{show(term)} uses the parameter '{parameter.name()}', which has no value. "
                    "Give it one, or declare it with s.noise."
                )
            value = as_floats(parameter.value, parameter.name())
            copy = _parameter(parameter.name(), value[None])
            copy.save_value(value)
            self._trace.frozen.append((copy, value))
            return copy

        return snapshot(term, freeze)


def record(function: Callable[[Stage], object], t: int, start: Mapping[str, ArrayLike]) -> Trace:
    """Run a stage function for stage `t`, and return what it declared."""
    stage = Stage(t, start)
    user_code.run(lambda: function(stage), "The stage function")
    trace = stage._trace
    if not trace.states:
        raise ModelError("No state is declared. Call s.state(name, low, high, initial).")
    for name in trace.states:
        if name not in trace.next:
            raise ModelError(f"The state '{name}' has no next value. Add s.next({name}=...).")
    chains = [noise for noise in trace.noises if noise.kind == "markov"]
    trace.noises = [conditioned(noise, chains) for noise in trace.noises]
    return trace


def record_terminal(function: Callable[..., Any], last: Trace) -> Trace:
    """Run a terminal cost on final states that have the last stage's bounds."""
    stage = Stage(0)
    states = {name: stage.state(name, *bounds, 0) for name, bounds in last.states.items()}
    what = f"The terminal cost, called with {', '.join(f'{name}=...' for name in states)},"
    user_code.run(lambda: stage.cost(function(**states)), what)
    return stage._trace


def record_final(function: Callable[..., Any], last: Trace) -> Trace:
    """Return the last stage's domain, with the constraints that `function` puts on the end."""
    stage = Stage(0)
    states = {name: last.leaves[name] for name in last.states}
    stage._trace = final = Trace(
        states, last.states, domain=[*last.domain], names={**last.names}, frozen=[*last.frozen]
    )

    def declare() -> None:
        given = function(**states)
        several = isinstance(given, Iterable) and not isinstance(given, str | cp.Expression)
        for constraint in given if several else [given]:
            if not isinstance(constraint, cp.Constraint | list | tuple):
                raise ModelError(
                    f"final must return constraints such as [level >= 50]: got {show(constraint)}. "
                    "A cost of the final state goes in terminal=."
                )
            stage.require(constraint)

    user_code.run(declare, f"final, called with {', '.join(f'{name}=...' for name in states)},")
    return replace(final, domain=final.domain + final.constraints, constraints=[])


def show(term: object) -> str:
    """Return an expression or constraint as a user would write it, short enough for a message."""
    text = " ".join(str(term).replace("+ -", "- ").replace(" @ ", " * ").split())
    text = re.sub(r"Promote\(([^()]*), \([\d, ]*\)\)", r"\1", text).replace(", None, False)", ")")
    text = re.sub(
        r"\b(Sum|Power|Pnorm|Hstack|Vstack)(Approx)?\(", lambda m: f"{m[1].lower()}(", text
    )
    return text if len(text) <= 200 else f"{text[:197]}..."


def _bounds(
    name: str, low: ArrayLike | None, high: ArrayLike | None, shape: int | Shape
) -> tuple[Floats, Floats]:
    if isinstance(low, cp.Expression) or isinstance(high, cp.Expression):
        raise ModelError(f"The bounds of '{name}' must be numbers. Put the rest in s.require.")
    lows, highs = (
        as_floats(_filled(bound, missing), f"The bounds of '{name}'")
        for bound, missing in [(low, -np.inf), (high, np.inf)]
    )
    try:
        shape = np.broadcast_shapes(lows.shape, highs.shape, shape)
    except ValueError:
        raise ModelError(
            f"The shapes given for '{name}' do not broadcast: {lows.shape}, {highs.shape}, {shape}."
        ) from None
    _limits.check(prod(shape), _limits.VARIABLES, f"The size of '{name}'", "Aggregate it.")
    if prod(shape) == 0:
        raise ModelError(f"'{name}' is empty: its shape is {shape}. Leave it out.")
    if (lows > highs).any() or np.isposinf(lows).any() or np.isneginf(highs).any():
        raise ModelError(f"No value of '{name}' lies between low={lows} and high={highs}.")
    return np.broadcast_to(lows, shape), np.broadcast_to(highs, shape)


def _filled(bound: Any, missing: float) -> Any:
    """Return a bound with `missing` for each None in it."""
    if isinstance(bound, list | tuple):
        return [_filled(entry, missing) for entry in bound]
    return missing if bound is None else bound


def _parameter(name: str, values: Floats) -> cp.Parameter:
    """Return a parameter that is marked with what holds for every row of `values`."""
    marks = _sign(values, values)
    if values.ndim == 3 and np.array_equal(values, values.swapaxes(1, 2)):
        marks = {"PSD" if np.linalg.eigvalsh(values).min() >= 0 else "symmetric": True}
    return cp.Parameter(values.shape[1:], name=name, **marks)


def _sign(low: Floats, high: Floats) -> dict[str, bool]:
    """Return the sign that CVXPY's convexity rules may rely on."""
    if (low >= 0).all():
        return {"nonneg": True}
    return {"nonpos": True} if (high <= 0).all() else {}
