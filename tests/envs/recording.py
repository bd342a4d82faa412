"""Plays the episodes in `released_episodes.npz`, which release 0.1.0 wrote by running this file.

Never write that file again: it holds the promise that a seed keeps its episodes.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np

import ace_gym as ace
from tests.envs.cases import problem_of

FILE = Path(__file__).with_name("released_episodes.npz")
CASES = {
    "Inventory": {},
    "Inventory-backlog": {"backlog": True},
    "BatteryStation": {},
    "SupplyChain": {"horizon": 12},
    "LostSales": {"horizon": 12},
    "EnergyStorage": {},
    "HydroValley": {"horizon": 12},
    "LinearQuadratic": {},
    **dict.fromkeys(["shop", "market", "disc", "dam"]),
}
REPLAYS = {
    "shop": {"state": {"stock": 3}, "noise": {"demand": np.linspace(0, 14, 10)}},
    "market": {"noise": {"price": [2.2, 4.1, 3, 1, 9], "rain": [0.1] * 5}},
    "EnergyStorage": {"noise": {"price": 70 + 60 * np.sin(np.arange(24))}},
}


def dam(s):
    """Spilling is free, so many amounts are equally cheap."""
    level, release = s.state("level", 0, 10, 8), s.action("release", 0, 3)
    inflow, spill = s.noise("inflow", [0, 2, 7]), s.recourse("spill", low=0)
    s.cost(-release)
    s.next(level=level + inflow - release - spill)


def record(case):
    """Return two episodes from one seed, a replay, and two more in a vector, as flat numbers."""
    if CASES[case] is None:
        env = ace.ProblemEnv(ace.Problem(dam, 8) if case == "dam" else problem_of(case))
    else:
        env = gym.make(f"ace/{case.partition('-')[0]}-v0", **CASES[case]).unwrapped
    rng, numbers, horizon = np.random.default_rng(0), [], env.problem.horizon
    for start in [{"seed": 3}, {}, {"seed": 4, "options": REPLAYS.get(case)}]:
        numbers.append(env.reset(**start)[0])
        for t in range(horizon):
            *results, info = env.step(rng.uniform(-1, 1, env.action_space.shape).astype("f"))
            numbers += [*results, info["t"]]
            for group in ["state", "action", "noise"] + ["observed"] * (t + 1 < horizon):
                numbers += info[group].values()
    vector = ace.ProblemVectorEnv(env, 2)
    numbers.append(vector.reset(seed=5)[0])
    for _ in range(horizon + 3):
        numbers += vector.step(rng.uniform(-1, 1, vector.action_space.shape).astype("f"))[:4]
    return np.concatenate([np.ravel(each) for each in numbers], dtype=float)


if __name__ == "__main__":
    np.savez_compressed(FILE, **{case: record(case) for case in CASES})
