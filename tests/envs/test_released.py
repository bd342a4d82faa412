"""What release 0.1.0 did with a seed, and how it knew an environment."""

import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.problem import compiled
from tests.envs import recording


@pytest.mark.parametrize("case", recording.CASES)
def test_a_seed_gives_the_episodes_that_it_gave(case):
    # The release projected onto the disc with an interior-point solver.
    tolerance = 2e-4 if case == "disc" else 1e-7
    with np.load(recording.FILE) as released:
        assert recording.record(case) == pytest.approx(released[case], rel=tolerance, abs=tolerance)


def test_newer_arguments_stay_out_of_the_identity_that_benchmark_folders_hold():
    assert set(compiled(ace.envs.LostSales(discount=1).problem).shipped[1]) == {
        *("horizon", "lead_time", "penalty", "holding", "order_cost", "mean_demand"),
        *("max_order", "max_position"),
    }
    assert compiled(ace.envs.SupplyChain(horizon=2, discount=1).problem).shipped[1]["discount"] == 1
