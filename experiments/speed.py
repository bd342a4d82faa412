"""The speed table: each row's two sides are measured in turn, in one run. Use a quiet machine."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import ace_gym as ace
from experiments import _plain_cvxpy
from experiments._bellman_case import BellmanCase
from experiments._models import shop
from experiments._report import machine, publish, table
from experiments.stopt import run as stopt

Row = list[str]


def in_turn(*works: Callable[[int], object], rounds: int, per: int = 1) -> list[float]:
    """Return each work's median seconds. It is given the round's number; round 0 warms up."""
    seconds = np.empty((rounds + 1, len(works)))
    for i, j in np.ndindex(seconds.shape):
        started = time.perf_counter()
        works[j](i)
        seconds[i, j] = time.perf_counter() - started
    return (np.median(seconds[1:], axis=0) / per).tolist()


def shown(seconds: float) -> str:
    size, unit = next((s, u) for s, u in [(1, "s"), (1e-3, "ms"), (0, "µs")] if seconds >= s)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def faster(work: str, ours: float, beside: str, theirs: float, times: float) -> Row:
    ratio = theirs / ours
    sides = [shown(ours), f"{beside}: {shown(theirs)}"]
    return [work, *sides, f"{ratio:.3g} times faster", f"{times:g} times", verdict(ratio >= times)]


def within(work: str, ours: float, beside: str, theirs: float, times: float) -> Row:
    ratio = ours / theirs
    sides = [shown(ours), f"{beside}: {shown(theirs)}"]
    return [work, *sides, f"{ratio:.2f} of its time", f"at most {times:g}", verdict(ratio <= times)]


def against_cvxpy() -> Iterator[Row]:
    ours, theirs = in_turn(
        lambda _: ace.ACE(ace.Problem(shop, 10), threads=1).partition(0.1),
        lambda _: _plain_cvxpy.partition_inventory(0.1),
        rounds=7,
    )
    yield faster("Inventory at tolerance 0.1, with model building", ours, "CVXPY", theirs, 15)
    case = BellmanCase.random(outcomes=50, cuts=300, states=20)
    kernel, highs, cvxpy = case.by_ace(), case.by_ace(fast=False), case.by_cvxpy()
    for state in case.states[:3]:
        np.testing.assert_allclose([kernel(state), highs(state)], cvxpy(state)[0], rtol=1e-8)
    works = [lambda _, s=solve: [s(x) for x in case.states] for solve in (kernel, highs, cvxpy)]
    ours, plain, theirs = in_turn(*works, rounds=3, per=len(case.states))
    yield faster("One Bellman solve: 3 states, 50 outcomes, 300 cuts", ours, "CVXPY", theirs, 100)
    yield [*faster('The same with `solver="plain"`', plain, "CVXPY", theirs, 1)[:4], "", ""]


def seconds_to_bound(env: gym.Env, target: float, seed: int) -> float:
    agent = ace.ACE(env, seed, threads=1)
    agent.learn(gap=0, callback=lambda agent: agent.bounds().lower < target)
    return next(each.time for each in agent.history if each.lower >= target)


def against_stopt() -> Iterator[Row]:
    for work, name, env, target, times in [
        (
            "Inventory with backlog",
            "inventory",
            gym.make("ace/Inventory-v0", backlog=True),
            113.39,
            20,
        ),
        ("Battery station", "station", gym.make("ace/BatteryStation-v0"), 340.0, 5),
    ]:
        work = f"{work}, to a lower bound of {target}"
        ours, theirs = [], []
        for seed in range(5):
            ours.append(seconds_to_bound(env, target, seed))
            if stopt.available():
                theirs.append(stopt.seconds_to_bound(name, target, seed)[0])
        if theirs:
            yield faster(work, median(ours), "StOpt", median(theirs), times)
        else:
            yield [work, shown(median(ours)), "StOpt is not installed", "", f"{times} times", ""]


def station() -> Iterator[Row]:
    for gap, limit in [(0.01, 10), (0.001, 120)]:
        agent = ace.ACE(gym.make("ace/BatteryStation-v0"), 0).learn(gap=gap, time_limit=limit)
        taken, reached = shown(agent.history[-1].time), f"gap {agent.bounds().gap:.3%}"
        met = verdict(agent.status == ace.Status.CERTIFIED)
        yield [f"Battery station, a proven {gap:.1%}", taken, "", reached, f"in {limit} s", met]


def supply_chain() -> Iterator[Row]:
    env, work = gym.make("ace/SupplyChain-v0", backlog=False), "Supply chain without backlog"
    agent = ace.ACE(env, seed=0)

    def play() -> tuple[str, float, float, float]:
        result = ace.evaluate(agent, env, 1000, reference=agent)
        profit, bound = -(result.expected_cost or 0.0), -agent.bounds().lower
        text = f"profit {profit:.1f} ± {result.gap_stderr:.1f}, bound {bound:.1f}"
        return text, profit, bound, agent.history[-1].time

    agent.learn(gap=0, time_limit=39.5)
    text, profit, bound, seconds = play()
    met = verdict(profit >= 515 and bound < 545 and seconds <= 40)
    yield [work, shown(seconds), "", text, "515 and 545 in 40 s", met]
    agent.learn(gap=0.014, time_limit=599 - seconds)
    text, profit, bound, seconds = play()
    text, met = f"{text}: {1 - profit / bound:.2%}", verdict(profit > 0.985 * bound)
    yield [f"{work}, simulated gap", shown(seconds), "", text, "1.5% in 600 s", met]


def played_observations(agent: ace.ACE, env: gym.Env, count: int) -> np.ndarray:
    """Return observations from episodes with jittered actions, so that none comes twice."""
    envs, rng = (
        ace.ProblemVectorEnv(env, count // agent.problem.horizon + 1),
        np.random.default_rng(0),
    )
    batches = [envs.reset(seed=0)[0]]
    for _ in range(agent.problem.horizon - 1):
        actions = agent.predict(batches[-1])[0]
        batches.append(envs.step(actions + rng.normal(0, 0.05, actions.shape))[0])
    return rng.permutation(np.concatenate(batches))[:count]


def against_ppo(name: str, times: float, batch: bool = False) -> Row:
    env = gym.make(f"ace/{name}-v0")
    agent, ppo = ace.ACE(env, 0, threads=1).learn(), PPO("MlpPolicy", env, device="cpu")
    observations = played_observations(agent, env, 6000).reshape(6, 1000, -1)
    agent = ace.ACE(env, 0, threads=1).learn()  # one that has not seen them

    def work(policy: ace.ACE | PPO) -> Callable[[int], object]:
        if batch:
            return lambda i: policy.predict(observations[i], deterministic=True)
        return lambda i: [policy.predict(one, deterministic=True) for one in observations[i]]

    ours, theirs = in_turn(work(agent), work(ppo), rounds=5, per=1 if batch else 1000)
    size = "1,000 observations" if batch else "one fresh observation"
    return within(f"`predict`, {size}, {name}", ours, "PPO", theirs, times)


def start_up() -> Iterator[Row]:
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("gymnasium", "ace_gym")]
    commands.append([str(Path(sys.executable).with_name("ace-gym")), "--help"])
    works = [lambda _, c=c: subprocess.run(c, check=True, capture_output=True) for c in commands]
    theirs, *ours = in_turn(*works, rounds=9)
    for work, seconds in zip(("`import ace_gym`", "`ace-gym --help`"), ours, strict=True):
        yield within(work, seconds, "`import gymnasium`", theirs, 2)


def main() -> None:
    torch.set_num_threads(1)
    rows = [*against_cvxpy(), *against_stopt(), *station(), *supply_chain()]
    rows += [against_ppo("Inventory", 1), against_ppo("BatteryStation", 3)]
    rows += [against_ppo("Inventory", 5, batch=True), *start_up()]
    header = ["Work", "ACE", "Beside", "Result", "Target", ""]
    publish("docs/speed.md", "speed", f"{table(header, rows)}\n\nMeasured on {machine()}.")
    # Apart, so that torch is no part of its memory.
    subprocess.run([sys.executable, "-m", "experiments.scaling"], check=True)


if __name__ == "__main__":
    main()
