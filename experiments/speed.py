"""Measures docs/speed.md, on a quiet machine. Each part rewrites its own table.

python -m experiments.speed [PART ...] [--cobre COMMAND]
"""

import argparse
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import gymnasium as gym
import numpy as np

import ace_gym as ace
from experiments import _plain_cvxpy, scaling
from experiments._bellman_case import BellmanCase
from experiments._models import shop
from experiments._published import brazil
from experiments._report import machine, publish, table
from experiments._timing import apart, in_turn, peak_megabytes, seconds_to_bound, shown, warm_up
from experiments.stopt import run as stopt

Row = list[str]
SIDE_BY_SIDE = ["Work", "ACE", "Beside", "Result"]
BRAZIL_BOUNDS = {24: 48.0e6, 120: 179e6}  # by months
SEEDS = range(3)


def faster(work: str, ours: float, beside: str, theirs: float | None) -> Row:
    if theirs is None:
        return [work, shown(ours), f"{beside}: not run", ""]
    return [work, shown(ours), f"{beside}: {shown(theirs)}", f"{theirs / ours:.3g} times faster"]


def within(work: str, ours: float, beside: str, theirs: float) -> Row:
    return [work, shown(ours), f"{beside}: {shown(theirs)}", f"{ours / theirs:.2f} of its time"]


def _brazil_alone(months: int) -> tuple[float, float]:
    """Return the median seconds to the bound, and the process's peak memory."""
    warm_up()
    problem = brazil(months)
    seconds = [seconds_to_bound(problem, BRAZIL_BOUNDS[months], seed) for seed in SEEDS]
    return median(seconds), peak_megabytes()


def beside_cobre(command: str | None) -> str:
    rows = []
    for months, bound in BRAZIL_BOUNDS.items():
        (ours, megabytes), theirs = apart(_brazil_alone, months), None
        if command:
            call = [*shlex.split(command), str(months), str(bound)]
            printed = subprocess.run(call, check=True, stdout=subprocess.PIPE, text=True).stdout
            theirs = float(printed.split()[-1])
        work = f"{months} months, to a lower bound of {bound / 1e6:g} million"
        rows.append([*faster(work, ours, "Cobre", theirs), f"{megabytes:.0f} MB"])
    return table([*SIDE_BY_SIDE, "ACE's peak memory"], rows)


def on_two_cores() -> str:
    problem, clock = brazil(24), time.perf_counter
    works = [partial(seconds_to_bound, problem, BRAZIL_BOUNDS[24], threads=n) for n in (2, 1)]
    two, one = in_turn(*works, rounds=len(SEEDS), clock=clock)
    rows = [faster("Brazil, 24 months, to a lower bound of 48 million", two, "one thread", one)]
    env = gym.make("ace/BatteryStation-v0")

    def prove(gap: float, threads: int) -> float:
        started = clock()
        status = ace.ACE(env, 0, threads=threads).learn(gap=gap).status
        if status != ace.Status.CERTIFIED:
            raise RuntimeError(f"The station ended as {status} at a gap of {gap}.")
        return clock() - started

    for gap in (0.01, 0.001):
        two, one = prove(gap, 2), prove(gap, 1)
        rows.append(faster(f"Battery station, a proven {gap:.1%}", two, "one thread", one))
    return table(["Work", "Two threads", "Beside", "Result"], rows)


def beside_stopt() -> str:
    rows = []
    for work, name, env, bound in [
        ("Inventory with backlog", "inventory", gym.make("ace/Inventory-v0", backlog=True), 113.39),
        ("Battery station", "station", gym.make("ace/BatteryStation-v0"), 340.0),
    ]:
        ours, theirs = [], []
        for seed in range(5):
            ours.append(seconds_to_bound(env, bound, seed, clock=time.perf_counter))
            if stopt.available():
                theirs.append(stopt.seconds_to_bound(name, bound, seed)[0])
        peer = median(theirs) if theirs else None
        rows.append(faster(f"{work}, to a lower bound of {bound}", median(ours), "StOpt", peer))
    return table(SIDE_BY_SIDE, rows)


