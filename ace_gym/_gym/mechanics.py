"""What an environment is apart from its running episode: its scales, its chance, its dynamics."""

import math
from collections.abc import Iterable, Mapping
from copy import copy, deepcopy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.utils import seeding

from ace_gym import _checks, _limits
from ace_gym._arrays import Bools, Floats, Ints
from ace_gym._errors import InfeasibleError, ModelError
from ace_gym._gym.codec import Codec
from ace_gym._gym.dynamics import SolvedDynamics
from ace_gym._gym.paths import Paths, PathSampler
from ace_gym._model.problem import compiled

if TYPE_CHECKING:
    from ace_gym._model.problem import Problem

_NEGLIGIBLE_WEIGHT = 0.001  # by default, an endless episode stops once discount**t is under this
_MOST_STEPS = 10_000_000  # an episode's noise is drawn at its reset

_Batch = tuple[Floats, Floats, Ints, Floats, Floats]  # states, actions, modes, seen, hidden


class Move(NamedTuple):
    """One step of a batch of episodes."""

    actions: Floats  # as applied
    costs: Floats  # undiscounted; in the last stage, with `discount` times the terminal cost
    states: Floats
    recourse: Floats
    truncations: dict[int, str]  # by row: why its replay cannot go on
    dead_ends: Bools | None = None  # the rows that paid `dead_end_cost` and end; None if none do


