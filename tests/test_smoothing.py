"""Smoothed derivatives, against the barrier problem solved on its own."""

import re

import chex
import jax
import numpy as np

import wolfe_jax
from testbed.problems import planted, small_integers

from .helpers import BATCH, SHAPE, K, N, by_reference, one

WEIGHT = 0.05


@jax.jit
def smoothed(problems, tangents):
    return jax.jvp(lambda p: wolfe_jax.solve(**p, smoothing=WEIGHT).x, (problems,), (tangents,))


def barrier_minimizer(p, x):
    """Damped Newton steps from an interior `x`, with a variable for each soft row's violation."""
    soft = np.eye(K)[:, p["penalty"] < np.inf]
    more = soft.shape[1]
    identity, A = np.eye(N + more), np.pad(p["A"], ((0, 0), (0, more)))
    P, q = (
        np.pad(p["P"] + p["P"].T, (0, more)) / 2,
        np.r_[p["q"], p["penalty"][p["penalty"] < np.inf]],
    )
    C = np.vstack([np.hstack([p["G"], -soft]), identity[:N], -identity])
    limit = np.r_[p["h"], p["ub"], -p["lb"], np.zeros(more)]
    C, limit, v = C[limit < np.inf], limit[limit < np.inf], np.r_[x, np.ones(more)]
    for _ in range(300):
        room = limit - C @ v
        H = P + WEIGHT * (C.T / room**2) @ C
        system = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
        step = np.linalg.solve(
            system, np.r_[-P @ v - q - WEIGHT * C.T @ (1 / room), p["b"] - A @ v]
        )[: len(v)]
        v = v + step / (1 + np.sqrt(step @ H @ step / WEIGHT))
    return v[:N]


def test_exact_solution_with_the_derivatives_of_the_barrier_problem(rng):
    problems, inside = planted(rng, *SHAPE, active=0)
    problems["q"] = rng.standard_normal((BATCH, N))
    hard = by_reference(problems, 4).x
    problems["penalty"] = np.where(rng.random((BATCH, K)) < 0.5, 0.5, np.inf)
    problems["penalty"][:4] = np.inf
    tangents = {name: rng.standard_normal(X.shape) for name, X in problems.items()}
    x, change = smoothed(problems, tangents)
    np.testing.assert_allclose(x[:4], hard, atol=1e-10)
    for i in range(8):
        moved = (
            {name: X + step * tangents[name] for name, X in problems.items()}
            for step in (1e-6, -1e-6)
        )
        high, low = (barrier_minimizer(one(p, i), inside[i]) for p in moved)
        np.testing.assert_allclose(change[i], (high - low) / 2e-6, rtol=1e-5, atol=1e-5)


def test_finite_without_an_interior_and_zero_when_failed(rng):
    problems = small_integers(rng, *SHAPE) | dict(penalty=np.full((BATCH, K), np.inf))
    problems["G"][0, 0, 0] = np.nan
    x, change = smoothed(
        problems, {name: rng.standard_normal(X.shape) for name, X in problems.items()}
    )
    chex.assert_tree_all_finite(change)
    assert not np.asarray(change)[np.isnan(x)].any()


def test_an_equality_typed_as_two_rows_stays_one(rng):
    p, _ = planted(rng, *SHAPE, active=0)
    p["G"][:, :2], p["h"][:, :2] = p["A"][:, :1] * [[1], [-2]], p["b"][:, :1] * [1, -2]
    p["penalty"] = np.full((BATCH, K), np.inf)
    tangents = {name: (name == "q") * rng.standard_normal(X.shape) for name, X in p.items()}
    as_rows = p | dict(A=p["A"] * [[0], [1]], b=p["b"] * [0, 1])
    as_equality = p | dict(h=np.where(np.arange(K) < 2, np.inf, p["h"]))
    chex.assert_trees_all_close(
        smoothed(as_rows, tangents), smoothed(as_equality, tangents), atol=1e-7
    )


def test_no_lapack_call_is_given_a_batch(rng):
    """Two such calls at once can wait for each other's threads for ever."""
    problems, _ = planted(rng, *SHAPE)

    def solve(p):
        return wolfe_jax.solve(**p, smoothing=WEIGHT, implementation="jax").x

    program = jax.jit(lambda p: jax.jvp(solve, (p,), (p,))).lower(problems).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program)) == {"0"}
