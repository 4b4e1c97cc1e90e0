"""The checks of Farkas multipliers and of a ray of descent. They use the problem's data alone."""

import jax.numpy as jnp
from jax import Array

from .._ops import dot, every, join, largest, total, where
from .check import spill
from .program import Program
from .tolerances import Tolerances


def farkas(
    program: Program, w: Array, x: Array, tol: Tolerances, close_calls: bool = True
) -> tuple[Array, Array]:
    """Whether the rows' multipliers in `w` prove that no point is feasible, and the whole proof.

    On each variable their forces must cancel to the round-off in that sum, or else press on one of
    its bounds: no entry is dropped for being small. The limits that they combine must contradict
    each other by more than the tolerance, and by far more than what is left of the forces could
    explain near `x`. Without `close_calls` they must miss by far more than an optimum may.
    """
    matrices, _, (lower, upper, _), _ = program
    n, usable = len(x), jnp.abs(where(w > 0, upper, lower)) < jnp.inf
    rows = where(usable if program.hard is None else usable & program.hard, w, 0)[n:]
    force = dot(matrices.Ct, matrices.summed(rows))
    size = dot(jnp.abs(matrices.Ct), matrices.summed(jnp.abs(rows)))
    cancels = jnp.abs(force) <= tol.residue * size
    w = join(where(cancels, 0, -force), rows)
    terms = where(w == 0, 0, w * where(w > 0, upper, lower))
    left = 100 * where(cancels, jnp.abs(force), 0) * (jnp.abs(x) + program.one)
    share = tol.noise if close_calls else max(10 * tol.check, tol.stale)
    doubt = left + size * (
        tol.check / 8 * nearby(program, x) if close_calls else share * jnp.abs(x)
    )
    return total(terms + share * jnp.abs(terms)) + total(doubt) < 0, w


def nearby(program: Program, x: Array) -> Array:
    """The size of `x`, less whatever is far beyond the size of the limits."""
    return jnp.minimum(jnp.abs(x), 100 * program.grain)


def is_descent_ray(program: Program, ray: Array, tol: Tolerances) -> Array:
    """Whether the cost falls without end along `ray`, with no hard limit in the way."""
    matrices, q, (_, _, price), _ = program
    size = _ray_size(program, ray, tol)
    escape, clear = _escape(program, ray, size, tol)
    slope = total(q * ray)
    if price is not None:
        slope += total(where(price < jnp.inf, price * escape, 0))
        clear |= price < jnp.inf
    straight = every(jnp.abs(dot(matrices.P, ray)) <= tol.check * largest(matrices.P * size, 1))
    return straight & every(clear) & (slope < -tol.noise * total(jnp.abs(q) * size))


def in_the_way(program: Program, ray: Array, tol: Tolerances) -> Array:
    """The limits that `ray` runs into."""
    return ~_escape(program, ray, _ray_size(program, ray, tol), tol)[1]


def _ray_size(program: Program, ray: Array, tol: Tolerances) -> Array:
    size = jnp.abs(ray)
    return size + spill(size, program.matrices.unit[: len(ray)], program, tol.spill)


def _escape(program: Program, ray: Array, size: Array, tol: Tolerances) -> tuple[Array, Array]:
    """How fast `ray` leaves each limit behind, and whether that is round-off."""
    matrices, (lower, upper, _) = program.matrices, program.limits
    drift = matrices.values(ray)
    escape = where(where(drift > 0, upper < jnp.inf, lower > -jnp.inf), jnp.abs(drift), 0)
    return escape, escape <= tol.check * matrices.magnitudes().values(size)
