"""Products with whichever matrices of a batch are present."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import Arrays


class Optimum(NamedTuple):
    """The solutions of a batch, with zeros for the problems that have none."""

    ok: Array
    x: Array
    w: Array  # the multipliers of the variables, of the rows of A and of those of G


def finite(arrays: Arrays) -> Arrays:
    """A failed problem's NaN would survive being multiplied by zero."""
    return jax.tree.map(lambda X: jnp.where(jnp.isfinite(X), X, jnp.zeros_like(X)), arrays)


def times(M: Array, v: Array, transposed: bool = False) -> Array:
    return jnp.einsum(
        "...ji,...j->...i" if transposed else "...ij,...j->...i", M, v, precision="highest"
    )


def curvature(arrays: Arrays, x: Array) -> Array:
    if arrays.P is None:
        return jnp.zeros_like(x)
    return (times(arrays.P, x) + times(arrays.P, x, transposed=True)) / 2


def rows(arrays: Arrays, x: Array, at: Optimum) -> Array:
    """`Ax` and `Gx` in their places among the constraints."""
    of_A, of_G = (None if M is None else times(M, x) for M in (arrays.A, arrays.G))
    return joined(at, of_A=of_A, of_G=of_G)


def values(arrays: Arrays, x: Array, at: Optimum) -> Array:
    """The value of every constraint."""
    return joined(at, of_variables=x) + rows(arrays, x, at)


def forces(arrays: Arrays, w: Array, at: Optimum) -> Array:
    """`A'y + G'z`."""
    total, n = jnp.zeros_like(at.x), at.x.shape[-1]
    if arrays.A is not None:
        total += times(arrays.A, w[..., n : n + arrays.A.shape[-2]], transposed=True)
    if arrays.G is not None:
        total += times(arrays.G, w[..., -arrays.G.shape[-2] :], transposed=True)
    return total


def joined(
    at: Optimum,
    of_variables: Array | None = None,
    of_A: Array | None = None,
    of_G: Array | None = None,
) -> Array:
    """A vector over the constraints from its parts. Absent ones are zero."""
    total, length = jnp.zeros_like(at.w), at.w.shape[-1]
    first_of_G = 0 if of_G is None else length - of_G.shape[-1]
    for part, before in ((of_variables, 0), (of_A, at.x.shape[-1]), (of_G, first_of_G)):
        if part is not None:
            after = length - before - part.shape[-1]
            total += jnp.pad(part, [(0, 0)] * (part.ndim - 1) + [(before, after)])
    return total
