"""Bounds a total of several states along with each of them.

Any one holding of a portfolio can come to have all the wealth. A box that allows this for each of
n holdings allows n times the wealth, and so grows n-fold in every stage. The total does not. It
is carried as one more state while bounds are derived, and then becomes a face of the domain.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.layout import Layout
from ace_gym._model.stage import Trace

_TOTAL = "the states' weighted total"
_RUNAWAY = 1.5  # growth of the box in one stage that makes a total worth trying


def total_weights(slopes: Floats) -> Floats | None:
    """Return the total that drives the box's growth, given how each next upper bound moves."""
    growths, vectors = np.linalg.eig(slopes.T)
    weights = abs(vectors[:, growths.real.argmax()])
    weights[weights < 1e-12 * weights.max()] = 0
    if growths.real.max() < _RUNAWAY or np.count_nonzero(weights) < 2:
        return None
    # Rounded, so that another machine's last digits give the same problem.
    return np.array([float(f"{weight:.3g}") for weight in weights / weights.max()])


def with_total(trace: Trace, states: Layout, weights: Floats) -> Trace:
    total = cp.Variable(name=_TOTAL)
    return replace(
        trace,
        leaves=trace.leaves | {_TOTAL: total},
        states=trace.states | {_TOTAL: (np.array(-np.inf), np.array(np.inf))},
        constraints=[*trace.constraints, total == _weighted(trace.leaves, states, weights)],
        next=trace.next | {_TOTAL: _weighted(trace.next, states, weights)} if trace.next else {},
    )


def without_total(trace: Trace, declared: Trace, states: Layout, weights: Floats) -> Trace:
    """Return the `declared` stage with the bounds of `trace`, and the total's where they cut."""
    bounds = {name: trace.states[name] for name in states.shapes}
    box, (low, high) = Layout("state", bounds), trace.states[_TOTAL]
    total, faces = _weighted(declared.leaves, states, weights), []
    if low > weights @ box.low:
        faces.append(total >= low)
    if high < weights @ box.high:
        faces.append(total <= high)
    return replace(
        declared,
        states=bounds,
        actions=trace.actions,
        domain=[*declared.domain, *faces],
        derived={name: each for name, each in trace.derived.items() if name != _TOTAL},
    )


def _weighted(named: dict[str, cp.Expression], states: Layout, weights: Floats) -> cp.Expression:
    terms = []
    for name, at in states.slices.items():
        if named[name].size == 1:  # a next value may be one number for all entries
            terms.append(weights[at].sum() * cp.sum(named[name]))
        else:
            terms.append(weights[at] @ cp.vec(named[name], order="C"))
    return sum(terms[1:], terms[0])
