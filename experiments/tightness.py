"""How close the lower bound and the policy come on large problems, beside the field's own rule.

    python -m experiments.tightness [ROW ...] [--processor-time]

Only the rows that are named are measured and rewritten.
"""

import argparse
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ace_gym.envs import LinearQuadratic, LostSales, SupplyChain

import ace_gym as ace
from ace_gym._solvers.threads import default_threads
from ace_gym.baselines import MPC, Textbook
from experiments._models import regulator
from experiments._report import DOCS, machine, publish, table

EPISODES = 1_000
HEADER = ["Problem", "Training", "Lower bound", "Policy", "Gap", "Rival", "Its extra cost"]


class Row(NamedTuple):
    label: str
    make: Callable[[], Any]
    seconds: float
    rival: str = ""
    make_rival: Callable[[Any], Any] | None = None
    curvature: bool | None = None


ROWS = {
    "regulator": Row("`regulator(12)`", lambda: regulator(12), 10),
    "flat-regulator": Row(
        "`regulator(12)`, `curvature=False`", lambda: regulator(12), 10, curvature=False
    ),
    "free-regulator": Row("`regulator(12, limit=5)`", lambda: regulator(12, limit=5), 2),
    "linear-quadratic": Row(
        "LinearQuadratic, `curvature=True`", LinearQuadratic, 2, "MPC", MPC, True
    ),
    "supply-chain": Row("SupplyChain", SupplyChain, 120, "Echelon base-stock", Textbook),
    "lead-4": Row(
        "LostSales, lead time 4", lambda: LostSales(lead_time=4), 60, "Capped base-stock", Textbook
    ),
    "lead-10": Row(
        "LostSales, lead time 10",
        lambda: LostSales(lead_time=10),
        60,
        "Capped base-stock",
        Textbook,
    ),
}


def train(row: Row, env: Any, processor_time: bool) -> tuple[ace.ACE, str]:
    threads = 1 if processor_time else min(default_threads(), 2)
    agent = ace.ACE(env, seed=0, threads=threads, curvature=row.curvature)
    if not processor_time:
        agent.learn(gap=0, time_limit=row.seconds)
        return agent, f"{row.seconds:g} s, {threads} threads"
    end = time.process_time() + row.seconds
    agent.learn(10**12, gap=0, callback=lambda _: time.process_time() < end)
    return agent, f"{row.seconds:g} s of one processor"


def with_error(samples: np.ndarray, digits: int) -> str:
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return f"{round(samples.mean(), digits) + 0.0:.{digits}f} ± {error:.{digits}f}"


def measure(row: Row, processor_time: bool) -> list[str]:
    env = row.make()
    agent, training = train(row, env, processor_time)

    def regrets(policy: Any) -> np.ndarray:
        found = ace.evaluate(policy, env, EPISODES, reference=agent).regrets
        assert found is not None
        return np.asarray(found.sum(axis=1))

    lower, own = agent.bounds().lower, regrets(agent)
    gap = abs(own.mean() / lower)
    digits = 2 if gap > 1e-3 else 4 if gap > 1e-6 else 7
    extra = with_error(regrets(row.make_rival(env)) - own, digits) if row.make_rival else ""
    figures = [f"{lower:.{digits}f}", with_error(lower + own, digits), f"{gap:.2%}"]
    return [row.label, training, *figures, row.rival, extra]


def published() -> dict[str, list[str]]:
    page = (DOCS / "results.md").read_text("utf-8")
    lines = page[page.index("<!-- tightness -->") : page.index("<!-- /tightness -->")].splitlines()
    rows = ([cell.strip() for cell in re.split(r"\|", line)[1:-1]] for line in lines)
    return {cells[0]: cells for cells in rows if cells}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)}")
    parser.add_argument("--processor-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"no row {', '.join(sorted(unknown))}; choose from {', '.join(ROWS)}")
    for name in options.rows or ROWS:
        cells = measure(ROWS[name], options.processor_time)
        known = published() | {cells[0]: cells}
        rows = [known[row.label] for row in ROWS.values() if row.label in known]
        publish("docs/results.md", "tightness", f"{table(HEADER, rows)}\n\n{machine()}.")


if __name__ == "__main__":
    main()
