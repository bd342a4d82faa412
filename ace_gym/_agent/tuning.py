"""Tunes an affine rule by pathwise gradients: the slopes of simulated costs in its gains.

The rule is played as an environment would play it, projected onto the feasible actions and with
myopic recourse. No cut enters, but for the cost-to-go after the last step of an endless path.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ace_gym._agent.policy import Policy
from ace_gym._agent.rule import Rule, gains_shape
from ace_gym._agent.run import Run
from ace_gym._arrays import Floats, Ints
from ace_gym._errors import InfeasibleError
from ace_gym._solvers.simulator import StageSimulator
from ace_gym._solvers.tables import highest_cuts

STEPS = 300  # on the shipped inventory problems, more gain less than a simulation can show
_PATHS = 128  # behind each step
_GREEDY_PATHS = 32  # behind the first rule
_ENDLESS_LENGTH = 48  # stages of a path, rounded up to whole periods: past most delays
# A step moves an action by about this share of its spread. Half or twice as much does as well.
_LEVEL_RATE, _GAIN_RATE = 0.1, 0.08
_OWN_SHARE = 0.2  # of a gain's step is its stage's own. The rest is shared, and far less noisy.
_RIDGE = 0.5  # of the features' mean variance, so that directions which seldom vary stay still
_MOMENTUM, _MEMORY = 0.8, 0.95  # Adam's; short, as there are few steps
_LEAST_SPREAD = 0.05  # of an action's usual size
_INSIDE = 1e-3  # spreads: a rule that no path could follow is put back so far inside its limits


class Played(NamedTuple):
    """One step of a batch of paths."""

    t: int
    features: Floats  # [path, state and seen noise]
    misses: Floats  # [path, action]: what was asked for, less what was feasible
    actions: Floats
    projecting: Floats  # [path, action, state and asked action]: the slopes of the action
    settling: Floats  # [path, cost and next state, state and action]


def first_rule(run: Run) -> Rule:
    """Return the greedy policy's mean actions, as a rule that ignores the state."""
    stages, greedy = run.value.stages, Policy(run.value)
    played, _ = Paths(run).play(_GREEDY_PATHS, greedy.actions)
    actions = _by_stage([each.actions for each in played], len(stages))
    gains = np.zeros(gains_shape(stages))
    gains[:, 0] = actions.mean(axis=1)
    spreads = np.sqrt(actions.var(axis=1).mean(axis=0))
    spreads = np.maximum(spreads, _LEAST_SPREAD * np.sqrt((actions**2).mean(axis=(0, 1))))
    ranges = np.max([stage.actions.high - stage.actions.low for stage in stages], axis=0)
    unused = np.where(ranges > 0, _LEAST_SPREAD * ranges, 1.0)
    return Rule(gains, np.where(spreads > 1e-9 * ranges, spreads, unused))


class Tuner:
    """Adam, on features that are centred by stage and whitened over all stages."""

    def __init__(self, run: Run) -> None:
        self._run, self._paths = run, Paths(run)
        self._levels, self._shared, self._own = _Adam(), _Adam(), _Adam()
        self._covariance: Floats | None = None
        self._inverse_sizes = _inverse_sizes(run)

    def step(self, rule: Rule) -> Rule:
        """Play the rule once, and return a better one."""
        count = len(rule.gains)
        played, slopes = self._paths.play(_PATHS, lambda t, x, _, seen: rule.actions(t, x, seen))
        discount = self._run.value.problem.discount
        by_action = _by_stage(gradients(rule, played, slopes, discount), count)
        features = _by_stage([each.features for each in played], count)
        centres = features.mean(axis=1, keepdims=True)
        standard = (features - centres) * self._inverse_sizes
        whitening = self._whitening(standard.reshape(-1, standard.shape[2]))

        by_gain = whitening @ (standard.swapaxes(1, 2) @ by_action)
        direction = self._shared.direction(by_gain.sum(axis=0, keepdims=True))
        direction = direction + _OWN_SHARE * self._own.direction(by_gain)
        gains = (whitening @ direction) * self._inverse_sizes[:, None] / math.sqrt(len(whitening))
        levels = _LEVEL_RATE * self._levels.direction(by_action.sum(axis=1, keepdims=True))
        change = np.concatenate([levels - _GAIN_RATE * centres @ gains, _GAIN_RATE * gains], axis=1)
        change *= rule.spreads * min(
            1.0, 2 * (1 - rule.steps / STEPS)
        )  # fading, to still the noise

        # Where every path is projected back, the slope is 0 and the level would stay lost.
        misses = _by_stage([each.misses for each in played], count)
        beyond = misses.min(axis=1).clip(0, None) + misses.max(axis=1).clip(None, 0)
        change[:, 0] += beyond + np.sign(beyond) * _INSIDE * rule.spreads
        return replace(rule, gains=rule.gains - change, steps=rule.steps + 1)

    def _whitening(self, standard: Floats) -> Floats:
        latest = standard.T @ standard / len(standard)
        before = latest if self._covariance is None else self._covariance
        self._covariance = _MEMORY * before + (1 - _MEMORY) * latest
        variances, axes = np.linalg.eigh(self._covariance)
        return axes / np.sqrt(abs(variances) + _RIDGE * (variances.mean() or 1.0)) @ axes.T