def beside_cvxpy() -> str:
    ours, theirs = in_turn(
        lambda _: ace.ACE(ace.Problem(shop, 10), threads=1).partition(0.1),
        lambda _: _plain_cvxpy.partition_inventory(0.1),
        rounds=5,
    )
    rows = [faster("Inventory at tolerance 0.1, with model building", ours, "CVXPY", theirs)]
    case = BellmanCase.random(outcomes=50, cuts=300, states=10)
    kernel, highs, cvxpy = case.by_ace(), case.by_ace(fast=False), case.by_cvxpy()
    for state in case.states[:3]:
        np.testing.assert_allclose([kernel(state), highs(state)], cvxpy(state)[0], rtol=1e-8)
    works = [lambda _, s=solve: [s(x) for x in case.states] for solve in (kernel, highs, cvxpy)]
    ours, plain, theirs = in_turn(*works, rounds=3, per=len(case.states))
    rows.append(faster("One solve: 3 states, 50 outcomes, 300 cuts", ours, "CVXPY", theirs))
    rows.append(faster('The same with `solver="plain"`', plain, "CVXPY", theirs))
    return table(SIDE_BY_SIDE, rows)


def _played_observations(agent: ace.ACE, env: gym.Env, count: int) -> np.ndarray:
    """Return observations from episodes with jittered actions, so that none comes twice."""
    envs = ace.ProblemVectorEnv(env, count // agent.problem.horizon + 1)
    batches, rng = [envs.reset(seed=0)[0]], np.random.default_rng(0)
    for _ in range(agent.problem.horizon - 1):
        actions = agent.predict(batches[-1])[0]
        batches.append(envs.step(actions + rng.normal(0, 0.05, actions.shape))[0])
    return rng.permutation(np.concatenate(batches))[:count]


def _predicting(name: str, batch: bool = False) -> Row:
    import torch  # here, so that it is no part of the other parts' memory
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    env = gym.make(f"ace/{name}-v0")
    agent, ppo = ace.ACE(env, 0, threads=1).learn(), PPO("MlpPolicy", env, device="cpu")
    observations = _played_observations(agent, env, 6000).reshape(6, 1000, -1)
    agent = ace.ACE(env, 0, threads=1).learn()  # one that has not seen them

    def work(policy: ace.ACE | PPO) -> Callable[[int], object]:
        if batch:
            return lambda i: policy.predict(observations[i], deterministic=True)
        return lambda i: [policy.predict(one, deterministic=True) for one in observations[i]]

    ours, theirs = in_turn(work(agent), work(ppo), rounds=5, per=1 if batch else 1000)
    size = "1,000 observations" if batch else "one fresh observation"
    return within(f"`predict`, {size}, {name}", ours, "PPO", theirs)


def in_use() -> str:
    rows = [_predicting("Inventory"), _predicting("BatteryStation"), _predicting("Inventory", True)]
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("gymnasium", "ace_gym")]
    commands.append([str(Path(sys.executable).with_name("ace-gym")), "--help"])
    works = [lambda _, c=c: subprocess.run(c, check=True, capture_output=True) for c in commands]
    theirs, *ours = in_turn(*works, rounds=5, clock=time.perf_counter)
    for work, seconds in zip(("`import ace_gym`", "`ace-gym --help`"), ours, strict=True):
        rows.append(within(work, seconds, "`import gymnasium`", theirs))
    return table(SIDE_BY_SIDE, rows)


def main() -> None:
    parts: dict[str, Callable[[], str]] = {
        "states": scaling.by_states,
        "brazil": lambda: beside_cobre(arguments.cobre),
        "stopt": beside_stopt,
        "cvxpy": beside_cvxpy,
        "cores": on_two_cores,
        "growth": scaling.growth,
        "use": in_use,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument(
        "--cobre",
        default=os.environ.get("ACE_GYM_COBRE"),
        help="a command that takes MONTHS and BOUND, and prints Cobre's processor seconds",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is named {', '.join(sorted(unknown))}")
    warm_up()
    for name in arguments.parts or parts:
        try:
            publish("docs/speed.md", name, f"{parts[name]()}\n\nMeasured on {machine()}.")
        except FileNotFoundError as error:
            print(f"Skipped {name}. {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
