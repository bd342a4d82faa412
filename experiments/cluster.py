"""From what size two local Dask workers beat one thread. It needs two quiet cores."""

import time
from typing import Any

from distributed import Client, LocalCluster

import ace_gym as ace
from experiments._models import products
from experiments._report import machine, publish, table

# States, hidden outcomes and episodes. Each run takes a few seconds.
SIZES = [(4, 30, 100), (30, 30, 16), (30, 300, 6), (60, 300, 4)]
HORIZON = 6


def timed(problem: ace.Problem, episodes: int, cluster: Any) -> tuple[float, ace.Bounds]:
    agent = ace.ACE(problem, seed=0, threads=1, cluster=cluster).learn(0, proof=False)
    started = time.perf_counter()
    agent.learn(episodes * HORIZON, gap=0, proof=False)
    return time.perf_counter() - started, agent.bounds()


def main() -> None:
    rows = []
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**options) as workers, Client(workers) as client:
        timed(products(2, HORIZON), 4, client)  # the workers load the library
        for states, outcomes, episodes in SIZES:
            problem = products(states, HORIZON, outcomes)
            alone, bounds = timed(problem, episodes, None)
            spread, same = timed(problem, episodes, client)
            assert same == bounds
            each = 1e3 * alone / (episodes * HORIZON)
            times = [f"{each:.3g} ms", f"{alone:.2f} s", f"{spread:.2f} s", f"{alone / spread:.2f}"]
            rows.append([states, outcomes, *times])
    header = ["States", "Outcomes", "Work for one state", "One thread", "Two workers", "Speed-up"]
    publish("docs/agent.md", "cluster", f"{table(header, rows)}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
