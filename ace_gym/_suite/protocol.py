"""How the suite is run: the budgets behind its published rows, which a user's agent gets too."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files
from typing import Any

from ace_gym._jobs.benchmark_options import Plan, Protocol
from ace_gym._sb3 import hyperparameters
from ace_gym._suite.tasks import Task

AGENTS = ("ace", "textbook", "mpc", "schedule", "ppo", "sac", "random", "clairvoyant")
SEEDS, STEPS = 5, 100_000
EPISODES = 200  # enough for the low-variance estimate: the seeds of an RL agent vary far more


def candidates(algorithm: str) -> list[dict[str, Any]]:
    """Return the suite's candidates, or the usual ones for an algorithm that it does not list."""
    text = (files("ace_gym._suite") / "hyperparameters.toml").read_text(encoding="utf-8")
    if (table := tomllib.loads(text).get(algorithm)) is None:
        return hyperparameters.candidates(algorithm)
    return [table["shared"] | candidate for candidate in table["candidates"]]


def protocol(task: Task) -> Protocol:
    """A large task's upper bound is out of reach, so its whole budget goes to the lower one."""
    return Protocol(
        candidates, choosing_episodes=100, curve_episodes=20, proof=task.tier != "large"
    )


def plan(
    task: Task,
    agents: Sequence[str],
    seeds: int,
    steps: int,
    episodes: int,
    tuning_steps: int | None,
    ace_steps: int | None,
    reference_steps: int,
) -> Plan:
    """Return a user's plan. With no agents it runs nothing, and only the published rows show."""
    budgets = (seeds, steps, episodes, tuning_steps, ace_steps, reference_steps)
    found = Plan.of(task.env_id, task.arguments, agents or ["random"], *budgets)
    named = found.agents if agents else {}
    return replace(found, agents=named, task=task.name, protocol=protocol(task))


def published_plan(task: Task, agents: Sequence[str] = AGENTS, steps: int = STEPS) -> Plan:
    """Return the plan of the published rows. Their ACE is the agent that proves the bounds."""
    found = plan(task, agents, SEEDS, steps, EPISODES, None, None, task.reference_steps)
    return replace(found, protocol=replace(found.protocol, ace_is_reference=True))
