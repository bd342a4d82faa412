"""What the gap's estimator gains and what it costs, and the picture of `plots.fan`."""

import time
from typing import Any

import gymnasium as gym

import ace_gym as ace
from ace_gym.baselines import Random
from experiments._models import portfolio, products, regulator, reservoirs
from experiments._report import IMAGES, machine, publish, table

PAGE = "docs/evaluation.md"


def estimators() -> str:
    """Estimate ordering up to 7, whose exact cost is 117.64, with and without cuts."""
    env, rows = gym.make("ace/Inventory-v0"), []
    rule = ace.Rule(lambda t, state: {"order": 7 - state["stock"]}, env, batched=True)
    for tolerance in (10.0, 1.0, 0.01):
        reference = ace.ACE(env, seed=0).partition(tolerance)
        result = ace.evaluate(rule, env, reference=reference)
        share = ((result.gap_stderr or 0.0) / result.stderr) ** 2
        gain = f"{1 / share:,.0f} times less" if share > 1e-12 else "none left"
        found = f"{result.expected_cost:.3f} ± {result.gap_stderr:.3f}"
        bounds = "{:.2f} to {:.2f}".format(*reference.bounds())
        rows.append([f"`partition({tolerance:g})`", bounds, found, gain])
    plain = ["None: the plain mean", "", f"{result.cost:.3f} ± {result.stderr:.3f}", ""]
    return table(["Reference", "Its bounds", "Estimate", "Variance"], [plain, *rows])


def seconds(*arguments: Any, **options: Any) -> str:
    started = time.process_time()
    ace.evaluate(*arguments, **options)
    return f"{time.process_time() - started:.2g}"


def speeds() -> str:
    rows = []
    for title, problem in [
        ("30 reservoirs, observed inflows", reservoirs(30)),
        ("30 products, 30 recourse variables", products(30)),
        ("A conic portfolio of 10", portfolio(10)),
        ("A regulator of 12 states", regulator(12)),
    ]:
        agent = ace.ACE(problem, seed=0, threads=1).learn(10 * problem.horizon, proof=False)
        random = Random(problem, seed=0)
        seconds(random, problem, 2, reference=agent)  # the stages' plans are made once
        alone, with_gap = (seconds(random, problem, reference=each) for each in (None, agent))
        rows.append([title, alone, with_gap, seconds(agent, problem, 100, reference=agent)])
    header = ["Seconds", "1,000 random episodes", "With their gap", "100 of ACE's, with their gap"]
    return table(header, rows) + f"\n\n{machine()}; one thread."


def main() -> None:
    publish(PAGE, "estimators", estimators())
    publish(PAGE, "evaluation-speed", speeds())
    env = gym.make("ace/Inventory-v0")
    played = ace.simulate(ace.ACE(env, seed=0).learn(gap=0.001), env, 200)
    ace.plots.fan(played, ["stock", "order", "cost"]).savefig(IMAGES / "fan.png", dpi=90)


if __name__ == "__main__":
    main()
