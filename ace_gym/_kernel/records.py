"""What the Bellman kernel is given: a stage, laid out in two blocks, and what follows it.

The kernels' words:

    seen     an outcome known before the action: a Markov mode with its observed noise
    hidden   an outcome revealed after the action
    early    chosen before the hidden outcome: the action, and auxiliaries of its costs
    late     chosen after it: the recourse, and auxiliaries of its costs
    sweep    settling the late variables in every hidden outcome, for one action
    fence    a feasibility cut: a state at which it is positive is a dead end

An axis marked seen or hidden has length 1 where nothing varies along it.
"""

from typing import NamedTuple

from ace_gym._kernel.types import Floats1, Floats2, Floats3, Ints1, Ints2


class Forms(NamedTuple):
    """Sparse linear forms: form f has the entries from `starts[f]` to `starts[f + 1]`."""

    starts: Ints1  # [form + 1]
    columns: Ints1  # [entry]
    weights: Floats3  # [seen, entry, hidden]


class Block(NamedTuple):
    """Minimise `cost @ v` over the own entries of v, of which the last is theta.

        v = (known entries, own entries, one activity for each of `rows`),  v[0] = 1
        low <= v <= high
        sides[l] * v[targets[l]] + (a number that the caller gives) >= 0,  for each limit l
        the `curved` forms lie in `cones`

    So a constraint on a single variable costs no row, and parallel constraints share one.
    """

    known: int
    cost: Floats3  # [seen, hidden, known and own entry]
    low: Floats1  # [entry of v]
    high: Floats1
    rows: Forms  # of the own entries
    targets: Ints1  # [limit], ascending
    sides: Floats1  # [limit]: 1 for a lower limit, -1 for an upper one
    units: Floats1  # [limit]: how far the model's row moves when the target moves by 1
    curved: Forms  # of the known and own entries
    cones: Ints2  # [cone, (kind, first form, end)]
    powers: Floats1  # [cone]
    prices: Floats1  # [cone]: what a unit of its height costs; inf if constraints depend on it
    spans: Floats1  # [cone]: how far its argument moves when each variable moves by 1
    slots: int  # room for cuts, tangents and fences
    spare: int  # how many of those may be slack before a new one replaces the stalest


class DenseStage(NamedTuple):
    """A `Program`, split between the action and the recourse.

    early v = (1, seen noise, state; action, auxiliaries, theta)
    late v  = (1, next state without the recourse, the same of each curved form; recourse, theta)
    """

    early: Block
    early_limits: Forms  # of the early v's known entries
    noise: Floats2  # [seen, entry]: the early v's entries before the state
    late: Block
    links: Forms  # of the early v: the late v's known entries after the 1, then the late limits
    offsets: Floats3  # [seen, link, hidden]: what the hidden noise and constants add to each
    link_sizes: Floats1  # [link]: the most that it can be, with variables of size 1
    moves: Forms  # [next state's entry], of the late v's own entries
    chances: Floats2  # [seen, hidden]
    hidden_order: Ints1  # the model's index of each hidden outcome; neighbours here are alike
    seen_order: Ints1  # the seen outcomes, in an order in which neighbours are alike
    families: Ints1  # [seen]: outcomes of one family differ only in `noise`
    moving: Ints1  # the entries of the next state that differ between hidden outcomes
    still: Ints1  # the others
    recourse_varies: bool  # whether hidden outcomes differ in more than the links
    steepness: float  # of the cost, in scaled variables, without the curves that have a price
    precision: float  # the relative gap at which a solve ends
    patience: int  # the work after which a call gives up; see `effort`
    stop: Ints1  # [1]: set it to make a running call give up


class DenseFuture(NamedTuple):
    """The next stage's envelopes. Each table is [next mode, 1 + state, column]."""

    weights: Floats2  # [mode, next mode]: the transition's probability times the discount
    cuts: Floats3  # columns (intercept, slopes)
    cut_counts: Ints1
    points: Floats3  # columns (value, state)
    point_counts: Ints1
    fences: Floats3  # columns (intercept, slopes)
    fence_counts: Ints1
    steepness: float  # the largest slope of a cut
