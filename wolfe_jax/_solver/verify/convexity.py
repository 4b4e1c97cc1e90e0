"""Whether `P` is positive semidefinite, which elimination in any order decides stably."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model.masks import diagonal, largest, singly_on_cpu
from ..model.problem import Problem
from ..model.program import Matrices, reciprocal
from ..model.tolerances import Tolerances, tolerances


class Concavity(NamedTuple):
    """How far `P` may curve downwards, in the caller's units."""

    along: Array  # each variable. It is infinite unless only negligible rows do.
    least_curvature: Array  # the size of the smallest row that is not negligible, or 1 if less

    def matters(self, problem: Problem, tol: Tolerances) -> Array:
        """Over its range, it must be lost in a variable's own cost, or if that is round-off too,
        beside the least real curvature."""
        span = (problem.upper - problem.lower)[: len(problem.q)]
        cost = jnp.abs(problem.q)
        cost = jnp.where(cost > tol.noise * largest(cost), cost, self.least_curvature)
        change = self.along * jnp.where(span < jnp.inf, span, 1)
        return ((change > tol.check * cost) | (self.along == jnp.inf)).any()


def none(matrices: Matrices) -> Concavity:
    dtype = matrices.P.dtype
    return Concavity(along=jnp.zeros(len(matrices.P), dtype), least_curvature=jnp.ones((), dtype))


def concavity(matrices: Matrices, tol: Tolerances) -> Concavity:
    """It is zero if `P` is definite once round-off is added to its diagonal."""
    P, given = matrices.P, _in_callers_units(matrices)
    row_sums = jnp.minimum(jnp.abs(P), 4).sum(0) / jnp.maximum(jnp.abs(diagonal(P)), 1)
    share = tol.indefiniteness(len(P), jnp.maximum(row_sums, 1))

    def try_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        failures, _ = state
        holds = _is_definite_with(matrices, share, jnp.where(failures > 0, tol.noise, 0))
        return failures + ~holds, ~holds & (failures == 0)

    # First as it is, and then with its negligible rows made definite.
    failures, _ = lax.while_loop(lambda state: state[1], try_next, (jnp.int32(0), jnp.bool(True)))
    sizes = largest(given)
    is_negligible = sizes <= tol.noise * largest(sizes)
    by_gershgorin = jnp.abs(given).sum(0) - 2 * jnp.maximum(diagonal(given), 0)
    along = jnp.where(failures < 2, jnp.where(is_negligible, by_gershgorin, 0), jnp.inf)
    return Concavity(
        along=jnp.where(failures == 0, 0, jnp.maximum(along, 0)),
        least_curvature=jnp.where(is_negligible, 1, sizes).min(initial=1),
    )


def rounding(matrices: Matrices, tol: Tolerances) -> Array:
    """The share of its diagonal that makes a convex `P` clearly definite if rounding has left it
    indefinite, and otherwise zero."""
    n, dtype = len(matrices.P), matrices.P.dtype
    least = n * tolerances(dtype).noise

    def try_share(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = state
        suffices = _is_definite_with(matrices, share, tol.noise)
        larger = jnp.maximum(4 * share, tol.eps / 16)
        return jnp.where(suffices, share, larger), ~suffices & (larger < tol.indefiniteness(n, n))

    start = jnp.asarray(least, dtype), jnp.bool(True)
    share, _ = lax.while_loop(lambda state: state[1], try_share, start)
    return jnp.where(share > least, 2 * share, 0)


def _in_callers_units(matrices: Matrices) -> Array:
    inverse = reciprocal(matrices.unit[: len(matrices.P)])
    return matrices.P * inverse[:, None] * inverse


def _is_definite_with(matrices: Matrices, share: Any, negligible: Any) -> Array:
    """Whether `P` is definite once each diagonal entry has grown by a `share` of itself. The rows
    whose size is at most `negligible` of the largest grow by as much as they could need."""
    n, sizes = len(matrices.P), largest(_in_callers_units(matrices))
    unit, noise = matrices.unit[:n], negligible * largest(sizes)
    shift = share * jnp.abs(diagonal(matrices.P)) + jnp.where(
        sizes <= noise, n * noise * unit**2, 0
    )
    return is_definite(matrices.with_diagonal_raised(jnp.where(sizes > 0, shift, 1)).P)


def is_definite(P: Array) -> Array:
    """The Cholesky factor of any other matrix is NaN."""
    factor = singly_on_cpu(lambda P: lax.linalg.cholesky(P, symmetrize_input=False), P)
    return (diagonal(factor) > 0).all()
