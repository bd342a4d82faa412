"""Where should cuts go? Sources of importance, compared at an equal number of solved states.

To add one, write a function that trains an agent on `EPISODES` episodes, and list it in `SOURCES`.
`played` and `alternated` make one from any policy. Name some to run only those, without publishing:

    python -m experiments.importance Greedy Random
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from ace_gym.envs import SupplyChain

import ace_gym as ace
from ace_gym._agent import passes, schedule
from ace_gym._agent.agent import trained
from ace_gym._agent.first_cuts import first_cuts
from ace_gym._agent.run import Run
from experiments._report import publish, table

EPISODES = 600
ROUND = 8  # episodes between two backward passes
SEEDS = (0, 1, 2)
PPO_STEPS = 100_000
SCORED = 100  # episodes behind each policy's cost
ENVS = {"SupplyChain": SupplyChain()}

Source = Callable[[ace.ACE, ace.ProblemEnv], object]
PolicyFor = Callable[[ace.ProblemEnv], Any]


def played(policy_for: PolicyFor) -> Source:
    """All episodes are a policy's own."""
    return lambda agent, env: agent.refine(EPISODES, policy=policy_for(env))


def alternated(policy_for: PolicyFor) -> Source:
    """Every other round is the greedy policy's."""

    def source(agent: ace.ACE, env: ace.ProblemEnv) -> None:
        policy = policy_for(env)
        for turn in range(EPISODES // ROUND):
            agent.refine(ROUND, policy=policy if turn % 2 else None)

    return source


def guided(agent: ace.ACE, env: ace.ProblemEnv) -> None:
    """Greedy actions, with rare outcomes drawn more often. There is no public call for these."""
    run = Run(trained(agent).value, trained(agent).memory)
    run.effort = 0
    first_cuts(run)
    done = 0
    while count := min(schedule.refining_round(done), EPISODES - done):
        paths = passes.forward(run, schedule.Mix(count, count, 0, len(run.value.stages)))
        passes.backward(run, paths.states.swapaxes(0, 1))
        done += count


def random(env: ace.ProblemEnv) -> Any:
    return ace.baselines.Random(env, seed=0)


@cache
def ppo(env: ace.ProblemEnv) -> Any:
    return ace.sb3.make_model("ppo", env, seed=0).learn(PPO_STEPS)


@cache
def rule(env: ace.ProblemEnv) -> Any:
    return ace.baselines.Textbook(env)


SOURCES: dict[str, Source] = {
    "Greedy": lambda agent, env: agent.refine(EPISODES),
    "Guided": guided,
    "Random": played(random),
    "PPO": played(ppo),
    "PPO and greedy": alternated(ppo),
    "Textbook rule": played(rule),
    "Textbook rule and greedy": alternated(rule),
    "Steadied (`learn`)": lambda agent, env: agent.learn(EPISODES * env.problem.horizon, gap=0),
}


def measure(source: Source, env: ace.ProblemEnv) -> list[str]:
    """Return the lower bound and the cost of the agent's policy: their means and half ranges."""
    found = []
    for seed in SEEDS:
        agent = ace.ACE(env, seed, threads=1)
        source(agent, env)
        result = ace.evaluate(agent, env, SCORED, seed, reference=agent)
        found.append([agent.bounds().lower, result.expected_cost])
    return [f"{each.mean():.1f} ± {np.ptp(each) / 2:.1f}" for each in np.array(found).T]


def main(names: list[str]) -> None:
    rows = []
    for name in names or SOURCES:
        rows.append(
            [name, *(cell for env in ENVS.values() for cell in measure(SOURCES[name], env))]
        )
        print(*rows[-1], sep="  ", flush=True)
    header = ["Source", *(f"{name}: {what}" for name in ENVS for what in ("lower", "policy"))]
    if not names:
        publish("docs/results.md", "importance", table(header, rows))


if __name__ == "__main__":
    main(sys.argv[1:])
