"""Runs a benchmark, and writes its table and its page."""

from collections.abc import Callable, Sequence
from pathlib import Path

from ace_gym._jobs.benchmark_options import Plan
from ace_gym._jobs.dispatch import run_jobs
from ace_gym._report.csv_table import tidy_csv
from ace_gym._report.html_page import html_report
from ace_gym._report.results import Results


def run_benchmark(
    plans: Sequence[Plan],
    out: Path,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    say: Callable[[str], None] = lambda line: None,
) -> Results:
    finished = run_jobs(plans, out, jobs=jobs, cluster=cluster, say=say)
    results = Results.of(finished.schedules, finished.records, finished.failures)
    finished.folder.publish("results.csv", tidy_csv(results))
    finished.folder.publish("report.html", html_report(results))
    return results
