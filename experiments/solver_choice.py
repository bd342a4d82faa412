"""Times one solve by the kernel and by the plain solvers, on stages of many shapes.

`ace_gym._solvers.choice` is fitted to these. It prints a table, and writes nothing.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import ace_gym as ace
from ace_gym._arrays import Floats
from ace_gym._model.problem import compiled
from ace_gym._solvers import choice
from ace_gym._solvers.bellman import BellmanSolver
from ace_gym._solvers.tables import Future, Table
from experiments import _models
from experiments._report import table

CUTS, STATES, PATIENCE = 60, 6, 0.3  # a solver gets so many states, or seconds


def transport(depots: int, outcomes: int) -> ace.Problem:
    """Each depot serves its own town and the next, so the recourse is a network."""
    rng, routes = np.random.default_rng(0), np.arange(2 * depots)
    sources, towns = routes // 2, (routes + 1) // 2 % depots
    leaving, arriving = (1.0 * (ends == np.arange(depots)[:, None]) for ends in (sources, towns))
    demands, fares = rng.gamma(4, 1.5, (outcomes, depots)), rng.random(len(routes)) + routes % 2

    def stage(s: ace.Stage) -> None:
        stock = s.state("stock", 0, 30, np.zeros(depots))
        order = s.action("order", np.zeros(depots), 20)
        demand, sent = s.noise("demand", demands), s.recourse("sent", 0, shape=len(routes))
        left = stock + order - leaving @ sent
        s.require(arriving @ sent <= demand, cp.sum(order) <= 6 * depots, stock + order <= 30)
        s.cost(cp.sum(order + 8 * (demand - arriving @ sent) + 0.3 * left) + fares @ sent)
        s.next(stock=left)

    return ace.Problem(stage, 2)


def grid(buses: int, dams: int = 5) -> ace.Problem:
    """A power network with a row for each bus: a large, sparse linear program."""
    rng, ring = np.random.default_rng(0), np.arange(buses)
    tails, heads = (np.append(e, rng.integers(buses, size=buses)) for e in (ring, np.roll(ring, 1)))
    incidence = 1.0 * (heads == ring[:, None]) - (tails == ring[:, None])
    loads, prices = rng.uniform(1, 3, buses), rng.uniform(1, 9, buses)
    inflows, sites = rng.gamma(4, 5, (10, dams)), np.eye(buses)[:, rng.permutation(buses)[:dams]]

    def stage(s: ace.Stage) -> None:
        level = s.state("level", 0, 100, np.full(dams, 50.0))
        hydro, spill = s.action("hydro", np.zeros(dams), 60), s.action("spill", np.zeros(dams), 300)
        fuel, flow = (
            s.action("fuel", np.zeros(buses), 6),
            s.action("flow", -8, np.full(2 * buses, 8)),
        )
        s.require(fuel + sites @ hydro + incidence @ flow == loads)
        s.cost(prices @ fuel)
        s.next(level=level + s.noise("rain", inflows, observed=True) - hydro - spill)

    return ace.Problem(stage, 2)


def noisy_squares(size: int) -> ace.Problem:
    """The cost is a square of the next state, so each outcome has curves of its own."""
    shocks = np.random.default_rng(0).normal(size=(16, size))

    def stage(s: ace.Stage) -> None:
        x, u = s.state("x", -30, 30, np.ones(size)), s.action("u", -2, np.full(size, 2))
        following = 0.8 * x + u + s.noise("w", shocks)
        s.cost(cp.sum_squares(following) + cp.norm1(u))
        s.next(x=following)

    return ace.Problem(stage, 2)


def coupled_squares(actions: int) -> ace.Problem:
    """Every square depends on every action."""
    rng = np.random.default_rng(0)
    mixing, shocks = rng.normal(size=(actions, actions)) / actions**0.5, rng.normal(size=(8, 4))

    def stage(s: ace.Stage) -> None:
        x, u = s.state("x", -30, 30, np.ones(4)), s.action("u", -2, np.full(actions, 2))
        s.cost(cp.sum_squares(mixing @ u - 1) + 0.1 * cp.sum_squares(u) + cp.sum_squares(x))
        s.next(x=0.8 * x + u[:4] + s.noise("w", shocks))

    return ace.Problem(stage, 2)


SHAPES: list[partial[ace.Problem]] = [
    *(partial(transport, *size) for size in [(4, 30), (7, 30), (10, 30), (20, 10)]),
    *(partial(grid, buses) for buses in (100, 200, 400)),
    *(partial(noisy_squares, size) for size in (2, 6, 12)),
    *(partial(coupled_squares, actions) for actions in (8, 20, 50)),
    *(partial(model, 30, 2) for model in (_models.products, _models.portfolio, _models.regulator)),
]


def question(problem: ace.Problem) -> tuple[Future, Floats]:
    """Return tangents of a bowl, as steep as the stage's cost, and states near the start."""
    stage, rng = compiled(problem).stages[0], np.random.default_rng(0)
    start, size = stage.domain.scaled(compiled(problem).starts[0]), stage.states.size
    offsets, steepness = rng.uniform(-0.3, 0, (CUTS, size)), abs(stage.program.cost[..., 1:]).mean()
    slopes = steepness * offsets
    intercepts = (slopes * (offsets / 2 - (start + 0.3 + offsets))).sum(axis=1)
    cuts = Table(np.column_stack([intercepts, slopes]).T[None].copy(), np.array([CUTS]))
    none = Table.empty(1, size)
    future = Future(np.ones((1, 1)), cuts, none, float(abs(slopes).max()), none)
    return future, start + rng.uniform(0, 0.1, (STATES, size))


def milliseconds(solve: Callable[[Floats], object], states: Floats) -> float:
    started, done = time.process_time(), 0
    while done < len(states) and time.process_time() - started < PATIENCE:
        solve(states[done : done + 1])
        done += 1
    return 1e3 * (time.process_time() - started) / done


def compare(build: partial[ace.Problem]) -> list[str]:
    problem, zero = build(), np.zeros(1, dtype=np.int64)
    stage, (future, states) = compiled(problem).stages[0], question(problem)
    chosen, preference = BellmanSolver(stage.program).is_dense, choice._PREFERENCE
    choice._PREFERENCE = np.inf
    solvers = BellmanSolver(stage.program), BellmanSolver(stage.program, fast=False)
    choice._PREFERENCE = preference
    options: dict[str, Any] = {"modes": zero, "first": zero, "count": stage.observed}
    kernel, plain = (
        milliseconds(partial(solver.solve, future, **options), states) / stage.observed
        for solver in solvers
    )
    name, taken = f"{build.func.__name__}{build.args}", kernel if chosen else plain
    figures = [f"{kernel:.2f} ms", f"{plain:.2f} ms", "kernel" if chosen else "plain"]
    return [name, *figures, f"{taken / plain:.2f}"]


def main() -> None:
    header = ["Stage", "Kernel", "Plain", "Chosen", "Its time over plain's"]
    print(table(header, map(compare, SHAPES)))


if __name__ == "__main__":
    main()
