"""The long-run cost of LostSales from the bounds at two horizons, beside value iteration's.

python -m experiments.env_long_run
"""

import numpy as np

import ace_gym as ace
from experiments._report import DOCS, machine, publish, table

# The long-run cost of a period with whole orders, by penalty and lead time (value iteration).
WHOLE_ORDERS = {4: (4.0407, 4.3953, 4.5987, 4.7285), 19: (6.6757, 7.6644, 8.3625, 8.8872)}
SHORT, LONG = 20, 40
EPISODES = 200  # of training, for each period of lead time


def lower_bound(penalty: float, lead: int, horizon: int) -> float:
    env = ace.envs.LostSales(lead_time=lead, penalty=penalty, horizon=horizon)
    agent = ace.ACE(env, seed=0, threads=1).learn(EPISODES * lead * horizon, gap=1e-4, proof=False)
    return agent.bounds().lower


def main() -> None:
    rows = []
    for penalty, costs in WHOLE_ORDERS.items():
        for lead, known in enumerate(costs, start=1):
            (rise,) = np.diff([lower_bound(penalty, lead, horizon) for horizon in (SHORT, LONG)])
            slope = rise / (LONG - SHORT)
            rows.append([penalty, lead, known, f"{slope:.4f}", f"{slope / known - 1:+.2%}"])
    header = ["Penalty", "Lead time", "Whole orders", "Slope", "Difference"]
    method = (
        f"From `python -m experiments.env_long_run`: horizons {SHORT} and {LONG}, with at most "
        f"{EPISODES} episodes of training for each period of lead time; {machine()}."
    )
    publish(
        DOCS / "environments" / "lost-sales.md", "long-run", f"{table(header, rows)}\n\n{method}"
    )


if __name__ == "__main__":
    main()
