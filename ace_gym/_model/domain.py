"""The set of states that a stage is defined on."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from ace_gym._arrays import Floats
from ace_gym._model import forms
from ace_gym._model.affine import AffineReader
from ace_gym._model.compile import bind_states, compile_domain
from ace_gym._model.forms import Kind
from ace_gym._model.layout import Layout
from ace_gym._model.program import Program
from ace_gym._model.scaling import box_scale
from ace_gym._model.stage import Trace, show

# How far outside its domain, as a share of its size, a state is still taken for a rounded one.
ROUNDING = 1e-6
_ARITHMETIC = 1e-14  # the same, for a state that only went through sums of doubles


class Domain:
    """A box cut down by the constraints on states alone.

    Solvers and envelopes work in scaled states, for which physical = `offset + scale * scaled`.
    """

    def __init__(self, trace: Trace, states: Layout) -> None:
        self._trace = trace
        self.states = states
        self.offset, self.scale = box_scale(states.low, states.high)
        self.low, self.high = self.scaled(states.low), self.scaled(states.high)
        self.program: Program | None = compile_domain(trace, states) if trace.domain else None

    def scaled(self, physical: Floats) -> Floats:
        return (physical - self.offset) / self.scale

    def physical(self, scaled: Floats) -> Floats:
        return self.offset + self.scale * scaled

    @cached_property
    def curved(self) -> bool:
        """Whether some constraint is more than a linear one."""
        program = self.program
        if program is None:
            return False
        return bool(program.cones) or program.width > program.edges[Kind.ACTION]

    @cached_property
    def faces(self) -> Floats:
        """Rows with `faces @ (1, scaled state) >= 0` for each linear constraint but the box."""
        program, size = self.program, self.states.size
        if program is None:
            return np.empty((0, 1 + size))
        rows, equal = program.rows[0, 0, : program.linear], program.equal[: program.linear]
        plain = ~rows[:, 1 + size :].any(axis=1)
        return np.vstack([rows[plain], -rows[plain & equal]])[:, : 1 + size]

    @cached_property
    def walls(self) -> Floats:
        """The same as `faces`, with the box."""
        unit = np.eye(self.states.size)
        box = [np.column_stack([-self.low, unit]), np.column_stack([self.high, -unit])]
        return np.vstack([*box, self.faces])

    def violation(self, state: Floats, written: bool = False) -> str | None:
        """Return the condition that a physical state breaks by more than rounding, if any.

        A state that a user has `written` down was never scaled, so loose bounds excuse nothing.
        """
        layout = self.states
        slack = ROUNDING * np.maximum(self.scale, abs(self.offset))
        if written:
            slack = ROUNDING * abs(state) + _ARITHMETIC * (layout.high - layout.low)
        outside = ~((state >= layout.low - slack) & (state <= layout.high + slack))
        if outside.any():
            i = int(outside.argmax())
            name = next(name for name, at in layout.slices.items() if i < at.stop)
            note = " (derived from the start: declare bounds to go further)"
            text = f"{layout.low[i]:g} <= {layout.labels()[i]} <= {layout.high[i]:g}"
            return text + note * (name in self._trace.derived)
        if self.program is None:
            return None
        faces = self.faces
        allowed = abs(faces[:, 1:]) @ (slack / self.scale)
        if not self.curved and (faces[:, 0] + faces[:, 1:] @ self.scaled(state) >= -allowed).all():
            return None
        # Rounding explains a miss no larger than nudging each entry in turn can cause.
        misses = self.misses(state)
        if (misses <= 0).all():
            return None
        nudged = np.array([self.misses(state + step) for step in np.diag(slack)])
        back = np.array([self.misses(state - step) for step in np.diag(slack)])
        explained = np.nan_to_num(np.fmax(abs(nudged - misses), abs(back - misses))).sum(axis=0)
        broken = ~(misses <= explained)
        return show(self._trace.domain[int(broken.argmax())]) if broken.any() else None

    def misses(self, state: Floats) -> Floats:
        """Return by how much a physical state breaks each constraint on states alone."""
        reader = AffineReader()
        named = {n: forms.constant(np.asarray(v)) for n, v in self.states.unpack(state).items()}
        bind_states(reader, self._trace, named)
        misses = []
        with np.errstate(all="ignore"):
            for constraint in self._trace.domain:
                values = [reader.read(arg).data[0, 0, 0] for arg in constraint.args]
                if not all(np.isfinite(value).all() for value in values):
                    misses.append(np.inf)
                    continue
                numeric = constraint.copy([cp.Constant(value) for value in values])
                misses.append(np.max(numeric.violation(), initial=0))
        return np.array(misses)
