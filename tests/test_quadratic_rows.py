"""`quadratic_penalty`."""

import functools

import jax
import numpy as np
import pytest

import wolfe_jax
from testbed.problems import planted, small_integers
from testbed.verify import times
from wolfe_jax import Status, reference

from .helpers import (
    BATCH,
    SHAPE,
    K,
    assert_derivatives_match,
    by_reference,
    cast,
    solve,
)


def softened(rng, problems, prices, weights):
    widths = rng.choice([np.inf, np.inf, 4, 0, -1], (BATCH, K))
    lower = np.where(problems["h"] < np.inf, problems["h"], 0) - widths
    both = dict(
        penalty=rng.choice(prices, (BATCH, K)), quadratic_penalty=rng.choice(weights, (BATCH, K))
    )
    return problems | dict(h_lower=lower) | both


@pytest.mark.parametrize(
    ("prices", "weights"),
    [([0.0], [1, 4.0]), ([0, 1, 3, np.inf], [0, 0.5, 8, np.inf]), ([0, 2.0], [1e9])],
)
def test_both_sides_and_both_prices_match_the_exact_reference(rng, prices, weights):
    p = softened(rng, small_integers(rng, *SHAPE), prices, weights)
    s, exact = solve(p), by_reference(p, 10, exact=True)
    np.testing.assert_array_equal(s.status[:10], exact.status)
    np.testing.assert_allclose(
        s.objective[:10], exact.objective.astype(float), rtol=1e-9, atol=1e-6
    )
    forces = times(p["A"].mT, s.y) + times(p["G"].mT, s.z) + s.z_box
    np.testing.assert_allclose((times(p["P"], s.x) + p["q"] + forces)[s.ok], 0, atol=1e-4)
    assert (s.status <= Status.UNBOUNDED).all()


def test_a_proof_counts_each_hard_row_once(rng):
    p = softened(rng, planted(rng, *SHAPE)[0], [1.0], [1.0])
    p["G"][:, 1], p["h"][:, :2], p["h_lower"][:, :2] = -p["G"][:, 0], -1, -np.inf
    p["penalty"][:, 0] = p["quadratic_penalty"][:, 1] = np.inf
    s = solve(p)
    assert (s.status == Status.INFEASIBLE).all()
    proof = s.certificate
    assert proof.z[:, :2].any(-1).all() and not proof.z[:, 2:].any()
    forces = times(p["A"].mT, proof.y) + times(p["G"].mT, proof.z) + proof.z_box
    np.testing.assert_allclose(forces, 0, atol=1e-9)


def test_a_bad_weight_is_invalid_input(rng):
    p = softened(rng, planted(rng, *SHAPE)[0], [1.0], [1.0])
    p["quadratic_penalty"][:3, 0], p["penalty"][2, 0] = [-1, np.nan, -1], np.inf
    assert list(solve(p).status[:4]) == [Status.INVALID_INPUT] * 3 + [Status.OPTIMAL]


def test_derivatives_match_finite_differences(rng):
    p = {name: X[:8] for name, X in planted(rng, 8, 3, 0, 4)[0].items() if name in "PqGh"}
    p |= dict(q=5 * p["q"], h_lower=p["h"] - rng.choice([0.5, -0.3], (8, 4)))
    p |= dict(penalty=rng.uniform(0.1, 1, (8, 4)), quadratic_penalty=rng.uniform(0.5, 9, (8, 4)))
    assert_derivatives_match(rng, functools.partial(wolfe_jax.solve, method="dual"), p)


@pytest.mark.parametrize(("dtype", "room"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_stiff_rows_in_conflict_and_their_gradients(rng, dtype, room):
    p = dict(P=np.eye(2), q=rng.standard_normal((8, 2)), G=rng.standard_normal((8, 5, 2)))
    p = cast(p | dict(h=rng.standard_normal((8, 5)), quadratic_penalty=np.full(5, 1e9)), dtype)
    direction, step = np.array([1, -2, 0.5, 1.5, -1]), 2.0**-40
    tangent = np.broadcast_to(direction, (8, 5)).astype(dtype)
    x, change = jax.jvp(lambda h: wolfe_jax.solve(**p | dict(h=h)).x, (p["h"],), (tangent,))
    for i in range(8):
        single = p | dict(q=p["q"][i], G=p["G"][i])
        start, end = (
            reference.solve(**single | dict(h=p["h"][i] + t * direction), exact=True).x
            for t in (0, step)
        )
        np.testing.assert_allclose(x[i], start.astype(float), atol=room)
        np.testing.assert_allclose(change[i], (end - start).astype(float) / step, atol=1e-2)


@pytest.mark.parametrize("prices", [[0.3], [0, 1.0], [0, 1, np.inf]])
def test_a_solutions_own_basis_takes_no_pivot(rng, prices):
    p = softened(rng, planted(rng, *SHAPE)[0], prices, [0.5, 2.0])
    cold = solve(p, warm_start=np.zeros((BATCH, sum(SHAPE[1:])), np.int8))
    warm = solve(p, warm_start=cold.basis)
    assert cold.iterations[cold.ok].any()
    assert not warm.iterations[cold.ok].any()
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)


def test_a_stiff_row_between_crossed_sides_keeps_its_multiplier_in_float32():
    """Both sides pull x to their middle, and the row's multiplier balances the cost there."""
    weight, pull = np.logspace(2, 9, 8)[:, None], 7.0
    p = dict(P=np.eye(1), q=-pull * np.ones(1), G=np.eye(1), h=np.ones(1), h_lower=3 * np.ones(1))
    s = solve(cast(p | dict(quadratic_penalty=weight), np.float32))
    x = (pull + 4 * weight) / (1 + 2 * weight)
    assert s.ok.all()
    np.testing.assert_allclose(s.x, x, rtol=1e-5)
    np.testing.assert_allclose(s.z, pull - x, rtol=1e-3)
    np.testing.assert_allclose(s.dual_residual, abs(s.x - pull + s.z)[:, 0], atol=1e-5)


@pytest.mark.kernel_only("the JAX solver's fallback has a row of its tableau for each")
def test_thousands_of_violated_rows_in_a_few_variables(rng):
    G, h, x = rng.standard_normal((3000, 4)), rng.standard_normal(3000), np.zeros(4)
    for _ in range(30):  # Newton's method on the piecewise quadratic
        over = G @ x > h
        x = np.linalg.solve(np.eye(4) + 2 * G[over].T @ G[over], 2 * G[over].T @ h[over] - 1)
    s = solve(dict(P=np.eye(4), q=np.ones(4), G=G, h=h), quadratic_penalty=2.0)
    assert s.ok and over.sum() > 1000
    np.testing.assert_allclose(s.x, x, atol=1e-10)


@pytest.mark.kernel_only("the JAX solver needs a place in its tableau for each violated row")
@pytest.mark.parametrize("curvature", [0, 1])
def test_very_many_violated_rows_take_few_pivots(rng, curvature):
    G, h = rng.standard_normal((5000, 10)), rng.random(5000) - 1
    p = dict(P=curvature * np.eye(10), q=500 * rng.standard_normal(10), lb=-0.1, ub=np.inf)
    s = solve(p, G=G, h=h, quadratic_penalty=1.0)
    assert s.ok and s.iterations < 100 and s.z_box.any()
    np.testing.assert_allclose(s.z, np.maximum(G @ s.x - h, 0), atol=1e-9)
    np.testing.assert_allclose(p["P"] @ s.x + p["q"] + s.z @ G + s.z_box, 0, atol=1e-8)