def gradients(rule: Rule, played: list[Played], slopes: Floats, discount: float) -> list[Floats]:
    """Return the slopes of each path's cost in the actions asked for, going back from `slopes`."""
    size, found = slopes.shape[1], []
    for step, each in reversed(list(enumerate(played))):
        both = each.settling[:, 0] + discount * _times(slopes, each.settling[:, 1:])
        asked = _times(both[:, size:], each.projecting)
        feedback = asked[:, size:] @ rule.gains[each.t, 1 : 1 + size].T
        slopes = both[:, :size] + asked[:, :size] + feedback
        found.append(discount**step * asked[:, size:])
    return found[::-1]


class _Adam:
    """Gradients are [stage, feature, action]. Features share a scale, which keeps the whitening."""

    def __init__(self) -> None:
        self._count = 0
        self._mean: Floats | float = 0.0
        self._square: Floats | float = 0.0

    def direction(self, gradient: Floats) -> Floats:
        self._count += 1
        square = (gradient * gradient).mean(axis=1, keepdims=True)
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * gradient
        self._square = _MEMORY * self._square + (1 - _MEMORY) * square
        size = np.sqrt(self._square / (1 - _MEMORY**self._count))
        return self._mean / (1 - _MOMENTUM**self._count) / np.where(size > 0, size, np.inf)


class Paths:
    """Plays batches of paths in physical units, and keeps each step's slopes."""

    def __init__(self, run: Run) -> None:
        self._run, stages = run, run.value.stages
        self._simulator = cache(lambda stage: StageSimulator(stage, stages.index(stage)))
        periods = math.ceil(_ENDLESS_LENGTH / len(stages)) if run.value.endless else 1
        self._length, self._features = periods * len(stages), gains_shape(stages)[1] - 1

    def play(
        self, count: int, decide: Callable[[int, Floats, Ints, Floats], Floats]
    ) -> tuple[list[Played], Floats]:
        """Also return the slopes of the cost-to-go where the paths end."""
        value, played = self._run.value, []
        chosen = self._draw(value.starts.chances[None], np.zeros(count, dtype=np.int64))
        states = value.stages[0].domain.physical(value.starts.states[chosen])
        modes = value.starts.modes[chosen]
        for step in range(self._length):
            self._run.poll()
            stage = value.stages[t := step % len(value.stages)]
            seen = stage.seen.values[
                modes * stage.observed + self._draw(stage.observed_chances, modes)
            ]
            hidden = stage.hidden.values[self._draw(stage.hidden_chances, modes)]
            features = np.zeros((count, self._features))
            features[:, : states.shape[1] + seen.shape[1]] = np.concatenate([states, seen], axis=1)
            asked, simulator = decide(t, states, modes, seen), self._simulator(stage)
            actions, projecting, blocked = simulator.project_slopes(states, asked, modes, seen)
            ends, settling, stuck = simulator.settle_slopes(states, actions, modes, seen, hidden)
            if blocked.any() or stuck.any():
                raise InfeasibleError(f"The rule has no feasible step in stage {t}.")
            states, settling = ends[:, 1 : 1 + states.shape[1]], settling[:, : 1 + states.shape[1]]
            played.append(Played(t, features, asked - actions, actions, projecting, settling))
            modes = self._draw(stage.transition, modes)
        return played, self._slopes(states, modes) if value.endless else np.zeros(states.shape)

    def _draw(self, chances: Floats, rows: Ints) -> Ints:
        """Draw a column of each row of chances. The draws are spread evenly, and each is fair."""
        if chances.shape[1] == 1:
            return np.zeros(len(rows), dtype=np.int64)
        rng, totals = self._run.memory.rng, chances.cumsum(axis=1)
        draws = (rng.permutation(len(rows)) + 1 - rng.random(len(rows))) / len(rows)
        if len(totals) == 1:
            return totals[0].searchsorted(draws * totals[0, -1])
        return (totals[rows] < (draws * totals[rows, -1])[:, None]).sum(axis=1)

    def _slopes(self, states: Floats, modes: Ints) -> Floats:
        value, domain = self._run.value, self._run.value.stages[0].domain
        states = domain.scaled(states)
        planes = np.zeros((len(states), 1 + states.shape[1]))
        if value.floors is not None:
            planes += value.floors[0].tangents(states, modes)
        for mode in np.unique(modes).tolist():
            rows = modes == mode
            planes[rows] += highest_cuts(value.store[0].cuts, mode, states[rows]).planes
        return planes[:, 1:] / domain.scale


def _inverse_sizes(run: Run) -> Floats:
    """Return 1 over how much each feature varies within a stage, or 0 if it does not."""
    stages, visited = run.value.stages, run.memory.visited
    assert visited is not None
    variances, size = np.zeros(gains_shape(stages)[1] - 1), visited.shape[2]
    squares = variances.copy()
    for t, stage in enumerate(stages):
        for first, values in [(0, stage.domain.physical(visited[:, t])), (size, stage.seen.values)]:
            variances[first : first + values.shape[1]] += values.var(axis=0)
            squares[first : first + values.shape[1]] += (values**2).mean(axis=0)
    return np.sqrt(len(stages) / np.where(variances > 1e-18 * squares, variances, np.inf))


def _by_stage(steps: list[Floats], stages: int) -> Floats:
    """Return [stage, path, ...], where each period of an endless path counts as a path."""
    table = np.array(steps).reshape(-1, stages, *steps[0].shape).swapaxes(0, 1)
    return table.reshape(stages, -1, steps[0].shape[1])


def _times(vectors: Floats, matrices: Floats) -> Floats:
    return (vectors[:, None] @ matrices)[:, 0]
