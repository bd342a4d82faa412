"""A benchmark's records, gathered by environment and agent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._evaluation.result import standard_error
from ace_gym._jobs.benchmark_options import TITLES, Plan
from ace_gym._jobs.job import Job
from ace_gym._jobs.schedule import Records, Schedule
from ace_gym._model.problem import compiled
from ace_gym._report.intervals import Estimate, of_samples
from ace_gym._report.standings import KNOW_THE_MODEL, Row, Standing
from ace_gym._report.summary import as_quoted

Record = dict[str, Any]
_SCORED = ("points", "gaps", "gap_by_stage", "samples")  # what scoring adds to a run's record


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
        return any(run["settings"]["steps"] for run in self.runs)

    @property
    def samples(self) -> bool:
        """Whether its steps are all that it knows of the environment."""
        return self.learns and self.agent not in KNOW_THE_MODEL

    @property
    def gaps(self) -> Floats:
        """By seed and episode."""
        return np.array([run["gaps"] for run in self.runs])

    def final(self, name: str) -> float:
        """Return a figure of the last point of each run, averaged over the seeds."""
        return float(np.mean([run["points"][-1][name] for run in self.runs]))


@dataclass(frozen=True)
class Board:
    """All agents on one environment, and for a task of the suite, what is published of it."""

    plan: Plan
    reference: Record | None
    entries: list[Entry]
    published: Standing | None = None

    @property
    def lower(self) -> float | None:
        """The bound that this benchmark proved, and that its records' gaps start from."""
        return self.reference["lower"] if self.reference else None

    @property
    def scored(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.scored]

    @cached_property
    def standing(self) -> Standing:
        """An expected cost is the same by any reference, so rows fit under published bounds."""
        rows = [self._row(entry) for entry in self.entries]
        bound = next((row.cost for row in rows if row.agent == "clairvoyant" and row.costs), None)
        rows = [row for row in rows if row.agent != "clairvoyant"]
        if (known := self.published) is None:
            upper = self.reference["upper"] if self.reference else None
            own = Standing(self.plan.title, self.lower, upper, tuple(rows), bound)
            return as_quoted(own) if self.plan.task and self.reference else own
        taken = {row.title for row in known.rows}
        for place, row in enumerate(rows):
            if row.title in taken:
                rows[place] = replace(row, title=f"{row.title} (this run)", rule=None)
        return replace(known, rows=(*known.rows, *rows), clairvoyant=known.clairvoyant or bound)

    def row_of(self, entry: Entry) -> Row:
        return next(r for r in self.standing.rows if r.agent == entry.agent and not r.published)

    def regrets(self, entry: Entry) -> Floats:
        """Return the mean regret by step, without the tail that follows an endless episode."""
        regrets = np.mean([run["gap_by_stage"] for run in entry.runs], axis=0)
        return regrets[:-1] if compiled(self.plan.problem).endless else regrets

    def _row(self, entry: Entry) -> Row:
        if not entry.runs:
            return Row(entry.agent, entry.title, (), 0.0, 0, scored=False, missing=entry.missing)
        plain = Row(
            entry.agent,
            entry.title,
            tuple(run["points"][-1]["cost"] for run in entry.runs),
            entry.final("stderr"),  # the seeds' errors are taken as one
            int(entry.final("episodes")),
            scored=False,
            missing=entry.missing,
            steps=entry.final("steps") * entry.samples,
            seconds=entry.final("seconds") if entry.learns else None,
            rule=entry.runs[0].get("rule"),
        )
        if not entry.scored or self.lower is None:
            return plain
        return replace(
            plain,
            costs=tuple((self.lower + entry.gaps.mean(axis=1)).tolist()),
            stderr=standard_error(entry.gaps.mean(axis=0)),
            scored=True,
            worst_stage=int(self.regrets(entry).argmax()),
            lead=self._lead(entry),
        )

    def _lead(self, entry: Entry) -> Estimate | None:
        ace = next((each for each in self.scored if each.agent == "ace"), None)
        if ace is None or ace is entry or self.published:
            return None
        lead = of_samples(ace.gaps.mean(axis=0) - entry.gaps)
        own = of_samples(np.repeat(ace.gaps.mean(axis=1, keepdims=True), 2, axis=1))
        margin = math.hypot(lead.high - lead.mean, own.high - own.mean)
        return Estimate(lead.mean, lead.mean - margin, lead.mean + margin)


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

    @property
    def standings(self) -> list[Standing]:
        return [board.standing for board in self.boards]


def _board(schedule: Schedule, ended: Records) -> Board:
    def finished(jobs: list[Job]) -> list[Record]:
        found = []
        for job in jobs:
            if record := ended[job.key]:
                score = schedule.score(job, ended)
                scored = (score and ended[score.key]) or {}
                found.append(record | {name: scored[name] for name in _SCORED if name in scored})
        return found

    entries = []
    for agent in schedule.plan.agents:
        runs = finished(jobs := schedule.runs(agent, ended))
        entries.append(Entry(agent, runs, len(jobs) - len(runs), finished(schedule.tunings[agent])))
    return Board(schedule.plan, ended.get(schedule.reference.key), entries)
