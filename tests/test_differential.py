"""The two implementations against each other and against the exact reference."""

import jax
import numpy as np
import pytest

from testbed.problems import planted
from wolfe_jax import Status

from .forms import FORMS, degenerate
from .helpers import BATCH, SHAPE, K, M, N, by_reference, cast, solve, solver

BOTH = "native", "jax"
COLD = np.zeros((BATCH, N + M + K), np.int8)


def drawn(rng, form):
    """With `h_lower` in each, so that the forms share what is compiled for the JAX solver."""
    problems, options = degenerate(rng, form, *SHAPE)
    return dict(h_lower=np.full((BATCH, K), -np.inf)) | problems, options


def has_one_minimiser(problems):
    return np.linalg.matrix_rank(problems["R" if "R" in problems else "P"]) == N


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
@pytest.mark.parametrize("form", FORMS)
def test_both_match_the_reference_and_each_accepts_the_others_basis(rng, form, dtype, atol):
    p, options = drawn(rng, form)
    exact, unique = by_reference(p, 12, exact=True, **options), has_one_minimiser(p)
    p = cast(p, dtype)
    cold = {name: solve(p, **options, warm_start=COLD, implementation=name) for name in BOTH}
    for name, other in zip(BOTH, BOTH[::-1], strict=True):
        s, theirs = cold[name], cold[other]
        np.testing.assert_array_equal(s.status[:12], exact.status)
        np.testing.assert_allclose(s.objective[:12], exact.objective.astype(float), atol / 5, atol)

        warm = solve(p, **options, warm_start=theirs.basis, implementation=name)
        for found in (s, warm):
            np.testing.assert_array_equal(found.status, theirs.status)
            np.testing.assert_allclose(found.objective, theirs.objective, atol / 5, atol)
            np.testing.assert_allclose(found.x[unique], theirs.x[unique], atol=atol)
        if form != "priorities":  # whose levels come before the basis is used
            # In float32 arithmetic, round-off may settle a tie the other way.
            ties = 2 if (name, dtype) == ("jax", np.float32) else 0
            assert warm.iterations[theirs.ok].sum() <= ties


@pytest.mark.parametrize(("dtype", "room"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_multipliers_and_bases_agree_where_they_are_unique(rng, dtype, room):
    p, _ = planted(rng, *SHAPE)
    p |= dict(q=3 * rng.standard_normal((BATCH, N)), h_lower=p["h"] - 2)
    native, in_jax = (solve(cast(p, dtype), warm_start=COLD, implementation=name) for name in BOTH)
    expected = by_reference(p)
    for s in (native, in_jax):
        assert s.ok.all()
        for name in ("x", "y", "z", "z_box", "objective"):
            np.testing.assert_allclose(getattr(s, name), getattr(expected, name), room, room)
    assert jax.tree.map(np.result_type, native) == jax.tree.map(np.result_type, in_jax)
    np.testing.assert_array_equal(native.basis[:, :N], in_jax.basis[:, :N])
    np.testing.assert_array_equal(native.basis[:, N + M :], in_jax.basis[:, N + M :])


def test_both_refuse_the_same_problems(rng):
    p, _ = drawn(rng, "plain")
    p["P"][:4], p["q"][4, 0], p["G"][5, 0, 0], p["h"][6, 0] = -np.eye(N), np.nan, np.inf, np.nan
    expected = [Status.NONCONVEX] * 4 + [Status.INVALID_INPUT] * 3
    for name in BOTH:
        assert solve(p, warm_start=COLD, implementation=name).status[:7].tolist() == expected


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_paths_agree(rng, dtype, atol):
    p = planted(rng, *SHAPE)[0] | dict(dq=3 * rng.standard_normal((BATCH, N)))
    native, in_jax = (solve(cast(p, dtype), implementation=name) for name in BOTH)
    assert native.ok.all() and in_jax.ok.all()
    np.testing.assert_array_equal(native.count, in_jax.count)
    np.testing.assert_allclose(native.t, in_jax.t, atol=atol)
    np.testing.assert_allclose(native.x, in_jax.x, atol=atol)


@pytest.mark.parametrize("name", BOTH)
def test_stored_bases_keep_their_codes(name):
    """A pull of 3 on each variable, against a hard row and three kinds of soft ones."""
    rows = dict(G=np.eye(N)[:4], h=1, penalty=[np.inf, 1, 1, 0], quadratic_penalty=[0, 0, 1, 1])
    p = dict(P=np.eye(N), q=np.full(N, -3.0), ub=[9, 9, 9, 9, 1], **rows)
    assert solve(p, method="dual", implementation=name).basis.tolist() == [0] * 4 + [1, 1, 2, 2, 2]


def test_gradients_agree(rng):
    p, _ = planted(rng, *SHAPE)
    p |= dict(q=3 * rng.standard_normal((BATCH, N)), quadratic_penalty=np.tile([2, np.inf], K // 2))

    def loss(p, name):
        s = solver(p)(**p, implementation=name, method="dual")
        return (s.x**3).sum() + s.z.sum() + s.objective.sum()

    native, in_jax = (jax.jit(jax.grad(loss), static_argnums=1)(p, name) for name in BOTH)
    for name in p:
        assert native[name].any()
        np.testing.assert_allclose(native[name], in_jax[name], rtol=1e-6, atol=1e-7)
