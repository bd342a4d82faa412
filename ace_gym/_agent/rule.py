"""An affine rule, and programs that are drawn towards it.

In many dimensions the cuts are thin somewhere near every state, and the greedy action heads there.
A steadied action instead minimises

    the stage's cost + the next lower envelope + pull * sum of p((action - rule) / spreads),

where p is made of chords of the square. That is still one convex program over the cuts, and a
linear one if the stage is. It makes no cuts, so no bound rests on the rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model.appending import with_auxiliaries, with_rows
from ace_gym._model.forms import Kind, squeezed
from ace_gym._model.program import Program
from ace_gym._model.stage_model import StageModel

# The chords' ends, in spreads. The last chord goes on, so far from the rule a steep cut still wins.
_KNOTS = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4])
_SLOPES = np.outer([1, -1], _KNOTS[:-1] + _KNOTS[1:]).ravel()
_INTERCEPTS = np.tile(-_KNOTS[:-1] * _KNOTS[1:], 2)


@dataclass(frozen=True, eq=False)
class Rule:
    """In stage t it asks for the action `(1, state, seen noise) @ gains[t]`, in physical units."""

    gains: Floats  # [stage, feature, action]; a stage with less seen noise than another ends in 0s
    spreads: Floats  # [action]: a distance that matters
    pull: float = 0.0  # the cost of straying that far. With 0, the policy is the greedy one.
    unit: float = 0.0  # the policy's regret per stage, when last measured
    steps: int = 0  # of tuning so far

    def actions(self, t: int, states: Floats, seen: Floats) -> Floats:
        features = np.concatenate([states, seen], axis=1)
        return self.gains[t, 0] + features @ self.gains[t, 1 : 1 + features.shape[1]]

    def penalties(self, t: int, states: Floats, seen: Floats, actions: Floats) -> Floats:
        strays = (actions - self.actions(t, states, seen)) / self.spreads
        return self.pull * (_INTERCEPTS + strays[..., None] * _SLOPES).max(axis=2).sum(axis=1)

    def pulling(self, t: int, program: Program, seen: Floats) -> Program:
        """Add the penalty to a program of stage t, whose seen outcomes have these values."""
        prices = np.full(len(self.spreads), self.pull)
        program, bounds = with_auxiliaries(replace(program, tape=None), Kind.EARLY, prices)
        states, actions = program.columns(Kind.STATE), program.columns(Kind.ACTION)
        size = states.stop - states.start
        asked = self.actions(t, np.broadcast_to(program.offset[states], (len(seen), size)), seen)
        asked = squeezed(asked[:, None])
        strays = np.zeros((*asked.shape, program.width))  # [seen, 1, action, column]
        strays[..., 0] = program.offset[actions] - asked
        strays[..., states] = -self.gains[t, 1 : 1 + size].T * program.scale[states]
        strays[..., actions] = np.diag(program.scale[actions])
        rows = -_SLOPES[:, None, None] * (strays / self.spreads[:, None])[:, :, None]
        rows[..., 0] -= _INTERCEPTS[:, None]
        rows[..., bounds] = np.eye(len(prices))
        rows = rows.reshape(len(rows), 1, -1, program.width)
        rows /= np.exp2(np.ceil(np.log2(abs(rows[..., states.start :]).max(axis=(0, 1, 3)))))[
            :, None
        ]
        return with_rows(program, rows, "the pull towards the rule", late=False, squares=False)


def gains_shape(stages: Sequence[StageModel]) -> tuple[int, int, int]:
    seen = max(stage.seen.layout.size for stage in stages)
    return len(stages), 1 + stages[0].states.size + seen, stages[0].actions.size


def rule_record(rule: Rule | None) -> Floats:
    """Return a rule as one array, which is empty for none."""
    if rule is None:
        return np.empty(0)
    return np.r_[rule.pull, rule.unit, rule.steps, rule.spreads, rule.gains.ravel()]


def read_rule(record: Floats, stages: Sequence[StageModel]) -> Rule | None:
    """Undo `rule_record`, or raise a `ValueError`."""
    if not record.size:
        return None
    shape = gains_shape(stages)
    (pull, unit, steps), spreads, gains = np.split(record, [3, 3 + shape[2]])
    if not (np.isfinite(record).all() and min(pull, unit, steps) >= 0 and (spreads > 0).all()):
        raise ValueError("a number of the rule is out of range")
    return Rule(gains.reshape(shape), spreads, float(pull), float(unit), int(steps))
