"""What an environment does in a stage: make an action feasible, settle recourse, and move on."""

from typing import Any

from ace_gym._model.stage_model import StageModel
from ace_gym._solvers.nearest_action import Projecting
from ace_gym._solvers.settling import Settling


class StageSimulator(Projecting, Settling):
    """Batches of physical states, actions, modes, seen noise and hidden noise go in.

    The noise need not be among the stage's outcomes. No row's answer depends on another's.
    """

    def __reduce__(self) -> tuple[type, tuple[StageModel, int]]:
        return StageSimulator, (self.stage, self.t)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StageSimulator":
        return self
