"""The result of an evaluation."""

import math
from dataclasses import dataclass

import numpy as np

from ace_gym._agent.results import Bounds
from ace_gym._arrays import Floats


def standard_error(samples: Floats) -> float:
    """Return that of the mean. One sample says nothing about it."""
    return (
        float(np.std(samples, ddof=1)) / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
    )


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` measured. Without a valid reference, all that depends on one is None.

    The expected cost exceeds the optimum by at most `gap`, and by at least `gap_to_upper`.

    Attributes:
        costs: Each episode's cost: minus its return, discounted if the problem is endless.
        seeds: Each episode's seed, for `env.reset`.
        bounds: The reference's bounds on the optimum.
        regrets: By episode and stage. The mean of the rows' sums is `gap`. An endless
            problem has a column for each step played, and a last one for all that follow.
        note: Why a gap is missing, and whatever else qualifies the figures.
    """

    costs: Floats
    seeds: range
    bounds: Bounds | None = None
    regrets: Floats | None = None
    note: str | None = None

    @property
    def cost(self) -> float:
        """The plain mean of `costs`."""
        return float(self.costs.mean())

    @property
    def stderr(self) -> float:
        """The standard error of `cost`."""
        return standard_error(self.costs)

    @property
    def gap(self) -> float | None:
        """The expected cost minus the lower bound."""
        return None if self.regrets is None else float(self.regrets.sum(axis=1).mean())

    @property
    def gap_stderr(self) -> float | None:
        """The standard error of `gap`, `gap_to_upper` and `expected_cost`."""
        return None if self.regrets is None else standard_error(self.regrets.sum(axis=1))

    @property
    def gap_by_stage(self) -> Floats | None:
        """Each stage's part of `gap`."""
        return None if self.regrets is None else self.regrets.mean(axis=0)

    @property
    def expected_cost(self) -> float | None:
        """The lower bound plus `gap`: what `cost` estimates, usually with far less variance."""
        return None if self.bounds is None or self.gap is None else self.bounds.lower + self.gap

    @property
    def gap_to_upper(self) -> float | None:
        """The expected cost minus the upper bound, where one is proven. It may be negative."""
        if self.bounds is None or self.expected_cost is None or math.isinf(self.bounds.upper):
            return None
        return self.expected_cost - self.bounds.upper

    @property
    def relative_gap(self) -> float | None:
        """`gap` as a share of the lower bound's size, unless that is zero."""
        if self.bounds is None or self.gap is None or self.bounds.lower == 0:
            return None
        return self.gap / abs(self.bounds.lower)

    def __repr__(self) -> str:
        names = ("cost", "stderr", "gap", "gap_stderr", "gap_to_upper")
        shown = [f"{n}={value:.6g}" for n in names if (value := getattr(self, n)) is not None]
        return f"Evaluation(episodes={len(self.costs)}, {', '.join(shown)})"

    def __str__(self) -> str:
        lines = [f"Mean cost of {len(self.costs)} episodes: {self.cost:.6g} ± {self.stderr:.2g}"]
        if self.bounds is not None and (by_stage := self.gap_by_stage) is not None:
            error = self.gap_stderr or 0.0
            error = 0.0 if error < 1e-12 * abs(self.cost) else error  # mere rounding
            lines.append(f"Expected cost: {self.expected_cost:.6g} ± {error:.2g}")
            for side, bound in self.bounds._asdict().items():
                if (gap := self.gap if side == "lower" else self.gap_to_upper) is not None:
                    lines.append(f"Above the {side} bound {bound:.6g}: {gap:.4g}")
                    if size := abs(self.bounds.lower):
                        lines[-1] += f", or {gap / size:.2%} ± {error / size:.2%}"
            lines.append(f"Largest regret: {by_stage.max():.3g} in stage {by_stage.argmax()}")
        return "\n".join([*lines, self.note] if self.note else lines)
