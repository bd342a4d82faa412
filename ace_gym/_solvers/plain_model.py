"""One seen outcome of a stage as a sparse program, which takes on cuts as it needs them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import SolverError
from ace_gym._model.forms import Kind
from ace_gym._model.intervals import implied_bounds
from ace_gym._model.program import Program, at
from ace_gym._model.true_values import true_values
from ace_gym._solvers.backends import Clarabel, Conic, Highs, Solution
from ace_gym._solvers.conic_program import Entries
from ace_gym._solvers.extensive import Extensive, fix
from ace_gym._solvers.tables import Future, highest_cuts

ROUNDS = 500
ON_FENCE = 1e-11  # a scaled state this near to a fence counts as on it
_SETTLED = 1e-7  # of the cost: the cuts that a conic solve leaves out may add this much
_ROUGHLY = 2e-5  # and this much while there is no upper envelope, and so no proof to spoil
_FAR = 16  # a cut pays for the distance to a bound, so scaled ones this far apart are drawn in
_MOST_TRIED = 5  # points at which one round of a conic solve looks for cuts
_NEW_ROWS = 40  # and about the most rows that those may add


class Answer(NamedTuple):
    """A stage solved at one state, for one seen outcome. All is in scaled variables."""

    value: float  # of a feasible action, against the lower envelope; inf where a log's is
    cut: Floats  # (intercept, slopes)
    state: Floats
    action: Floats
    reached: Floats  # the next state in each hidden outcome
    variables: Floats  # of the stage written out


class WrittenOut:
    """A stage over its hidden outcomes, without a future. It never changes, so threads share it."""

    def __init__(self, program: Program, seen: int) -> None:
        self.program, self.extensive = program, Extensive(program, seen)
        self._prices = program.cost + program.terminal
        self.conic = self.extensive.conic(self._prices)
        actions = program.columns(Kind.ACTION)
        if (program.high - program.low)[actions].max(initial=0) > _FAR:
            low, high = (side[actions] for side in implied_bounds(program))
            room = np.maximum(high - low, 1.0)  # so that these never bind, whatever the rounding
            self.conic.low[actions] = np.maximum(program.low[actions], low - room)
            self.conic.high[actions] = np.minimum(program.high[actions], high + room)
        self.cost, self.chances = self.conic.cost, self.extensive.chances
        self.slopes = abs(self.cost[program.edges[Kind.STATE] :])
        self.nbytes = 16 * self.conic.linear.nnz + 8 * self.extensive.width * program.next.shape[2]

    @cached_property
    def limits(self) -> Conic:
        """The same with no cost, and only the rows that can rule out an action."""
        return Extensive(self.program, self.extensive.seen, keep=self.program.limits).conic()

    def true_cost(self, v: Floats) -> float:
        """Return the stage's mean cost at v, rounded up, by the user's own expression."""
        program, extensive, v = self.program, self.extensive, v[: len(self.cost)]
        if program.tape is None or not program.cones:
            return float(self.cost @ v + 1e-15 * abs(self.cost) @ abs(v))
        hidden = extensive.outcomes if program.late.any() or self._varies else np.zeros(1, int)
        chances = self.chances if len(hidden) > 1 else np.ones(1)
        doubt = self._doubt(v)[hidden] if program.steep else None
        seen = np.full(len(hidden), extensive.seen)
        truth = true_values(program, extensive.vectors(v)[hidden], seen, hidden, doubt)
        costs = (truth.cost + truth.terminal)[chances > 0]
        size = abs(at(self._prices, extensive.seen)) @ abs(truth.vectors[0])
        return float(chances[chances > 0] @ costs + 1e-15 * size)

    @property
    def _varies(self) -> bool:
        late = self.program.columns(Kind.HIDDEN), self.program.columns(Kind.LATE)
        return self._prices.shape[1] > 1 or any(self._prices[..., part].any() for part in late)

    def _doubt(self, v: Floats) -> Floats:
        """Return how far each variable may have to move to mend the linear rows that v breaks."""
        conic, rows = self.conic, Entries.of(self.conic.linear)
        slack = rows.times(v)
        misses = np.where(conic.equal, abs(slack), np.maximum(-slack, 0))
        moves = np.zeros(len(v))
        np.maximum.at(moves, rows.columns, 2 * misses[rows.rows] / abs(rows.values))
        doubt = self.extensive.vectors(np.minimum(moves, conic.high - conic.low))
        doubt[:, : self.program.edges[Kind.ACTION]] = 0
        return doubt


class Model:
    """The stage with columns theta >= cost-to-go, in multiples of `unit`.

    Without recourse, the action fixes every next state, so one theta serves all outcomes, with the
    mean of their cuts as its rows. Otherwise each outcome has its own.
    """

    def __init__(
        self, stage: WrittenOut, future: Future, mode: int, poll: Callable[[], None]
    ) -> None:
        self.stage, self._mode, program = stage, mode, stage.program
        conic = self.conic = stage.conic.copy(poll)
        self._apart = bool(program.next[..., program.columns(Kind.LATE)].any())
        self._looks_ahead = bool(future.weights[mode].any())
        self._shares = stage.chances if self._apart else np.ones(1)
        self._static, self._held = len(conic.equal), set[bytes]()
        self._tried = (
            1 if not conic.cones else int(np.clip(_NEW_ROWS // len(self._shares), 1, _MOST_TRIED))
        )
        # An edge of the box may have an infinite slope, so cones take their unit from inside it.
        inside = np.clip(0.0, conic.low, conic.high)
        states = program.columns(Kind.STATE)
        inside[states] = (conic.low[states] + conic.high[states]) / 2
        planes = ahead(future, mode, np.tile(inside[states], (len(stage.chances), 1)))[1]
        steepness = abs(planes[0, 1:]).max(initial=0) if conic.cones else future.steepness
        self.unit = max(stage.slopes.max(), steepness) * (1e-2 if conic.cones else 1e-3) or 1.0
        conic.divide_cost(self.unit)
        if self._looks_ahead:
            conic.add_columns(self._shares, low=-np.inf)
        self._highs: Highs | None = None
        if not conic.cones:
            if self._looks_ahead:
                conic.add_rows(self._new_rows(self._theta_rows(planes[None])))
            self._highs = Highs(conic)

    def solve(
        self, future: Future, state: Floats | None, seen: int, start: Floats | None = None
    ) -> Answer:
        """Minimise against the lower envelope. `start` is a feasible point to take sizes from."""
        program, conic, stage = self.stage.program, self.conic, self.stage
        known, states = slice(program.edges[Kind.STATE]), program.columns(Kind.STATE)
        fix(conic, known, at(program.known, seen))
        if state is not None:
            fix(conic, states, state)
        solution = self.settle(future, start)
        v = solution.v[: len(stage.cost)]
        reached = stage.extensive.reached(v)
        value = stage.true_cost(v) + stage.chances @ ahead(future, self._mode, reached)[0]
        value += self.unit * solution.gain + 1e-15 * abs(value)
        if self._highs:  # a vertex has no multiplier on a row that it breaks
            value += (stage.slopes.sum() + future.steepness) * solution.miss
        bound = solution.bound * self.unit
        cut = np.concatenate([[bound[known] @ v[known]], bound[states]])
        if self._highs:
            self._drop_slack_rows(solution, self._highs)
        value = max(float(value), float(bound @ solution.v))
        return Answer(value, cut, v[states], v[program.columns(Kind.ACTION)], reached, v)

    def settle(self, future: Future, start: Floats | None = None, finely: bool = False) -> Solution:
        """Solve, and add the cuts and fences that the answer breaks, until it breaks none."""
        conic, extensive = self.conic, self.stage.extensive
        guess = last = self._first_guess(future, start)
        settled = _SETTLED if finely or future.points.counts.any() else _ROUGHLY
        for _ in range(ROUNDS):
            solution = self._solve_once(guess, start is not None)
            if not self._looks_ahead:
                return solution
            v, thetas = solution.v, solution.v[extensive.width :]
            # Cuts from the way between two answers spare an interior-point method many rounds.
            points = v + np.arange(self._tried)[:, None] / self._tried * (last - v)
            reached = extensive.reached(points)
            values, planes = ahead(future, self._mode, reached)
            wanted = (values[0] if self._apart else values[0] @ self.stage.chances) / self.unit
            if self._highs:
                short = wanted - thetas > 1e-8 + 1e-9 * abs(thetas) + 2 * solution.miss
            else:
                short = wanted - thetas > settled * abs(conic.cost @ v) + 1e-14 * abs(thetas)
            fences = crossed_fences(future, self._mode, extensive, reached[0], solution.miss)
            rows = self._theta_rows(planes)
            if not self._highs:  # a row that is there already is missed by Clarabel's own error
                short &= [self._key(row, k) not in self._held for k, row in enumerate(rows[0])]
            if short.any():
                self._add(self._new_rows(rows, np.flatnonzero(short)))
            if fences is not None:
                self._add(extensive.placed(*fences, len(conic.cost)))
            elif not short.any():
                return solution
            last = v
            conic.poll()
        raise SolverError(f"The cuts did not settle in {ROUNDS} rounds.")

    def _first_guess(self, future: Future, start: Floats | None) -> Floats:
        """Return a point to count from, and give Clarabel the cuts of some actions around it."""
        conic, extensive = self.conic, self.stage.extensive
        guess = np.clip(0.0, conic.low, conic.high)
        if start is not None:
            guess[: extensive.width] = start
        if self._looks_ahead and not self._highs:
            actions = self.stage.program.columns(Kind.ACTION)
            points = np.tile(guess, (self._tried, 1))
            spread = np.array([0, 0.25, -0.25, 0.75, -0.75])[: self._tried, None]
            points[:, actions] += spread if start is None else spread * guess[actions]
            values, planes = ahead(
                future, self._mode, extensive.reached(points.clip(conic.low, conic.high))
            )
            conic.add_rows(self._new_rows(self._theta_rows(planes)))
            levels = values if self._apart else values @ self.stage.chances
            guess[extensive.width :] = levels.min(axis=0) / self.unit
        return guess

    def _solve_once(self, guess: Floats, feasible: bool) -> Solution:
        if self._highs is None:
            return Clarabel(self.conic).solve(guess, feasible)
        try:
            return self._highs.solve()
        except SolverError:
            return Clarabel(self.conic).solve()

    def _add(self, rows: Any) -> None:
        (self._highs or self.conic).add_rows(rows)

    def _theta_rows(self, planes: Floats) -> Floats:
        """Return theta >= the planes at the next states, by point and theta; see `placed`."""
        rows = self.stage.extensive.at_next_states(planes) / -self.unit
        rows = rows if self._apart else (self.stage.chances @ rows)[:, None]
        return np.concatenate([rows, np.ones((*rows.shape[:2], 1))], axis=2)

    def _new_rows(self, rows: Floats, thetas: np.ndarray | None = None) -> Any:
        """Return the rows of these thetas, or of all, that the program does not hold yet."""
        thetas = np.arange(rows.shape[1]) if thetas is None else thetas
        if self.conic.cones:
            keys = {
                self._key(rows[p, k], k): (p, k) for p in range(len(rows)) for k in thetas.tolist()
            }
            fresh = np.array([place for key, place in keys.items() if key not in self._held])
            self._held.update(keys)
            points, thetas = fresh.T
        else:
            points = 0 * thetas
        return self.stage.extensive.placed(rows[points, thetas], thetas, len(self.conic.cost))

    @staticmethod
    def _key(row: Floats, theta: int) -> bytes:
        return row.tobytes() + theta.to_bytes(4, "little")

    def _drop_slack_rows(self, solution: Solution, highs: Highs) -> None:
        if len(self.conic.equal) - self._static > 50 + 6 * len(self._shares):
            slack = self.conic.linear @ solution.v > 1e-6
            slack[: self._static] = False
            highs.drop_rows(slack)


def ahead(future: Future, mode: int, reached: Floats) -> tuple[Floats, Floats]:
    """Return the expected lower envelope at each next state, and its plane there."""
    states = reached.reshape(-1, reached.shape[-1])
    values, planes = np.zeros(len(states)), np.zeros((len(states), states.shape[1] + 1))
    for m in np.flatnonzero(future.weights[mode]).tolist():
        found = highest_cuts(future.cuts, m, states)
        values += future.weights[mode, m] * found.values
        planes += future.weights[mode, m] * found.planes
    return values.reshape(reached.shape[:-1]), planes.reshape(*reached.shape[:-1], -1)


def crossed_fences(
    future: Future, mode: int, extensive: Extensive, reached: Floats, miss: float
) -> tuple[Floats, np.ndarray] | None:
    """Return a row for each next state that is beyond a fence, and those outcomes; or None.

    The row holds it behind the fence that it is furthest beyond. `miss` is the solver's own error.
    """
    if not future.fences.counts.any():
        return None
    tables = [future.fences.of(m) for m in np.flatnonzero(future.weights[mode]).tolist()]
    if not sum(map(len, tables)):
        return None
    fences = np.concatenate(tables)
    beyond = fences[:, 0] + reached @ fences[:, 1:].T
    crossing = np.flatnonzero(beyond.max(axis=1) > ON_FENCE + 2 * miss)
    if not len(crossing):
        return None
    return -extensive.at_next_states(fences[beyond.argmax(axis=1)])[crossing], crossing
