"""Equalities in disguise: two limits that are both met exactly, and face each other."""

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays
from .._ops import best, iota, join, largest, one_hot, pick, put, repeat, some, total, where
from .._tableau import scaling
from .._tableau.program import from_arrays
from .._tableau.tolerances import Tolerances

KEPT, REDUNDANT = 1, 2


def find(arrays: Arrays, tol: Tolerances) -> Array:
    """For each limit, 0, or its role times the side on which it is met, at the point `x`.

    Of each set of limits that pin one value between them, one is `KEPT` as an equality, a held one
    if possible, and the others are `REDUNDANT`.
    """
    x, held = arrays["x"], (arrays["basis"] & 1) == 1
    n = len(x)
    matrices = scaling.unscaled(arrays, jnp.zeros((n, n), x.dtype))
    program, magnitudes = from_arrays(arrays, matrices, tol), matrices.magnitudes()
    lower, upper, _ = program.limits
    values, size = matrices.values(x), magnitudes.values(jnp.abs(x) + tol.spill * largest(x))
    at_upper, at_lower = (jnp.abs(values - v) <= tol.check * size for v in (upper, lower))
    side = at_upper.astype(x.dtype) - at_lower.astype(x.dtype)
    if program.limits.price is not None:
        side = where(program.limits.price > 0, side, 0)
    lengths = join(jnp.ones_like(x), jnp.sqrt(total(matrices.Ct * matrices.Ct)))
    facing = where(lengths > 0, side / lengths, 0)

    def examine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, roles = state
        limit = best(waiting)[1]
        row = where(limit < n, one_hot(x, limit).astype(x.dtype), matrices.row(limit))
        cosines = matrices.values(row * pick(facing, limit)) * facing
        parallel, opposed = (sign * cosines >= 1 - 4 * tol.noise for sign in (1, -1))
        family = parallel | opposed
        kept = best(where(family, 1 + held.astype(x.dtype), 0))[1]
        role = where(iota(len(roles)) == kept, KEPT, REDUNDANT) * side.astype(jnp.int32)
        return put(where(family, 0, waiting), limit, 0), where(family & some(opposed), role, roles)

    # Of two limits that face each other, a basis holds at most one.
    waiting = ((facing != 0) & ~held).astype(jnp.float32)
    start = waiting, jnp.zeros(len(values), jnp.int32)
    return repeat(lambda state: some(state[0] > 0), examine, start)[1].astype(jnp.int8)
