"""A sweep's arrays, and the links that join the early program to each hidden outcome.

    links[f, k] = offsets[f, k] + (form f in outcome k) @ early v

They carry an action to the outcomes, and carry the outcomes' bounds back as a row on the early v.
"""

from typing import NamedTuple

import numpy as np

from ace_gym._kernel.dictionary import (
    TOLERATED,
    Dictionary,
    add_row,
)
from ace_gym._kernel.records import DenseStage
from ace_gym._kernel.types import (
    Floats1,
    Floats2,
    Ints1,
    Ints2,
)
from ace_gym._kernel.vectors import add_form, dot, fill


class Recourse(NamedTuple):
    lp: Dictionary
    warm: Ints1  # [1]: whether `lp` holds a basis for this family of seen outcomes
    bent: Floats1  # [1]: the most that its curves add to the steepness, in the last sweep
    links: Floats2  # [link, outcome]
    shares: Floats2  # [link, outcome]
    constants: Floats1  # [outcome]
    costs: Floats1  # [outcome]: of the recourse found, with what lies ahead
    sizes: Floats1  # [outcome]: of the terms of that cost
    rounding: Floats1  # [outcome]: the size of the terms of its bound
    # The guess. Each is [late variable, outcome].
    slopes: Floats2  # of the cost, in the last sweep
    guess: Floats2
    low: Floats2
    high: Floats2
    low_by: Ints2  # the limit that sets the bound, or -1 for a constant
    high_by: Ints2
    limits: Floats1  # [limit], scratch
    moved: Floats1  # [state], scratch


def new_recourse(stage: DenseStage, lp: Dictionary) -> Recourse:
    links, outcomes = stage.offsets.shape[1], stage.offsets.shape[2]
    own = lp.width - lp.known - 1
    return Recourse(
        lp=lp,
        warm=np.zeros(1, np.int64),
        bent=np.zeros(1),
        links=np.empty((links, outcomes)),
        shares=np.empty((links, outcomes)),
        constants=np.empty(outcomes),
        costs=np.empty(outcomes),
        sizes=np.empty(outcomes),
        rounding=np.empty(outcomes),
        slopes=np.empty((own, outcomes)),
        guess=np.empty((own, outcomes)),
        low=np.empty((own, outcomes)),
        high=np.empty((own, outcomes)),
        low_by=np.empty((own, outcomes), np.int64),
        high_by=np.empty((own, outcomes), np.int64),
        limits=np.empty(len(stage.late.targets)),
        moved=np.empty(len(stage.moves.starts)),
    )


def forget(recourse: Recourse, stage: DenseStage, seen: int) -> None:
    """Start from cold: with no basis, and a guess that sees only the cost of the moment."""
    recourse.warm[0] = 0
    cost = stage.late.cost[seen % len(stage.late.cost), 0]
    for i in range(len(recourse.slopes)):
        fill(recourse.slopes[i], cost[stage.late.known + i])


def evaluate_links(recourse: Recourse, stage: DenseStage, seen: int, v: Floats1) -> None:
    """Fill in `recourse.links` at the early v."""
    forms, offsets = stage.links, stage.offsets[seen % len(stage.offsets)]
    weights, outcomes = forms.weights[seen % len(forms.weights)], offsets.shape[1]
    for f in range(len(offsets)):
        link, offset, total = recourse.links[f], offsets[f], 0.0
        for e in range(forms.starts[f], forms.starts[f + 1] if weights.shape[1] == 1 else 0):
            total += weights[e, 0] * v[forms.columns[e]]
        for k in range(outcomes):
            link[k] = offset[k] + total
        for e in range(forms.starts[f], forms.starts[f + 1] if weights.shape[1] > 1 else 0):
            entry, weight = v[forms.columns[e]], weights[e]
            for k in range(outcomes if entry != 0.0 else 0):
                link[k] += entry * weight[k]


def check_outcomes(recourse: Recourse, stage: DenseStage, early: Dictionary, seen: int) -> float:
    """Give the early program each broken limit that no recourse can mend, in its worst outcome.

    The last stays in `early.row` for the caller to add. Return the most that one is broken by.
    """
    late, worst, tolerated = stage.late, 0.0, recourse.lp.reals[TOLERATED]
    for limit in range(len(late.targets)):
        target, f, broken = late.targets[limit], late.known - 1 + limit, 0
        link = recourse.links[f]
        for k in range(len(link) if late.low[target] == 0.0 == late.high[target] else 0):
            broken += link[k] < -tolerated
        if broken:
            lowest = 0
            for k in range(len(link)):
                lowest = k if link[k] < link[lowest] else lowest
            if worst > 0.0:
                add_row(early)
            worst = max(worst, -link[lowest])
            fill(early.row, 0.0)
            add_form(stage.links, f, seen, lowest, 1.0, early.row)
            early.row[0] += stage.offsets[seen % len(stage.offsets), f, lowest]
    return worst


def mean_bound(
    recourse: Recourse,
    stage: DenseStage,
    seen: int,
    chances: Floats1,
    row: Floats1,
    rounding: float,
) -> None:
    """Put minus the mean of the outcomes' bounds in `row`, with a share of its terms allowed."""
    forms, offsets = stage.links, stage.offsets[seen % len(stage.offsets)]
    weights = forms.weights[seen % len(forms.weights)]
    fill(row, 0.0)
    constants, sizes = recourse.constants, recourse.rounding
    for k in range(len(chances)):
        sizes[k] = abs(constants[k])
    for f in range(len(offsets)):
        shares, offset, size, used = recourse.shares[f], offsets[f], stage.link_sizes[f], 0
        for k in range(len(chances)):
            constants[k] += shares[k] * offset[k]
            sizes[k] += abs(shares[k]) * size
            used += shares[k] != 0.0
        if used and weights.shape[1] == 1:
            mean = dot(chances, shares)
            for e in range(forms.starts[f], forms.starts[f + 1]):
                row[forms.columns[e]] -= mean * weights[e, 0]
        elif used:
            for k in range(len(chances)):
                shares[k] *= chances[k]
            for e in range(forms.starts[f], forms.starts[f + 1]):
                row[forms.columns[e]] -= dot(shares, weights[e])
    row[0] -= dot(chances, constants) - rounding * dot(chances, sizes)
