"""Intervals around the optimal value, action value and advantage, for batches of observations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ace_gym._agent.agent import ACE, recourse_differs, trained
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import AceError, InfeasibleError, ModelError
from ace_gym._evaluation.lookahead import distinct_rows, one_step_ahead
from ace_gym._gym import registry
from ace_gym._gym.env import mechanics
from ace_gym._model.domain import ROUNDING
from ace_gym._model.layout import as_floats
from ace_gym._model.problem import compiled
from ace_gym._policies import inputs
from ace_gym._policies.unwrapping import quiet_env
from ace_gym._solvers.projection import into_polytope

_UPPER_SWEEPS = 2  # actions tried against the upper envelope; more gain little
_UNKNOWN = np.array([[-np.inf], [np.inf]])


class Interval(NamedTuple):
    """Arrays with `low <= optimal figure <= high`."""

    low: Floats
    high: Floats


class _Rows(NamedTuple):
    """The observations of one stage."""

    t: int
    places: Ints  # in the batch
    states: Floats  # scaled
    modes: Ints
    seen: Floats


class Oracle:
    """Proven intervals around the optimal V, Q and advantage, in the environment's rewards.

    A value is the sum of the rewards still to come, so higher is better; in an endless problem it
    is discounted by `problem.discount` from the observation on. It is given all that the
    observation shows, observed noise and modes too. A side that is not proven is infinite, and a
    known dead end is worth minus infinity.

    Each method takes one observation or any array of them, from any mix of stages, and returns
    `(low, high)` with one entry for each. The intervals follow the agent as it trains on.

    Args:
        agent: A trained agent. `agent.refine_at(observations)` narrows the intervals there.
    """

    def __init__(self, agent: ACE) -> None:
        if not isinstance(agent, ACE):
            raise ModelError(f"Oracle needs an agent, such as ace.ACE(env).learn(): got {agent!r}.")
        shipped = compiled(agent.problem).shipped  # whose closed forms are far quicker
        env = registry.make(shipped[0], **shipped[1]) if shipped else quiet_env(agent.problem)
        self._agent, self._world = agent, mechanics(env.unwrapped)  # type: ignore[arg-type]
        self._checked: tuple[int, bool] = (-1, False)

    def value(self, observations: ArrayLike) -> Interval:
        """Return bounds on the most that any policy can expect from each observation on."""
        batch, shape = self._observations(observations)
        costs = self._blank(batch)
        for rows in self._stages(batch):
            costs[:, rows.places] = self._world.weight(rows.t) * self._cost_to_go(rows)
        return self._as_rewards(costs, batch, shape)

    def q_value(self, observations: ArrayLike, actions: ArrayLike) -> Interval:
        """Return bounds on the value of taking each action, and acting optimally afterwards.

        Actions are the environment's, in [-1, 1]. They are clipped and made feasible as by `step`.
        """
        batch, shape = self._observations(observations)
        scaled, costs = self._actions(actions, shape), self._blank(batch)
        for rows in self._stages(batch):
            physical = self._world.codec.stages[rows.t].actions.decode(scaled[rows.places])
            found = self._cost_of(rows, physical)
            if (stuck := np.isnan(found[0])).any():  # at a dead end, or by rounding at its edge
                found[0, stuck] = self._cost_to_go(_only(rows, stuck))[0]
            costs[:, rows.places] = self._world.weight(rows.t) * found
        return self._as_rewards(costs, batch, shape)

    def advantage(self, observations: ArrayLike, actions: ArrayLike) -> Interval:
        """Return bounds on `q_value - value`, which is 0 for an optimal action and else less."""
        q, v = self.q_value(observations, actions), self.value(observations)
        with np.errstate(invalid="ignore"):  # where both are infinite, nothing is known
            high = np.fmin(q.high - v.low, 0.0)
            return Interval(np.minimum(np.fmax(q.low - v.high, -np.inf), high), high)

    def _cost_to_go(self, rows: _Rows) -> Floats:
        """Return the lower and the upper bound on the undiscounted cost from some rows on."""
        value, stage = trained(self._agent).value, self._world.stages[rows.t]
        first, copies = distinct_rows(rows.modes, rows.seen, rows.states)
        rows = _only(rows, first)
        if stage.observed == 1 and (stage.match_seen(rows.seen, rows.modes) >= 0).all():
            sides = [side(rows.t, rows.states, rows.modes) for side in (value.lower, value.upper)]
            return np.array(sides)[:, copies]
        # The envelopes are means over the observed outcomes, so one outcome takes a solve.
        costs, outcomes = _UNKNOWN.repeat(len(first), 1), stage.match_seen(rows.seen, rows.modes)
        if value.following(rows.t) is None or value.future(rows.t).weights.any():
            if (listed := outcomes >= 0).any():
                costs[:, listed] = self._solved(_only(rows, listed), outcomes[listed])
            if not listed.all():
                costs[1, ~listed] = self._greedy_cost(_only(rows, ~listed))
        return costs[:, copies]

    def _solved(self, rows: _Rows, outcomes: Ints) -> Floats:
        value, (t, _, states, modes, _) = trained(self._agent).value, rows
        last = value.following(t) is None
        options = {"upper_sweeps": 0 if last else _UPPER_SWEEPS, "tolerated": ROUNDING}
        solved = value.solve(t, states, modes, outcomes, strict=False, **options)
        # The solve's own value is rounded up. Its cut is what the multipliers prove.
        planes = solved.cuts[:, 0]
        lower = planes[:, 0] + (planes[:, 1:] * states).sum(axis=1)
        # In place of a cut, a state without a feasible action gets a fence. It may be a rounded
        # state on the edge, so it counts as a dead end only if it is well beyond.
        dead = solved.infeasible[:, 0] & (lower > ROUNDING * abs(planes[:, 1:]).sum(axis=1))
        if value.floors is not None:
            lower += value.floors[t].left_out(states, outcomes)
        upper = (solved.values if last else solved.uppers)[:, 0]
        costs = np.where(solved.feasible[:, 0], [lower, upper], _UNKNOWN)
        return np.where(dead, np.inf, costs)

    def _greedy_cost(self, rows: _Rows) -> Floats | float:
        """Return an upper bound for observed noise that is none of the model's outcomes."""
        states = self._world.stages[rows.t].domain.physical(rows.states)
        try:
            actions = trained(self._agent).policy.actions(rows.t, states, rows.modes, rows.seen)
        except AceError:
            return np.inf
        return self._cost_of(rows, actions)[1]

    def _cost_of(self, rows: _Rows, actions: Floats) -> Floats:
        """Return both bounds on the undiscounted cost of physical actions and all after, or NaN."""
        world, value, (t, _, scaled, modes, seen) = self._world, trained(self._agent).value, rows
        states = world.stages[t].domain.physical(scaled)
        try:
            feasible = world.project(t, states, actions, modes, seen)
        except InfeasibleError:
            if len(states) == 1:
                return np.full((2, 1), np.nan)
            halves = np.array_split(np.arange(len(states)), 2)
            return np.hstack([self._cost_of(_only(rows, each), actions[each]) for each in halves])

        def upper(t: int, reached: Floats, modes: Ints) -> Floats:
            """A rounding error outside the domain would find the envelope infinite."""
            return value.upper(t, into_polytope(world.stages[t].domain, reached), modes)

        return one_step_ahead(world, t, states, modes, seen, feasible, [value.lower, upper])

    def _stages(self, batch: Floats) -> Iterator[_Rows]:
        """Yield the observations stage by stage, but for those of no state in the domain."""
        codec = self._world.codec
        times = np.where(self._ended(batch), -1, codec.times(batch))
        order = times.argsort(kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            if len(places) and (t := int(times[places[0]])) >= 0:
                states, modes, seen = codec.stages[t].decode(batch[places])
                domain = self._world.stages[t].domain
                scaled, faces = domain.scaled(states), domain.faces
                slack = faces[:, 0] + scaled @ faces[:, 1:].T
                inside = (slack >= -ROUNDING * abs(faces[:, 1:]).sum(axis=1)).all(axis=1)
                rows = _only(_Rows(t, places, scaled, modes, seen), inside)
                if inside.any():
                    yield rows._replace(states=into_polytope(domain, rows.states))

    def _ended(self, batch: Floats) -> Bools:
        """Return which observations come after the last stage: those whose time is 1."""
        return (batch[:, -1] > 1 - 1 / len(self._world.stages)) & (not self._world.endless)

    def _blank(self, batch: Floats) -> Floats:
        return np.where(self._ended(batch), 0.0, _UNKNOWN)

    def _as_rewards(self, costs: Floats, batch: Floats, shape: tuple[int, ...]) -> Interval:
        lower, upper = np.where(np.isnan(costs), _UNKNOWN, costs)
        if self._recourse_differs():  # then the environment may never do as well as the solver
            upper = np.where(self._ended(batch), 0.0, np.inf)
        return Interval(0.0 - np.maximum(lower, upper).reshape(shape), 0.0 - lower.reshape(shape))

    def _recourse_differs(self) -> bool:
        """The search for a difference takes time, so it is repeated only after more training."""
        if (rounds := len(trained(self._agent).memory.history)) != self._checked[0]:
            self._checked = rounds, recourse_differs(self._agent)
        return self._checked[1]

    def _observations(self, observations: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        given, size = as_floats(_untracked(observations), "Observations"), self._world.codec.size
        flat = given.reshape(-1, size) if given.shape[-1:] == (size,) else given
        return inputs.observations(flat, size), given.shape[:-1]

    def _actions(self, actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
        given, size = as_floats(_untracked(actions), "Actions"), self._world.codec.action_size
        if given.shape != (*shape, size) and not (size == 1 and given.shape == shape):
            raise ModelError(
                f"The actions have shape {given.shape}, but {(*shape, size)} is needed: one "
                "action of the environment for each observation."
            )
        return given.reshape(int(np.prod(shape)), size).clip(-1, 1)


def _only(rows: _Rows, chosen: Bools | Ints) -> _Rows:
    t, places, states, modes, seen = rows
    return _Rows(t, places[chosen], states[chosen], modes[chosen], seen[chosen])


def _untracked(array: ArrayLike) -> ArrayLike:
    return array.detach().cpu().numpy() if hasattr(array, "detach") else array
