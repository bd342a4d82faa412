"""What an action is worth against an envelope: the exact mean over all that is still hidden."""

from collections.abc import Callable, Sequence

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._gym.mechanics import Mechanics
from ace_gym._model.problem import compiled

_NUMBERS = 1_000_000  # of simulated outcomes, held at once

# Takes a stage, scaled states and their modes, and returns costs-to-go.
Envelope = Callable[[int, Floats, Ints], Floats]


def one_step_ahead(
    world: Mechanics,
    t: int,
    states: Floats,
    modes: Ints,
    seen: Floats,
    actions: Floats,
    envelopes: Sequence[Envelope],
) -> Floats:
    """Return `E[cost + discount * envelope(next state)]` as [envelope, row].

    The feasible `actions` are played by the environment's own dynamics.
    """
    stage = world.stages[t]
    first, copies = distinct_rows(states, modes, seen, actions)
    width = states.shape[1] + seen.shape[1] + actions.shape[1] + stage.recourse.size
    size = max(1, _NUMBERS // (stage.hidden.count * max(width, 1)))
    worth = np.empty((len(envelopes), len(first)))
    for start in range(0, len(first), size):
        part = first[start : start + size]
        chances = stage.hidden_chances[modes[part]]
        owners, outcomes = np.nonzero(chances)  # an impossible outcome may not even be feasible
        rows, weights = part[owners], chances[owners, outcomes]
        batch = states[rows], actions[rows], modes[rows], seen[rows], stage.hidden.values[outcomes]
        costs, reached = world.advance(t, *batch)
        for k, envelope in enumerate(envelopes):
            total = costs + _after(world, t, reached, modes[rows], envelope)
            worth[k, start : start + size] = np.bincount(owners, weights * total, len(part))
    return worth[:, copies]


def _after(world: Mechanics, t: int, reached: Floats, modes: Ints, envelope: Envelope) -> Floats:
    """Return the discounted envelope after stage `t`, averaged over the next modes."""
    stage, total = world.stages[t], np.zeros(len(reached))
    if (following := compiled(world.problem).following(t)) is None:
        return total
    domain = stage.next_domain
    scaled = domain.scaled(reached).clip(domain.low, domain.high)
    if stage.transition.size == 1:
        return world.problem.discount * envelope(following, scaled, modes)
    for mode, chances in enumerate(stage.transition[modes].T):
        if len(rows := np.flatnonzero(chances)):
            total[rows] += chances[rows] * envelope(following, scaled[rows], 0 * rows + mode)
    return world.problem.discount * total


def distinct_rows(*columns: Floats | Ints) -> tuple[Ints, Ints]:
    """Return one index for each distinct row, and each row's place among those.

    They come sorted, so that a search which starts from its last answer has little to do.
    """
    rows = np.column_stack(columns)
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    places = np.empty(len(rows), dtype=np.int64)
    places[order] = np.cumsum(new) - 1
    return order[new], places
