"""The leaderboard: every shipped environment, with ACE, the model-based baselines and deep RL.

    python -m experiments.leaderboard [--jobs N | --cluster ADDRESS]

Finished runs stay in build/leaderboard, and a second call skips them.
"""

import json
import shutil
import sys
from argparse import ArgumentParser
from typing import Any

import gymnasium as gym
from matplotlib import rc_context
from matplotlib.figure import Figure

import ace_gym as ace
from ace_gym._jobs.benchmark_options import Plan
from ace_gym._report import figures, summary
from ace_gym._report.publish import run_benchmark
from ace_gym._report.results import Results
from experiments._report import DOCS, RESULTS, ROOT, machine, publish, table

SEEDS, STEPS, TUNING_STEPS, EPISODES = 3, 300_000, 60_000, 1_000
AGENTS = ("ace", "mpc", "myopic", "ppo", "sac", "td3", "random", "clairvoyant")
OFF_POLICY = ("Inventory", "BatteryStation")
ACE_STEPS = 10_000
# The most steps for the agent that proves the bounds.
REFERENCE_STEPS = {
    "Inventory": 30_000,
    "BatteryStation": 30_000,
    "SupplyChain": 60_000,
    "LostSales": 30_000,
    "EnergyStorage": 30_000,
    "HydroValley": 60_000,
    "LinearQuadratic": 12_000,
}
WORK = ROOT / "build" / "leaderboard"
PAGE = "docs/leaderboard.md"


def plans() -> list[Plan]:
    found = []
    for env, reference_steps in REFERENCE_STEPS.items():
        agents = [a for a in AGENTS if env in OFF_POLICY or a not in ("sac", "td3")]
        steps = (TUNING_STEPS, ACE_STEPS, reference_steps)
        found.append(Plan.of(env, {}, agents, SEEDS, STEPS, EPISODES, *steps))
    return found


def headline(results: Results) -> str:
    header, rows = summary.overview(results)
    kept = [i for i, name in enumerate(header) if name != "Random"]
    shown = table([header[i] for i in kept], ([row[i] for i in kept] for row in rows))
    remarks = [remark for board in results.boards for remark in summary.remarks(board)]
    words = (
        "Expected cost above the proven lower bound, with half a 95% interval over "
        f"{SEEDS} seeds and {EPISODES:,} episodes. PPO, SAC and TD3 trained for {STEPS:,} steps "
        f"after equal tuning, and ACE for up to about {ACE_STEPS:,}. ACE, MPC and Myopic know "
        "the model; the RL agents only sample it."
    )
    return f"{shown}\n\n{words} {' '.join(remarks) or 'No baseline beats ACE.'}"


def details(results: Results) -> str:
    parts = []
    for board in results.boards:
        rows = [summary.row(board, entry) for entry in summary.ranked(board)]
        parts += [
            f"### {board.plan.title}",
            f"Optimal cost: {summary.optimum(board)}.",
            table(summary.HEADER, rows),
        ]
    return "\n\n".join(parts)


def budgets(results: Results) -> str:
    rows = []
    for board in results.boards:
        proof = board.reference or {}
        spent = f"{proof['steps']:,} ({proof['job_seconds']:.0f} s)"
        chosen = [f"{title} {number}" for title, number in _chosen(board.entries).items()]
        rows.append([board.plan.title, spent, ", ".join(chosen)])
    header = ["Environment", "Steps for the bounds", "Candidates chosen"]
    names = ("stable-baselines3", "torch", "gymnasium")
    versions = ", ".join(f"{name} {' and '.join(results.versions[name])}" for name in names)
    return (
        f"{table(header, rows)}\n\nAll jobs took {results.seconds / 60:.0f} minutes of processor "
        f"time, each on one thread. Machine: {machine()}; {versions}."
    )


def _chosen(entries: list[Any]) -> dict[str, int]:
    costs = {e.title: [record["cost"] for record in e.tunings] for e in entries if e.tunings}
    return {title: 1 + each.index(min(each)) for title, each in costs.items()}


def draw(results: Results) -> None:
    markers = {"ace": "o", "mpc": "s", "myopic": "X", "ppo": "D", "sac": "^", "td3": "v"}
    with rc_context(figures.STYLE | {"font.size": 10}):
        figure = Figure((9, 4.6), layout="constrained")
        axes, values = figure.subplots(), [0.0]
        handles: dict[str, Any] = {}
        for y, board in enumerate(results.boards):
            if board.upper is not None:
                band = axes.barh(y, figures.band(board), 0.8, color=figures.BAND)
                handles["The optimum is in here"] = band
            axes.axhline(y + 0.5, color="#dddddd", linewidth=0.6)
            for place, (agent, marker) in enumerate(markers.items()):
                if entry := board.entry(agent):
                    seeds = entry.gaps.mean(axis=1) * board.unit[0]
                    gap = float(seeds.mean())
                    handles[entry.title] = axes.errorbar(
                        gap,
                        y + (place - 2.5) * 0.13,
                        xerr=[[abs(gap - seeds.min())], [abs(seeds.max() - gap)]],
                        fmt=marker,
                        color=figures.colour(board, entry),
                        markersize=6,
                        elinewidth=1,
                    )
                    values.append(gap)
        figures.logarithmic(axes.xaxis, values, "{x:g}%")
        axes.set_yticks(range(len(results.boards)), [b.plan.title for b in results.boards])
        axes.set(ylim=(len(results.boards) - 0.5, -0.5))
        axes.set_xlabel("Expected cost above the proven lower bound; lines span the seeds")
        axes.grid(axis="y", visible=False)
        figure.legend([*handles.values()], [*handles], loc="outside upper center", ncols=7)
        (DOCS / "images").mkdir(exist_ok=True)
        figure.savefig(DOCS / "images" / "leaderboard.png", dpi=130)


def record(results: Results) -> None:
    """Keep the table, the report, and the settings that each figure came from."""
    RESULTS.mkdir(exist_ok=True)
    shutil.copyfile(WORK / "results.csv", RESULTS / "leaderboard.csv")
    shutil.copyfile(WORK / "report.html", RESULTS / "leaderboard.html")
    settings = {
        board.plan.env: {
            "bounds": (board.reference or {})["settings"],
            "runs": [run["settings"] for entry in board.entries for run in entry.runs],
        }
        for board in results.boards
    }
    kept = {"machine": machine(), "versions": results.versions, "environments": settings}
    (RESULTS / "leaderboard.json").write_text(json.dumps(kept, indent=1) + "\n", "utf-8")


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


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, help="Worker processes; by default one for each core.")
    parser.add_argument("--cluster", help="A Dask scheduler's address.")
    results = run_benchmark(
        plans(), WORK, **vars(parser.parse_args()), say=lambda line: print(line, flush=True)
    )
    if results.failures:
        sys.exit(f"Nothing is published, since these failed: {', '.join(results.failures)}")
    record(results)
    draw(results)
    for page in ("README.md", PAGE):
        publish(page, "leaderboard", headline(results))
    publish(PAGE, "details", details(results))
    publish(PAGE, "budgets", budgets(results))
    publish("docs/evaluation.md", "estimators", estimators())


if __name__ == "__main__":
    main()
