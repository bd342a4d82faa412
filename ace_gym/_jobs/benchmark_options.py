"""What a benchmark is to do on one environment, checked before any work starts."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ace_gym._baselines.tuned_rules import textbook_form
from ace_gym._checks import whole
from ace_gym._errors import ModelError, suggest
from ace_gym._extras import require
from ace_gym._gym import registry
from ace_gym._jobs.loading import is_own, load_env
from ace_gym._jobs.own_agents import OwnAgent
from ace_gym._jobs.recorder import CURVE_EPISODES
from ace_gym._model.identity import Identity
from ace_gym._model.problem import Problem, compiled
from ace_gym._policies.rollout import MOST_EPISODES
from ace_gym._policies.unwrapping import bare_env
from ace_gym._sb3.hyperparameters import ALGORITHMS, candidates

TITLES = {
    "ace": "ACE",
    "ppo": "PPO",
    "sac": "SAC",
    "td3": "TD3",
    "textbook": "Textbook rule",
    "schedule": "Fixed schedule",
    "mpc": "MPC",
    "myopic": "Myopic",
    "random": "Random",
    "clairvoyant": "Clairvoyant",
}
_ACE_STEPS = 10_000


@dataclass(frozen=True)
class Protocol:
    """What no flag sets. The suite's differs from that of any other benchmark."""

    candidates: Callable[[str], list[dict[str, Any]]] = candidates  # of an RL algorithm
    choosing_episodes: int = 1_000  # on which they are compared
    curve_episodes: int = CURVE_EPISODES
    reference_gap: float = 1e-4  # at which the reference stops before its steps are spent
    proof: bool = True  # whether it works on an upper bound
    ace_is_reference: bool = False  # whether the agent "ace" is the reference's own policy


@dataclass(frozen=True, eq=False)
class Plan:
    env: str  # a full id, or module:name
    arguments: dict[str, Any]
    problem: Problem
    agents: dict[str, OwnAgent | None]
    seeds: int
    steps: int
    episodes: int
    tuning_steps: int
    ace_steps: int
    reference_steps: int
    task: str | None = None  # its name in the suite
    protocol: Protocol = field(default_factory=Protocol)

    @classmethod
    def of(
        cls,
        env: str,
        arguments: Mapping[str, Any],
        agents: Sequence[str],
        seeds: int,
        steps: int,
        episodes: int,
        tuning_steps: int | None,
        ace_steps: int | None,
        reference_steps: int,
    ) -> "Plan":
        seeds, steps = whole(seeds, "--seeds", 1, 1000), whole(steps, "--steps", 1)
        budgets = (
            whole(episodes, "--episodes", 2, MOST_EPISODES),
            whole(steps // 4 if tuning_steps is None else tuning_steps, "--tuning-steps", 0),
            whole(min(steps, _ACE_STEPS) if ace_steps is None else ace_steps, "--ace-steps", 0),
            whole(reference_steps, "--reference-steps", 0),
        )
        if not agents:
            raise ModelError(f"--agents is empty. Choose from: {', '.join(TITLES)}.")
        named = dict(map(_read_agent, agents))
        try:
            plain = json.loads(json.dumps(dict(arguments)))
        except TypeError as error:
            raise ModelError(f"--set takes numbers, lists, flags and text: {error}.") from None
        problem = bare_env(load_env(env, **plain), "A benchmark").problem
        if "textbook" in named:
            textbook_form(problem)
        env = env if is_own(env) else registry.resolve(env)
        return cls(env, plain, problem, named, seeds, steps, *budgets)

    @property
    def title(self) -> str:
        if self.task:
            return self.task
        return self.env if is_own(self.env) else self.env.removeprefix("ace/").rpartition("-")[0]

    def identity(self) -> dict[str, Any]:
        """Return the settings that all its jobs share. They change whenever the problem does."""
        digest = hashlib.sha256()
        if compiled(self.problem).shipped is not None:
            digest.update(json.dumps(compiled(self.problem).shipped, sort_keys=True).encode())
        else:
            identity = Identity.of(self.problem)
            digest.update(json.dumps([identity.outline, identity.kinds]).encode())
            for numbers in (identity.start, *identity.numbers):
                digest.update(np.ascontiguousarray(numbers).tobytes())
        return {"env": self.env, "arguments": self.arguments, "problem": digest.hexdigest()[:16]}


def _read_agent(name: str) -> tuple[str, OwnAgent | None]:
    if is_own(name):
        return name, OwnAgent(name)
    if (lowered := name.lower()) not in TITLES:
        raise ModelError(
            f"There is no agent '{name}'. {suggest(lowered, TITLES)} Your own joins as module:name."
        )
    if lowered in ALGORITHMS:
        require("rl", TITLES[lowered])
    return lowered, None
