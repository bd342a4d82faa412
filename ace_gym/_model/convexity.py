"""Checks the method's assumptions term by term, so that the culprit can be named."""

from collections.abc import Callable, Collection, Iterator
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._model.internals import AddExpression, AffAtom, Atom, MulExpression, settings
from ace_gym._model.stage import Trace, show

Tables = dict[str, Floats]


def check_convexity(
    trace: Trace, noise: Tables, cost_name: str = "cost", together: Collection[str] = ()
) -> None:
    """Raise a `ModelError` unless each term is DCP in every outcome that `noise` lists.

    The tables are crossed, but for those named in `together`, whose rows occur side by side.
    """
    checker = _Checker(trace, noise, together)
    for cost in trace.costs:
        for term in _addends(cost):
            if (where := checker.failure(term, lambda e: e.is_convex())) is not None:
                remedy = _remedy(term, "ACE minimises: a cost is convex, a revenue concave.")
                raise ModelError(
                    f"The {cost_name} term {show(term)} is not convex{where}. {remedy}"
                )
    for constraint in trace.constraints + trace.domain:
        if (where := checker.failure(constraint, lambda c: c.is_dcp())) is not None:
            remedy = _remedy(constraint, "Write convex <= concave, or affine == affine.")
            raise ModelError(f"The constraint {show(constraint)} is not convex{where}. {remedy}")
    for name, value in trace.next.items():
        if (where := checker.failure(value, lambda e: e.is_affine())) is not None:
            remedy = _remedy(
                value,
                "For pos(), maximum() or minimum(), declare a recourse variable: "
                'sold = s.recourse("sold", low=0), then require sold <= demand and sold <= stock.',
            )
            raise ModelError(
                f"The next value of '{name}', {show(value)}, is not affine{where}. {remedy}"
            )


class _Checker:
    def __init__(self, trace: Trace, noise: Tables, together: Collection[str]) -> None:
        self._together = together
        self._noise = {id(trace.leaves[name]): (name, table) for name, table in noise.items()}
        self._frozen = {id(parameter): value for parameter, value in trace.frozen}
        # Replayed noise can have a sign that the declared outcomes never had.
        self._signs_hold = not any(
            (trace.leaves[name].is_nonneg() and (table < 0).any())
            or (trace.leaves[name].is_nonpos() and (table > 0).any())
            for name, table in noise.items()
        )

    def failure(self, term: Any, holds: Callable[[Any], bool]) -> str | None:
        """Return None if the rule holds, or else words for the outcome in which it fails."""
        if self._signs_hold and holds(term) and not _may_leave_domain(term):
            return None
        random = [id(leaf) for leaf in term.parameters() if id(leaf) in self._noise]
        joined = [key for key in random if self._noise[key][0] in self._together]
        groups = [[key] for key in random if key not in joined] + [joined] * bool(joined)
        for parts in product(*map(self._distinct, groups)):
            outcome = {key: value for part in parts for key, value in part.items()}
            if not holds(_fixed(term, self._frozen | outcome)):
                names = [f"{self._noise[key][0]}={value}" for key, value in outcome.items()]
                return f" when {', '.join(names)}" if names else ""
        return None

    def _distinct(self, keys: list[int]) -> list[dict[int, Floats]]:
        """Return the distinct rows of some noises' tables, laid side by side."""
        tables = {key: self._noise[key][1] for key in keys}
        rows = np.hstack([table.reshape(len(table), -1) for table in tables.values()])
        places = np.unique(rows, axis=0, return_index=True)[1]
        return [{key: table[i] for key, table in tables.items()} for i in places]


def _may_leave_domain(term: Any) -> bool:
    """Whether a sign rests on a domain that nothing enforces: CVXPY calls noise**3 non-negative."""
    pending, seen = [term], {id(term)}
    while pending:
        node = pending.pop()
        curved = isinstance(node, Atom) and not isinstance(node, AffAtom) and node.size > 0
        known = curved and all(setting.value is not None for setting in settings(node))
        if known and node.is_constant() and node.domain:
            return True
        pending += [arg for arg in node.args if id(arg) not in seen]
        seen.update(map(id, node.args))
    return False


def _fixed(node: Any, values: dict[int, Floats]) -> Any:
    """Return a copy with noise filled in and constants folded, so that their signs are known."""
    if id(node) in values:
        return cp.Constant(values[id(node)])
    if not node.args:
        return node
    args = [_fixed(arg, values) for arg in node.args]
    if isinstance(node, Atom) and all(isinstance(arg, cp.Constant) for arg in args):
        return cp.Constant(np.reshape(node.copy(args).value, node.shape))
    return node.copy(args)


def _addends(term: cp.Expression) -> Iterator[cp.Expression]:
    if isinstance(term, AddExpression) and not term.is_convex():
        for arg in term.args:
            yield from _addends(arg)
    else:
        yield term


def _remedy(term: Any, otherwise: str) -> str:
    pending = [term]
    while pending:
        node = pending.pop()
        if isinstance(node, MulExpression) and all(arg.variables() for arg in node.args):
            return (
                f"{show(node)} multiplies two variables. Write a square as cp.square or "
                "cp.quad_form; for a share of a quantity, make the amount itself the action. A "
                "price that has a memory cannot be a state: fit it with ace.markov_chain, and "
                "declare it with s.markov."
            )
        if isinstance(getattr(node, "p", None), cp.Parameter):
            return "The exponent of a power must be a plain number, not noise or a parameter."
        pending += node.args
    return otherwise
