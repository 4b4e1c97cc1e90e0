"""The checks of Farkas multipliers and of a ray of descent. They use the problem's data alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.masks import dot
from ..model.program import Program
from ..model.tolerances import RAY_FLOOR, Tolerances, tolerances
from .check import entry_floor


def nearby(program: Program, x: Array) -> Array:
    """The size of `x`, less whatever is far beyond the size of the sides."""
    return jnp.minimum(jnp.abs(x), 100 * program.smallest_side)


def proves_infeasible(
    program: Program, w: Array, x: Array, tol: Tolerances, close_calls: Any = True
) -> tuple[Array, Array]:
    """Whether the rows' multipliers in `w` prove that no point is feasible, and the whole proof.

    On each variable their forces must cancel to the round-off in that sum, or else fall on one of
    its bounds: no entry is dropped for being small. The sides that they combine must contradict
    each other by more than the tolerance, and by far more than what is left of the forces could
    explain near `x`. Without `close_calls` they must miss by far more than an optimum may.
    """
    Ct, (lower, upper, _), n = program.matrices.Ct, program.constraints, len(x)
    rows = jnp.where(jnp.isfinite(jnp.where(w > 0, upper, lower)) & program.hard, w, 0)[n:]
    force, terms = dot(Ct, rows), dot(jnp.abs(Ct), jnp.abs(rows))
    cancels = jnp.abs(force) <= tol.residue * terms
    w = jnp.concatenate([jnp.where(cancels, 0, -force), rows])

    share = jnp.where(close_calls, tol.noise, jnp.asarray(tol.clear_proof, x.dtype))
    support = jnp.where(w == 0, 0, w * jnp.where(w > 0, upper, lower))
    left = 100 * jnp.where(cancels, jnp.abs(force), 0) * (jnp.abs(x) + program.one)
    play = jnp.where(close_calls, tol.check / 8 * nearby(program, x), share * jnp.abs(x))
    return jnp.concatenate([support + share * jnp.abs(support), left + terms * play]).sum() < 0, w


def proves_unbounded(program: Program, ray: Array, rounding: Array, tol: Tolerances) -> Array:
    """Whether the cost falls without end along `ray`, with no hard constraint in the way.

    However slight, a curvature or a row's slope would stop it in the end. So either may only be the
    round-off of the arithmetic, or for the curvature the `rounding` that `P` is known to have.
    """
    matrices, q, (lower, upper, penalty) = program.matrices, program.q, program.constraints
    own, sizes = tolerances(ray.dtype), jnp.abs(ray)
    sizes += entry_floor(program, sizes, matrices.unit[: len(ray)], RAY_FLOOR)
    rates = matrices.values(ray)
    rates = jnp.where(jnp.isinf(jnp.where(rates > 0, upper, lower)), 0, jnp.abs(rates))
    is_clear = rates <= own.residue * matrices.magnitudes().values(sizes)
    error = tol.noise * jnp.abs(ray) + jnp.maximum(own.noise, 4 * rounding) * sizes
    slope = (q * ray + jnp.abs(q) * error).sum()
    if penalty is not None:
        slope += jnp.where(penalty < jnp.inf, penalty * rates, 0).sum()
        is_clear |= penalty < jnp.inf
    product, terms = dot(ray, matrices.P), dot(sizes, jnp.abs(matrices.P))
    is_flat = jnp.abs(product) <= jnp.maximum(tol.check, 4 * rounding) * terms
    curvature = (ray * product - jnp.maximum(own.noise, rounding) * sizes * terms).sum()
    return jnp.concatenate([is_flat, is_clear]).all() & (slope < 0) & (curvature <= 0)
