"""`solve_least_squares`."""

import functools

import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import wolfe_jax
from testbed import families, stress_forms
from testbed.verify import times
from wolfe_jax import Status, reference

from .helpers import BATCH, assert_derivatives_match, cast, one, solve


def test_any_rank_matches_the_exact_reference(rng):
    problems = stress_forms.least_squares(rng, BATCH)[0]
    problems["R"][5, 0, 0], problems["s"][6, 1] = np.inf, np.nan
    s = solve(problems)
    assert list(s.status[5:7]) == [Status.INVALID_INPUT] * 2
    for i in range(7, 32):
        exact = reference.solve_least_squares(**one(problems, i), exact=True)
        assert s.status[i] == exact.status
        assert s.objective[i] == pytest.approx(float(exact.objective), abs=1e-9)


@pytest.mark.parametrize("condition", [1e3, 1e7, 1e11])
def test_accuracy_follows_the_condition_number_of_r(rng, condition):
    problems = stress_forms.least_squares(rng, BATCH)[0]
    U, V = (np.linalg.qr(rng.standard_normal((BATCH, rows, 5)))[0] for rows in (7, 5))
    R, x = (U * np.geomspace(1, 1 / condition, 5)) @ V, rng.standard_normal((BATCH, 5))
    problems |= dict(R=R, s=times(R, x), h=times(problems["G"], x) + 1, lb=x - 1, ub=x + 1)
    s = solve(problems | dict(A=0 * problems["A"], b=0 * problems["b"]))
    assert s.ok.all()
    np.testing.assert_allclose(s.x, x, atol=1e-13 * condition)


def test_nearly_collinear_columns_in_float32():
    a = families.batch(families.decays, 0, 12)
    s = solve(cast(a, np.float32))
    least = [
        lsq_linear(R, v, (0, np.inf), "bvls", 1e-15).cost
        for R, v in zip(a["R"], a["s"], strict=True)
    ]
    assert s.ok.all()
    np.testing.assert_allclose(((times(a["R"], s.x) - a["s"]) ** 2).sum(1) / 2, least, rtol=1e-2)
    np.testing.assert_allclose(s.objective, least, rtol=1e-2)


def test_a_wide_fit_with_a_shared_matrix():
    s = wolfe_jax.solve_least_squares([[1, 1, 1]], [[2.0], [-1.0], [9.0]], lb=0, ub=1)
    np.testing.assert_allclose(s.objective, [0, 0.5, 18], atol=1e-12)


def test_derivatives_match_finite_differences(rng):
    shapes = dict(R=(6, 3), s=(6,), G=(2, 3))
    problems = {name: rng.standard_normal((8, *shape)) for name, shape in shapes.items()}
    assert_derivatives_match(
        rng,
        functools.partial(wolfe_jax.solve_least_squares, method="dual"),
        problems | dict(h=np.full((8, 2), 0.1)),
    )


@pytest.mark.parametrize(
    ("R", "s", "message"),
    [
        (None, [1.0], "R is None"),
        ([1.0, 2.0], [1.0], r"R has shape \(2,\)"),
        (np.ones((3, 2)), None, "R was given without s"),
        (np.ones((3, 2)), np.ones(2), "one entry for each row of R"),
    ],
)
def test_bad_arguments_are_named(R, s, message):
    with pytest.raises(ValueError, match=message):
        wolfe_jax.solve_least_squares(R, s)


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e4), (np.float64, 1e11)])
def test_no_variable_of_an_ill_conditioned_fit_is_left_at_zero(rng, dtype, condition):
    """Few fits have a column whose gradient is below round-off, so this takes many."""
    U, _, V = np.linalg.svd(rng.standard_normal((8000, 12, 7)), full_matrices=False)
    R = (U * np.geomspace(1, 1 / condition, 7)) @ V
    p = cast(dict(R=R, s=times(R, rng.standard_normal((8000, 7)))), dtype)
    Q, T = np.linalg.qr(p["R"].astype(float))
    by_qr = np.linalg.solve(T, Q.mT @ p["s"][..., None])[..., 0]
    s = solve(p)
    assert s.ok.all()
    np.testing.assert_allclose(s.x, by_qr, atol=30 * condition * np.finfo(dtype).eps)


