"""Projection and recourse of random stages in any units, against CVXPY in plain ones."""

import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.problem import compiled
from ace_gym._solvers.simulator import StageSimulator
from tests.oracles.steps import COSTS, LIMITS, NOISES, OUTCOMES, RandomStage


def simulator_of(case):
    return StageSimulator(compiled(ace.Problem(case.stage, 1)).stages[0], 0)


def questions(case, count):
    """Return plain states and wishes, and noise of which every other row is off the list."""
    rng, shape = case.rng, (count, case.size)
    states, wishes = 2 * rng.random(shape) * (rng.random(shape) < 0.8), 2 * rng.random(shape) ** 2
    seen, hidden = (
        rng.choice(case.seen, (count, 1)),
        case.hidden[rng.integers(OUTCOMES, size=count)],
    )
    seen[1::2] += 0.1
    hidden[1::2] = (hidden[1::2] + case.hidden[0]) / 2
    return states, wishes, np.zeros(count, dtype=int), seen, hidden


def check_stage(case, count=2):
    simulator, (states, wishes, modes, seen, hidden) = simulator_of(case), questions(case, count)
    physical = case.physical(0, states)
    applied, blocked = simulator.nearest(physical, case.physical(1, wishes), modes, seen)
    for b, (x, wish, u, (a,), w) in enumerate(
        zip(states, wishes, case.plain(1, applied), seen, hidden, strict=True)
    ):
        nearest, row = case.nearest(x, wish, a), slice(b, b + 1)
        assert (nearest is None) == (blocked is not None and blocked[b]), case
        if nearest is not None:
            assert u == pytest.approx(nearest, abs=5e-4), case
            found = simulator.settle(
                physical[row], applied[row], modes[row], seen[row], hidden[row]
            )
            cost, reached, recourse = (each[0] for each in found)
            miss, true_cost, following = case.at(x, u.clip(0), case.plain(2, recourse), a, w)
            assert miss < 1e-6, case
            assert cost / case.money == pytest.approx(true_cost, abs=1e-6), case
            assert true_cost == pytest.approx(case.least_cost(x, u.clip(0), a, w), abs=1e-5), case
            assert case.plain(0, reached) == pytest.approx(following, abs=1e-6), case
            assert (reached >= case.physical(0, 0)).all(), case


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(14))
def test_a_step_is_the_nearest_action_and_the_cheapest_recourse(seed):
    kinds = LIMITS[seed % len(LIMITS)], COSTS[seed % len(COSTS)], NOISES[seed // 2 % len(NOISES)]
    check_stage(RandomStage(seed, None, *kinds))


def test_no_row_depends_on_the_others():
    case = RandomStage(0, 3, "network", "kinks", "multiplies", plain=True)
    simulator, (states, wishes, *noise) = simulator_of(case), questions(case, 12)
    actions = simulator.project(states, wishes, *noise[:2])
    together = simulator.settle(states, actions, *noise)
    for b in range(12):
        state, wish, *own = (each[b : b + 1] for each in (states, wishes, *noise))
        alone = simulator.settle(state, simulator.project(state, wish, *own[:2]), *own)
        assert all((one[0] == many[b]).all() for one, many in zip(alone, together, strict=True))
