"""The jobs of a plan. Which ones there are unfolds as earlier ones end."""

from collections.abc import Iterator, Mapping
from typing import Any

from ace_gym._jobs.benchmark_options import TITLES, Plan
from ace_gym._jobs.job import Job
from ace_gym._jobs.recorder import CURVE_EPISODES
from ace_gym._sb3.hyperparameters import ALGORITHMS

# A training seed s gives copy i of the environment the seed s + i, so these lie far apart. The
# episodes of `evaluate` have seeds above all of them, and differ for its seeds 0 and 1.
REFERENCE_SEED, _TUNING_SEED, _SEED_STRIDE = 0, 5_000, 10_000
_MEASURING, _CHOOSING = 0, 1
GAP = 1e-3  # at which ACE stops before its steps are spent

Records = Mapping[str, dict[str, Any] | None]  # by job key; None for a failure


class Schedule:
    def __init__(self, plan: Plan) -> None:
        self.plan, self._shared = plan, plan.identity()
        self.reference = self._job(
            "reference",
            "bounds",
            steps=plan.reference_steps,
            gap=plan.protocol.reference_gap,
            seed=REFERENCE_SEED,
            **({} if plan.protocol.proof else {"proof": False}),
        )
        self.tunings = {agent: list(self._tunings(agent)) for agent in plan.agents}

    def jobs(self, ended: Records) -> Iterator[Job]:
        """Yield every job that can be stated now, ended or not."""
        if self.plan.agents:
            yield self.reference
        for agent in self.plan.agents:
            for run in [*self.tunings[agent], *self.runs(agent, ended)]:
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
        elif agent == "ace" and plan.protocol.ace_is_reference:
            return self._playing_the_reference(ended)
        elif agent == "ace":
            settings |= {"steps": plan.ace_steps, "gap": GAP}
        elif agent in ALGORITHMS:
            if (chosen := self._chosen(agent, ended)) is None:
                return []
            settings |= {"steps": plan.steps, "hyperparameters": chosen}
        settings |= {"episodes": plan.episodes, "evaluation_seed": _MEASURING}
        # Settings name a job, so one that older folders lack is left out at its default.
        if settings["steps"] and plan.protocol.curve_episodes != CURVE_EPISODES:
            settings["curve_episodes"] = plan.protocol.curve_episodes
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
        # Neither a clairvoyant plan nor an older folder's tuning has stored its actions.
        if not played or not proven or not played["digest"]:
            return None
        settings = run.settings | {"played": played["digest"], "reference": proven["digest"]}
        return Job("score", f"{run.name} gap", settings, (run, self.reference))

    def _playing_the_reference(self, ended: Records) -> list[Job]:
        if not (proven := ended.get(self.reference.key)):
            return []
        settings = self._shared | {"agent": "ace", "steps": 0, "seed": REFERENCE_SEED}
        settings |= {"episodes": self.plan.episodes, "evaluation_seed": _MEASURING}
        settings["policy"] = proven["digest"]
        return [Job("run", f"{self.plan.title} ACE", settings, (self.reference,))]

    def _tunings(self, agent: str) -> Iterator[Job]:
        if agent in ALGORITHMS and self.plan.tuning_steps:
            for number, candidate in enumerate(self.plan.protocol.candidates(agent), 1):
                yield self._job(
                    "tune",
                    f"{TITLES[agent]} candidate {number}",
                    agent=agent,
                    hyperparameters=candidate,
                    steps=self.plan.tuning_steps,
                    seed=_TUNING_SEED,
                    episodes=self.plan.protocol.choosing_episodes,
                    evaluation_seed=_CHOOSING,
                )

    def _chosen(self, agent: str, ended: Records) -> dict[str, Any] | None:
        """Choose by the plain mean on shared episodes, so that a new reference retrains nothing."""
        tunings = self.tunings[agent]
        if any(job.key not in ended for job in tunings):
            return None
        tried = [record for job in tunings if (record := ended[job.key])]
        best = min(tried, key=lambda record: record["cost"], default=None)
        if best is None:
            return self.plan.protocol.candidates(agent)[0]
        return best["settings"]["hyperparameters"]

    def _job(self, kind: str, name: str, **settings: Any) -> Job:
        return Job(kind, f"{self.plan.title} {name}", self._shared | settings)
