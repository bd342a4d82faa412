"""Steps a second of every environment under random actions, written to its page in the docs.

    python -m experiments.env_speed

Each figure is the median of three runs, resets included.
Time is processor time, so that other work on the machine disturbs it less.
"""

from collections.abc import Callable
from statistics import median
from time import process_time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

import ace_gym as ace
from ace_gym._gym.registry import SHIPPED
from experiments._models import portfolio, products, regulator, reservoirs
from experiments._report import DOCS, machine, publish, table

PAGE = DOCS / "environments" / "speed.md"
COPIES = 1024
MOST_STEPS = 200  # of an endless episode
SECONDS = 0.1  # of one run, at least


def rate(episode: Callable[[], int]) -> float:
    """Return steps a second of a function that plays whole episodes and counts their steps."""
    episode()
    rates = []
    for _ in range(3):
        steps, start = 0, process_time()
        while process_time() - start < SECONDS:
            steps += episode()
        rates.append(steps / (process_time() - start))
    return median(rates)


def measure(env: gym.Env | VectorEnv, steps: int, options: dict | None = None) -> str:
    copies, rng = getattr(env, "num_envs", 1), np.random.default_rng(0)
    env.reset(seed=0)

    def episode() -> int:
        env.reset(options=options)
        for action in rng.uniform(-1, 1, (steps, *np.shape(env.action_space.sample()))).astype(
            np.float32
        ):
            results = env.step(action)
            if copies == 1 and (results[2] or results[3]):
                env.reset(options=options)
        return steps * copies

    return f"{float(f'{rate(episode):.2g}'):,.0f}"


def both(env: ace.ProblemEnv, options: dict | None = None) -> list[str]:
    steps = min(getattr(env, "max_episode_steps", env.problem.horizon), MOST_STEPS)
    return [measure(each, steps, options) for each in (env, ace.ProblemVectorEnv(env, COPIES))]


def solved(problem: ace.Problem) -> ace.ProblemEnv:
    """Random actions lead some of these into dead ends."""
    return ace.ProblemEnv(problem, dead_end_cost=0)


def main() -> None:
    shipped: dict[str, Any] = {env_id: gym.make(env_id).unwrapped for env_id in SHIPPED}
    rows = [[f"`{i}`", *both(env), *both(solved(env.problem))] for i, env in shipped.items()]
    sizes = ["one", f"{COPIES:,}"]
    header = [f"{way}, {size}" for way in ("As shipped", "Solved") for size in sizes]
    text = table(["Steps a second", *header], rows)

    history = {"noise": {"demand": np.linspace(0.05, 12, 10)}}
    shop = solved(shipped["ace/Inventory-v0"].problem)
    rows = [["Inventory, replaying demand that the model does not list", *both(shop, history)]]
    for model in (regulator, products, reservoirs, portfolio):
        rows += [[f"`{model.__name__}({n})`", *both(solved(model(n)))] for n in (4, 30)]
    text += "\n\n" + table(["Steps a second", *header[2:]], rows)
    publish(PAGE, "env-speed", f"{text}\n\nMeasured on one thread of {machine()}.")


if __name__ == "__main__":
    main()
