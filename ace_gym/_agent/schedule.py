"""Every number that steers training, with its reason. None of them bears on a bound's truth.

Work is counted in episodes and outcomes, never in seconds, so a seed gives the same cuts anywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from ace_gym._agent.cost_to_go import CostToGo
from ace_gym._model.program import Program

# Small problems. Up to so many states, upper envelopes are cheap and tighten fast.
SMALL = 3
COARSE_CUTS = 12  # a first partition with so many gives a fair policy all over a small domain
FREE_CORNERS = 10  # solving so few costs no more than a few episodes

# Rounds. Large ones save overhead and keep threads busy, but their episodes do not learn from one
# another. So a round is a fixed share of the episodes so far.
FIRST_ROUND = 2
FIRST_SMALL_ROUND = 4  # in a small problem, where overhead outweighs the solves
EPISODES_PER_EXTRA_PATH = 96
EPISODES_PER_EXTRA_PROVING_PATH = 32  # points gain less than cuts from being made in turn
MOST_PATHS = 16
MOST_PROVING_PATHS = 64
SETTLED = 0.003  # once regret is this share of the lower bound, only the proof is left to do
SETTLED_GROWTH = 4  # and a round may then be a quarter of the episodes so far

# Kinds of path. See `passes.forward`.
GUIDED_SHARE = 1 / 16  # without an upper envelope: enough to find rare outcomes
GUIDED_PROVING_SHARE = 1 / 2
GUIDED_SETTLED_SHARE = 7 / 8
CHEAP_OUTCOMES = 8  # solving so many observed outcomes in a row costs little more than one
LEAST_MEASURED_SHARE = 1 / 8

# The proof.
LEAST_PROOF_SHARE = 0.2  # of the work, while the proof is far behind the policy
SETTLED_PROOF_SHARE = 0.5  # once the policy has settled, but short of the gap that is asked for
WITHIN_SIGHT = 3  # a proven gap within this factor of that one earns all of the work
PROOF_COST = 4  # an episode with upper solves costs about this many without
REFRESH_GROWTH = 1.7  # points are solved again each time the episodes grow by this factor
FIRST_REFRESH = 8  # episodes
THOROUGH_AFTER = 96  # episodes in which upper envelopes change too fast to be worth much work
STUCK = 0.9  # a refresh that leaves this share of the gap doubles the effort
MOST_EFFORT = 32
MOST_SWEEPS = 64
FENCE_ROUNDS = 40  # of cutting infeasible corners off
NEW_CORNERS = 512  # that fences may add, beyond as many as the domain has
NEW_CURVED_CORNERS = 16  # on a curved edge each fence only makes more corners
STAND_INS = 32  # infeasible corners that are replaced by feasible states near them
INWARD_STEPS = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6)  # shares of the way to the middle
SLOW_STAND_INS, SLOW_FIRST_STEP = 12, 3  # where solves are slow, fewer and less fine

# Stopping.
RECENT_REGRETS = 16  # episodes behind the running estimate, at least
LEAST_REGRETS = 8  # before it is believed
RECENT_SHARE = 1 / 8  # and at most this share of all, since older policies were worse
SIMULATED_BATCH = 32  # episodes
SHORTEST_BATCH = 8  # of long, endless episodes, each of which averages much noise by itself
BATCH_STEPS = 2_048  # so many steps of those make a batch
LEAST_BATCHES, MOST_BATCHES = 2, 8  # behind an estimated gap: the fewest, if the case is clear
CLEAR = 4  # standard errors that settle the question early
CONFIDENT = 2  # standard errors added to the final estimate
IDLE = 64  # episodes that add nothing, before training has stalled
IDLE_WITH_KERNEL = 16  # and before curved stages are handed to Clarabel
PATIENCE = 512  # episodes before the rate of progress is first judged
PROOF_PATIENCE = 32  # the same for a large proof, once the policy is good enough
MOST_EPISODES = 32_768  # in a call with no limit of its own
MOST_PROVING_OUTCOMES = 2_000_000  # a large proof's allowance there: about a minute
FORECAST_CORNERS = 32  # with more, a proof is forecast before its corners are paid for
SMALL_TREE = 2_000  # scenarios: paths soon visit them all, in any dimension

# Endless problems.
TAIL = 1e-3  # a path ends once the discount has shrunk to this
FIRST_PATH = 12  # stages; paths grow from here, so that early, poor cuts stay few
EPISODES_PER_LONGER_PATH = 4
SETTLING_CYCLES = 60
SETTLING_EFFORT = 4  # a shift is only as good as the worst point, so each gets more tries
FINEST_SETTLING = 1e-4  # a gap below this share of the bound is taken to be this
SETTLED_DRIFT = 0.05  # settling ends once it could gain only this share of the gap

# States from outside.
EPISODES_PER_EXTRA_PLAYED = 16  # played episodes are slow to come by, so their rounds stay smaller
MOST_PLAYED = 8
OBSERVATIONS_AT_ONCE = 256
FOLLOWED = 16  # paths from each stage's observations, at least: a state is as tight as its sequels
FOLLOWED_SHARE = 0.05  # and so many of the observations
ONE_OFF_EFFORT = 4  # a state that no path will come back to gets more tries

# Training from a state whose slope is asked for.
SHARPENING_PATHS = 8
SHARPENING_ROUNDS = 12
SHARPENING_OUTCOMES = 100_000  # about a second


class Mix(NamedTuple):
    """The paths of one round."""

    paths: int
    guided: int
    measured: int
    length: int


def next_mix(
    value: CostToGo, done: int, last: int, allowed: float, proving: bool, settled: bool
) -> Mix:
    """Plan a round, after `done` episodes in all and `last` in the round before.

    It takes the `allowed` timesteps at most, rounded up to whole episodes.
    """
    length = path_length(value, done)
    allowed = np.ceil(allowed / length)
    least = FIRST_SMALL_ROUND if is_small(value) else FIRST_ROUND
    if proving:
        count = least + done // EPISODES_PER_EXTRA_PROVING_PATH
        count = max(count, min(2 * last, done // SETTLED_GROWTH)) if settled else count
        count = int(min(count, MOST_PROVING_PATHS, allowed))
        guided = int(count * (GUIDED_SETTLED_SHARE if settled else GUIDED_PROVING_SHARE))
    else:
        count = max(least, FIRST_ROUND * (1 + done // EPISODES_PER_EXTRA_PATH))
        count = int(min(count, MOST_PATHS, allowed))
        guided = _due(done, count, GUIDED_SHARE)
    observed = max(stage.observed for stage in value.stages)
    share = min(max(CHEAP_OUTCOMES / observed, LEAST_MEASURED_SHARE), 1.0)
    measured = min(_due(done, count, share), count - guided)
    return Mix(count, guided, measured, length)


def proof_share(wanted: float, simulated: float, proven: float) -> float:
    """Return the share of the work that a large proof gets, given the three gaps."""
    if simulated <= wanted or proven <= WITHIN_SIGHT * wanted:
        return 1.0
    return SETTLED_PROOF_SHARE if simulated <= SETTLED else LEAST_PROOF_SHARE


def most_corners(value: CostToGo, t: int) -> int:
    """Return how many corners of a stage to try, while its fences still make new ones."""
    program, corners = value.stages[t].program, value.polytope(t).corners
    curved = has_curved_limits(program)
    return 2 * len(() if corners is None else corners) + (
        NEW_CURVED_CORNERS if curved else NEW_CORNERS
    )


def has_curved_limits(program: Program) -> bool:
    return any(program.limits[cone.rows].any() for cone in program.cones)


def refining_round(done: int) -> int:
    return min(1 + done // EPISODES_PER_EXTRA_PLAYED, MOST_PLAYED)


def _due(done: int, count: int, share: float) -> int:
    return int((done + count) * share) - int(done * share)


def is_small(value: CostToGo) -> bool:
    return len(value.start) <= SMALL


def path_length(value: CostToGo, done: float = math.inf) -> int:
    """Return the stages in a path: the horizon, or whole periods of an endless problem."""
    period = len(value.stages)
    if not value.endless:
        return period
    whole = math.log(TAIL) / math.log(value.problem.discount)
    grown = FIRST_PATH * (1 + done / EPISODES_PER_LONGER_PATH)
    return period * math.ceil(min(whole, grown) / period)


def rest_of_path(value: CostToGo, t: int) -> int:
    """Return the stages in a short path that sets out from stage t."""
    return path_length(value, 0) if value.endless else len(value.stages) - t


def simulated_batch(value: CostToGo) -> int:
    count = BATCH_STEPS // path_length(value) if value.endless else SIMULATED_BATCH
    return min(max(count, SHORTEST_BATCH), SIMULATED_BATCH)


def outcomes_per_episode(value: CostToGo) -> int:
    """Return what an episode's backward pass costs, in outcomes solved."""
    each = sum(stage.seen.count * stage.hidden.count for stage in value.stages)
    return each * path_length(value) // len(value.stages)


