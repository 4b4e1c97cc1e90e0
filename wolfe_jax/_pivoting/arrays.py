"""Reductions, products, look-ups and branches, in the forms that XLA compiles best."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .xla import lanes, materialize

Tree = TypeVar("Tree")


def _reduce(
    X: Array, axis: int, combine: Callable[[Array, Array], Array], start: float = 0
) -> Array:
    # The idle second operand keeps this one plain loop. XLA splits a long reduction of a single
    # array into windows, or hands it to a library, and both are slower at these sizes.
    if X.shape[axis] <= 32 and X.size < 2048:
        return lax.reduce(X, np.asarray(start, X.dtype), combine, (axis,))
    starts = np.asarray(start, X.dtype), np.False_
    operands = X, lax.full(X.shape, False, bool)
    result, idle = lax.reduce(
        operands, starts, lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), (axis,)
    )
    return where(idle, 0, result)


def _bits(X: Array) -> Array:
    """Integers in the order of the non-negative floats `X`, NaN last. They compare faster."""
    return lax.bitcast_convert_type(X, np.dtype(f"int{8 * X.dtype.itemsize}"))


def total(X: Array, axis: int = 0) -> Array:
    return _reduce(X, axis, lax.add)


def largest(X: Array, axis: int = 0) -> Array:
    """The largest magnitude along an axis: NaN if there is one, zero if the axis is empty."""
    return lax.bitcast_convert_type(_reduce(_bits(lax.abs(X)), axis, lax.max), X.dtype)


def least(v: Array) -> Array:
    return _reduce(v, 0, lax.min, np.inf)


def some(mask: Array) -> Array:
    # Booleans are reduced one at a time, and integers in vectors.
    return _reduce(mask.astype(jnp.int32), 0, lax.bitwise_or) != 0


def every(mask: Array) -> Array:
    return ~some(~mask)


def best(score: Array) -> tuple[Array, Array]:
    """The largest positive score (zero if there is none), and its first index.

    The index rides in the last bits of the score, so one integer maximum finds both.
    """
    bits = _bits(score)
    mask = (1 << max(len(score) - 1, 1).bit_length()) - 1
    key = _reduce((bits | mask) - lax.iota(bits.dtype, len(bits)), 0, lax.max)
    return lax.bitcast_convert_type(key & ~mask, score.dtype), (~key & mask).astype(jnp.int32)


def largest_index(mask: Array) -> Array:
    """The last index at which `mask` is set, or -1."""
    return _reduce(where(mask, iota(len(mask)), -1), 0, lax.max, -1)


def dot(X: Array, Y: Array) -> Array:
    """A matrix times a vector, or the reverse, in full precision on every platform."""
    return lax.dot(X, Y, precision="highest")


def pick(X: Array, index: Array, axis: int = 0) -> Array:
    """`X[index]` along an axis, with the index clamped."""
    return lax.dynamic_index_in_dim(X, index, axis, keepdims=False, allow_negative_indices=False)


def put(X: Array, index: Array, value: Array | float, axis: int = 0) -> Array:
    """`X` with `X[index] = value` along an axis, with the index clamped."""
    shape = (*X.shape[:axis], 1, *X.shape[axis + 1 :])
    update = lax.full(shape, value, X.dtype) if np.ndim(value) == 0 else jnp.reshape(value, shape)
    return lax.dynamic_update_slice_in_dim(X, update, index, axis, allow_negative_indices=False)


def put_if(v: Array, index: Array, value: Array | float) -> Array:
    """`put`, which does nothing for a negative index."""
    return put(v, index, where(index >= 0, value, pick(v, index)))


def diagonal(X: Array) -> Array:
    # On its own and not nested, this is plain loads. Fused, it is a slow vector of addresses.
    return materialize(lax.slice_in_dim(X.reshape(1, -1), 0, X.size, len(X) + 1, axis=1))[0]


def iota(length: int) -> Array:
    return lax.iota(jnp.int32, length)


def one_hot(length: int, index: Array) -> Array:
    """A mask of fewer than 2**24 entries, set at `index` unless that is out of range."""
    # LLVM would compare integers in 64 bits. Eight of those need AVX-512, which slows the clock.
    return iota(length).astype(jnp.float32) == index.astype(jnp.float32)


def join(*parts: Array) -> Array:
    rows = [part[None] for part in parts if len(part)]
    if len(rows) < 2:
        return max(parts, key=len)
    # On its own this is a memory copy; fused with its neighbours it is a branch per entry.
    return materialize(lax.concatenate(materialize(rows), 1))[0]


def pad(v: Array, length: int) -> Array:
    """A vector, or a nested square matrix, followed by zeros."""
    return _padded(v, (length, length, 1)[: v.ndim])


def whole_vectors(X: Array) -> Array:
    """A matrix with zero columns added, so that `dot(v, X)` has no entry-by-entry remainder."""
    return _padded(X, (len(X), X.shape[1] + -X.shape[1] % lanes(X)))


def _padded(X: Array, shape: tuple[int, ...]) -> Array:
    if shape == X.shape:
        return X
    # XLA's own padding is a branch per entry.
    zeros = materialize(lax.full(shape, 0, X.dtype))
    return materialize(lax.dynamic_update_slice(zeros, materialize(X), (0,) * X.ndim))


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


def clip(v: Array, low: Array, high: Array) -> Array:
    return where(v < low, low, where(v > high, high, v))


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: where(condition, a, b), yes, no)


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if `condition` holds, and `state` otherwise.

    A loop of at most one turn. Unlike `lax.cond` it updates in place, and under `vmap` it is
    skipped unless some problem needs it.
    """
    return lax.while_loop(
        lambda s: s[0], lambda s: (jnp.bool(False), update(s[1])), (condition, state)
    )[1]


def repeat(unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop` for a long step and a condition that reads one array of the state.

    XLA takes that array for a counter, and copies the whole step in pass after pass to look for a
    trip count: a fifth of the compile time. A condition that reads two arrays is left alone.
    """
    return lax.while_loop(
        lambda s: (s[0] >= 0) & unfinished(s[1]),
        lambda s: (s[0] + 1, step(s[1])),
        (jnp.int32(0), state),
    )[1]
