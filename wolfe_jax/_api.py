"""`solve` and `cold_basis`: arguments in, a `Solution` or a basis out."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from . import _arguments, _derivatives, _sharding
from ._kernels import Auto, Fields, TwoPhase, sizes
from ._pivoting.program import AT_LOWER, NO_LIMIT
from ._schedules import Arrays, Kernel
from ._solution import Certificate, Solution

_METHODS = {"auto": Auto, "two_phase": TwoPhase}


def solve(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    h_lower: Any = None,
    penalty: Any = None,
    method: Literal["auto", "two_phase"] = "auto",
    warm_start: Any = None,
    smoothing: float = 0.0,
    max_iter: int | None = None,
    tol: float | None = None,
) -> Solution:
    """Minimise `x'Px / 2 + q'x` subject to `h_lower <= Gx <= h`, `Ax = b` and `lb <= x <= ub`.

    Leading axes broadcast into a batch, and an array without them is shared. Values never raise:
    a problem that fails gets its own `Status`. The call works under `jit`, `vmap`, `scan`,
    `shard_map` and differentiation in both modes.

    Args:
        P: `(..., n, n)`, or None for a linear program. Only its symmetric part counts.
        q: `(..., n)`.
        G: `(..., k, n)`, or `(n,)` for one row.
        h: `(..., k)` or a scalar. Here and in the other limits, a size of 1e20 or more means none.
        A: `(..., m, n)`, or `(n,)` for one row.
        b: `(..., m)` or a scalar.
        lb: `(..., n)` or a scalar.
        ub: `(..., n)` or a scalar.
        h_lower: `(..., k)` or a scalar.
        penalty: `(..., k)` or a scalar: the price per unit of violating a row of `G`. An infinite
            one keeps the row hard.
        method: `"auto"` for any convex problem, or `"two_phase"` for Skowronek and Serafin's.
        warm_start: The `basis` of an earlier solution of the same shape, or `cold_basis(...)`.
        smoothing: Above 0, derivatives are those of the log-barrier problem with this weight. The
            solution stays exact.
        max_iter: The most pivots for one problem. By default `1000 + 50 (n + m) + 10 k`.
        tol: The relative residual that the final check allows: 1e-9, or 1e-5 in float32.

    Raises:
        ValueError: For shapes that do not fit, a problem that is too large, or a bad option.
        TypeError: For an argument that is not an array of real numbers.
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f'method is {method!r}; expected "auto" or "two_phase"')
    for name, value in (("penalty", penalty), ("warm_start", warm_start)):
        if method == "two_phase" and value is not None:
            raise ValueError(
                f'{name} was given, which method="two_phase" cannot honour; use "auto"'
            )
    kernel = _METHODS[method](
        None if tol is None else _arguments.real_option("tol", tol, zero_allowed=False),
        None if max_iter is None else _arguments.count_option("max_iter", max_iter, 0),
    )
    smoothing = _arguments.real_option("smoothing", smoothing, zero_allowed=True)
    given = dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub, h_lower=h_lower, penalty=penalty)
    arrays = _arguments.as_arrays(given, rows_in_tableau=method == "two_phase")
    if warm_start is not None:
        arrays["warm_start"] = _arguments.as_basis(warm_start, sum(sizes(arrays)))
        _arguments.batch_shape(arrays)
    return _solve(arrays, kernel, smoothing, _sharding.of_batch(arrays))


def cold_basis(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    h_lower: Any = None,
    penalty: Any = None,
) -> Array:
    """A `warm_start` for these problems that knows nothing, such as a `lax.scan` starts from."""
    given = dict(P=P, q=q, G=G, h=h, A=A, b=b, lb=lb, ub=ub, h_lower=h_lower, penalty=penalty)
    arrays = _arguments.as_arrays(given)
    n, m, k = sizes(arrays)
    basis = jnp.zeros_like(
        arrays["q"], jnp.int8, shape=(*_arguments.batch_shape(arrays), n + m + k)
    )
    return basis.at[..., n : n + m].set(AT_LOWER)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _solve(
    arrays: Arrays, kernel: Kernel, smoothing: float, layout: _sharding.Layout | None
) -> Solution:
    def on_one_device(arrays: Arrays) -> Fields:
        if not {"h", "h_lower", "penalty"} <= arrays.keys():
            return _derivatives.solve(kernel, smoothing, arrays)
        arrays, constant = _uncrossed(arrays)
        fields = _derivatives.solve(kernel, smoothing, arrays)
        return fields._replace(
            objective=fields.objective + jnp.where(fields.status == 0, constant, 0)
        )

    with jax.numpy_rank_promotion("allow"):
        f = _sharding.on_each_device(on_one_device, arrays, layout)
    return Solution(
        f.x,
        f.objective,
        f.y,
        f.z,
        f.z_box,
        f.status,
        f.iterations,
        f.primal_residual,
        f.dual_residual,
        f.basis,
        Certificate(f.ray, f.farkas_y, f.farkas_z, f.farkas_z_box),
    )


def _uncrossed(arrays: Arrays) -> tuple[Arrays, Array]:
    """Swap the crossed limits of soft rows, which changes their price by a constant."""
    low, high, price = arrays["h_lower"], arrays["h"], arrays["penalty"]
    crossed = (low > high) & (low < NO_LIMIT) & (high > -NO_LIMIT) & (price < jnp.inf)
    constant = (jnp.where(crossed, price, 0) * jnp.where(crossed, low - high, 0)).sum(-1)
    swapped = {"h_lower": jnp.where(crossed, high, low), "h": jnp.where(crossed, low, high)}
    return {**arrays, **swapped}, constant
