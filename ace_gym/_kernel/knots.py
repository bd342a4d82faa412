"""Interpolating between solved states on a line, where that is proven optimal."""

from ace_gym._kernel.types import Floats1, Floats2

# The columns of a knot: a solved state, its Bellman value and its cut. The action follows.
STATE, VALUE, INTERCEPT, SLOPE, ACTION = 0, 1, 2, 3, 4


def interpolate(knots: Floats2, states: Floats1, actions: Floats2, splits: Floats1) -> None:
    """Mix the actions of the sorted knots on either side of each state.

    Where the value is not yet proven linear between knots i and i + 1, set `splits[i]` to the
    state that is to be solved next.
    """
    for b in range(len(states)):
        i = _interval(knots, states[b])
        left, right = knots[i], knots[i + 1]
        split = _split(left, right)
        if left[STATE] < split and split < right[STATE]:
            splits[i] = split
        share = (states[b] - left[STATE]) / (right[STATE] - left[STATE])
        for j in range(actions.shape[1]):
            actions[b, j] = left[ACTION + j] + share * (right[ACTION + j] - left[ACTION + j])


def _interval(knots: Floats2, state: float) -> int:
    low, high = 0, len(knots) - 1
    for _ in range(len(knots)):
        if high - low == 1:
            break
        middle = (low + high) >> 1
        if knots[middle, STATE] < state:
            low = middle
        else:
            high = middle
    return low


def _split(left: Floats1, right: Floats1) -> float:
    """Return where two knots' cuts cross, or an end if the value between them is linear."""
    width, bend = right[STATE] - left[STATE], right[SLOPE] - left[SLOPE]
    crossing = (left[INTERCEPT] - right[INTERCEPT]) / bend if bend > 0.0 else 0.0
    share = min(max((crossing - left[STATE]) / width, 0.0), 1.0)
    split = left[STATE] + share * width
    under = max(_cut(left, split), _cut(right, split))
    gap = left[VALUE] + share * (right[VALUE] - left[VALUE]) - under
    return split if gap > _left_open(left) + _left_open(right) else left[STATE]


def _cut(knot: Floats1, state: float) -> float:
    return knot[INTERCEPT] + knot[SLOPE] * state


def _left_open(knot: Floats1) -> float:
    """Return the gap that the solver left at a knot, which no split can close."""
    return abs(knot[VALUE] - _cut(knot, knot[STATE])) + 1e-10 * abs(knot[VALUE])