def test_nearly_equal_forecasts_share_the_weight_in_float32(rng):
    truth = 100 + rng.standard_normal((16, 40, 1)).cumsum(1)
    R, target = (truth + 0.03 * rng.standard_normal((16, 40, n)) for n in (6, 1))
    p = cast(dict(R=R, s=target[..., 0], A=np.ones(6)), np.float32)
    s = solve(p, b=1, lb=0)
    assert s.ok.all()
    # The weights sum to one, so the residual is the weighted sum of each forecast's error.
    for errors, x in zip(p["R"].astype(float) - p["s"][..., None], s.x, strict=True):
        best = nnls(np.r_[errors, np.ones((1, 6))], np.eye(41)[-1])[0]
        assert np.linalg.norm(errors @ x) < 1.005 * np.linalg.norm(errors @ best) / best.sum()


def test_a_rising_polynomial_breaks_its_limits_by_no_more_than_rounding_in_float32(rng):
    t, grid, powers = rng.uniform(0.2, 0.8, (BATCH, 60)), np.linspace(0, 1, 25), np.arange(10)
    values = grid[:, None] ** powers
    slopes = powers * np.roll(values, 1, axis=1)
    p = dict(R=t[..., None] ** powers, s=rng.random(t.shape) < 0.2 + 0.6 * t)
    p = cast(p | dict(G=np.r_[values, slopes], h=np.repeat([1, np.inf], 25)), np.float32)
    s = solve(p, h_lower=0)
    x, G = s.x.astype(float), p["G"].astype(float)
    violation = np.maximum(times(G, x) - p["h"], -times(G, x)).max(1).clip(0)
    rounding = 2.0**-24 * times(abs(G), abs(x)).max(1)
    assert s.ok.mean() > 0.9
    assert (violation <= np.maximum(4 * rounding, 1e-3))[s.ok].all()
    assert (abs(s.primal_residual - violation) <= 4 * rounding + 1e-6)[s.ok].all()


@pytest.mark.parametrize("angle", [1e-12, 1e-11, 1e-10])
def test_a_bounded_fit_of_two_nearly_parallel_rows_has_an_answer(rng, angle):
    R = rng.standard_normal((BATCH, 2, 1)) * rng.uniform(0.2, 2, (BATCH, 1, 6))
    R, target = R + angle * rng.standard_normal(R.shape), rng.standard_normal((BATCH, 2))
    s = solve(dict(R=R, s=target, lb=-1, ub=1))
    assert s.ok.all()
    for i in range(8):
        assert s.objective[i] < lsq_linear(R[i], target[i], (-1, 1), "bvls").cost + 1e-9


@pytest.mark.kernel_only("the JAX solver has one start for all problems")
@pytest.mark.parametrize("sums_to_one", [False, True])
def test_a_wide_fit_takes_pivots_in_proportion_to_the_columns_that_it_uses(rng, sums_to_one):
    centres, widths = rng.random((2, 200)) * [[1], [0.3]]
    R = np.exp(-(((np.linspace(0, 1, 50)[:, None] - centres) / (widths + 0.03)) ** 2))
    s = R.T[rng.integers(0, 200, (8, 4))].mean(1) + 0.005 * rng.standard_normal((8, 50))
    found = solve(dict(R=R, s=s), lb=0, **(dict(A=np.ones(200), b=1) if sums_to_one else {}))
    assert found.ok.all() and found.iterations.mean() < 15 * (found.x > 0).sum(1).mean()
    heavy = np.r_[R, np.full((1, 200), 1e4 * sums_to_one)]
    least = [nnls(heavy, np.r_[each, 1e4 * sums_to_one])[1] ** 2 / 2 for each in s]
    np.testing.assert_allclose(found.objective, least, rtol=1e-5)
