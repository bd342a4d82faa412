"""Clocks and memory gauges for the speed experiments."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import ace_gym as ace
from experiments._models import shop

Clock = Callable[[], float]


def in_turn(
    *works: Callable[[int], object], rounds: int, per: int = 1, clock: Clock = time.process_time
) -> list[float]:
    """Return each work's median seconds. It is given the round's number; round 0 warms up."""
    seconds = np.empty((rounds + 1, len(works)))
    for i, j in np.ndindex(seconds.shape):
        started = clock()
        works[j](i)
        seconds[i, j] = clock() - started
    return (np.median(seconds[1:], axis=0) / per).tolist()


def seconds_to_bound(
    problem: Any, target: float, seed: int, threads: int = 1, clock: Clock = time.process_time
) -> float:
    """Return how long a new agent takes to reach a lower bound, or inf if it stops short."""
    started = clock()
    agent = ace.ACE(problem, seed, threads=threads)
    agent.learn(gap=0, proof=False, callback=lambda agent: agent.history[-1].lower < target)
    return clock() - started if agent.bounds().lower >= target else np.inf


def warm_up() -> None:
    """Load the kernels, and whatever training imports on first use."""
    ace.ACE(ace.Problem(shop, 2), seed=0, threads=1).learn()


def shown(seconds: float) -> str:
    if seconds == np.inf:
        return "not reached"
    size, unit = next((s, u) for s, u in [(1, "s"), (1e-3, "ms"), (0, "µs")] if seconds >= s)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, so that the peak of resident memory is its own."""
    # A spawned child would inherit this process's peak; one forked from a small server does not.
    context = get_context("forkserver")
    context.set_forkserver_preload(["experiments._timing", "ace_gym._agent.agent"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()
