"""Notices a condition that was written for the last stage and also binds the final state."""

from dataclasses import replace

import numpy as np

from ace_gym._model.digest import digest
from ace_gym._model.domain import ROUNDING, Domain
from ace_gym._model.layout import Layout
from ace_gym._model.reach import Reach, box_of
from ace_gym._model.stage import Trace, show


def carried_over(declared: list[Trace], last: Trace) -> list[str]:
    """Return the conditions on the last stage's incoming state that can rule out a final state.

    Those that all stages share are plainly meant for the end too, and are left out. `last` is the
    last of the `declared` stages with its derived bounds.
    """
    own, distinct = declared[-1], list(dict.fromkeys(declared))
    if len(distinct) == 1:
        return []
    states = Layout("state", own.states)
    boxes = {
        each: box_of(Layout("state", {n: each.states[n] for n in own.states})) for each in distinct
    }
    box, widest = boxes[own], np.max(list(boxes.values()), axis=0)
    special = np.isfinite(box) & ((box < widest) | (box != boxes[declared[-2]]))
    keys = [{_key(each, term) for term in each.domain} for each in distinct] if own.domain else []
    terms = [term for term in own.domain if any(_key(own, term) not in each for each in keys)]
    if not (special.any() or terms):
        return []

    # Where could the final state go without them?
    anywhere = {
        name: (np.full(s, -np.inf), np.full(s, np.inf)) for name, s in states.shapes.items()
    }
    shared = [term for term in own.domain if not any(term is each for each in terms)]
    incoming = Layout("state", {name: last.states[name] for name in own.states})
    reach = Reach(
        replace(last, actions=own.actions), replace(own, states=anywhere, domain=shared), incoming
    )
    ahead, unit = np.where(special, np.inf, box), np.eye(states.size)
    sizes = np.maximum(abs(incoming.low), abs(incoming.high))

    def can_pass(directions: np.ndarray, limits: np.ndarray) -> np.ndarray:
        reached = reach.of_next(box_of(incoming), ahead, directions).values
        return reached > limits + ROUNDING * abs(directions) @ sizes

    found = []
    for side in np.flatnonzero(special)[can_pass(np.vstack([-unit, unit])[special], box[special])]:
        label = states.labels()[side % states.size]
        lower = side < states.size
        found.append(f"{label} >= {0.0 - box[side]:g}" if lower else f"{label} <= {box[side]:g}")
    for term in terms:
        domain = Domain(replace(last, domain=[term]), incoming)
        slopes = domain.faces[:, 1:] / domain.scale
        if domain.curved or can_pass(-slopes, domain.faces[:, 0] - slopes @ domain.offset).any():
            found.append(own.names.get(id(term)) or show(term))
    return found


def _key(trace: Trace, term: object) -> bytes:
    return digest(Trace(trace.leaves, domain=[term], frozen=trace.frozen))
