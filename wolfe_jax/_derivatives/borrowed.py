"""A value that takes its derivative from a second evaluation.

Where nothing is differentiated, the compiler removes the second.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def with_derivatives_of(source: Tree, value: Tree) -> Tree:
    def each(source: Array, value: Array) -> Array:
        return _with_derivative_of(source, value) if value.dtype.kind == "f" else value

    return jax.tree.map(each, source, value)


@jax.custom_jvp
def _with_derivative_of(source: Array, value: Array) -> Array:
    # Under `vmap` the value must be batched wherever its derivative is.
    return jnp.where(False, source, value)


@_with_derivative_of.defjvp
def _borrow_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[0]
