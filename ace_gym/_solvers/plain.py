"""The Bellman problem by HiGHS or Clarabel, with cuts added as they are needed.

This path takes any convex stage, and whatever the simplex kernel cannot verify.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats
from ace_gym._errors import SolverError
from ace_gym._model.forms import Kind
from ace_gym._model.program import Program, at
from ace_gym._solvers import backends
from ace_gym._solvers.backends import Conic, Highs, NoSolution, Solution, widened
from ace_gym._solvers.extensive import Extensive, fix
from ace_gym._solvers.tables import Future, highest_cuts, lowest_mixes

_ROUNDS = 500
_ON_FENCE = 1e-11  # a scaled state this near to a fence counts as on it
_ALL_COLUMNS = 50_000  # the most convex weights that one upper program may have


class Answer(NamedTuple):
    """A stage solved at one state, for one seen outcome. All is in scaled variables."""

    value: float  # of a feasible action, against the lower envelope
    cut: Floats  # (intercept, slopes)
    state: Floats
    action: Floats
    reached: Floats  # the next state in each hidden outcome


class PlainBellman:
    """With `warm`, linear programs stay in HiGHS between calls, so the future may only rise."""

    def __init__(self, program: Program, warm: bool) -> None:
        self._program = program
        self._warm = warm
        self._kept: dict[tuple[int, int], _Model] = {}
        self._lock = threading.Lock()
        arrays = (program.rows, program.cost, program.terminal, program.next, program.chances)
        hidden = program.known[..., program.columns(Kind.HIDDEN)]
        self._varies = any(len(a) > 1 for a in arrays) or bool((hidden != hidden[:1]).any())

    def solve(self, future: Future, state: Floats | None, mode: int, seen: int) -> Answer:
        """Minimise against the lower envelope; without a `state`, over the states too."""
        if not self._warm or state is None or not future.weights[mode].any():
            return _Model(self._program, future, mode, seen).solve(future, state, seen)
        with self._lock:
            key = (mode, seen if self._varies else 0)
            # An interrupted or failed solve leaves its model out.
            model = self._kept.pop(key, None) or _Model(self._program, future, mode, seen)
            answer = model.solve(future, state, seen)
            if len(self._kept) < 64:
                self._kept[key] = model
            return answer

    def upper(self, future: Future, mode: int, seen: int, answer: Answer) -> float:
        """Return the cost of a feasible action against the upper envelope, or inf.

        Each next state is a convex combination of points near the one that `answer` reaches. The
        points have finite values, so that keeps it within the fences too.
        """
        modes = np.flatnonzero(future.weights[mode]).tolist()
        if not len(modes):
            return answer.value
        if not future.points.counts[modes].all():
            return np.inf
        extensive = Extensive(self._program, seen)
        conic = extensive.conic(self._program.cost + self._program.terminal)
        steepness = abs(conic.cost[self._program.edges[Kind.STATE] :]).sum() + future.steepness
        fix(conic, self._program.columns(Kind.STATE), answer.state)
        moves, count = extensive.spread(self._program.next), len(answer.reached)
        for m in modes:
            points, chosen = future.points.of(m), _nearby(future, m, answer.reached)
            if sum(map(len, chosen)) > _ALL_COLUMNS:
                return np.inf
            shares = future.weights[mode, m] * extensive.chances
            costs = [share * points[near, 0] for share, near in zip(shares, chosen, strict=True)]
            before = len(conic.cost)
            totals = sparse.block_diag([np.ones((1, len(near))) for near in chosen])
            mixes = sparse.block_diag([points[near, 1:].T for near in chosen])
            ones = widened(sparse.csr_array(np.ones((count, 1))), before)
            conic.add_columns(np.concatenate(costs), low=0.0)
            rows = sparse.block_array([[-ones, totals], [-widened(moves, before), mixes]])
            conic.add_rows(rows, equal=True)
        cost, largest = conic.cost, abs(conic.cost[1:]).max()
        conic.divide_cost(unit := 1e-2 * largest or 1.0)
        try:
            v, miss, gain, _ = backends.solve(conic)
        except (NoSolution, SolverError):
            return np.inf
        weights = abs(cost[extensive.width :])
        allowance = miss * (steepness + weights.max() * count * (len(answer.state) + 1))
        return float(cost @ v + allowance + gain * unit + 1e-15 * abs(cost) @ abs(v))

    def fence(self, future: Future, state: Floats, mode: int, seen: int) -> Floats | None:
        """Return (intercept, slopes) that is positive at `state` and at no feasible state.

        It is a cut of the least 1-norm distance from the state to one in the box that has a
        feasible action, given the future's fences; the largest slope is 1 in size. If no state
        has such an action it is the constant 1, and if this one has, the answer is None.
        """
        program, size = self._program, len(state)
        extensive = Extensive(program, seen, keep=program.limits)
        conic, moves = extensive.conic(), extensive.spread(program.next)
        # The stage's own state columns are the feasible copy. Added: state = copy + up - down.
        conic.add_columns(np.repeat([0.0, 1.0, 1.0], size), low=0.0)
        conic.high[extensive.width :] = 2 + 2 * abs(state).max()
        asked, width = slice(extensive.width, extensive.width + size), len(conic.cost)
        fix(conic, asked, state)
        copy = sparse.eye_array(size, extensive.width, k=program.edges[Kind.STATE])
        one = sparse.eye_array(size)
        conic.add_rows(sparse.hstack([copy, -one, one, -one]), equal=True)
        for _ in range(_ROUNDS):
            try:
                solution = backends.solve(conic)
            except NoSolution:
                return np.eye(size + 1)[0]
            reached = (moves @ solution.v[: extensive.width]).reshape(-1, size)
            rows = _crossed_fences(future, mode, moves, reached, solution.miss)
            if rows is None:
                break
            conic.add_rows(widened(rows, width))
        else:
            raise SolverError(f"The fences did not settle in {_ROUNDS} rounds.")
        known, slopes = slice(program.edges[Kind.STATE]), solution.bound[asked]
        intercept = solution.bound[known] @ solution.v[known]
        # A state column whose bounds are equal is a parameter too.
        states = program.columns(Kind.STATE)
        intercept += solution.bound[states] @ solution.v[states]
        if intercept + slopes @ state <= _ON_FENCE:
            return None
        return np.concatenate([[intercept], slopes]) / (abs(slopes).max() or intercept)


def _crossed_fences(future: Future, mode: int, moves: Any, reached: Floats, miss: float) -> Any:
    """Return rows that hold each next state behind the fence that it is furthest beyond, or None.

    `moves` gives the next states from the variables, and `miss` is the solver's own error.
    """
    modes = np.flatnonzero(future.weights[mode]).tolist()
    tables = [future.fences.of(m) for m in modes] if future.fences.counts.any() else []
    if not sum(map(len, tables)):
        return None
    fences, size = np.concatenate(tables), reached.shape[1]
    beyond = fences[:, 0] + reached @ fences[:, 1:].T
    crossing = np.flatnonzero(beyond.max(axis=1) > _ON_FENCE + 2 * miss)
    if not len(crossing):
        return None
    worst, count = fences[beyond[crossing].argmax(axis=1)], len(crossing)
    entries = (crossing[:, None] * size + np.arange(size)).ravel()
    parts = (worst[:, 1:].ravel(), entries, size * np.arange(count + 1))
    slopes = sparse.csr_array(parts, shape=(count, moves.shape[0]))
    return -(slopes @ moves + widened(sparse.csr_array(worst[:, :1]), moves.shape[1]))


def _nearby(future: Future, mode: int, states: Floats) -> list[np.ndarray]:
    """Return each state's facet and the points just above it; all points, if it has no facet."""
    points = future.points.of(mode)
    found = lowest_mixes(future.points, mode, states, 0.0)
    chosen, extra = [], 4 * points.shape[1]
    for value, plane, members in zip(*found, strict=True):
        if np.isfinite(value + plane[0]) and len(points) > 2 * extra:
            height = points[:, 0] - points[:, 1:] @ plane[1:]
            chosen.append(np.union1d(np.argpartition(height, extra)[:extra], members[members >= 0]))
        else:
            chosen.append(np.arange(len(points)))
    return chosen


