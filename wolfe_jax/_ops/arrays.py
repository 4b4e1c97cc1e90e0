"""Reductions, products and writes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import iota, where
from .form import Block, Square, Table, current


def _bits(X: Array) -> Array:
    """Integers in the order of the non-negative floats `X`, NaN last. They compare faster."""
    return lax.bitcast_convert_type(X, np.dtype(f"int{8 * X.dtype.itemsize}"))


def total(X: Array, axis: int = 0) -> Array:
    return current().reduce(X, axis, lax.add, 0)


def largest(X: Array, axis: int = 0) -> Array:
    """The largest magnitude along an axis: NaN if there is one, zero if the axis is empty."""
    return lax.bitcast_convert_type(current().reduce(_bits(lax.abs(X)), axis, lax.max, 0), X.dtype)


def least(v: Array) -> Array:
    return current().reduce(v, 0, lax.min, np.inf)


def some(mask: Array) -> Array:
    # Booleans are reduced one at a time, and integers in vectors.
    return current().reduce(mask.astype(jnp.int32), 0, lax.add, 0) != 0


def every(mask: Array) -> Array:
    return ~some(~mask)


def best(score: Array) -> tuple[Array, Array]:
    """The largest positive score (zero if there is none), and its first index. NaN is none."""
    return best_number(where(score > 0, score, 0))


def best_number(score: Array) -> tuple[Array, Array]:
    """`best`, except that a NaN may win.

    The index rides in the last bits of the score, so one integer maximum finds both.
    """
    bits = _bits(score)
    mask = (1 << max(len(score) - 1, 1).bit_length()) - 1
    key = current().reduce((bits | mask) - lax.iota(bits.dtype, len(bits)), 0, lax.max, 0)
    key = lax.max(key, lax.full_like(key, mask))
    return lax.bitcast_convert_type(key & ~mask, score.dtype), (~key & mask).astype(jnp.int32)


def largest_index(mask: Array) -> Array:
    """The last index at which `mask` is set, or -1."""
    return current().reduce(where(mask, iota(len(mask)), -1), 0, lax.max, -1)


def dot(X: Array, Y: Array) -> Array:
    """A matrix times a vector, or the reverse, in full precision on every platform."""
    return current().dot(X, Y)


def gram(R: Array) -> Array:
    """`R'R`."""
    return current().gram(R)


def one_hot(v: Array, index: Array) -> Array:
    """A mask for a vector of floats that is set at `index`, unless that is out of range."""
    return current().one_hot(v, index)


def fetch(X: Array, index: Array) -> Array:
    """`pick` from an array that is too large to be in a cache."""
    return current().fetch(X, index)


def put(X: Array, index: Array, value: Array | float, axis: int = 0) -> Array:
    """`X` with `X[index] = value` along an axis. The index must be in range."""
    return current().put(X, index, value, axis)


def put_if(v: Array, index: Array, value: Array | float) -> Array:
    """`put` in a vector, which does nothing for a negative index."""
    return current().put_if(v, index, value)


def spread(v: Array, indices: Array, values: Array) -> Array:
    """`put_if` for each of some distinct indices, at which `v` is zero."""
    return current().spread(v, indices, values)


def join(*parts: Array) -> Array:
    """Vectors end to end."""
    kept = [part for part in parts if len(part)]
    return current().join(kept) if len(kept) > 1 else max(parts, key=len)


def extend(v: Array, length: int) -> Array:
    """A vector followed by zeros."""
    return v if len(v) == length else current().extend(v, length)


def head(v: Array, length: int) -> Array:
    """The first entries of a vector."""
    return current().head(v, length)


def diagonal(X: Array) -> Array:
    return current().diagonal(X)


def rows_as_columns(matrices: Sequence[Array]) -> Array:
    """The transpose of these matrices stacked."""
    kept = [M for M in matrices if len(M)]
    return current().rows_as_columns(kept) if kept else matrices[0].T


def rescale(X: Array, rows: Array, columns: Array) -> Array:
    """A matrix with its rows and columns multiplied."""
    return current().rescale(X, rows, columns)


def tabulate(X: Array) -> Table:
    return current().tabulate(X)


def square(blocks: Sequence[Block], size: int) -> Square:
    """A matrix of at least `size` that is zero outside `blocks`, which are given transposed."""
    return current().square(blocks, size)
