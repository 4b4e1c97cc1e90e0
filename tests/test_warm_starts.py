"""`warm_start` and `basis`."""

import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted, small_integers
from testbed.verify import is_proved, times

from .helpers import BATCH, SHAPE, K, M, N, cast, solve


@pytest.mark.parametrize("kind", [{}, dict(rank=2, active=2), dict(rank=0, active=N - M)])
def test_optimal_basis_takes_no_pivot(rng, kind):
    problems, x = planted(rng, *SHAPE, **kind)
    cold = solve(problems, warm_start=wolfe_jax.cold_basis(**problems))
    warm = solve(problems, warm_start=cold.basis)
    assert cold.iterations.sum() > BATCH
    assert not warm.iterations.any()
    np.testing.assert_allclose(warm.x, x, atol=1e-8)


def test_optimal_basis_takes_no_pivot_at_a_degenerate_vertex(rng):
    for _ in range(10):
        problems = small_integers(rng, *SHAPE)
        cold = solve(problems, warm_start=wolfe_jax.cold_basis(**problems))
        assert not solve(problems, warm_start=cold.basis).iterations[cold.ok].any()


@pytest.mark.parametrize("codes", [(-1, 2), (1, 2), (-128, 128), (-3, 4)])
def test_any_basis_gives_the_right_answer(rng, codes):
    problems = small_integers(rng, *SHAPE)
    cold = solve(problems, warm_start=wolfe_jax.cold_basis(**problems))
    warm = solve(problems, warm_start=rng.integers(*codes, (BATCH, N + M + K), np.int8))
    assert is_proved(problems, warm, 1e-9).all()
    np.testing.assert_allclose(warm.objective, cold.objective, atol=1e-9)


def test_warm_start_saves_pivots_after_a_small_change(rng):
    problems, _ = planted(rng, *SHAPE, active=3)
    first = solve(problems, warm_start=wolfe_jax.cold_basis(**problems))
    problems["q"] += 0.02 * rng.standard_normal((BATCH, N))
    warm = solve(problems, warm_start=first.basis)
    assert is_proved(problems, warm, 1e-9).all()
    assert 10 * warm.iterations.sum() < first.iterations.sum()


def test_basis_has_the_type_of_a_cold_one(rng):
    problems, _ = planted(rng, *SHAPE)
    basis, cold = (
        jax.eval_shape(lambda p: wolfe_jax.solve(**p).basis, problems),
        wolfe_jax.cold_basis(**problems),
    )
    assert (basis.shape, basis.dtype) == (cold.shape, cold.dtype)


def test_the_basis_has_the_variables_then_the_equalities_then_the_rows(rng):
    problems, _ = planted(rng, *SHAPE)
    problems["q"] = 9 * rng.standard_normal((BATCH, N))
    s = solve(problems, warm_start=wolfe_jax.cold_basis(**problems))
    assert (s.z_box > 0).any() and (s.z_box < 0).any() and s.z.any()
    np.testing.assert_array_equal(s.basis[:, :N], np.sign(s.z_box))
    assert s.basis[:, N : N + M].all()
    np.testing.assert_array_equal(s.basis[:, N + M :], np.sign(s.z))


def portfolios(rng, n):
    factors = rng.standard_normal((16, n, 4))
    P = factors @ factors.mT + 0.1 * np.eye(n)
    return dict(P=P, q=-3 * rng.random((16, n)), A=np.ones(n), b=np.ones(1), lb=np.zeros(n))


def non_negative_fits(rng, n):
    R, x = rng.random((16, 2 * n, n)), rng.random((16, n)) * (rng.random((16, n)) < 0.1)
    return dict(R=R, s=times(R, x - 0.01), lb=np.zeros(n))


def saturated_inputs(rng, n):
    F, bound = rng.standard_normal((16, n, n)), np.ones(n)
    return dict(
        P=F.mT @ F / n + np.eye(n), q=20 * rng.standard_normal((16, n)), lb=-bound, ub=bound
    )


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        (portfolios, np.float64),
        (portfolios, np.float32),
        (non_negative_fits, np.float64),
        (saturated_inputs, np.float64),
    ],
)
def test_few_free_variables_with_the_optimal_basis_and_with_a_wrong_one(rng, family, dtype):
    n, room = 40, 1e-9 if dtype == np.float64 else 1e-3
    problems = cast(family(rng, n), dtype)
    cold = solve(problems, warm_start=np.zeros((16, n + ("A" in problems)), np.int8))
    assert cold.ok.all()
    assert 0 < (cold.basis[:, :n] == 0).mean() < 0.3
    warm = solve(problems, warm_start=cold.basis)
    wrong = solve(problems, warm_start=np.roll(cold.basis, 1, axis=0))
    assert not warm.iterations.any()
    for s in (warm, wrong):
        assert s.ok.all()
        np.testing.assert_allclose(s.x, cold.x, atol=room)


def test_an_optimal_basis_with_very_many_violated_quadratic_rows_takes_no_pivot(rng):
    F = rng.standard_normal((8, 2, 5))
    p = dict(P=F.mT @ F, q=rng.standard_normal((8, 5)), G=rng.standard_normal((8, 120, 5)), h=-1.0)
    options = dict(quadratic_penalty=1.0, implementation="native")
    cold = wolfe_jax.solve(**p, **options)
    warm = wolfe_jax.solve(**p, **options, warm_start=cold.basis)
    assert warm.ok.all() and not warm.iterations.any()
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-10)
