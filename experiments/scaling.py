"""How time and memory grow with the outcomes, the cuts and the horizon.

Each measurement runs in a fresh process, so that its peak of resident memory is its own.
"""

import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import gymnasium as gym
import numpy as np

import ace_gym as ace
from experiments._bellman_case import BellmanCase
from experiments._report import machine, publish, table


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measured(work: Callable[[], object], per: int = 1) -> list[str]:
    """Return the time, the process's peak, and in a second run the peak that `work` allocates."""
    started = time.perf_counter()
    work()
    seconds, resident = (time.perf_counter() - started) / per, peak_megabytes()
    tracemalloc.start()
    work()
    allocated = tracemalloc.get_traced_memory()[1] / 1e6
    taken = f"{seconds:.2f} s" if per == 1 else f"{seconds * 1e3:.2f} ms"
    return [taken, f"{resident:.0f} MB", f"{allocated:.2f} MB" if per == 1 else ""]


def one_solve(outcomes: int, cuts: int) -> list[str]:
    case = BellmanCase.random(outcomes, cuts, states=500)
    solve = case.by_ace()
    solve(case.states[0])
    return measured(lambda: [solve(state) for state in case.states], len(case.states))


def long_run(horizon: int, checkpoint: bool) -> list[str]:
    env = gym.make("ace/BatteryStation-v0", horizon=horizon)

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            agent = ace.ACE(env, checkpoint=folder if checkpoint else None, threads=1)
            agent.partition(0, budget=40)

    ace.ACE(env, threads=1).partition(0, budget=1)  # loads the kernels
    return measured(work)


def train_and_predict() -> str:
    env = gym.make("ace/BatteryStation-v0")
    agent = ace.ACE(env, seed=0).learn()
    peaks, rng = [peak_megabytes()], np.random.default_rng(0)
    for calls in (50_000, 50_000):
        for _ in range(calls):
            agent.predict(np.append(2 * rng.dirichlet(np.ones(4))[:3] - 1, rng.uniform(-1, 1)))
        peaks.append(peak_megabytes())
    return (
        "Training the default station peaks at {:.1f} MB. The peak is {:.1f} MB after 50,000 calls "
        "of `predict`, and {:.1f} MB after 100,000."
    ).format(*peaks)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    # A spawned child would inherit this process's peak; one forked from a small server does not.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    rows = [
        [f"One solve: {outcomes} outcomes, {cuts:,} cuts", *apart(one_solve, outcomes, cuts)]
        for outcomes, cuts in [(50, 300), (500, 300), (50, 3000)]
    ]
    for checkpoint in (False, True):
        for horizon in (24, 240):
            name = f"Station partition: {horizon} stages" + checkpoint * ", with a checkpoint"
            rows.append([name, *apart(long_run, horizon, checkpoint)])
    header = ["Work", "Time", "Process peak", "Allocated by the work"]
    parts = [table(header, rows), apart(train_and_predict), f"Measured on {machine()}."]
    publish("docs/speed.md", "scaling", "\n\n".join(parts))


if __name__ == "__main__":
    main()
