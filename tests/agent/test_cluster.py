"""Dask workers give the cuts of a local run, whatever happens to them."""

import pickle

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ace_gym as ace
from ace_gym._agent import cluster
from experiments._models import portfolio, reservoirs


@pytest.fixture
def client():
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers) as client:
        yield client


def assert_same_cuts(one, other):
    for t in range(one.problem.horizon):
        np.testing.assert_array_equal(one.cuts(t)[0], other.cuts(t)[0])
    assert one.bounds() == other.bounds()


@pytest.mark.parametrize("build", [reservoirs, portfolio])
def test_the_cuts_equal_a_local_runs(build, client):
    problem = build(3, horizon=3, outcomes=4)
    cluster._solver.cache_clear()
    spread = ace.ACE(problem, 0, cluster=client.scheduler.address).learn(24, gap=0)
    assert cluster._solver.cache_info().hits > 10
    assert_same_cuts(spread, ace.ACE(problem, 0).learn(24, gap=0))
    assert_same_cuts(spread, pickle.loads(pickle.dumps(spread)))


def test_nothing_is_lost_when_the_workers_die(client):
    problem, workers = reservoirs(4, horizon=3), list(client.cluster.workers.values())

    def lose_a_worker(agent):
        if workers and len(agent.history) % 2 == 0:
            client.sync(workers.pop().close)

    spread = ace.ACE(problem, 0, cluster=client).learn(48, gap=0, callback=lose_a_worker)
    assert not workers
    assert_same_cuts(spread, ace.ACE(problem, 0).learn(48, gap=0))


def test_a_wrong_cluster_is_named():
    with pytest.raises(ace.ModelError, match="Dask client or a scheduler's address"):
        ace.ACE(reservoirs(2), cluster=2)
