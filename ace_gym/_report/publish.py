"""Runs a benchmark, and writes its table, its scores and its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from ace_gym._jobs.benchmark_options import Plan
from ace_gym._jobs.dispatch import run_jobs
from ace_gym._jobs.folder import Folder
from ace_gym._report.csv_table import tidy_csv
from ace_gym._report.html_page import html_report
from ace_gym._report.results import Results
from ace_gym._report.scores import ranking
from ace_gym._report.standings import Standing


def run_benchmark(
    plans: Sequence[Plan],
    out: Path,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    say: Callable[[str], None] = lambda line: None,
    published: Mapping[str, Standing] | None = None,
    brief: bool = False,
) -> Results:
    """Run what is unfinished. `published` has, by a plan's title, rows to rank the agents among."""
    finished = run_jobs(plans, out, jobs=jobs, cluster=cluster, say=say)
    results = Results.of(finished.schedules, finished.records, finished.failures)
    if published:
        boards = [replace(each, published=published[each.plan.title]) for each in results.boards]
        results = replace(results, boards=boards)
    _write(results, finished.folder, brief)
    return results


def _write(results: Results, folder: Folder, brief: bool) -> None:
    folder.publish("results.csv", tidy_csv(results))
    folder.publish("report.html", html_report(results, brief))
    if not (ranked := ranking(results.standings)):
        (folder.root / "scores.npz").unlink(missing_ok=True)  # it would be an earlier run's
        return
    with ZipFile(data := BytesIO(), "w") as archive:  # `savez` would take some names as its own
        for each in ranked:
            with archive.open(f"{each.row.title}.npy", "w") as member:
                np.save(member, each.table)
    folder.publish("scores.npz", data.getvalue())
