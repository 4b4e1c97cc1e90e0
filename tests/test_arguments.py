"""The forms that arguments may take, and the errors for the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import wolfe_jax

from .helpers import run_python

GOOD = dict(P=np.eye(2), q=np.ones(2), G=np.ones((3, 2)), h=np.ones(3))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (dict(h=None), ValueError, "G was given without h"),
        (dict(G=None), ValueError, "h was given without G"),
        (dict(b=[1.0]), ValueError, "b was given without A"),
        (dict(q=None), ValueError, "q is None"),
        (dict(q=1.0), ValueError, r"q has shape \(\)"),
        (dict(P=np.eye(3)), ValueError, r"P has shape \(3, 3\); expected \(..., 2, 2\)"),
        (dict(G=np.ones((3, 4))), ValueError, r"G has shape \(3, 4\)"),
        (dict(h=np.ones((3, 1))), ValueError, r"h has shape \(3, 1\); expected \(..., 3\)"),
        (dict(h=np.ones((3, 1))), ValueError, r"if it is a column, pass h\[..., 0\]"),
        (dict(q=np.ones((2, 1))), ValueError, r"if it is a column, pass q\[..., 0\]"),
        (dict(q=[1, None]), TypeError, "q has None among its entries"),
        (dict(lb=np.ones(3)), ValueError, r"lb has shape \(3,\)"),
        (dict(q=np.ones((4, 2)), h=np.ones((5, 3))), ValueError, r"q has \(4,\), h has \(5,\)"),
        (dict(G=[[1, 2], [3]]), ValueError, "G is not a rectangular array"),
        (dict(q=np.ones(2, complex)), TypeError, "q has dtype complex128"),
        (dict(P=np.eye(2, dtype=np.float16)), TypeError, "P has dtype float16.*half precision"),
        (dict(q=jnp.ones(2, jnp.bfloat16)), TypeError, "q has dtype bfloat16.*half precision"),
        (dict(q=["a", "b"]), TypeError, "q has dtype"),
        (dict(P=scipy.sparse.eye(2)), TypeError, r"P.toarray\(\)"),
        (dict(method="simplex"), ValueError, "method is 'simplex'"),
        (dict(method="two_phase", penalty=1), ValueError, "penalty.*two_phase"),
        (
            dict(method="two_phase", warm_start=np.zeros(5, int)),
            ValueError,
            "warm_start.*two_phase",
        ),
        (dict(warm_start=np.zeros(4, int)), ValueError, r"warm_start has shape \(4,\)"),
        (dict(warm_start=np.zeros(5)), TypeError, "warm_start has dtype float64"),
        (dict(max_iter=-1), ValueError, "max_iter is -1"),
        (dict(max_iter=2.5), TypeError, "max_iter is 2.5"),
        (dict(tol=0), ValueError, "tol is 0"),
        (dict(smoothing=-1), ValueError, "smoothing is -1"),
        (dict(verbose=True), TypeError, "verbose"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        wolfe_jax.solve(**GOOD | change)


def test_too_large_is_refused_before_anything_is_allocated():
    with pytest.raises(ValueError, match="100000 variables.*too large"):
        wolfe_jax.solve(np.broadcast_to(0.0, (10**5, 10**5)), np.zeros(10**5))
    with pytest.raises(ValueError, match='too large for method="two_phase"'):
        wolfe_jax.solve(None, np.zeros(2), np.zeros((10**4, 2)), 1, method="two_phase")


def test_lists_integers_scalars_single_rows_and_empty_blocks():
    solution = wolfe_jax.solve(None, [-2, -1], [1, 1], 3, np.zeros((0, 2)), [], lb=0, ub=2)
    np.testing.assert_allclose(solution.x, [2, 1])
    np.testing.assert_allclose(solution.z, [1])
    np.testing.assert_allclose(solution.z_box, [1, 0])
    assert solution.y.shape == solution.certificate.y.shape == (0,)


def test_none_among_bounds_is_no_bound():
    solution = wolfe_jax.solve(np.eye(2), [3, -3], lb=[None, 0], ub=[0, None])
    np.testing.assert_allclose(solution.x, [-3, 3])


@pytest.mark.parametrize(
    "side", [dict(ub=-np.inf), dict(ub=-1e25), dict(lb=np.inf), dict(lb=1e25), dict(h=-np.inf)]
)
def test_the_canonical_form_drops_no_side_that_tightens(side):
    with pytest.raises(ValueError, match=f"^{next(iter(side))} has"):
        wolfe_jax.to_canonical(wolfe_jax.Problem(**GOOD | side))


@pytest.mark.parametrize(
    ("change", "dtype"),
    [
        (dict(lb=0.0, ub=[1, 2]), np.float32),
        (dict(lb=np.zeros(2, int)), np.float32),
        (dict(lb=np.zeros(2)), np.float64),
    ],
)
def test_precision_follows_the_floating_point_arrays(change, dtype):
    single = {name: X.astype(np.float32) for name, X in GOOD.items()}
    assert jax.eval_shape(lambda: wolfe_jax.solve(**single | change)).x.dtype == dtype


def test_empty_batch_gives_empty_results():
    solution = wolfe_jax.solve(**GOOD | dict(q=np.ones((0, 2))))
    assert (solution.x.shape, solution.z.shape, solution.ok.shape) == ((0, 2), (0, 3), (0,))


def test_import_needs_no_extra_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import wolfe_jax, wolfe_jax.cli
extras = {"cvxpy", "highspy", "tqdm", "matplotlib"}
print(before.items() <= jax.config.values.items(), extras & set(sys.modules))
"""
    assert run_python("-c", program).strip() == "True set()"
