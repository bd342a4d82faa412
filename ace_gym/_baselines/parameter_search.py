"""Tunes the numbers of a simple rule by simulation.

The search is Kiefer and Wolfowitz's. Each round nudges every parameter in turn, and plays one
episode with it a little higher and the same episode with it a little lower. The differences
estimate the gradient of the expected cost, smoothed enough to see past thresholds and kinks, and
Adam follows it. All episodes of a round are played side by side.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._arrays import Floats, Ints
from ace_gym._gym.mechanics import Mechanics
from ace_gym._gym.paths import Paths

PAIRS = 256  # of episodes in a round
# Tuning plays these seeds: above those of any training, and below those of `evaluate`.
_FIRST_SEED, _POOL = 2**29, 8192
_POOL_NUMBERS = 20_000_000  # the most noise held at once
# Both shrink geometrically from the first figure to the second, in units of a parameter's scale.
_REACH, _STEP = (0.15, 0.015), (0.035, 0.002)
_MOMENTUM, _MEMORY = 0.9, 0.99  # Adam's


class Parameter(NamedTuple):
    start: ArrayLike  # one number, or a flat array
    scale: ArrayLike  # about how far its best value may be from the start
    by_stage: bool = False  # whether each stage may deviate from the shared value


class Form(NamedTuple):
    """A rule with its numbers left open."""

    name: str
    parameters: Mapping[str, Parameter]
    # Takes the parameters as [row, entry] by name, the stage, states, modes and seen noise.
    decide: Callable[[Mapping[str, Floats], int, Floats, Ints, Floats], Floats]


class Space:
    """Lays a form's parameters out in one vector, in which 0 is the start and 1 a scale away."""

    def __init__(self, form: Form, stages: int, by_stage: bool) -> None:
        self._parts, self.size = {}, 0
        for name, parameter in form.parameters.items():
            start = np.atleast_1d(np.asarray(parameter.start, dtype=float))
            varies = by_stage and parameter.by_stage and stages > 1
            self._parts[name] = self.size, start, np.asarray(parameter.scale), varies
            self.size += len(start) * (1 + stages * varies)

    def values(self, points: Floats, t: int) -> dict[str, Floats]:
        """Return the parameters of stage `t` as [row, entry], for a point in each row."""
        found = {}
        for name, (first, start, scale, varies) in self._parts.items():
            moved = points[:, first : first + len(start)]
            if varies:
                own = first + (1 + t) * len(start)
                moved = moved + points[:, own : own + len(start)]
            found[name] = start + scale * moved
        return found


def search(form: Form, space: Space, mechanics: Mechanics, rounds: int, seed: int) -> Floats:
    """Return the point of `space` with the least expected cost that was found."""
    point, mean, square = np.zeros((3, space.size))
    if not space.size or not rounds:
        return point
    room = _POOL_NUMBERS // (mechanics.steps * (1 + mechanics.sampler.layout.size))
    count = max(1, min(_POOL, room, rounds * PAIRS))
    first = _FIRST_SEED + seed * _POOL % _FIRST_SEED
    pool, rng = mechanics.episodes(range(first, first + count)), np.random.default_rng(seed)
    schedule = zip(np.geomspace(*_REACH, rounds), np.geomspace(*_STEP, rounds), strict=True)
    entries, updates = np.arange(PAIRS), np.zeros(space.size)
    for reach, step in schedule:
        entries = (entries + PAIRS) % space.size
        nudges = np.zeros((PAIRS, space.size))
        nudges[np.arange(PAIRS), entries] = reach
        points = point + np.vstack([nudges, -nudges])
        episodes = np.tile(rng.integers(count, size=PAIRS), 2)
        up, down = _costs(form, space, mechanics, points, pool, episodes).reshape(2, -1)
        tries = np.bincount(entries, minlength=space.size)
        at = np.flatnonzero(tries)
        slopes = np.bincount(entries, (up - down) / reach, space.size)[at] / tries[at]
        updates[at] += 1
        mean[at] += (1 - _MOMENTUM) * (slopes - mean[at])
        square[at] += (1 - _MEMORY) * (slopes**2 - square[at])
        size = np.sqrt(square[at] / (1 - _MEMORY ** updates[at])) + 1e-300
        point[at] -= step * mean[at] / (1 - _MOMENTUM ** updates[at]) / size
    return point


def _costs(
    form: Form, space: Space, mechanics: Mechanics, points: Floats, pool: Paths, episodes: Ints
) -> Floats:
    """Return the discounted cost of each row's episode, played with that row's parameters."""
    states, total, going = pool.starts[episodes], np.zeros(len(points)), np.ones(len(points))
    for step in range(mechanics.steps):
        t = mechanics.stage(step)
        modes, seen, hidden = mechanics.noise(pool, step)
        modes, seen, hidden = modes[episodes], seen[episodes], hidden[episodes]
        box = mechanics.stages[t].actions
        actions = form.decide(space.values(points, t), t, states, modes, seen)
        move = mechanics.move(t, states, actions.clip(box.low, box.high), modes, seen, hidden)
        total += going * mechanics.problem.discount**step * move.costs
        states = move.states
        if move.dead_ends is not None:
            going[move.dead_ends] = 0
    return total