class _Model:
    """The extensive form with columns theta >= cost-to-go, in multiples of `unit`.

    Without recourse, the action fixes every next state, so one theta and one row per round serve
    all outcomes. Otherwise each outcome has its own.
    """

    def __init__(self, program: Program, future: Future, mode: int, seen: int) -> None:
        self._program, self._mode = program, mode
        extensive = Extensive(program, seen)
        conic = self._conic = extensive.conic(program.cost + program.terminal)
        self._cost, self._moves = conic.cost.copy(), extensive.spread(program.next)
        slopes = abs(conic.cost[program.edges[Kind.STATE] :])
        self._steepness = slopes.sum() + future.steepness
        largest = max(slopes.max(), future.steepness)
        self._unit = largest * (1e-2 if conic.cones else 1e-3) or 1.0
        conic.divide_cost(self._unit)
        self._static = conic.linear.shape[0]
        chances = self._chances = extensive.chances
        if program.next[..., program.columns(Kind.LATE)].any():
            self._shares, costs = sparse.eye_array(len(chances), format="csr"), chances
        else:
            self._shares, costs = sparse.csr_array(chances[None]), np.ones(1)
        self._looks_ahead = bool(future.weights[mode].any())
        if self._looks_ahead:
            conic.add_columns(costs, low=-np.inf)
            middle = np.zeros((len(chances), program.next.shape[2]))
            conic.add_rows(self._rows(self._ahead(future, middle)[1]))
        self._highs = None if conic.cones else Highs(conic)

    def solve(self, future: Future, state: Floats | None, seen: int) -> Answer:
        program, conic = self._program, self._conic
        known, states = slice(program.edges[Kind.STATE]), program.columns(Kind.STATE)
        fix(conic, known, at(program.known, seen))
        if state is not None:
            fix(conic, states, state)
        add_rows = (self._highs or conic).add_rows
        for _ in range(_ROUNDS):
            solution = self._highs.solve() if self._highs else backends.solve(conic)
            v, thetas = np.split(solution.v, [len(self._cost)])
            reached = (self._moves @ v).reshape(len(program.probabilities), -1)
            ahead, planes = self._ahead(future, reached)
            if not self._looks_ahead:
                break
            short = self._shares @ ahead / self._unit - thetas
            slack = (1e-6 if conic.cones else 1e-8) + 1e-9 * abs(thetas) + 2 * solution.miss
            fences = _crossed_fences(future, self._mode, self._moves, reached, solution.miss)
            if fences is not None:
                add_rows(widened(fences, len(conic.cost)))
            if (short > slack).any():
                add_rows(self._rows(planes)[np.flatnonzero(short > slack)])
            elif fences is None:
                break
        else:
            raise SolverError(f"The cuts did not settle in {_ROUNDS} rounds.")
        self._drop_slack_rows(solution)
        bound = solution.bound * self._unit
        value = float(self._cost @ v + self._chances @ ahead)
        value += self._steepness * solution.miss + self._unit * solution.gain
        value += 1e-15 * (abs(self._cost) @ abs(v) + abs(value))
        cut = np.concatenate([[bound[known] @ v[known]], bound[states]])
        return Answer(value, cut, v[states], v[program.columns(Kind.ACTION)], reached)

    def _ahead(self, future: Future, reached: Floats) -> tuple[Floats, Floats]:
        """Return the expected lower envelope at each next state, and its plane there."""
        values, planes = np.zeros(len(reached)), np.zeros((len(reached), reached.shape[1] + 1))
        for m in np.flatnonzero(future.weights[self._mode]).tolist():
            found = highest_cuts(future.cuts, m, reached)
            values += future.weights[self._mode, m] * found.values
            planes += future.weights[self._mode, m] * found.planes
        return values, planes

    def _rows(self, planes: Floats) -> Any:
        """Return theta >= each outcome's plane at its next state."""
        moves, shares = self._moves, self._shares.tocoo()
        size, width = planes.shape[1] - 1, len(self._cost)
        outcome, entry = np.divmod(
            np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr)), size
        )
        weights, thetas = -shares.data / self._unit, np.arange(shares.shape[0])
        values = [
            weights[outcome] * planes[outcome, 1 + entry] * moves.data,
            weights * planes[:, 0],
        ]
        rows = np.concatenate([shares.row[outcome], shares.row, thetas])
        columns = np.concatenate([moves.indices, np.zeros(len(planes), dtype=int), width + thetas])
        entries = np.concatenate([*values, np.ones(len(thetas))]), (rows, columns)
        return sparse.csr_array(entries, shape=(len(thetas), width + len(thetas)))

    def _drop_slack_rows(self, solution: Solution) -> None:
        conic: Conic = self._conic
        if self._highs and conic.linear.shape[0] - self._static > 50 + 6 * self._shares.shape[0]:
            slack = conic.linear @ solution.v > 1e-6
            slack[: self._static] = False
            self._highs.drop_rows(slack)
