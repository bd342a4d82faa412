"""What makes a problem the problem that it is, in a form that can be saved and compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.problem import Problem, compiled
from ace_gym._model.respelling import Respeller
from ace_gym._model.signature import PARTS, Signature, same_numbers, signature
from ace_gym._model.term_values import same_but_for_atoms, term_values


@dataclass(frozen=True, eq=False)
class Identity:
    outline: dict[str, Any]  # JSON: the horizon, discount, names and shapes
    start: Floats  # the likeliest first mode and state; then all of them, if they are random
    kinds: list[int]  # each stage's place among the distinct ones
    numbers: list[Floats]  # for each distinct stage, its signature's `PARTS`

    @classmethod
    def of(cls, problem: Problem) -> "Identity":
        whole = compiled(problem)
        distinct = {stage: i for i, stage in enumerate(dict.fromkeys(whole.stages))}
        first = whole.stages[0]
        noises = {(n.name, n.kind): None for stage in distinct for n in stage.noises}
        outline = {
            "horizon": f"endless, period {problem.period}" if whole.endless else problem.horizon,
            "discount": problem.discount,
            "states": [[name, list(shape)] for name, shape in first.states.shapes.items()],
            "actions": [[name, list(shape)] for name, shape in first.actions.shapes.items()],
            "noises": [list(noise) for noise in noises],
        }
        start = np.concatenate([[whole.initial_mode], whole.initial_state])
        if len(whole.starts) > 1 or whole.first_modes.max() < 1:
            random = [whole.first_modes, whole.start_probabilities, whole.starts.ravel()]
            start = np.concatenate([start, *random])
        return cls(
            outline,
            start,
            [distinct[stage] for stage in whole.stages],
            [stage.signature[part] for stage in distinct for part in PARTS],
        )

    def stage(self, t: int) -> Signature:
        return {part: self.numbers[self.kinds[t] * len(PARTS) + i] for i, part in enumerate(PARTS)}

    def difference(
        self, other: "Identity", second_look: Callable[[int], str | None] | None = None
    ) -> str | None:
        """Return words for the first thing in which `other` differs, or None if there is none.

        Where a stage's numbers differ, `second_look` has the last word on which part does.
        """
        for name, value in self.outline.items():
            if other.outline.get(name) != value:
                return f"{name} ({other.outline.get(name)} against {value})"
        if not same_numbers(self.start, other.start):
            return "initial state"
        compared = set()
        for t, pair in enumerate(zip(self.kinds, other.kinds, strict=True)):
            if pair not in compared:
                compared.add(pair)
                part = _differing_part(self.stage(t), other.stage(t))
                if part and (part := second_look(t) if second_look else part):
                    return f"{part} of stage {t}"
        return None


def difference(first: Problem, second: Problem) -> str | None:
    """Return words for how two problems differ, or None if they are the same."""
    return None if first is second else Identity.of(first).difference(Identity.of(second))


def record(problem: Problem) -> tuple[dict[str, Any], list[Floats]]:
    """Return the JSON and the arrays that a file keeps of a problem."""
    identity = Identity.of(problem)
    values = [term_values(stage.recipe) for stage in dict.fromkeys(compiled(problem).stages)]
    header = {**identity.outline, "stages": identity.kinds, "cvxpy": cp.__version__}
    return header, [identity.start, *identity.numbers, *values]


def mismatch(problem: Problem, header: dict[str, Any], arrays: Iterator[Floats]) -> str | None:
    """Take the arrays of a `record`, and return words for how `problem` differs from it, if so.

    A header that names no CVXPY is of format version 1, which has no values of terms.
    """
    outline = dict(header)
    kinds, release, start = outline.pop("stages"), outline.pop("cvxpy", None), next(arrays)
    count = max(kinds) + 1
    saved = Identity(outline, start, kinds, [next(arrays) for _ in range(count * len(PARTS))])
    values = [next(arrays) for _ in range(0 if release is None else count)]

    def second_look(t: int) -> str | None:
        recipe, theirs = compiled(problem).stages[t].recipe, saved.stage(t)
        part = _differing_part(signature(recipe, Respeller(theirs)), theirs)
        by_values = values and release != cp.__version__ and part not in (None, "bounds", "noise")
        if by_values and same_but_for_atoms(term_values(recipe), values[kinds[t]]):
            return None
        return part

    return Identity.of(problem).difference(saved, second_look)


def _differing_part(first: Signature, second: Signature) -> str | None:
    return next((part for part in PARTS if not same_numbers(first[part], second[part])), None)
