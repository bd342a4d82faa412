"""What projecting and settling share: a stage's cached plans, and its plain solvers."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import ModelError
from ace_gym._kernel.stepping import run_plan, run_slopes, steppers
from ace_gym._kernel.types import FAILED, INFEASIBLE
from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.noise_terms import AffineTerms, affine_terms
from ace_gym._solvers.plain_steps import PlainSteps
from ace_gym._solvers.step_plans import Laid

# Plans never change, so all simulators of a stage share them.
_MADE: WeakKeyDictionary[StageModel, dict[Hashable, Any]] = WeakKeyDictionary()
_MOST_KEPT = 1024  # plans of one stage


class StepRunner:
    """Works on one stage. `t` is the stage that errors name.

    `briefly` suits a few calls on listed noise: it spares the compile that makes later steps quick.
    """

    def __init__(self, stage: StageModel, t: int, briefly: bool = False) -> None:
        self.stage, self.t = stage, t
        self._briefly = briefly
        self._made = _MADE.setdefault(stage, {})

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key in self._made:
            return self._made[key]
        made = make()
        if isinstance(key, str) or len(self._made) < _MOST_KEPT:
            self._made[key] = made
        return made

    @cached_property
    def inputs(self) -> int:
        return self.stage.states.size + self.stage.actions.size

    @cached_property
    def affine(self) -> AffineTerms | None:
        return None if self._briefly else self.once("terms", lambda: affine_terms(self.stage))

    def plain(
        self, mode: int, seen: Floats, hidden: Floats | None = None
    ) -> tuple[PlainSteps, int]:
        """Return plain solvers whose program has this noise, and the seen outcome's place in it."""
        stage = self.stage
        (place,) = stage.match_seen(seen[None], np.array([mode]))
        if place < 0 or hidden is not None:
            return PlainSteps(stage.pinned(seen, hidden, mode), stage.recourse.size), 0
        return self.once("plain", lambda: PlainSteps(stage.program, stage.recourse.size)), place

    def run_slopes(self, laid: Laid, given: Floats) -> tuple[Floats, Floats]:
        if laid.curved or not laid.complete:
            raise ModelError(
                f"Stage {self.t} has no derivatives here: "
                + (
                    "its constraints must be linear, and its costs piecewise linear or quadratic."
                    if laid.curved
                    else "it has a cone, or too many variables that depend on each other."
                )
            )
        found = np.empty((len(given), laid.results + 1))
        slopes = np.empty((len(given), laid.results, self.inputs))
        steppers(run_slopes, laid.plan, np.ascontiguousarray(given), found, slopes)
        return found, slopes


def run(laid: Laid, given: Floats) -> Floats:
    """Return a plan's results, and last each row's status. An incomplete plan solves nothing."""
    found = np.empty((len(given), laid.results + 1))
    steppers(run_plan, laid.plan, np.ascontiguousarray(given), found)
    if not laid.complete:
        found[found[:, -1] != INFEASIBLE, -1] = FAILED
    return found
