"""How time and memory grow with the states, the outcomes, the cuts and the horizon.

These are parts of `experiments.speed`. Each measurement runs in a fresh process.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import ace_gym as ace
from experiments import _models
from experiments._bellman_case import BellmanCase
from experiments._report import IMAGES, table
from experiments._timing import apart, peak_megabytes, shown, warm_up

MODELS = ("reservoirs", "products", "portfolio")
SIZES = (1, 4, 10, 30, 100)
GAP, LIMIT, EPISODES = 0.01, 10.0, 30  # the limit is in processor seconds


class Sized(NamedTuple):
    first_bound: float  # seconds
    seconds: float
    reached: bool
    gap: float  # on fresh episodes
    stderr: float
    megabytes: float


def learn_sized(model: str, size: int) -> Sized:
    warm_up()
    problem, bounded = getattr(_models, model)(size), []
    started = time.process_time()

    def watch(agent: ace.ACE) -> bool:
        if np.isfinite(agent.history[-1].lower):
            bounded.append(time.process_time() - started)
        return time.process_time() - started < LIMIT

    agent = ace.ACE(problem, seed=0, threads=1).learn(gap=GAP, proof=False, callback=watch)
    seconds, megabytes = time.process_time() - started, peak_megabytes()
    reached = agent.status in (ace.Status.ESTIMATED, ace.Status.CERTIFIED)
    try:
        result = ace.evaluate(agent, ace.ProblemEnv(problem), EPISODES, reference=agent)
    except ace.InfeasibleError:  # the policy has not learnt every dead end yet
        return Sized(bounded[0], seconds, reached, np.nan, np.nan, megabytes)
    lower = agent.bounds().lower
    assert result.expected_cost is not None
    assert result.gap_stderr is not None
    gap, stderr = (result.expected_cost - lower) / abs(lower), result.gap_stderr / abs(lower)
    return Sized(bounded[0], seconds, reached, gap, stderr, megabytes)


def by_states() -> str:
    runs = {}
    for model, size in product(MODELS, SIZES):
        runs[model, size] = apart(learn_sized, model, size)
        print(f"{model}({size}): {runs[model, size]}", flush=True)
    _draw(runs)
    rows = [
        [
            f"`{model}({size})`",
            shown(run.first_bound),
            shown(run.seconds) if run.reached else f"stopped at {shown(run.seconds)}",
            "met a dead end" if np.isnan(run.gap) else f"{run.gap:.2%} ± {run.stderr:.2%}",
            f"{run.megabytes:.0f} MB",
        ]
        for (model, size), run in runs.items()
    ]
    header = ["Problem", "First lower bound", "A simulated 1%", "Gap on fresh episodes", "Memory"]
    return table(header, rows)


def _draw(runs: dict[tuple[str, int], Sized]) -> None:
    from matplotlib.figure import Figure  # here, so that it is no part of the measured memory

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    times, memory = figure.subplots(1, 2, sharex=True)
    for model in MODELS:
        line = [runs[model, size] for size in SIZES]
        (drawn,) = times.plot(SIZES, [run.seconds for run in line], "o-", label=model)
        memory.plot(SIZES, [run.megabytes for run in line], "o-")
        for size, run in zip(SIZES, line, strict=True):
            if not run.reached:
                times.plot(size, run.seconds, "o", color=drawn.get_color(), markerfacecolor="white")
    times.set(xscale="log", yscale="log", title="Seconds to a simulated gap of 1%, one thread")
    times.yaxis.set_major_formatter("{x:g}")
    memory.set(title="Peak memory of the process, MB", ylim=(0, 1.1 * memory.get_ylim()[1]))
    for ax in (times, memory):
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.set_xlabel("states")
        ax.grid(alpha=0.3)
    times.legend()
    figure.savefig(IMAGES / "states.png", dpi=100)


def measured(work: Callable[[], object], per: int = 1) -> list[str]:
    """Return the time, the process's peak, and in a second run the peak that `work` allocates."""
    started = time.process_time()
    work()
    seconds, resident = (time.process_time() - started) / per, peak_megabytes()
    tracemalloc.start()
    work()
    allocated = tracemalloc.get_traced_memory()[1] / 1e6
    return [shown(seconds), f"{resident:.0f} MB", f"{allocated:.2f} MB" if per == 1 else ""]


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
    for calls in (20_000, 20_000):
        for _ in range(calls):
            agent.predict(np.append(2 * rng.dirichlet(np.ones(4))[:3] - 1, rng.uniform(-1, 1)))
        peaks.append(peak_megabytes())
    return (
        "Training the default station peaks at {:.1f} MB. The peak is {:.1f} MB after 20,000 calls "
        "of `predict`, and {:.1f} MB after 40,000."
    ).format(*peaks)


def growth() -> str:
    rows = [
        [f"One solve: {outcomes} outcomes, {cuts:,} cuts", *apart(one_solve, outcomes, cuts)]
        for outcomes, cuts in [(50, 300), (500, 300), (50, 3000)]
    ]
    for checkpoint in (False, True):
        for horizon in (24, 240):
            name = f"Station partition: {horizon} stages" + checkpoint * ", with a checkpoint"
            rows.append([name, *apart(long_run, horizon, checkpoint)])
    header = ["Work", "Time", "Process peak", "Allocated by the work"]
    return f"{table(header, rows)}\n\n{apart(train_and_predict)}"
