"""Whether `P` is semidefinite, which elimination in any order decides stably."""

import jax.numpy as jnp
from jax import Array

from .._ops import Square, diagonal, iota, largest, pick, rarely, repeat, some, square, where
from .crash import Crash
from .program import Matrices
from .tolerances import Tolerances, round_off


def is_convex(matrices: Matrices, start: Crash, tol: Tolerances) -> Array:
    """Whether `P` is semidefinite up to round-off.

    The crash has proved it if it freed every variable. Otherwise `P` must be definite once
    round-off is added to its diagonal.
    """
    P = matrices.P
    n = len(P)

    def with_round_off(_: Array) -> Array:
        # A row that is nothing but round-off in the caller's units may have been scaled up.
        unit = matrices.unit[:n]
        rows = largest(P / unit[:, None]) / unit
        noise = tol.noise * largest(rows)
        shift = tol.indefinite * jnp.abs(diagonal(P))
        shift += where(rows <= noise, n * noise * unit * unit, 0)
        return _is_definite(plus_diagonal(P, where(rows > 0, shift, 1)), some(rows > 0))

    return rarely(some(start.held[:n]), with_round_off, jnp.bool(True))


def least_shift(P: Array, tol: Tolerances) -> Array:
    """The share of its diagonal that makes up for what rounding to `tol.dtype` took from `P`."""
    own = diagonal(P)
    negligible = len(P) * round_off(P.dtype)

    def too_small(state: tuple[Array, Array]) -> Array:
        return ~state[1] & (state[0] < tol.indefinite)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = where(state[0] < 0, 0, jnp.maximum(2 * state[0], tol.eps / 16))
        shift = where(own > 0, (share + negligible) * own, 1)
        return share, _is_definite(plus_diagonal(P, shift), some(own > 0))

    return repeat(too_small, double, (-jnp.ones_like(own[0]), jnp.bool(False)))[0]


def plus_diagonal(P: Array, shift: Array) -> Array:
    return P + where(iota(len(P))[:, None] == iota(len(P)), shift, 0)


def _is_definite(P: Array, in_doubt: Array) -> Array:
    def eliminate(state: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        S, p, _ = state
        column = S.column(p)
        pivot = pick(column, p)
        return S.less((column * (1 / pivot), column)), p + 1, pivot > 0

    first = square([(0, 0, P)], len(P)), where(in_doubt, 0, len(P)), jnp.bool(True)
    return repeat(lambda state: state[2] & (state[1] < len(P)), eliminate, first)[2]
