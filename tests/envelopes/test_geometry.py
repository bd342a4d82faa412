import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import ace_gym as ace
from ace_gym._envelopes import vertices
from ace_gym._envelopes.envelopes import Envelopes, extended
from ace_gym._envelopes.polytope import Polytope
from ace_gym._envelopes.pruning import prune
from ace_gym._model.problem import compiled
from ace_gym._solvers import tables
from ace_gym._solvers.tables import Table


def polytope(size, limits=lambda x: [], start=0.0):
    def stage(s):
        x = s.state("x", -1, 1, np.full(size, start))
        s.require(*limits(x))
        s.next(x=x)

    return Polytope(compiled(ace.Problem(stage, 1)).stages[0].domain)


def brute_vertices(walls):
    """Every feasible point where as many walls meet as there are dimensions."""
    found = []
    for rows in itertools.combinations(walls, walls.shape[1] - 1):
        matrix = np.array(rows)
        if abs(np.linalg.det(matrix[:, 1:])) > 1e-9:
            point = np.linalg.solve(matrix[:, 1:], -matrix[:, 0])
            if (walls[:, 0] + walls[:, 1:] @ point >= -1e-9).all():
                found.append(point)
    return np.array(found)


def same_points(first, second):
    distances = np.linalg.norm(first[:, None] - second, axis=2)
    return max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_corners_are_all_found_and_simplices_tile_the_polytope(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 3
    a, b = rng.integers(-1, 2, (3, size)), rng.integers(1, 3, 3)  # whole numbers: many ties
    shape = polytope(size, lambda x: [a @ x <= b])
    assert same_points(shape.corners, brute_vertices(shape.walls))
    tiles = shape.corners[np.array(shape.simplices)]
    volumes = abs(np.linalg.det(tiles[:, 1:] - tiles[:, :1])) / math.factorial(size)
    assert volumes.min() > 1e-9
    assert volumes.sum() == pytest.approx(ConvexHull(shape.corners).volume)


def test_flat_high_and_curved_domains():
    hexagon = polytope(3, lambda x: [cp.sum(x) == 0])
    assert (len(hexagon.corners), len(hexagon.axes), len(hexagon.simplices)) == (6, 2, 4)
    assert len(polytope(30, lambda x: [cp.sum(x) <= -29], -1.0).corners) == 31
    assert polytope(21).corners is polytope(21, lambda x: [cp.sum(x) <= 3]).corners is None
    disc = polytope(2, lambda x: [cp.norm(x) <= 1])
    assert np.linalg.norm(disc.corners, axis=1).max() < 1.03
    assert (disc.walls[:, 0] >= np.linalg.norm(disc.walls[:, 1:], axis=1) - 1e-9).all()


@pytest.mark.parametrize("qhull_fails", [False, True])
@pytest.mark.parametrize("seed", range(9))
def test_no_vertex_of_an_envelope_is_missed(seed, qhull_fails, monkeypatch):
    rng, size = np.random.default_rng(seed), 1 + seed % 3
    cuts, shape = rng.integers(-3, 4, (7, size + 1)).astype(float), polytope(size)
    if qhull_fails:
        calls, by_qhull = itertools.count(), vertices._by_qhull
        monkeypatch.setattr(vertices, "_by_qhull", lambda *a: by_qhull(*a) if next(calls) else None)
    found = vertices.envelope_vertices(shape, cuts)
    box = np.column_stack([shape.walls, np.zeros(2 * size)])
    exact = brute_vertices(np.vstack([box, np.column_stack([-cuts, np.ones(7)])]))[:, :size]
    for centre in rng.normal(0, 1, (20, size)):
        peaks = [
            (3 * ((x - centre) ** 2).sum(1) - (cuts[:, 0] + x @ cuts[:, 1:].T).max(1)).max()
            for x in (exact, found.states)
        ]
        assert peaks[0] <= peaks[1] + found.slack + 1e-12
    assert found.slack < 1e-5


@pytest.mark.parametrize("kind", ["general", "lattice", "flat", "level"])
@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_upper_envelope_is_the_least_convex_combination(size, kind):
    rng = np.random.default_rng(size)
    states = rng.integers(0, 3, (120, size)) / 2 if kind == "lattice" else rng.random((120, size))
    if kind == "flat":
        states[:, -1] = states[:, 0]
    values = np.zeros(120) if kind == "level" else (states**2).sum(1) + rng.integers(0, 2, 120)
    points = np.column_stack([values, states])
    queries = np.vstack(
        [rng.dirichlet(np.full(120, 0.02), 25) @ states, rng.random((5, size)) * 1.2]
    )
    found = tables.lowest_mixes(extended(Table.empty(1, size), 0, points), 0, queries, 10.0)
    for query, value in zip(queries, found.values, strict=True):
        best = linprog(values, A_eq=np.vstack([states.T, np.ones(120)]), b_eq=[*query, 1])
        exact = best.fun if best.success else np.inf
        assert value == pytest.approx(exact, abs=1e-6)
        assert tables._plain_mix(points, query, 10.0) == pytest.approx(exact, abs=1e-6)


def test_pruning_drops_much_and_changes_neither_envelope():
    rng, domain = np.random.default_rng(0), polytope(2).domain
    states = np.vstack([rng.uniform(-1, 1, (200, 2)), polytope(2).corners])
    heights, stale = (states**2).sum(axis=1), rng.random(len(states))
    envelopes = Envelopes.empty(1, 2)
    envelopes.cuts, envelopes.points = (
        extended(Table.empty(1, 2), 0, np.column_stack([-heights - stale, 2 * states])),
        extended(Table.empty(1, 2), 0, np.column_stack([heights + stale, states])),
    )
    envelopes.pin()
    probes = rng.uniform(-1, 1, (5000, 2))
    before = envelopes.lower(0, probes), envelopes.upper(0, probes)
    prune(envelopes, domain, lambda: None)
    assert max(envelopes.cuts.counts[0], envelopes.points.counts[0]) < 60
    np.testing.assert_array_equal(envelopes.lower(0, probes), before[0])
    np.testing.assert_allclose(envelopes.upper(0, probes), before[1], atol=1e-10)
