"""Whether `P` is positive semidefinite, which elimination in any order decides stably."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.masks import best, diagonal, largest, pick, rarely, singly_on_cpu
from ..model.program import Matrices, Program, reciprocal
from ..model.tolerances import Tolerances, tolerances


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
    return is_definite(_plus_diagonal(P, jnp.where(sizes > 0, shift, 1)))


def least_shift(P: Array, wanted: Array, tol: Tolerances) -> Array:
    """The share of its diagonal that makes up for what rounding took from a convex `P`."""
    n, own, arithmetic = len(P), diagonal(P), tolerances(P.dtype)
    harmless = arithmetic.harmless_indefiniteness if P.dtype == tol.dtype else n * arithmetic.noise

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = state
        suffices = is_definite(_plus_diagonal(P, jnp.where(own > 0, (share + harmless) * own, 1)))
        larger = jnp.maximum(2 * share, max(tol.eps / 16, harmless))
        return jnp.where(suffices, share, larger), ~suffices & (larger < tol.indefiniteness(n, n))

    return lax.while_loop(lambda state: state[1], double, (jnp.zeros((), P.dtype), wanted))[0]


def made_convex(
    program: Program, shift: Array, exacting: Array, is_retry: Array, tol: Tolerances
) -> tuple[Program, Array]:
    """The program to check an answer on, and the `P` to pivot on, if rounding took `shift` from it.

    Negative curvature could cause cycling. Only an exacting tactic sees that of float32 data, and
    a shift is within their tolerance. In float64 it may not be, so a retry solves for the convex
    part of `P` instead.
    """
    P = program.matrices.P
    if P.dtype != tol.dtype:
        return program, _plus_diagonal(P, jnp.where(exacting, shift, 0) * diagonal(P))
    P -= _rounding(P, shift, wanted=is_retry & (shift > 0))
    return program._replace(matrices=program.matrices._replace(P=P)), P


def _rounding(P: Array, shift: Array, wanted: Array) -> Array:
    """What the Cholesky factorisation with diagonal pivoting leaves once its pivots are noise."""
    own = diagonal(P)

    def eliminate(_: Array, rest: Array) -> Array:
        share, p = best(jnp.where(own > 0, diagonal(rest) / own, 0))
        column = jnp.where(own > 0, pick(rest, p), 0)
        return rest - jnp.where(share > 32 * shift, column[:, None] * column / pick(column, p), 0)

    return rarely(wanted, lambda: lax.fori_loop(0, len(P), eliminate, P), jnp.zeros_like(P))


def _plus_diagonal(P: Array, shift: Array) -> Array:
    return P + jnp.where(np.eye(len(P), dtype=bool), shift, 0)


def is_definite(P: Array) -> Array:
    """The Cholesky factor of any other matrix is NaN."""
    factor = singly_on_cpu(lambda P: lax.linalg.cholesky(P, symmetrize_input=False), P)
    return (diagonal(factor) > 0).all()
