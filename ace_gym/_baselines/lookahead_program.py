"""Consecutive stages with certain noise, solved as one program.

Squared costs move out of their cones and into a quadratic objective. As a cone, a square near zero
leaves the minimiser with half the digits, or stalls the solver.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ace_gym._arrays import Floats
from ace_gym._model.conic import Role
from ace_gym._model.forms import Kind
from ace_gym._model.program import Cone, Program
from ace_gym._solvers import backends
from ace_gym._solvers.backends import Conic
from ace_gym._solvers.extensive import Extensive, as_second_order


class Square(NamedTuple):
    """A cone `constant + slope * v[column] >= s**2`, whose column serves only the cost."""

    cone: int
    column: int
    slope: float


def cost_square(
    program: Program, cone: Cone, rows: Floats, cost: Floats
) -> tuple[int, float] | None:
    """Return the column and the slope of a cone that is a `Square`."""
    top = rows[cone.rows.start]
    columns = np.flatnonzero(top[1:]) + 1
    if cone.kind != "square" or program.role[cone.rows.start] < Role.COST or len(columns) != 1:
        return None
    column = int(columns[0])
    alone = column >= program.edges[Kind.EARLY] and np.count_nonzero(rows[:, column]) == 1
    return (column, float(top[column])) if alone and top[column] > 0 <= cost[column] else None


def with_squares_as_cost(conic: Conic, squares: list[Square]) -> tuple[Conic, Floats]:
    """Return a program and the weights of `v**2` that have the same minimiser as `conic`.

    Each square's column now holds s itself, which is half of its cone's last row.
    """
    cones = np.array([square.cone for square in squares], dtype=np.int64)
    columns = np.array([square.column for square in squares], dtype=np.int64)
    sizes = [size for _, size, _ in conic.cones]
    cost, low, high = conic.cost.copy(), conic.low.copy(), conic.high.copy()
    weights = np.zeros(len(cost))
    weights[columns] = cost[columns] / [square.slope for square in squares]
    cost[columns], low[columns], high[columns] = 0.0, -np.inf, np.inf
    kept = ~np.isin(np.arange(len(sizes)), cones)
    curved = conic.curved[np.flatnonzero(kept.repeat(sizes))]
    others = [cone for cone, keep in zip(conic.cones, kept, strict=True) if keep]
    moved = Conic(cost, low, high, conic.linear, conic.equal, curved, others)
    own = sparse.eye_array(len(cost), format="csr")[columns]
    moved.add_rows(conic.curved[np.cumsum(sizes)[cones] - 1] / 2 - own, equal=True)
    return moved, weights


class Link(NamedTuple):
    """A stage in which every random number is replaced by a mean over some outcomes."""

    program: Program
    known: Floats
    rows: Floats
    cost: Floats  # with the terminal cost
    next: Floats

    @classmethod
    def of(cls, program: Program, chances: Floats) -> "Link":
        """Average with these weights, given by seen and hidden outcome."""
        i, k = np.nonzero(chances)
        weights, width = chances[i, k], program.edges[Kind.STATE]

        def chosen(table: Floats) -> Floats:
            return table[i % len(table), k % table.shape[1]]

        known = chosen(program.known)

        def mean(table: Floats) -> Floats:
            if table.shape[:2] == (1, 1):
                return table[0, 0]
            slices = chosen(table)  # a random coefficient of noise is folded into the constant
            slices[..., 0] = np.einsum("o...c,oc->o...", slices[..., :width], known)
            slices[..., 1:width] = 0
            return np.tensordot(weights, slices, axes=1)

        cost = mean(program.cost) + mean(program.terminal)
        return cls(program, weights @ known, mean(program.rows), cost, mean(program.next))


class Chain:
    """Each link's next state is the following one's state.

    A linear chain stays inside HiGHS, and is solved from its last basis for as long as only the
    start and the additive noise change.

    Args:
        seen: If given, the first action must also be feasible for every hidden outcome that can
            follow this seen outcome.
    """

    def __init__(self, links: Sequence[Link], discount: float, seen: int | None = None) -> None:
        self._links, self._discount, self._seen = links, discount, seen
        widths = [link.program.width for link in links]
        self._starts = np.cumsum([0, *widths])
        self._known = np.concatenate(
            [start + np.arange(len(k.known)) for start, k in zip(self._starts, links, strict=False)]
        )
        self._clarabel: backends.Clarabel | None = None
        self._build()

    def relink(self, links: Sequence[Link]) -> None:
        """Take other outcomes of the same stages."""
        same = all(
            np.array_equal(new, old)
            for link, before in zip(links, self._links, strict=True)
            if link is not before
            for new, old in zip(link[2:], before[2:], strict=True)
        )
        self._links, self._clarabel = links, None
        if same:
            self._fix(self._known, np.concatenate([link.known for link in links]))
        else:
            self._build()

    def action(self, state: Floats) -> Floats:
        """Return the first physical action of a best plan from a scaled state.

        Raises:
            NoSolution: The chain is infeasible or unbounded.
        """
        first = self._links[0].program
        self._fix(first.columns(Kind.STATE), state)
        if not self._highs and not self._clarabel:
            self._clarabel = backends.Clarabel(*with_squares_as_cost(self._conic, self._squares))
        solver: Any = self._highs or self._clarabel
        for side in (solver.program.low, solver.program.high):
            side[first.columns(Kind.STATE)] = state
        return first.physical(Kind.ACTION, solver.solve().v[first.columns(Kind.ACTION)])

    def bound(self, state: Floats) -> float:
        """Return a proven lower bound on the least cost, within solver tolerance of it."""
        self._fix(self._links[0].program.columns(Kind.STATE), state)
        found = self._highs.solve() if self._highs else backends.solve(self._conic)
        return float(found.bound @ found.v) * self._unit

    def _fix(self, columns: Any, values: Floats) -> None:
        self._conic.low[columns] = self._conic.high[columns] = values

    def _build(self) -> None:
        links, width = self._links, int(self._starts[-1])
        linear, curved, equal = _Rows(), _Rows(), []
        cones: list[tuple[str, int, tuple[float, ...]]] = []
        self._squares: list[Square] = []
        for s, (link, start) in enumerate(zip(links, self._starts, strict=False)):
            program = link.program
            linear.add(link.rows[: program.linear], start)
            equal.append(program.equal[: program.linear])
            for cone in program.cones:
                if found := cost_square(program, cone, link.rows, link.cost):
                    self._squares.append(Square(len(cones), start + found[0], found[1]))
                rows = as_second_order(cone.kind, link.rows[cone.rows])
                curved.add(rows, start)
                cones.append(("soc" if cone.kind == "square" else cone.kind, len(rows), cone.data))
            if s + 1 < len(links):
                state = self._starts[s + 1] + links[s + 1].program.edges[Kind.STATE]
                linear.add(-np.eye(len(link.next)), state, advance=False)
                linear.add(link.next, start)
                equal.append(np.ones(len(link.next), dtype=bool))
        cost = np.concatenate([self._discount**s * link.cost for s, link in enumerate(links)])
        low = np.concatenate([link.program.low for link in links])
        high = np.concatenate([link.program.high for link in links])
        flags = np.concatenate(equal)
        self._conic = backends.Conic(
            cost, low, high, linear.matrix(width), flags, curved.matrix(width), cones
        )
        self._fix(self._known, np.concatenate([link.known for link in links]))
        self._unit = float(abs(cost[low != high]).max(initial=0)) or 1.0
        cost /= self._unit
        if self._seen is not None:
            self._guard(self._seen)
        self._highs = None if self._conic.cones else backends.Highs(self._conic)

    def _guard(self, seen: int) -> None:
        """Add the first stage's limits in every outcome, with recourse of their own."""
        conic, program = self._conic, self._links[0].program
        limits = Extensive(program, seen, keep=program.limits).conic()
        width, shared = len(conic.cost), program.columns(Kind.STATE, Kind.ACTION)
        conic.add_columns(np.zeros(len(limits.cost)), 0.0)
        conic.low[width:], conic.high[width:] = limits.low, limits.high
        places = width + np.arange(len(limits.cost))
        places[0], places[shared] = 0, np.arange(shared.start, shared.stop)

        def moved(rows: Any) -> Any:
            parts = (rows.data, places[rows.indices], rows.indptr)
            return sparse.csr_array(parts, shape=(rows.shape[0], len(conic.cost)))

        conic.linear = sparse.vstack([conic.linear, moved(limits.linear)], format="csr")
        conic.curved = sparse.vstack([conic.curved, moved(limits.curved)], format="csr")
        conic.equal = np.concatenate([conic.equal, limits.equal])
        conic.cones += limits.cones


class _Rows:
    """Collects dense blocks into a sparse matrix."""

    def __init__(self) -> None:
        none = np.empty(0, dtype=np.int64)
        self._count, self._parts = 0, [(np.empty(0), none, none)]

    def add(self, block: Floats, column: int, advance: bool = True) -> None:
        i, j = np.nonzero(block)
        self._parts.append((block[i, j], i + self._count, j + column))
        self._count += len(block) * advance

    def matrix(self, width: int) -> Any:
        values, i, j = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (i, j)), shape=(self._count, width))
