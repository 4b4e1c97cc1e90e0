"""Whether `P` is positive semidefinite, which elimination in any order decides stably."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .masks import diagonal, largest
from .program import Matrices, reciprocal
from .tolerances import Tolerances, tolerances


def is_convex(matrices: Matrices, tol: Tolerances) -> Array:
    """Whether `P`, scaled to a diagonal near one, is definite once round-off is added to that."""
    P, n = matrices.P, len(matrices.P)
    unit, own = matrices.unit[:n], jnp.abs(diagonal(P))
    row_sums = jnp.minimum(jnp.abs(P), 4).sum(0) / jnp.maximum(own, 1)
    shift = tol.indefiniteness(n, jnp.maximum(row_sums, 1)) * own
    # A row that is nothing but round-off in the caller's units may have been scaled up.
    sizes = largest(P * reciprocal(unit)[:, None]) * reciprocal(unit)
    noise = tol.noise * largest(sizes)
    shift += jnp.where(sizes <= noise, n * noise * unit * unit, 0)
    return _is_definite(_plus_diagonal(P, jnp.where(sizes > 0, shift, 1)))


def least_shift(P: Array, wanted: Array, tol: Tolerances) -> Array:
    """The share of its diagonal that makes up for what rounding took from a convex `P`."""
    n, own, arithmetic = len(P), diagonal(P), tolerances(P.dtype)
    harmless = arithmetic.harmless_indefiniteness if P.dtype == tol.dtype else n * arithmetic.noise

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = state
        suffices = _is_definite(_plus_diagonal(P, jnp.where(own > 0, (share + harmless) * own, 1)))
        larger = jnp.maximum(2 * share, max(tol.eps / 16, harmless))
        return jnp.where(suffices, share, larger), ~suffices & (larger < tol.indefiniteness(n, n))

    return lax.while_loop(lambda state: state[1], double, (jnp.zeros((), P.dtype), wanted))[0]


def shifted(matrices: Matrices, share: Array) -> Matrices:
    return matrices._replace(P=_plus_diagonal(matrices.P, share * diagonal(matrices.P)))


def _plus_diagonal(P: Array, shift: Array) -> Array:
    return P + jnp.where(np.eye(len(P), dtype=bool), shift, 0)


def _is_definite(P: Array) -> Array:
    """The Cholesky factor of any other matrix is NaN."""
    return (diagonal(lax.linalg.cholesky(P, symmetrize_input=False)) > 0).all()
