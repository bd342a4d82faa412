"""Cuts a term loose from whatever its author may change afterwards.

A term is read long after the stage function has returned. By then a `cp.Parameter` or an index
list that the function reuses holds another stage's contents.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index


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
        parts = [*node.args, *settings(node)]
        if waiting := [part for part in parts if id(part) not in copies]:
            pending += waiting
        elif isinstance(node, cp.Parameter):
            copies[id(node)] = freeze(node)
        elif _holds_mutable(node) or any(copies[id(part)] is not part for part in parts):
            copy = copies[id(node)] = deepcopy(node, copies)
            if isinstance(copy, special_index):  # take the index as it was when it was applied
                copy.key = np.unravel_index(copy._select_mat, copy.args[0].shape, order="F")
        else:
            copies[id(node)] = node
    return copies[id(term)]


def settings(node: Any) -> list[cp.Expression]:
    """Return the expressions that a node holds beside its arguments, as the M of huber."""
    return [each for each in node.get_data() or () if isinstance(each, cp.Expression)]


def _holds_mutable(node: Any) -> bool:
    data = node.get_data() or ()
    return isinstance(node, special_index) or any(isinstance(x, list | np.ndarray) for x in data)
