"""A benchmark's records, gathered by environment and agent, with intervals over seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ace_gym._arrays import Floats
from ace_gym._evaluation.result import standard_error
from ace_gym._jobs.benchmark_options import TITLES, Plan
from ace_gym._jobs.schedule import Records, Schedule

Record = dict[str, Any]


class Estimate(NamedTuple):
    mean: float
    margin: float  # half the width of a 95% interval


def estimate(samples: Floats) -> Estimate:
    """Return the mean of [training seed, episode], with both as sources of error.

    The seeds share their episodes, so more seeds do not shrink the episodes' part. The two
    variances add, and the degrees of freedom are Welch and Satterthwaite's.
    """
    means = [each for each in (samples.mean(axis=1), samples.mean(axis=0)) if len(each) > 1]
    variances = np.array([standard_error(each) ** 2 for each in means])
    if not (total := variances.sum()):
        return Estimate(float(samples.mean()), 0.0)
    freedom = 1 / ((variances / total) ** 2 / [len(each) - 1 for each in means]).sum()
    return Estimate(float(samples.mean()), float(stats.t.ppf(0.975, freedom)) * math.sqrt(total))


@dataclass(frozen=True)
class Entry:
    """One agent on one environment."""

    agent: str
    runs: list[Record]  # one for each seed that finished; with gaps, if it was scored
    missing: int  # seeds that failed
    tunings: list[Record]

    @property
    def title(self) -> str:
        return TITLES.get(self.agent, self.agent)

    @property
    def scored(self) -> bool:
        return bool(self.runs) and all("gaps" in run for run in self.runs)

    @property
    def learns(self) -> bool:
        return self.agent == "ace" or any(run["settings"]["steps"] for run in self.runs)

    @property
    def gaps(self) -> Floats:
        """By seed and episode."""
        return np.array([run["gaps"] for run in self.runs])

    def final(self, name: str) -> float:
        """Return a figure of the last point of each run, averaged over the seeds."""
        return float(np.mean([run["points"][-1][name] for run in self.runs]))


@dataclass(frozen=True)
class Board:
    """All agents on one environment."""

    plan: Plan
    reference: Record | None
    entries: list[Entry]

    @property
    def lower(self) -> float | None:
        return self.reference["lower"] if self.reference else None

    @property
    def upper(self) -> float | None:
        return self.reference["upper"] if self.reference else None

    @property
    def scored(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.scored]

    @property
    def unit(self) -> tuple[float, str]:
        """What turns a gap into the figure shown, and its sign. Near zero, a share says nothing."""
        size = abs(self.lower or 0.0)
        best = min((abs(entry.gaps.mean()) for entry in self.scored), default=0.0)
        return (100 / size, "%") if size > max(1e-4 * best, 1e-9) else (1.0, "")

    def entry(self, agent: str) -> Entry | None:
        return next((entry for entry in self.entries if entry.agent == agent), None)

    def rivals(self) -> list[tuple[Entry, Estimate]]:
        """Return the agents that cost less than ACE, and by how much, episode for episode."""
        if (ace := self.entry("ace")) is None or not ace.scored:
            return []
        found = []
        for entry in self.scored:
            if entry is not ace and entry.gaps.mean() < ace.gaps.mean():
                own = ace.gaps.mean(axis=1)
                lead = estimate(ace.gaps.mean(axis=0) - entry.gaps)
                margin = math.hypot(lead.margin, estimate(own[:, None]).margin)
                found.append((entry, Estimate(lead.mean, margin)))
        return found


@dataclass(frozen=True)
class Results:
    boards: list[Board]
    failures: dict[str, str]  # by the job's name
    versions: dict[str, list[str]]
    seconds: float  # of the processor, in all jobs

    @classmethod
    def of(
        cls, schedules: Sequence[Schedule], ended: Records, failures: dict[str, str]
    ) -> "Results":
        records = [record for record in ended.values() if record]
        versions: dict[str, set[str]] = {}
        for record in records:
            for name, version in record["versions"].items():
                versions.setdefault(name, set()).add(version)
        return cls(
            [_board(schedule, ended) for schedule in schedules],
            failures,
            {name: sorted(found) for name, found in sorted(versions.items())},
            sum(record["job_cpu_seconds"] for record in records),
        )


def _board(schedule: Schedule, ended: Records) -> Board:
    entries = []
    for agent in schedule.plan.agents:
        jobs, runs = schedule.runs(agent, ended), []
        for job in jobs:
            if run := ended[job.key]:
                score = schedule.score(job, ended)
                scored = (score and ended[score.key]) or {}
                runs.append(run | {name: scored[name] for name in _SCORED if name in scored})
        tunings = [record for job in schedule.tunings[agent] if (record := ended[job.key])]
        entries.append(Entry(agent, runs, len(jobs) - len(runs), tunings))
    return Board(schedule.plan, ended[schedule.reference.key], entries)


_SCORED = ("points", "gaps", "gap_by_stage", "samples")
