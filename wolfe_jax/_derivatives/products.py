"""Products with whichever matrices of a batch are present. `x` and `w` give the shapes."""

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays


def times(M: Array, v: Array, transposed: bool = False) -> Array:
    return jnp.einsum(
        "...ji,...j->...i" if transposed else "...ij,...j->...i", M, v, precision="highest"
    )


def curvature(matrices: Arrays, x: Array) -> Array:
    if "P" not in matrices:
        return jnp.zeros_like(x)
    return (times(matrices["P"], x) + times(matrices["P"], x, transposed=True)) / 2


def rows(matrices: Arrays, x: Array, w: Array) -> Array:
    """`Ax` and `Gx` in their places among the limits."""
    products = {name: times(matrices[name], x) for name in "AG" if name in matrices}
    return over_limits(products, ("", "A", "G"), x, w)


def forces(matrices: Arrays, x: Array, w: Array) -> Array:
    """`A'y + G'z`."""
    total = jnp.zeros_like(x)
    if "A" in matrices:
        total += times(matrices["A"], w[..., x.shape[-1] :][..., : matrices["A"].shape[-2]], True)
    if "G" in matrices:
        total += times(matrices["G"], w[..., -matrices["G"].shape[-2] :], True)
    return total


def over_limits(vectors: Arrays, names: tuple[str, str, str], x: Array, w: Array) -> Array:
    """A vector like `w` from those for the variables, `A` and `G`; absent ones are zero."""
    n, length = x.shape[-1], w.shape[-1]
    total = jnp.zeros_like(w)
    for place, name in enumerate(names):
        if name in vectors:
            v = vectors[name]
            before = (0, n, length - v.shape[-1])[place]
            total += jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(before, length - before - v.shape[-1])])
    return total
