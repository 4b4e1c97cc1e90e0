"""The operations that have one form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .form import Tree


def iota(length: int) -> Array:
    return lax.iota(jnp.int32, length)


def pick(X: Array, index: Array, axis: int = 0) -> Array:
    """`X[index]` along an axis, with the index clamped."""
    return lax.dynamic_index_in_dim(X, index, axis, keepdims=False, allow_negative_indices=False)


def take(v: Array, indices: Array) -> Array:
    """`v[indices]`, with the indices clamped."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(v, lax.expand_dims(indices, [1]), numbers, (1,), mode="clip")


def where(mask: Array, yes: Array | float, no: Array | float) -> Array:
    """`jnp.where`, which is several times slower to trace. Two plain integers give int32."""
    typed = [v for v in (yes, no) if isinstance(v, Array)]
    dtype = typed[0].dtype if typed else np.dtype(np.int32)
    shape = np.broadcast_shapes(mask.shape, *(v.shape for v in typed))
    a, b = (v if isinstance(v, Array) else np.asarray(v, dtype) for v in (yes, no))
    return lax.select(
        mask if not mask.ndim else _expand(mask, shape), _expand(a, shape), _expand(b, shape)
    )


def _expand(X: Any, shape: tuple[int, ...]) -> Array:
    if X.shape == shape:
        return X
    return lax.broadcast_in_dim(X, shape, tuple(range(len(shape) - X.ndim, len(shape))))


def larger(a: Array, b: Array | float) -> Array:
    """`b` if either is NaN, which takes one instruction where `jnp.maximum` takes four."""
    return where(a > b, a, b)


def clip(v: Array, low: Array, high: Array) -> Array:
    return where(v < low, low, where(v > high, high, v))


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), yes, no)


def outer(column: Array, row: Array, shape: tuple[int, ...]) -> Array:
    """An outer product, for a matrix of `shape` whose first axis numbers its columns."""
    across, down = (lax.reshape(v, (len(v),)) for v in (column, row))
    return lax.broadcast_in_dim(down, shape, [0]) * lax.broadcast_in_dim(across, shape, [1])