def most_episodes(value: CostToGo) -> int:
    """Return the episodes that a proof may take, in a call with no limit of its own."""
    dearer = (len(value.start) / (SMALL + 1)) ** 2  # a hull takes more pivots, and longer ones
    affordable = int(MOST_PROVING_OUTCOMES / (outcomes_per_episode(value) * dearer))
    return MOST_EPISODES if is_small(value) else min(max(affordable, PATIENCE), MOST_EPISODES)


def scenarios(value: CostToGo) -> float:
    """Return how many paths lead to the last stage."""
    branches = (float(stage.seen.count * stage.hidden.count) for stage in value.stages[:-1])
    return math.inf if value.endless else len(value.starts.chances) * math.prod(branches)


def refresh_is_due(before: int, after: int) -> bool:
    def level(episodes: int) -> int:
        return int(math.log(max(episodes / FIRST_REFRESH, 1), REFRESH_GROWTH))

    return level(after) > level(before)


def sweeps(value: CostToGo, t: int, effort: int, thorough: bool = False) -> int:
    """Return how many actions to try against the next upper envelope: none, if there is none.

    Each try cuts the space of actions once, so their number follows its dimension: about one for
    each along a path, where the first action is nearly right, and two in a thorough refresh.
    """
    following = value.following(t)
    if not effort or following is None or not value.store[following].cornered:
        return 0
    size = min(value.stages[t].actions.size, len(value.start))
    least, spare, each, most = (3, 3, 2, 16) if thorough else (1, 2, 1, 8)
    return min(min(max(least, each * size - spare), most) * effort, MOST_SWEEPS)
