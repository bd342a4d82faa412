"""A problem as the other packages see it. `compiled(problem)` hands it out."""

from dataclasses import dataclass
from typing import Any

from ace_gym._arrays import Floats
from ace_gym._model.stage_model import StageModel


@dataclass(eq=False)
class CompiledProblem:
    """The stages in order, and where episodes start. The start and its mode are independent."""

    stages: tuple[StageModel, ...]  # the whole horizon, or one period of an endless problem
    discount: float
    endless: bool
    starts: Floats  # [start, physical state]
    start_probabilities: Floats
    first_modes: Floats  # the probability of each joint mode in stage 0
    # A shipped environment leaves its id and arguments here, for saved agents to rebuild it.
    shipped: tuple[str, dict[str, Any]] | None = None

    @property
    def initial_state(self) -> Floats:
        """The start; the likeliest one, if it is random."""
        return self.starts[self.start_probabilities.argmax()]

    @property
    def initial_mode(self) -> int:
        """The first joint mode; the likeliest one, if it is random."""
        return int(self.first_modes.argmax())

    def following(self, t: int) -> int | None:
        """Return the stage after `t`, or None after the last."""
        if t + 1 < len(self.stages):
            return t + 1
        return 0 if self.endless else None
