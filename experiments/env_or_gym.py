"""An agent for `ace/SupplyChain-v0`, played in OR-Gym's own simulator through `AdaptedEnv`.

pip install or-gymnasium
python -m experiments.env_or_gym
"""

from typing import Any

import numpy as np
from or_gymnasium import InvManagementBacklogEnv, InvManagementLostSalesEnv

import ace_gym as ace
from experiments._report import DOCS, machine, publish, table

PAGE = DOCS / "environments" / "clients.md"
TRAINING, EPISODES = 1500, 300  # episodes


def adapted(backlog: bool) -> ace.AdaptedEnv:
    simulator = InvManagementBacklogEnv() if backlog else InvManagementLostSalesEnv()

    def to_state(_: Any) -> tuple[int, dict[str, Any]]:
        # Its observation has no time and no backlog, and lists orders as asked: read its books.
        t = simulator.period
        sent = np.vstack([np.zeros((simulator.lead_time.max(), 3)), simulator.R[:t]])
        pipeline = [sent[-lead:, site] for site, lead in enumerate(simulator.lead_time)]
        state = {"stock": simulator.I[t], "pipeline": np.concatenate(pipeline)}
        if backlog:
            state["backlog"] = simulator.B[t - 1, 0] if t else 0
        return t, state

    def to_action(action: dict[str, Any]) -> np.ndarray:
        return np.rint(action["shipment"]).astype(np.int16)

    problem = ace.envs.SupplyChain(backlog=backlog).problem
    return ace.AdaptedEnv(simulator, problem, to_state, to_action)


def profit(agent: ace.ACE, env: ace.AdaptedEnv, seed: int) -> float:
    (observation, _), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(agent.predict(observation)[0])
        total, over = total + float(reward), terminated or truncated
    return total


def main() -> None:
    rows = []
    for label, backlog in [("Backlog", True), ("Lost sales", False)]:
        env = adapted(backlog)
        agent = ace.ACE(env.problem, seed=0, threads=1).learn(TRAINING * 30, gap=0, proof=False)
        profits = np.array([profit(agent, env, seed) for seed in range(EPISODES)])
        rows.append([label, f"{profits.mean():.1f} ± {profits.std(ddof=1) / EPISODES**0.5:.1f}"])
    method = (
        f"From `python -m experiments.env_or_gym`: {TRAINING:,} episodes on the model, then the "
        f"mean and its standard error over {EPISODES} in the simulator; {machine()}."
    )
    header = ["OR-Gym's `InvManagement`", "ACE's profit"]
    publish(PAGE, "env-or-gym", f"{table(header, rows)}\n\n{method}")


if __name__ == "__main__":
    main()
