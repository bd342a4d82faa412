"""Clarabel, in frames that close in on the answer until it is precise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ace_gym._arrays import Floats
from ace_gym._errors import SolverError
from ace_gym._solvers import frames
from ace_gym._solvers.certificate import ROUNDING, Bound, linear_misses, rebalanced, rebuilt_bound
from ace_gym._solvers.clarabel_call import run_clarabel
from ace_gym._solvers.conic_program import Conic, Entries, NoSolution, Solution
from ace_gym._solvers.frames import Frame
from ace_gym._solvers.polish import polished


def _tolerances(tolerance: float) -> dict[str, Any]:
    return dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)


_QUICK = {"iterative_refinement_enable": False}  # for the very first run, which mostly suffices
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {**_tolerances(1e-9), "equilibrate_enable": False},
    {},
    {**_tolerances(1e-12), "max_step_fraction": 0.9},
    {**_tolerances(1e-7), "max_step_fraction": 0.8, "equilibrate_enable": False},
)
_ZOOMS = 4  # each gains about five digits
_PRECISE = 1e-6  # of the objective: an error this small ends the search
_FLOOR = 1e-13  # of the terms that the bound is summed from: and so does this
_PASSABLE = 1e-6  # of those terms, plus 1: an error this small will do if nothing better is found
_EDGE = 100  # slopes that grow so much from one frame to the next are on their way to infinity
_LOST = 1e9  # an error of so many units says nothing of where the answer is


@dataclass
class _Trial:
    """One run of Clarabel, in the program's own variables."""

    status: str
    v: Floats
    duals: Floats
    feasible: bool = False
    miss: float = np.inf
    gain: float = np.inf
    bound: Bound | None = None
    error: float = np.inf  # the most that v's cost is above the optimum
    slack: float = np.inf  # what Clarabel itself takes that to be

    @property
    def passable(self) -> bool:
        return bool(
            self.feasible and self.bound and self.error <= _PASSABLE * (1 + self.bound.size)
        )


