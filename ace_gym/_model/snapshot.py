"""Cuts a term loose from whatever its author may change afterwards.

A term is read long after the stage function has returned. By then a `cp.Parameter` or an index
list that the function reuses holds another stage's contents.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import cvxpy as cp

from ace_gym import _limits
from ace_gym._model.internals import fix_index, holds_mutable, settings


def snapshot(term: Any, freeze: Callable[[cp.Parameter], cp.Parameter]) -> Any:
    """Return the term with each parameter replaced by `freeze`'s, and no shared list or array.

    Only the nodes above such a thing are copied, from the bottom up, so depth is no obstacle.
    """
    copies: dict[int, Any] = {}
    pending = [term]
    while pending:
        node = pending[-1]
        if id(node) in copies:
            pending.pop()
            continue
        if isinstance(node, cp.Expression) and node.args:
            _limits.check(node.size, _limits.COEFFICIENTS, "An expression's size", "Shrink it.")
        parts = [*node.args, *settings(node)]
        if waiting := [part for part in parts if id(part) not in copies]:
            pending += waiting
        elif isinstance(node, cp.Parameter):
            copies[id(node)] = freeze(node)
        elif holds_mutable(node) or any(copies[id(part)] is not part for part in parts):
            copies[id(node)] = deepcopy(node, copies)
            fix_index(copies[id(node)])
        else:
            copies[id(node)] = node
    return copies[id(term)]
