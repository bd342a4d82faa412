"""The suite's published bounds and baselines, and the leaderboard page that shows them.

    python -m experiments.leaderboard [TIER_OR_TASK ...] [--steps N] [--again TIER_OR_TASK ...]

Finished jobs stay in the work folder, with the trained models, and a second call skips them.
Budgets count steps and never seconds: the RL agents' is --steps, and each task's in
ace_gym/_suite/tasks.py is ACE's. Tasks that are not named keep their published rows.
"""

import shutil
import sys
from argparse import ArgumentParser
from pathlib import Path

from matplotlib import rc_context

from ace_gym._jobs.folder import Folder
from ace_gym._jobs.schedule import Schedule
from ace_gym._model.problem import compiled
from ace_gym._policies.inputs import problem_of
from ace_gym._report import overview_figures, style, summary
from ace_gym._report.publish import run_benchmark
from ace_gym._report.results import Results
from ace_gym._report.scores import ranking
from ace_gym._report.standings import Standing
from ace_gym._suite import protocol, published
from ace_gym._suite.tasks import suite
from experiments._report import IMAGES, RESULTS, ROOT, machine, publish, table

PAGE = "docs/leaderboard.md"
PUBLISHED = ROOT / "ace_gym" / "_suite" / "published.toml"


def tasks(standings: list[Standing]) -> str:
    rows = []
    for each in standings:
        task, problem = suite[each.title], problem_of(suite[each.title].make())
        stage, name = compiled(problem).stages[0], task.env_id.removeprefix("ace/")[:-3]
        page = "".join(f"-{c.lower()}" if c.isupper() else c for c in name)[1:]
        given = ", ".join(f"`{key}={value!r}`" for key, value in task.arguments.items())
        stages = "no end" if compiled(problem).endless else problem.horizon
        sizes = stage.states.size, stage.actions.size, stages
        link = f"[{name}](environments/{page}.md) {given}".strip()
        rows.append([each.title, task.tier, link, *sizes])
    return table(["Task", "Tier", "Environment", "States", "Actions", "Stages"], rows)


def bounds(standings: list[Standing]) -> str:
    rows = []
    for each in standings:
        random = each.row("random")
        assert random is not None
        assert each.clairvoyant is not None
        others = summary.spell(random.cost), summary.spell(each.clairvoyant)
        steps = f"{suite[each.title].reference_steps:,}"
        rows.append([each.title, *summary.bounds(each), steps, *others])
    header = ["Task", "Lower", "Upper", "Most steps", "Random play", "Clairvoyant bound"]
    return table(header, rows)


def gaps(standings: list[Standing]) -> str:
    header, rows = summary.overview(standings)
    kept = [i for i, name in enumerate(header) if i and name != "Random"]
    cells = [[row[0], *(row[i].replace(" (", "<br>(") for i in kept)] for row in rows]
    return table(["Task", *(header[i] for i in kept)], cells)


def rivals(standings: list[Standing]) -> str:
    found = [f"- {remark}" for each in standings for remark in summary.rivals(each)]
    return "\n".join(found) or "No baseline costs less than ACE on any task."


def draw(standings: list[Standing]) -> None:
    """Random play is left out: it is far to the right of all, and in the table of bounds."""
    looks = style.looks(row.title for each in standings for row in each.rows)
    del looks["Random"]
    with rc_context(style.STYLE | {"font.size": 10}):
        overview_figures.gaps(standings, looks).savefig(IMAGES / "leaderboard.png", dpi=110)
        overview_figures.profiles(ranking(standings), looks).savefig(
            IMAGES / "profile.png", dpi=110
        )


def write_page(standings: list[Standing]) -> None:
    draw(standings)
    publish(PAGE, "ranking", table(*summary.ranks(standings)[0]))
    for part in (tasks, bounds, gaps, rivals):
        publish(PAGE, part.__name__, part(standings))


def keep_report(results: Results, work: Path) -> None:
    RESULTS.mkdir(exist_ok=True)
    shutil.copyfile(work / "results.csv", RESULTS / "leaderboard.csv")
    shutil.copyfile(work / "report.html", RESULTS / "leaderboard.html")
    names = ("stable-baselines3", "torch", "gymnasium")
    versions = ", ".join(f"{name} {' and '.join(results.versions[name])}" for name in names)
    proofs = sum(board.reference["job_cpu_seconds"] for board in results.boards if board.reference)
    spent = (
        f"All jobs took {results.seconds / 60:.0f} minutes of processor time, each on one thread, "
        f"of which ACE's training took {proofs / 60:.0f}. Machine: {machine()}; {versions}."
    )
    publish(PAGE, "machine", spent)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["all"], help="Tiers or tasks; by default all.")
    parser.add_argument("--steps", type=int, default=protocol.STEPS, help="Of one RL training.")
    parser.add_argument("--again", nargs="+", help="Train ACE anew on these, as for a new solver.")
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "leaderboard")
    parser.add_argument("--jobs", type=int, help="Worker processes; by default one for each core.")
    parser.add_argument("--cluster", help="A Dask scheduler's address.")
    options = parser.parse_args()
    chosen = suite.select(*options.tasks).values()
    plans = [protocol.published_plan(task, steps=options.steps) for task in chosen]
    for plan in plans:
        if options.again and plan.task in suite.select(*options.again):
            Folder(options.work).forget(Schedule(plan).reference)
    results = run_benchmark(
        plans,
        options.work,
        jobs=options.jobs,
        cluster=options.cluster,
        say=lambda line: print(line, flush=True),
        brief=True,
    )
    if results.failures:
        sys.exit(f"Nothing is published, since these failed: {', '.join(results.failures)}")
    known = published.standings() | {each.title: each for each in results.standings}
    text = published.to_toml(known[name] for name in suite if name in known)
    PUBLISHED.write_text(text, "utf-8")
    write_page(list(published.from_toml(text).values()))
    if len(plans) == len(suite):
        keep_report(results, options.work)


if __name__ == "__main__":
    main()
