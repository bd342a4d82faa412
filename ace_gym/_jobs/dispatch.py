"""Hands a benchmark's unfinished jobs to workers, and stores what they return."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from ace_gym._checks import whole
from ace_gym._errors import DataError, ModelError
from ace_gym._jobs.benchmark_options import Plan
from ace_gym._jobs.cluster_workers import ClusterWorkers
from ace_gym._jobs.folder import Folder
from ace_gym._jobs.job import Failure, Job
from ace_gym._jobs.local_workers import LocalWorkers, all_cores
from ace_gym._jobs.schedule import Schedule


class Finished(NamedTuple):
    """A benchmark whose jobs have all ended."""

    folder: Folder
    schedules: list[Schedule]
    records: dict[str, dict[str, Any] | None]  # by job key; None if it failed
    failures: dict[str, str]  # reasons, by job name


def run_jobs(
    plans: Sequence[Plan],
    out: Path,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    say: Callable[[str], None] = lambda line: None,
) -> Finished:
    if jobs is not None and cluster is not None:
        raise ModelError("--jobs is for this machine, and a cluster has its own workers. Drop one.")
    count = all_cores() if jobs is None else whole(jobs, "--jobs", 1)
    schedules = [Schedule(plan) for plan in {plan.title: plan for plan in plans}.values()]
    folder = Folder(out)
    workers = LocalWorkers(count) if cluster is None else ClusterWorkers(cluster, say)
    with closing(workers):
        return Finished(folder, schedules, *_drive(schedules, folder, workers, say))


def _drive(
    schedules: list[Schedule],
    folder: Folder,
    workers: LocalWorkers | ClusterWorkers,
    say: Callable[[str], None],
) -> tuple[dict[str, dict[str, Any] | None], dict[str, str]]:
    ended: dict[str, dict[str, Any] | None] = {}
    failures: dict[str, str] = {}
    known: set[str] = set()
    waiting: list[Job] = []
    running = kept = 0
    while True:
        if new := [job for each in schedules for job in each.jobs(ended) if job.key not in known]:
            for job in new:
                known.add(job.key)
                if output := folder.read(job):
                    ended[job.key], kept = output.record, kept + 1
                else:
                    waiting.append(job)
            continue
        if kept:
            say(f"Skipping {kept} finished jobs.")
            kept = 0
        waiting.sort(key=_urgency)
        while waiting and workers.room:
            job = waiting.pop(0)
            inputs = [output for need in job.needs if (output := folder.read(need))]
            if len(inputs) < len(job.needs):
                raise DataError(f"Files in {folder.root} changed during the run. Run it again.")
            workers.submit(job, inputs)
            running += 1
        if not running:
            return ended, failures
        job, result = workers.next()
        running -= 1
        if isinstance(result, Failure):
            folder.fail(job, result)
            ended[job.key], failures[job.name] = None, result.reason
            outcome = f"failed: {result.reason}"
        else:
            ended[job.key] = folder.write(job, result)
            outcome = f"{result.record['job_seconds']:.1f} s"
        say(f"[{len(ended)}/{len(known)}] {job.name}: {outcome}")


def _urgency(job: Job) -> tuple[bool, bool, int]:
    """Start long jobs first, and the tuning that holds them up, so that workers end together."""
    return job.kind != "tune", job.kind == "score", -job.settings["steps"]
