"""What makes a problem the problem that it is, in a form that can be saved and compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.signature import same_numbers

PARTS = ("bounds", "noise", "constraints", "cost", "next state", "terminal cost")


@dataclass(frozen=True, eq=False)
class Identity:
    outline: dict[str, Any]  # JSON: the horizon, discount, names and shapes
    start: Floats  # the initial mode, then the initial state
    kinds: list[int]  # each stage's place among the distinct ones
    numbers: list[Floats]  # for each distinct stage, its signature's `PARTS`

    @classmethod
    def of(cls, problem: Problem) -> "Identity":
        distinct = {stage: i for i, stage in enumerate(dict.fromkeys(compiled(problem).stages))}
        first = compiled(problem).stages[0]
        noises = {(n.name, n.kind): None for stage in distinct for n in stage.noises}
        outline = {
            "horizon": f"endless, period {problem.period}" if problem.period else problem.horizon,
            "discount": problem.discount,
            "states": [[name, list(shape)] for name, shape in first.states.shapes.items()],
            "actions": [[name, list(shape)] for name, shape in first.actions.shapes.items()],
            "noises": [list(noise) for noise in noises],
        }
        whole = compiled(problem)
        start = np.concatenate([[whole.initial_mode], whole.initial_state])
        if len(whole.starts) > 1 or whole.first_modes.max() < 1:
            random = [whole.first_modes, whole.start_probabilities, whole.starts.ravel()]
            start = np.concatenate([start, *random])
        return cls(
            outline,
            start,
            [distinct[stage] for stage in compiled(problem).stages],
            [stage.signature[part] for stage in distinct for part in PARTS],
        )

    def difference(self, other: "Identity") -> str | None:
        """Return words for the first thing in which `other` differs, or None if there is none."""
        for name, value in self.outline.items():
            if other.outline.get(name) != value:
                return f"{name} ({other.outline.get(name)} against {value})"
        if not same_numbers(self.start, other.start):
            return "initial state"
        compared = set()
        for t, pair in enumerate(zip(self.kinds, other.kinds, strict=True)):
            if pair not in compared:
                compared.add(pair)
                ours, theirs = (kind * len(PARTS) for kind in pair)
                for i, part in enumerate(PARTS):
                    if not same_numbers(self.numbers[ours + i], other.numbers[theirs + i]):
                        return f"{part} of stage {t}"
        return None


def difference(first: Problem, second: Problem) -> str | None:
    """Return words for how two problems differ, or None if they are the same."""
    return None if first is second else Identity.of(first).difference(Identity.of(second))
