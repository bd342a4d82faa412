"""Settles all hidden outcomes at once where the recourse sits at its bounds: "sell all you can".

    minimise  cost @ y + envelope(links[next state, k] + moves @ y),   low[:, k] <= y <= high[:, k]

With the envelope's plane at the guess, the slopes of that sum are `cost + plane @ moves`. The guess
is optimal if each variable sits at the bound that its slope favours, and those slopes are then the
multipliers of the limits. Every loop runs over the outcomes, so it vectorises.
"""

import numpy as np

from ace_gym._kernel.dictionary import (
    TOLERANCE,
)
from ace_gym._kernel.links import Recourse
from ace_gym._kernel.outlook import Outlook
from ace_gym._kernel.records import DenseStage
from ace_gym._kernel.types import (
    EPSILON,
    FAILED,
)
from ace_gym._kernel.vectors import fill


def guess_recourse(recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int) -> float:
    """Put each late variable at the bound that its last slope favours, and find the next states.

    Return the most by which bounds clash, where that is rounding. Other outcomes become FAILED.
    """
    late, outcomes, limit = stage.late, len(recourse.costs), 0
    tolerance, miss = recourse.lp.reals[TOLERANCE], 0.0
    for i in range(len(recourse.guess)):
        low, high, guess = recourse.low[i], recourse.high[i], recourse.guess[i]
        low_by, high_by, slopes = recourse.low_by[i], recourse.high_by[i], recourse.slopes[i]
        least, most = late.low[late.known + i], late.high[late.known + i]
        for k in range(outcomes):
            low[k], high[k], low_by[k], high_by[k] = least, most, -1, -1
        while limit < len(late.targets) and late.targets[limit] == late.known + i:
            link = recourse.links[late.known - 1 + limit]
            for k in range(outcomes if late.sides[limit] > 0.0 else 0):
                if -link[k] > low[k]:
                    low[k], low_by[k] = -link[k], limit
            for k in range(outcomes if late.sides[limit] < 0.0 else 0):
                if link[k] < high[k]:
                    high[k], high_by[k] = link[k], limit
            limit += 1
        odd = 0
        for k in range(outcomes):
            least, most = low[k], high[k]
            guess[k] = most if (slopes[k] < 0.0) | (least == -np.inf) else least
            odd += (least > most) | (abs(guess[k]) == np.inf)
        for k in range(outcomes if odd else 0):
            if low[k] - high[k] > tolerance or abs(guess[k]) == np.inf:
                guess[k], outlook.statuses[k] = 0.0, FAILED
            else:
                miss = max(miss, low[k] - high[k])
    moves = stage.moves
    weights = moves.weights[seen % len(moves.weights)]
    for j in range(len(moves.starts) - 1):
        state, link = outlook.states[j + 1], recourse.links[j]
        for k in range(outcomes):
            state[k] = link[k]
        for e in range(moves.starts[j], moves.starts[j + 1]):
            weight, guess = weights[e, 0], recourse.guess[moves.columns[e] - late.known]
            for k in range(outcomes):
                state[k] += weight * guess[k]
    return miss


def check_guess(recourse: Recourse, stage: DenseStage, outlook: Outlook, seen: int) -> None:
    """Write down each outcome's bound and cost, and make FAILED those that could do better."""
    late, moves, outcomes, limit = stage.late, stage.moves, len(recourse.costs), 0
    cost, weights = late.cost[seen % len(late.cost), 0], moves.weights[seen % len(moves.weights)]
    costs, sizes, constants = recourse.costs, recourse.sizes, recourse.constants
    for k in range(outcomes):
        costs[k], sizes[k] = outlook.ahead[k], abs(outlook.ahead[k])
        constants[k] = outlook.planes[0, k]
    for i in range(len(recourse.slopes)):
        fill(recourse.slopes[i], cost[late.known + i])
    for j in range(len(moves.starts) - 1):
        plane, shares = outlook.planes[j + 1], recourse.shares[j]
        for k in range(outcomes):
            shares[k] = plane[k]
        for e in range(moves.starts[j], moves.starts[j + 1]):
            weight, slopes = weights[e, 0], recourse.slopes[moves.columns[e] - late.known]
            for k in range(outcomes):
                slopes[k] += weight * plane[k]
    for i in range(len(recourse.slopes)):
        low, high, guess = recourse.low[i], recourse.high[i], recourse.guess[i]
        low_by, high_by, slopes = recourse.low_by[i], recourse.high_by[i], recourse.slopes[i]
        price, statuses = cost[late.known + i], outlook.statuses
        for k in range(outcomes):
            slope, least, most, below, above = slopes[k], low[k], high[k], low_by[k], high_by[k]
            wrong = (slope != 0.0) & ((least if slope > 0.0 else most) != guess[k])
            low_by[k] = below if slope > 0.0 else above  # from here on, the limit that counts
            statuses[k] = max(statuses[k], FAILED * wrong)
        for k in range(outcomes):
            term, fixed = price * guess[k], slopes[k] * guess[k]
            costs[k] += term
            sizes[k] += abs(term)
            constants[k] += (fixed if low_by[k] < 0 else 0.0) - EPSILON * abs(term)
        while limit < len(late.targets) and late.targets[limit] == late.known + i:
            shares = recourse.shares[late.known - 1 + limit]
            for k in range(outcomes):
                share = -abs(slopes[k])
                shares[k] = share if low_by[k] == limit else 0.0
            limit += 1