class Mechanics:
    """The interface to a `ProblemEnv` for other packages, which get it by `mechanics(env)`.

    A *step* counts from an episode's start. Its *stage* `t` is the same number, or for an endless
    problem its place in the period. Arrays are physical, with a row for each episode.
    """

    def __init__(
        self,
        problem: "Problem",
        system: Any = None,
        max_episode_steps: int | None = None,
        dead_end_cost: float | None = None,
    ) -> None:
        self.problem, self.system = problem, system  # the system has the hooks of `TaskEnv`
        self.stages, self.endless = compiled(problem).stages, compiled(problem).endless
        self.steps = _read_steps(problem, max_episode_steps)  # in an episode
        self.dead_end_cost = _read_dead_end_cost(dead_end_cost)
        self.codec = Codec(problem)
        self.sampler = PathSampler(problem, self.steps)
        self.unsigned: tuple[str, ...] = tuple(getattr(system, "unsigned", ()))
        self._solved = SolvedDynamics(problem)
        self._projects, self._advances = hasattr(system, "project"), hasattr(system, "advance")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mechanics":
        """Return a copy that another thread may use. Only the solvers change with use."""
        twin = copy(self)
        twin._solved, twin.system = SolvedDynamics(self.problem), deepcopy(self.system, memo)
        return twin

    def stage(self, step: int) -> int:
        return step % len(self.stages) if self.endless else step

    def weight(self, step: int) -> float:
        """Return the factor that a step's reward has on minus its cost."""
        return 1.0 if self.endless else self.problem.discount**step

    def episodes(self, seeds: Iterable[int], replay: Mapping[str, Floats] | None = None) -> Paths:
        """Return what `reset(seed=)` draws. `replay` is from `inputs.read_histories`."""
        return self.sampler.draw([seeding.np_random(seed)[0] for seed in seeds], replay or {})

    def noise(self, paths: Paths, step: int) -> tuple[Ints, Floats, Floats]:
        """Return the modes, the seen noise and the hidden noise of one step."""
        columns, noise = self.sampler.columns[self.stage(step)], paths.noise[step]
        return paths.modes[step], noise[:, columns.seen], noise[:, columns.hidden]

    def project(self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats) -> Floats:
        """Return the feasible actions nearest to `actions`, which lie within their bounds."""
        dynamics = self.system if self._projects else self._solved
        return dynamics.project(t, states, actions, modes, seen)

    def settle(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the costs, next states and recourse that follow feasible actions."""
        dynamics = self.system if self._advances else self._solved
        answer = dynamics.advance(t, states, actions, modes, seen, hidden)
        if len(answer) == 3:
            return answer
        if self.stages[t].recourse.size:
            return (
                answer[0],
                answer[1],
                self._solved.advance(t, states, actions, modes, seen, hidden)[2],
            )
        return answer[0], answer[1], states[:, :0]

    def advance(
        self, t: int, states: Floats, actions: Floats, modes: Ints, seen: Floats, hidden: Floats
    ) -> tuple[Floats, Floats]:
        """Return the costs and next states that follow feasible actions."""
        return self.settle(t, states, actions, modes, seen, hidden)[:2]

    def terminal(self, states: Floats) -> Floats:
        """Return the terminal cost of final states, undiscounted; 0 where there is none."""
        return self._solved.terminal(states)

    def move(
        self,
        t: int,
        states: Floats,
        actions: Floats,
        modes: Ints,
        seen: Floats,
        hidden: Floats,
        custom: bool = False,
    ) -> Move:
        """Do all that `step` does with actions within their bounds.

        `custom` says that the start or the noise came from the user, and so may leave the model.

        Raises:
            InfeasibleError: An episode of the model is at a dead end that has no stated cost.
        """
        batch = states, actions, modes, seen, hidden
        try:
            if self.dead_end_cost is None or self._projects:
                actions = self.project(t, states, actions, modes, seen)
            else:
                actions, dead = self._solved.simulator(t).nearest(states, actions, modes, seen)
                if dead is not None:
                    return self._in_parts(t, batch, custom, [np.flatnonzero(~dead)], dead)
        except InfeasibleError as error:
            if not custom and self.dead_end_cost is None:
                error.add_note("To end the episode here instead, give ProblemEnv a dead_end_cost.")
                raise
            return self._blocked(
                t, batch, custom, None if self.dead_end_cost is not None else error
            )
        try:
            costs, reached, recourse = self.settle(t, states, actions, modes, seen, hidden)
        except InfeasibleError as error:
            if not custom:
                raise
            return self._blocked(t, batch, custom, error)
        return Move(actions, costs, reached, recourse, self._strays(t, reached) if custom else {})

    def _blocked(self, t: int, batch: _Batch, custom: bool, reason: Exception | None) -> Move:
        """Find the rows that cannot move, by halving. With no reason, they are at a dead end."""
        if (count := len(batch[0])) > 1:
            return self._in_parts(t, batch, custom, np.array_split(np.arange(count), 2), None)
        if reason is None:
            return self._in_parts(t, batch, custom, [], np.ones(1, dtype=bool))
        return self._in_parts(t, batch, custom, [], None)._replace(truncations={0: str(reason)})

    def _in_parts(
        self, t: int, batch: _Batch, custom: bool, parts: list[Ints], dead: Bools | None
    ) -> Move:
        """Play some sets of rows. The others stay where they are, and the dead ones pay."""
        states, actions, modes, seen, hidden = batch
        dead = np.zeros(len(states), dtype=bool) if dead is None else dead
        recourse = np.zeros((len(states), self.stages[t].recourse.size))
        move = Move(
            actions.copy(),
            np.where(dead, self.dead_end_cost or 0.0, 0.0),
            states.copy(),
            recourse,
            {},
        )
        for rows in filter(len, parts):
            part = self.move(
                t, states[rows], actions[rows], modes[rows], seen[rows], hidden[rows], custom
            )
            for whole, some in zip(move[:4], part[:4], strict=True):
                whole[rows] = some
            move.truncations.update({int(rows[i]): why for i, why in part.truncations.items()})
            if part.dead_ends is not None:
                dead[rows] = part.dead_ends
        return move._replace(dead_ends=dead if dead.any() else None)

    def _strays(self, t: int, reached: Floats) -> dict[int, str]:
        """Return, by row, how a state lies outside the next stage's domain."""
        stage, strays = self.stages[t], {}
        domain = stage.next_domain
        slack = domain.walls[:, 0] + domain.scaled(reached) @ domain.walls[:, 1:].T
        for i in np.flatnonzero(domain.curved | (slack < 0).any(axis=1)).tolist():
            if broken := domain.violation(reached[i]):
                strays[i] = (
                    f"After stage {t} the state {stage.states.describe(reached[i])} is outside the "
                    f"domain, which requires {broken}."
                )
        return strays


def _read_steps(problem: "Problem", given: int | None) -> int:
    if not compiled(problem).endless:
        if given is not None:
            raise ModelError(
                f"max_episode_steps={given!r} is for an endless problem, but this one ends after "
                f"{problem.horizon} stages. Leave it out, or change the horizon."
            )
        return len(compiled(problem).stages)
    if given is None:
        steps = math.floor(math.log(_NEGLIGIBLE_WEIGHT) / math.log(problem.discount)) + 1
    else:
        steps = _checks.whole(given, "max_episode_steps", 1)
    _limits.check(steps, _MOST_STEPS, "An episode's length", "Give a lower max_episode_steps.")
    return steps


def _read_dead_end_cost(cost: Any) -> float | None:
    if cost is not None and not (_checks.is_number(cost) and math.isfinite(cost)):
        raise ModelError(f"dead_end_cost must be a finite number, or None: got {cost!r}.")
    return None if cost is None else float(cost)
