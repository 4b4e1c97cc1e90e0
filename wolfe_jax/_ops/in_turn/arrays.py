"""Reductions, products and writes in the forms that XLA compiles best for a CPU."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..elementary import iota, pick, where
from ..staging import fori_loop
from .hints import keep, nest, nesting_pays, reduce, unrolled

_LONG_ROW = 16  # entries; a matrix with shorter rows is transposed nearly in the order of memory
_UNROLLED_ROWS = range(12, 65, 4)
_WIDEST_PADDED = 64  # columns; beside more, a remainder costs less than the copy


def lanes(X: Array) -> int:
    """The entries of `X` in one of the vectors that XLA uses."""
    return 32 // X.dtype.itemsize


def dot(X: Array, Y: Array) -> Array:
    if math.prod(X.shape[:-1] + Y.shape[1:]) == 1:
        # XLA would turn a product with one entry into a long reduction of a single array.
        result = reduce(X.reshape(-1) * Y.reshape(-1), 0, lax.add, 0)
        return result.reshape(X.shape[:-1] + Y.shape[1:])
    return lax.dot(X, Y, precision="highest")


def gram(R: Array) -> Array:
    # XLA hands a product of two matrices to a library.
    n, table = R.shape[1], tabulate(R)

    def add_row(j: Array, P: Array) -> Array:
        return put(P, j, table.times(pick(R, j, 1), n))

    return fori_loop(jnp.int32(0), jnp.int32(n), add_row, jnp.zeros((n, n), R.dtype))


def one_hot(v: Array, index: Array) -> Array:
    # LLVM would compare integers in 64 bits. Eight of those need AVX-512, which slows the clock.
    if len(v) >= 2**24:
        return iota(len(v)) == index
    return iota(len(v)).astype(v.dtype) == index.astype(v.dtype)


def fetch(X: Array, index: Array) -> Array:
    is_symbolic = not isinstance(X.shape[0], int)  # which a routine cannot reshape
    if X.ndim < 3 or X.shape[2] < _LONG_ROW or is_symbolic:
        return pick(X, index)
    # Memory is read ahead for a copy, but not for a transposition.
    # Ragged rows are copied as one. For others LLVM would split the flat index again.
    nested = X.reshape(len(X), -1, 1) if X.shape[2] % lanes(X) else nest(X)
    return keep(pick(nested, index)).reshape(X.shape[1:])


def put(X: Array, index: Array, value: Array | float, axis: int = 0) -> Array:
    shape = (*X.shape[:axis], 1, *X.shape[axis + 1 :])
    update = lax.full(shape, value, X.dtype) if np.ndim(value) == 0 else jnp.reshape(value, shape)
    return lax.dynamic_update_slice_in_dim(X, update, index, axis, allow_negative_indices=False)


def put_if(v: Array, index: Array, value: Array | float) -> Array:
    return put(v, index, where(index >= 0, value, pick(v, index)))


def spread(v: Array, indices: Array, values: Array) -> Array:
    def place(number: Array, v: Array) -> Array:
        return put_if(v, pick(indices, number), pick(values, number))

    return fori_loop(jnp.int32(0), jnp.int32(len(indices)), place, v)


def join(parts: Sequence[Array]) -> Array:
    return lax.concatenate(parts, 0)


def extend(v: Array, length: int) -> Array:
    return padded(v, (length,))


def head(v: Array, length: int) -> Array:
    # A few more entries make vector code of a ragged length.
    return keep(v[: length + -length % 4])[:length]


def padded(X: Array, shape: tuple[int, ...]) -> Array:
    if shape == X.shape:
        return X
    # XLA's own padding is a branch per entry.
    return lax.dynamic_update_slice(lax.full(shape, 0, X.dtype), X, (np.int32(0),) * X.ndim)


def diagonal(X: Array) -> Array:
    # On its own and not nested, this is plain loads. Fused, it is a slow vector of addresses.
    return keep(lax.slice_in_dim(X.reshape(1, -1), 0, X.size, len(X) + 1, axis=1))[0]


def rows_as_columns(matrices: Sequence[Array]) -> Array:
    return keep(lax.concatenate([lax.transpose(nest(M), (1, 0, 2)) for M in matrices], 1))[..., 0]


def rescale(X: Array, rows: Array, columns: Array) -> Array:
    if len(columns) in _UNROLLED_ROWS:
        return keep(unrolled(X * rows[:, None] * columns, 5))
    if not nesting_pays(len(columns)):
        return keep(X * rows[:, None] * columns)
    return keep(nest(X) * nest(rows)[:, None] * nest(columns))[..., 0]


class Table(NamedTuple):
    stored: Array  # if narrow, in whole vectors, so that a product has no scalar remainder

    def times(self, v: Array, length: int) -> Array:
        return dot(v, self.stored)[:length]

    def transposed_times(self, v: Array) -> Array:
        return dot(self.stored, extend(v, self.stored.shape[1]))


def tabulate(X: Array) -> Table:
    if X.shape[1] > _WIDEST_PADDED:
        return Table(X)
    return Table(padded(X, (len(X), X.shape[1] + -X.shape[1] % lanes(X))))