class Clarabel:
    """A program laid out for Clarabel. Its cost and its parameters' values may change later.

    With `distance`, the cost gains `distance @ v**2`, and a solution carries no bound.
    """

    def __init__(self, program: Conic, distance: Floats | None = None) -> None:
        self.program, self._distance = program, distance
        self._rows = rows = Entries.of(program.linear, program.curved)
        self._cones = cones = frames.grouped(tuple(program.cones))
        self._movable = movable = program.low != program.high
        self._free = free = np.flatnonzero(movable)
        count = len(program.equal)
        # A row on parameters alone would leave no interior, so `solve` checks it instead.
        self._live = live = rows.by_row(movable[rows.columns])[:count] > 0
        groups = [np.flatnonzero(live & mask) for mask in (program.equal, ~program.equal)]
        # Clarabel's rows are the equalities, the inequalities, the bounds and the cones.
        lows, highs = (free[np.isfinite(side[free])] for side in (program.low, program.high))
        self._order, self._bounded = np.concatenate(groups), np.concatenate([lows, highs])
        self._signs = np.repeat([1.0, -1.0], [len(lows), len(highs)])
        self._limits = np.concatenate([program.low[lows], program.high[highs]])
        self._equalities, self._start = len(groups[0]), len(self._order) + len(self._bounded)
        self._height = self._start + len(cones.owner)
        self._places = np.full(rows.shape[0], -1)
        self._places[self._order] = np.arange(len(self._order))
        self._places[count:] = np.arange(self._start, self._height)
        self._partners = np.concatenate([np.arange(self._start), self._start + cones.partner])
        own = movable[rows.columns]
        at = np.concatenate(
            [self._places[rows.rows[own]], np.arange(len(self._order), self._start)]
        )
        columns = np.concatenate([rows.columns[own], self._bounded])
        values = np.concatenate([rows.values[own], self._signs])
        shape = (self._height, len(free))
        self._matrix = Entries(at, (movable.cumsum() - 1)[columns], values, shape)

    @np.errstate(all="ignore")  # a failed run may hold anything, and then fails its check
    def solve(self, guess: Floats | None = None, feasible: bool = False) -> Solution:
        """Solve, then zoom in or try other settings, until an answer passes its check.

        Variables count from `guess`. If that is `feasible`, it sets their sizes too.
        """
        program = self.program
        centre = np.where(self._movable, 0.0 if guess is None else guess, program.low)
        if not self._live.all():
            misses, allowed = linear_misses(program, self._rows, centre)
            if (misses > allowed)[~self._live].any():
                raise NoSolution
        first = Frame(centre, 1.0 * self._movable, 1.0, False)
        if self._distance is not None:
            return self._nearest(first)
        first = frames.around_point(program, centre) if feasible else first
        best, statuses = None, []
        for settings in _ATTEMPTS:
            best, status = self._close_in(first, settings, best)
            statuses.append(status)
            if best and (self._is_precise(best) or len(statuses) > 1 or status == "Solved"):
                break
            if (
                not best
                and sum(each.endswith("Infeasible") for each in statuses) >= program.refusals
            ):
                break
        if best is None or best.bound is None:
            raise _failure(statuses)
        return Solution(best.v, best.miss, best.gain, best.bound.row, best.duals)

    def _close_in(
        self, frame: Frame, settings: dict[str, Any], best: _Trial | None
    ) -> tuple[_Trial | None, str]:
        """Return the best passable trial, and the status in the first frame."""
        quick = settings is _ATTEMPTS[0] and not frame.zoomed
        trial = self._try(frame, settings | _QUICK if quick else settings)
        status = trial.status
        for zoom in range(_ZOOMS + 1):
            if trial.passable and best and self._slope(trial) > _EDGE * self._slope(best):
                break
            if trial.passable and (best is None or trial.error < best.error):
                best = trial
            doubt = min(trial.error, trial.slack + trial.gain)
            if (best and self._is_precise(best)) or zoom == _ZOOMS or not 0 < doubt < np.inf:
                break
            self.program.poll()
            closer = frames.around_answer(
                self.program, self._rows, self._cones, trial.v, trial.duals, doubt
            )
            change = closer.unit / frame.unit
            if change > _LOST or (zoom and 0.1 < change < 10):
                break
            frame, trial = closer, self._try(closer, settings)
        return best, status

    def _is_precise(self, trial: _Trial) -> bool:
        size = trial.bound.size if trial.bound else 0.0
        allowed = _PRECISE * abs(self.program.cost @ trial.v) + _FLOOR * size
        return bool(trial.error <= allowed + self.program.least_error)

    def _slope(self, trial: _Trial) -> float:
        assert trial.bound is not None
        return float(max(abs(trial.bound.row[1:]).max(initial=0), abs(self.program.cost).max()))

    def _nearest(self, frame: Frame) -> Solution:
        assert self._distance is not None
        largest = max(self._distance.max(), abs(self.program.cost[self._free]).max(initial=0))
        frame, trials = frame._replace(unit=min(largest, 1.0) or 1.0), []
        for settings in _ATTEMPTS:
            trials.append(trial := self._try(frame, settings))
            if (trial.feasible and trial.status == "Solved") or trial.status.endswith("Infeasible"):
                break
        for status in ("Solved", "AlmostSolved"):
            for trial in (t for t in trials if t.feasible and t.status == status):
                return Solution(trial.v, trial.miss, 0.0, np.nan * trial.v, trial.duals)
        raise _failure([trial.status for trial in trials])

    def _try(self, frame: Frame, settings: dict[str, Any]) -> _Trial:
        """Minimise `cost @ w` with `offsets + matrix @ w` in the cones, and check the answer."""
        program, free, start = self.program, self._free, self._start
        matrix, offsets, weights = self._in_frame(frame)
        cost = program.cost[free] * frame.scale[free] / frame.unit
        curvature = (
            2 * self._distance[free] / frame.unit if self._distance is not None else np.empty(0)
        )
        cones = self._cones.after_linear(self._equalities, start - self._equalities)
        status, w, s, z = run_clarabel(
            curvature, cost, matrix, offsets, cones, settings, program.poll
        )
        v = frame.centre.copy()
        v[free] += frame.scale[free] * w
        v = np.minimum(np.maximum(v, program.low), program.high)
        trial = _Trial(status, v, self._duals(z, weights, frame))
        if "PrimalInfeasible" in status and not self._refutes(trial.duals, frame):
            trial.status = "DoubtfullyInfeasible"
        if "Infeasible" in status or not np.isfinite(v.sum() + z.sum()):
            return trial
        # The cones hold s, so their rows miss by the distance from it.
        misses, allowed = linear_misses(program, self._rows, v)
        w = (v - frame.centre)[free] / frame.scale[free]
        apart = abs(offsets + matrix.times(w) - s)
        apart[:start] = 0
        terms = np.bincount(self._cones.owner, (abs(offsets) + matrix.terms(w))[start:])
        room = ROUNDING * terms[self._cones.owner] + program.least_miss
        trial.feasible = bool((misses <= allowed).all() and (apart[start:] <= room).all())
        trial.miss = max(misses.max(initial=0), (apart / abs(weights[0])).max(initial=0))
        apart[: len(self._order)] = misses[self._order] * weights[0][: len(self._order)]
        steepest = abs(cost).sum() + abs(z).max(initial=0)
        trial.gain = frame.unit * float(2 * abs(z) @ apart + steepest * apart.max(initial=0))
        trial.slack = frame.unit * float(abs(s @ z))
        if not cost.any() and self._distance is None:  # any feasible point is best
            trial.gain = 0.0
            self._certify(trial, 0 * trial.duals, frame, trusted=True)
        elif self._distance is None:
            self._certify(trial, trial.duals, frame, trusted=status == "Solved")
            if not self._is_precise(trial) and trial.error > 3 * (trial.slack + trial.gain):
                z = polished(matrix, cost, s, z, self._equalities, self._cones.owner)
                self._certify(trial, self._duals(z, weights, frame), frame)
        return trial

    def _in_frame(self, frame: Frame) -> tuple[Entries, Floats, tuple[Floats, Floats]]:
        """Return the rows and their constants in a frame, and the weights that took them there."""
        given, start = self._matrix, self._start
        values, count = self._rows.times(frame.centre), len(self.program.equal)
        room = self._signs * (frame.centre[self._bounded] - self._limits)
        offsets = np.concatenate([values[self._order], room, values[count:]])
        scale = frame.scale[self._free]
        sizes = np.maximum(given.largest(scale), abs(offsets))
        curved = self._cones.balance(sizes[start:]) if frame.zoomed else self._cones.as_given
        own = np.concatenate([1 / np.where(sizes[:start] > 0, sizes[:start], 1.0), curved[0]])
        other = np.concatenate([np.zeros(start), curved[1]])
        scaled, shared = given.values * scale[given.columns], other[given.rows] != 0
        rows = np.concatenate([given.rows, self._partners[given.rows[shared]]])
        columns = np.concatenate([given.columns, given.columns[shared]])
        entries = np.concatenate([scaled * own[given.rows], (scaled * other[given.rows])[shared]])
        places, merged = np.unique(columns * self._height + rows, return_inverse=True)
        columns, rows = np.divmod(places, max(self._height, 1))
        matrix = Entries(rows, columns, np.bincount(merged, entries).astype(float), given.shape)
        return matrix, own * offsets + self._to_partners(other * offsets), (own, other)

    def _to_partners(self, values: Floats) -> Floats:
        return np.bincount(self._partners, values, self._height).astype(float)

    def _duals(self, z: Floats, weights: tuple[Floats, Floats], frame: Frame) -> Floats:
        """Return the multipliers of the program's own rows."""
        duals = frame.unit * (weights[0] * z + weights[1] * z[self._partners])
        duals[self._equalities : self._start].clip(0, out=duals[self._equalities : self._start])
        return np.append(duals, 0.0)[self._places]

    def _certify(self, trial: _Trial, duals: Floats, frame: Frame, trusted: bool = False) -> None:
        """Give a trial the bound that these multipliers prove, if that is its best."""
        program = self.program
        if trusted or self._cones.hold_duals(duals[len(program.equal) :]):
            bound = rebuilt_bound(program, self._rows, trial.v, duals, frame.scale)
            if bound is None:
                duals = rebalanced(program, self._rows, duals, self._cones.owner)
                bound = rebuilt_bound(program, self._rows, trial.v, duals, frame.scale)
            error = abs((program.cost - bound.row) @ trial.v) + trial.gain if bound else np.inf
            if error < trial.error:
                trial.bound, trial.error = bound, float(error)

    def _refutes(self, duals: Floats, frame: Frame) -> bool:
        """Whether multipliers prove that even a cost of 0 is out of reach."""
        nothing = replace(self.program, cost=np.zeros(len(frame.centre)), least_cost=np.inf)
        bound = rebuilt_bound(nothing, self._rows, frame.centre, duals)
        return bound is not None and bool(bound.row @ frame.centre > 0)


def _failure(statuses: list[str]) -> Exception:
    if refusals := [status for status in statuses if "Infeasible" in status]:
        proven = any("Primal" in status for status in refusals)
        return NoSolution("Dual" in refusals[-1] and not proven, doubtful=not proven)
    return SolverError(f"Clarabel gave no answer that passed our check (last: {statuses[-1]}).")
