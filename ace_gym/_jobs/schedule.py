"""The jobs of a plan. Which ones there are unfolds as earlier ones end."""

from collections.abc import Iterator, Mapping
from typing import Any

from ace_gym._jobs.benchmark_options import TITLES, Plan
from ace_gym._jobs.job import Job
from ace_gym._sb3.hyperparameters import ALGORITHMS, candidates

# A training seed s gives copy i of the environment the seed s + i, so these lie far apart. The
# episodes of `evaluate` have seeds above all of them, and differ for its seeds 0 and 1.
_REFERENCE_SEED, _TUNING_SEED, _SEED_STRIDE = 0, 5_000, 10_000
_MEASURING, _CHOOSING = 0, 1
_CHOOSING_EPISODES = 1_000
GAP, REFERENCE_GAP = 1e-3, 1e-4  # at which ACE stops before its steps are spent

Records = Mapping[str, dict[str, Any] | None]  # by job key; None for a failure


class Schedule:
    def __init__(self, plan: Plan) -> None:
        self.plan, self._shared = plan, plan.identity()
        self.reference = self._job(
            "reference",
            "bounds",
            steps=plan.reference_steps,
            gap=REFERENCE_GAP,
            seed=_REFERENCE_SEED,
        )
        self.tunings = {agent: list(self._tunings(agent)) for agent in plan.agents}

    def jobs(self, ended: Records) -> Iterator[Job]:
        """Yield every job that can be stated now, ended or not."""
        yield self.reference
        for agent in self.plan.agents:
            yield from self.tunings[agent]
            for run in self.runs(agent, ended):
                yield run
                if score := self.score(run, ended):
                    yield score

    def runs(self, agent: str, ended: Records) -> list[Job]:
        plan, own = self.plan, self.plan.agents[agent]
        settings: dict[str, Any] = {"agent": agent, "steps": 0}
        seeded = agent in ("ace", *ALGORITHMS)
        if own is not None:
            settings |= {"steps": plan.steps * own.learns, "source": own.source}
            seeded = own.seeded
        elif agent == "ace":
            settings |= {"steps": plan.ace_steps, "gap": GAP}
        elif agent in ALGORITHMS:
            if (chosen := self._chosen(agent, ended)) is None:
                return []
            settings |= {"steps": plan.steps, "hyperparameters": chosen}
        settings |= {"episodes": plan.episodes, "evaluation_seed": _MEASURING}
        return [
            self._job(
                "run",
                TITLES.get(agent, agent) + (f" seed {k}" if seeded else ""),
                **settings,
                seed=_SEED_STRIDE * k,
            )
            for k in range(1, 1 + (plan.seeds if seeded else 1))
        ]

    def score(self, run: Job, ended: Records) -> Job | None:
        played, proven = ended.get(run.key), ended.get(self.reference.key)
        if not played or not proven or run.settings["agent"] == "clairvoyant":
            return None
        settings = run.settings | {"played": played["digest"], "reference": proven["digest"]}
        return Job("score", f"{run.name} gap", settings, (run, self.reference))

    def _tunings(self, agent: str) -> Iterator[Job]:
        if agent in ALGORITHMS and self.plan.tuning_steps:
            for number, candidate in enumerate(candidates(agent), 1):
                yield self._job(
                    "tune",
                    f"{TITLES[agent]} candidate {number}",
                    agent=agent,
                    hyperparameters=candidate,
                    steps=self.plan.tuning_steps,
                    seed=_TUNING_SEED,
                    episodes=_CHOOSING_EPISODES,
                    evaluation_seed=_CHOOSING,
                )

    def _chosen(self, agent: str, ended: Records) -> dict[str, Any] | None:
        tunings = self.tunings[agent]
        if any(job.key not in ended for job in tunings):
            return None
        tried = [record for job in tunings if (record := ended[job.key])]
        best = min(tried, key=lambda record: record["cost"], default=None)
        return candidates(agent)[0] if best is None else best["settings"]["hyperparameters"]

    def _job(self, kind: str, name: str, **settings: Any) -> Job:
        return Job(kind, f"{self.plan.title} {name}", self._shared | settings)
