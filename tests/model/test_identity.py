"""A problem is what was written when it was written, and no other problem passes for it."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import ace_gym as ace
from ace_gym._model.identity import difference


def problem(cost, horizon=3):
    def stage(s):
        s.next(x=s.state("x", 0, 1, 0))
        s.cost(cost(s))

    return ace.Problem(stage, horizon)


def assert_optimum(built, optimum):
    assert ace.ACE(built, seed=0).learn(gap=1e-7).bounds() == pytest.approx([optimum] * 2, abs=1e-5)


@pytest.mark.parametrize("kind", ["list", "array", "mask", "in a tuple"])
@pytest.mark.parametrize("within", [False, True])
def test_an_index_that_is_refilled_counts_as_it_was(kind, within):
    index = {"array": np.zeros(1, int), "mask": np.zeros(3, bool)}.get(kind, [0])

    def entry(u, i):
        index[:] = np.arange(3) == i if kind == "mask" else [i]
        return cp.sum(cp.vstack([u, 0 * u])[0, index] if kind == "in a tuple" else u[index])

    def cost(s):
        u = s.action("u", [1, 2, 4], 5)
        return sum(entry(u, i) for i in range(3)) if within else entry(u, s.t)

    assert_optimum(problem(cost, 1 if within else 3), 7)


def in_a_cone(s, given):
    a, b, z = s.action("a", 0, 16), s.action("b", 0, 1), s.action("z", 0, 20)
    s.require(cp.PowCone3D(a, b, z, given / 4))
    return -z


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        (lambda s, given: given * s.action("u", 1, 3), 1 + 2 + 3),
        (lambda s, given: cp.power(2.0, given) * s.action("u", 1, 3), 2 + 4 + 8),
        (lambda s, given: cp.huber(s.noise("w", [10.0]), given), 19 + 36 + 51),
        (lambda s, given: cp.huber(s.action("u", 10, 11), given), 19 + 36 + 51),
        (in_a_cone, -(2 + 4 + 8)),
    ],
)
def test_a_parameter_counts_with_the_value_that_it_had(cost, optimum):
    def build():
        given = cp.Parameter(nonneg=True)

        def stage_cost(s):
            given.value = 1.0 + s.t
            return cost(s, given)

        return given, problem(stage_cost)

    given, built = build()
    given.value = 0.5
    assert_optimum(built, optimum)
    assert difference(built, build()[1]) is None


def test_a_deep_term_over_an_index_list_is_copied_without_recursion():
    def cost(s):
        term = s.action("u", [1, 2], 5)[[1]]
        for _ in range(60):
            term = 1 * (term + 1)
        return term

    assert_optimum(problem(cost, 1), 62)


def test_noise_can_be_the_threshold_of_a_variable():
    assert_optimum(
        problem(lambda s: cp.huber(s.action("u", 10, 11), s.noise("m", [1, 2])), 1), 27.5
    )


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda s: cp.power(2.0, s.noise("w", [1, 2])), "noise as its exponent"),
        (lambda s: cp.huber(s.noise("w", [1, 2]), s.noise("m", [1, 2])), "noise as its exponent"),
        (lambda s: cp.perspective(s.action("v", 1, 2) ** 2, s.action("z", 1, 2)), "quad_over_lin"),
        (lambda s: cp.sum(cp.norm(s.action("v", np.ones((2, 3, 2)), 2), 2, axis=0)), "matrix"),
        (
            lambda s: cp.square(cp.abs(s.action("v", -1, 1)) + s.noise("w", [-1, 1]) ** 3),
            "not convex when w=-1",
        ),
        (lambda s: cp.inv_pos(s.noise("w", [-1, 1])) * cp.abs(s.action("v", -1, 1)), "not convex"),
    ],
)
def test_what_cannot_be_read_is_refused(cost, text):
    with pytest.raises(ace.ModelError, match=text):
        problem(cost)


def along_each_axis(atom):
    return [lambda s, u, *_, axis=axis: cp.sum(atom(u, axis=axis)) for axis in (0, 1, None)]


def with_each_noise(term):
    return [lambda s, u, *noises, i=i: term(u, noises[i]) for i in range(3)]


def under(shape):
    return lambda s, u, *_: s.require(u <= np.reshape([1, 2], shape)) or 0


TERMS = [
    *along_each_axis(cp.max),
    *along_each_axis(cp.log_sum_exp),
    *along_each_axis(lambda u, axis: -cp.min(u, axis=axis)),
    *along_each_axis(lambda u, axis: cp.pnorm(u, 2, axis=axis)),
    *along_each_axis(lambda u, axis: cp.pnorm(u, "inf", axis=axis)),
    *with_each_noise(lambda u, w: w * u[0, 0]),
    *with_each_noise(lambda u, w: cp.exp(w) + u[0, 0]),
    *with_each_noise(lambda u, w: cp.abs(w * u[0, 0] - 1)),
    *with_each_noise(lambda u, w: cp.huber(u[0, 0], w)),
    *(lambda s, u, *_, p=p: -cp.power(u[0, 0], p) for p in (0.3, 0.3001)),
    *(under(shape) for shape in [(1, 2), (2, 1)]),
    *(lambda s, u, *_, f=f: f(u) for f in (cp.sigma_max, cp.normNuc, cp.sum_squares)),
    *(lambda s, u, *_, k=k: cp.sum_largest(u, k) for k in (2, 3)),
    *(lambda s, u, *_, f=f: f(u + u.T) for f in (cp.lambda_max, cp.sigma_max, cp.normNuc)),
]


@pytest.mark.filterwarnings("ignore:.*approximated")
def test_terms_that_differ_are_told_apart():
    def build(term):
        def cost(s):
            u, seen = s.action("u", np.zeros((2, 2)), 3), s.noise("seen", [1, 2], observed=True)
            return term(s, u, seen, s.noise("hidden", [1, 2]), s.noise("other", [1]))

        return problem(cost, 1)

    built = [build(term) for term in TERMS]
    assert all(
        difference(each, build(term)) is None for each, term in zip(built, TERMS, strict=True)
    )
    pairs = combinations(range(len(built)), 2)
    assert [(i, j) for i, j in pairs if difference(built[i], built[j]) is None] == []


@pytest.mark.parametrize(
    ("term", "optimum"),
    [
        (lambda u, t: -cp.geo_mean(cp.vec(u, "C"), [1 - t, 1 - t, t, t]), -(2 + 6)),
        (
            lambda u, t: cp.sum(cp.maximum(np.array([[9, 0], [9, 0]]), cp.norm1(u, 1, t == 0))),
            (9 + 5 + 13 + 13) + (9 + 13) * 2,
        ),
        (
            lambda u, t: cp.sum(cp.maximum(np.array([[9, 0], [9, 0]]), cp.norm_inf(u, 1, t == 0))),
            (9 + 4 + 9 + 9) + (9 + 9) * 2,
        ),
        (lambda u, t: cp.sum(cp.power(u, t)), 4 + 18),
        (lambda u, t: cp.sum(u) * cp.power(cp.Constant(t - 2), 3), -8 * 18 - 18),
    ],
)
def test_stages_that_differ_in_a_setting_are_not_merged(term, optimum):
    fixed = [[1, 4], [4, 9]]
    assert_optimum(problem(lambda s: term(s.action("u", fixed, fixed), s.t), 2), optimum)
