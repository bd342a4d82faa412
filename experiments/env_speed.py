"""Steps a second of every environment under random actions, written to its page in the docs.

    python -m experiments.env_speed

Each figure is the median of five runs through `gym.make` or `gym.make_vec`, resets included.
Time is processor time, so that other work on the machine disturbs it less.
"""

from collections.abc import Callable
from statistics import median
from time import process_time

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

import ace_gym as ace
from ace_gym._agent.arguments import problem_of
from ace_gym._gym.registry import SHIPPED
from experiments._models import shop
from experiments._report import DOCS, machine, publish, table

PAGE = DOCS / "environments" / "README.md"
COPIES = 1024
SECONDS = 0.3  # of one run, at least


def rate(episode: Callable[[], int]) -> float:
    """Return steps a second of a function that plays whole episodes and counts their steps."""
    episode()
    rates = []
    for _ in range(5):
        steps, start = 0, process_time()
        while process_time() - start < SECONDS:
            steps += episode()
        rates.append(steps / (process_time() - start))
    return median(rates)


def measure(env: gym.Env | VectorEnv) -> str:
    horizon, copies = problem_of(env).horizon, getattr(env, "num_envs", 1)
    rng = np.random.default_rng(0)
    env.reset(seed=0)

    def episode() -> int:
        env.reset()
        for action in rng.uniform(-1, 1, (horizon, *np.shape(env.action_space.sample()))).astype(
            np.float32
        ):
            env.step(action)
        return horizon * copies

    return f"{float(f'{rate(episode):.2g}'):,.0f}"


def main() -> None:
    rows = [[f"`{i}`", measure(gym.make(i)), measure(gym.make_vec(i, COPIES))] for i in SHIPPED]
    problem = ace.Problem(shop, horizon=10)
    own = measure(ace.ProblemEnv(problem)), measure(ace.ProblemVectorEnv(problem, COPIES))
    rows.append(["Inventory as your own `Problem`", *own])
    header = ["Steps a second", "One environment", f"A vector of {COPIES:,}"]
    publish(PAGE, "env-speed", f"{table(header, rows)}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
