"""Bounds on each shipped environment's optimum, written to its page.

    python -m experiments.env_bounds [PAGE ...]

Budgets are counted in episodes, so the bounds do not depend on the machine; the times do.
"""

import math
import sys
from typing import Any

import gymnasium as gym
import numpy as np

import ace_gym as ace
from ace_gym._agent.arguments import problem_of
from experiments._report import machine, publish, table

# Each page's environment, and for each row its arguments, most episodes and target gap.
PAGES: dict[str, tuple[str, list[tuple[dict[str, Any], int, float]]]] = {
    "inventory": ("Inventory", [({}, 200, 1e-6), ({"backlog": True}, 200, 1e-6)]),
    "battery-station": ("BatteryStation", [({}, 2000, 1e-3), ({"levels": 8}, 1000, 1e-3)]),
    "supply-chain": ("SupplyChain", [({}, 3000, 0), ({"backlog": False}, 3000, 0)]),
    "lost-sales": ("LostSales", [({}, 1000, 1e-4)]),
    "energy-storage": ("EnergyStorage", [({}, 500, 1e-4)]),
    "hydro-valley": ("HydroValley", [({}, 500, 1e-3)]),
    "linear-quadratic": ("LinearQuadratic", [({}, 2000, 1e-3)]),
}
# The long-run cost of a period with whole orders, by penalty and lead time (value iteration).
LOST_SALES = {4: (4.0407, 4.3953, 4.5987, 4.7285), 19: (6.6757, 7.6644, 8.3625, 8.8872)}
SHORT, LONG = 20, 40


def row(name: str, arguments: dict[str, Any], episodes: int, gap: float) -> list[str]:
    env = gym.make(f"ace/{name}-v0", **arguments)
    agent = ace.ACE(env, seed=0).learn(episodes * problem_of(env).horizon, gap=gap)
    (lower, upper), played = agent.bounds(), ace.evaluate(agent, env, 1000, reference=agent)
    proven = math.isfinite(upper)
    return [
        ", ".join(f"With `{key}={value}`" for key, value in arguments.items()) or "Defaults",
        f"{math.floor(lower * 1e4) / 1e4:,.4f}",
        f"{math.ceil(upper * 1e4) / 1e4:,.4f}" if proven else "none",
        f"{agent.bounds().gap:.3%}" if proven else "",
        f"{played.expected_cost:,.4f} ± {played.gap_stderr:.4f}",
        f"{agent.history[-1].time:.1f} s",
    ]


def long_run_table() -> str:
    """Compare the slope of the optimal cost between two horizons with the long-run cost."""
    rows = []
    for penalty, costs in LOST_SALES.items():
        for lead, known in enumerate(costs, start=1):
            short, long = (
                ace.ACE(gym.make("ace/LostSales-v0", lead_time=lead, penalty=penalty, horizon=h), 0)
                .learn(350 * lead * h, gap=1e-3)
                .bounds()
                for h in (SHORT, LONG)
            )
            slope = (long.lower - short.lower) / (LONG - SHORT)
            ends = np.array([long.lower - short.upper, long.upper - short.lower]) / (LONG - SHORT)
            figures = [
                f"{slope:.4f}",
                f"{slope / known - 1:+.2%}",
                "{:.3f} to {:.3f}".format(*ends),
            ]
            rows.append([penalty, lead, known, *figures])
    header = ["Penalty", "Lead time", "Whole orders", "Slope", "Difference", "Proven range"]
    return (
        f"The slope of the lower bound between horizons {SHORT} and {LONG} estimates the long-run "
        "cost of a period. Value iteration gives it for whole orders, and continuous ones can only "
        f"cost less.\n\n{table(header, rows)}"
    )


def riccati() -> str:
    """The exact cost of the default LinearQuadratic."""
    a, value, noise = np.array([[1, 0.3], [0, 1]]), np.eye(2), 0.0
    for _ in range(10):
        noise += np.trace(value) * 0.5**2 / 2
        value = np.eye(2) + a.T @ value @ (a - np.linalg.solve(np.eye(2) + value, value @ a))
    return f"The Riccati recursion gives {value.sum() + noise:.6f}."


def main(pages: list[str]) -> None:
    for page in pages or PAGES:
        name, cases = PAGES[page]
        header = ["Arguments", "Lower", "Upper", "Gap", "ACE's simulated cost", "Training"]
        parts = [table(header, [row(name, *case) for case in cases])]
        parts.append(f"From `python -m experiments.env_bounds {page}`; {machine()}.")
        if extra := {"lost-sales": long_run_table, "linear-quadratic": riccati}.get(page):
            parts.append(extra())
        publish(f"docs/environments/{page}.md", "bounds", "\n\n".join(parts))


if __name__ == "__main__":
    main(sys.argv[1:])
