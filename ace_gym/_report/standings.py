"""Who stands where on one environment: the few figures that a table, a chart or a score needs.

A row comes from a benchmark that was just run, or from the suite's published results.
"""

from dataclasses import dataclass

from ace_gym._report.intervals import Estimate, estimate

# These solve or simulate the model as they please. Every other agent is counted in steps.
KNOW_THE_MODEL = ("ace", "mpc", "myopic", "textbook", "schedule")


@dataclass(frozen=True)
class Row:
    """One agent on one environment."""

    agent: str
    title: str
    costs: tuple[float, ...]  # the expected cost, for each seed that finished
    stderr: float  # of their mean, from the episodes that they share
    episodes: int
    scored: bool = True  # whether those are low-variance estimates, and not plain means
    missing: int = 0  # seeds that failed
    steps: float = 0  # sampled in one training
    seconds: float | None = None  # of one training
    worst_stage: int | None = None  # the one with the most regret
    rule: str | None = None  # the name of a textbook rule
    lead: Estimate | None = None  # ACE's cost less this agent's, episode for episode
    published: bool = False

    @property
    def cost(self) -> Estimate:
        return estimate(self.costs, self.stderr, self.episodes)

    @property
    def label(self) -> str:
        return self.rule or self.title


@dataclass(frozen=True)
class Standing:
    """All agents on one environment."""

    title: str
    lower: float | None
    upper: float | None
    rows: tuple[Row, ...]
    clairvoyant: Estimate | None = None  # a bound and no policy, so it has no row

    @property
    def ranked(self) -> list[Row]:
        """The scored rows, from the best down."""
        scored = [row for row in self.rows if row.scored and self.lower is not None]
        return sorted(scored, key=lambda row: row.cost.mean)

    @property
    def unit(self) -> tuple[float, str]:
        """What turns a gap into the figure shown, and its sign. Near zero, a share says nothing."""
        size = abs(self.lower or 0.0)
        best = min((abs(row.cost.mean - (self.lower or 0.0)) for row in self.ranked), default=0.0)
        return (100 / size, "%") if size > max(1e-4 * best, 1e-9) else (1.0, "")

    @property
    def band(self) -> float:
        """The distance between the bounds in that unit; zero without an upper one."""
        return 0.0 if self.upper is None else (self.upper - (self.lower or 0.0)) * self.unit[0]

    def row(self, agent: str) -> Row | None:
        """Return an agent's scored row: the published one, if there are two."""
        return next((row for row in self.rows if row.agent == agent and row.scored), None)

    def possible(self, cost: Estimate) -> Estimate:
        return cost if self.lower is None else cost.at_least(self.lower)

    def gap(self, row: Row) -> Estimate:
        """Return a row's cost above the lower bound, in the unit that is shown."""
        return self.possible(row.cost).above(self.lower or 0.0, self.unit[0])
