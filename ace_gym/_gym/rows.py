"""The codec for one row at a time, where the overhead of each array operation is the whole cost."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._gym.codec import Codec, Scaled, StageCodec
from ace_gym._gym.inputs import read_actions
from ace_gym._model.layout import Layout

if TYPE_CHECKING:
    from ace_gym._model.stage_model import StageModel

_REMEMBERED = 4096  # observations kept for all but their states


class Names:
    """`Layout.unpack` for a batch of one row."""

    def __init__(self, layout: Layout) -> None:
        self._parts = [(name, layout.slices[name], shape) for name, shape in layout.shapes.items()]

    def zeros(self) -> dict[str, Any]:
        return {name: np.zeros(shape) if shape else 0.0 for name, _, shape in self._parts}

    def of(self, row: Floats) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for name, at, shape in self._parts:
            if not shape:
                named[name] = row.item(at.start)
            else:
                part = row[0, at].copy()
                named[name] = part if len(shape) == 1 else part.reshape(shape)
        return named


class RowStage:
    """The names and the action scale of one stage."""

    def __init__(self, stage: "StageModel", codec: StageCodec) -> None:
        self.states, self.actions = Names(stage.states), Names(stage.actions)
        self.seen, self.hidden = Names(stage.seen.layout), Names(stage.hidden.layout)
        self.recourse = Names(stage.recourse)
        span = codec.actions
        self._spans = np.column_stack([span.middle, span.half, span.low, span.high]).tolist()
        self._shape = (len(self._spans),)

    def decode(self, action: ArrayLike) -> Floats:
        """Return a scaled action, clipped to its box, as one physical row."""
        if (
            type(action) is not np.ndarray
            or action.shape != self._shape
            or action.dtype.kind != "f"
        ):
            action = read_actions(action, self._shape)
        row = []
        for scaled, (middle, half, low, high) in zip(action.tolist(), self._spans, strict=True):
            if not -1 <= scaled <= 1:
                read_actions(action, self._shape)  # refuses NaN
                scaled = 1.0 if scaled > 0 else -1.0
            value = middle + half * scaled
            row.append(low if value < low else high if value > high else value)
        return np.array([row])


class RowEncoder:
    """`Codec.encode` for a batch of one row."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        spans = [stage.states for stage in [*codec.stages, codec.stages[-1]]]
        self._spans = [(span.middle, span.inverse) for span in spans]
        self._ones = np.ones(len(spans[0].middle))
        self._minus_ones = -self._ones
        self._known: dict[tuple[int, int, bytes], Scaled] = {}

    def encode(self, t: int, states: Floats, modes: Ints, seen: Floats) -> Scaled:
        key = t, modes.item(), seen.tobytes()
        if (known := self._known.get(key)) is None:
            known = self._codec.encode(t, states, modes, seen)[0]
            if len(self._known) < _REMEMBERED:
                self._known[key] = known
        observation, (middle, inverse) = known.copy(), self._spans[t]
        scaled = np.maximum((states[0] - middle) * inverse, self._minus_ones)
        observation[: len(scaled)] = np.minimum(scaled, self._ones)
        return observation
