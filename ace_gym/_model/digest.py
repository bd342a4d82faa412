"""Tells whether two recorded stages are the same, so that they compile once."""

import hashlib
import pickle
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._model.affine import dense
from ace_gym._model.internals import attributes
from ace_gym._model.stage import Trace


def digest(trace: Trace) -> bytes:
    """Return a key that two recorded stages share only if they are the same, within one process."""
    sha = hashlib.sha256()
    names = {id(leaf): name for name, leaf in trace.leaves.items()}
    frozen = {id(parameter): value for parameter, value in trace.frozen}
    numbered: dict[int, int] = {}
    pending: list[Any] = [
        [
            [name, *bounds]
            for group in (trace.states, trace.actions, trace.recourse)
            for name, bounds in [("", ()), *group.items()]
        ],
        [[n.name, n.kind, n.values, n.chances, n.transition] for n in trace.noises],
        [trace.names.get(id(each)) for each in trace.constraints + trace.domain],
        [trace.constraints, trace.domain, trace.costs, list(trace.next), list(trace.next.values())],
    ]
    while pending:
        item = pending.pop()
        if id(item) in names:
            sha.update(repr(("leaf", names[id(item)])).encode())
        elif id(item) in frozen or isinstance(item, cp.Constant):
            pending.append(frozen[id(item)] if id(item) in frozen else dense(item.value))
        elif isinstance(item, np.ndarray):
            sha.update(repr((item.shape, item.dtype.str)).encode() + item.tobytes())
        elif isinstance(item, list | tuple):
            sha.update(f"{type(item).__name__}{len(item)}".encode())
            pending += item
        elif id(item) in numbered:
            sha.update(f"again{numbered[id(item)]}".encode())
        elif isinstance(item, cp.Expression | cp.Constraint):
            numbered[id(item)] = len(numbered)
            pending += [type(item).__name__, attributes(item)]
        else:
            sha.update(pickle.dumps(item))
    return sha.digest()
