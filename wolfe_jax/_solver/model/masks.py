"""Branches, reads and writes in forms that suit `vmap`, where problems cannot part ways."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

Tree = TypeVar("Tree")

NONE = np.int32(-1)
"""The index of nothing. To write there has no effect, and what is read there is to be ignored."""


@custom_vmap
def anywhere(condition: Array) -> Array:
    """The condition itself for one problem. Under `vmap`, whether it holds for any of them.

    A loop with this test runs until all problems are finished, and `vmap` adds no select over its
    state. So its body must leave a finished problem as it is.
    """
    return condition


@anywhere.def_vmap
def _in_any_problem(_size: Any, _batched: Any, conditions: Array) -> tuple[Array, bool]:
    return conditions.any(), False


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def rarely(condition: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work() if condition else otherwise`. A batch skips the work unless some problem needs it."""
    return lax.cond(
        anywhere(condition), lambda: choose(condition, work(), otherwise), lambda: otherwise
    )


def singly_on_cpu(function: Callable[..., Tree], *arguments: Array) -> Tree:
    """For any `function` that calls `lax.linalg`: a CPU applies it to one problem at a time.

    jaxlib spreads a batch of LAPACK calls over XLA's threads, and waits for them on one. If as many
    such batches run at once as there are threads, they wait for ever. On two cores a solve and its
    derivative are enough.
    """
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(function), default=function)


def indices(length: int) -> Any:
    """In NumPy, so that a mask which depends on nothing else is a constant and not a kernel."""
    return np.arange(length, dtype=np.int32)


def pick(X: Array, index: Array, axis: int = 0) -> Array:
    """`X[index]` along an axis, with the index clamped."""
    return _take(jnp.moveaxis(X, axis, 0), jnp.asarray(index))


@custom_vmap
def _take(X: Array, index: Array) -> Array:
    return jnp.take(X, index, 0, mode="clip")


@_take.def_vmap
def _take_from_each(size: Any, batched: list[bool], X: Array, index: Array) -> tuple[Array, bool]:
    """Index the arrays of all problems end to end.

    JAX's own rule pairs each index with the number of its problem, and a GPU spends a quarter of
    the pivot loop's kernels on making those pairs.
    """
    if not batched[0]:
        return _take(X, index), True
    if not batched[1]:
        return jnp.take(X, index, 1, mode="clip"), True
    _, length, *rest = X.shape
    problem = lax.broadcasted_iota(jnp.int32, index.shape, 0)
    places = problem * length + jnp.clip(index, 0, length - 1)
    return _take(X.reshape(size * length, *rest), places), True


def put(X: Array, index: Array, value: Any) -> Array:
    """`X.at[index].set(value)` as a select, which XLA fuses where it cannot fuse a scatter."""
    return jnp.where((indices(len(X)) == index).reshape(len(X), *[1] * (X.ndim - 1)), value, X)


def spread(places: Array, values: Array, length: int) -> Array:
    """A vector with `values` at their distinct `places`, and zeros elsewhere."""
    return jnp.where(places[:, None] == indices(length), values[:, None], 0).sum(0)


def padded(v: Array, length: int) -> Array:
    """The vector followed by zeros."""
    return lax.pad(v, np.zeros((), v.dtype), [(0, length - len(v), 0)])


def diagonal(X: Array) -> Array:
    """`jnp.diagonal` as a slice, where that would be a gather."""
    return lax.slice_in_dim(X.reshape(-1), 0, X.size, len(X) + 1)


def dot(X: Array, Y: Array) -> Array:
    """A product in full precision. By default a GPU would round float32 factors to ten bits."""
    return lax.dot(X, Y, precision=lax.Precision.HIGHEST)


def largest(X: Array, axis: int = 0) -> Array:
    """The largest magnitude along an axis: NaN if there is one, and zero if the axis is empty."""
    return jnp.abs(X).max(axis, initial=0)


def best(scores: Array) -> tuple[Array, Array]:
    """The largest positive score, or zero if there is none, and the first index that has it.

    Positive floats are ordered like their bits. The index replaces the last few of those, so that
    one integer maximum finds both, and scores that differ only by round-off count as equal.
    """
    integer = np.dtype(f"int{8 * scores.dtype.itemsize}")
    bits = lax.bitcast_convert_type(jnp.where(scores > 0, scores, 0), integer)
    last = (1 << max(len(scores) - 1, 1).bit_length()) - 1
    key = ((bits | last) - lax.iota(integer, len(bits))).max()
    return lax.bitcast_convert_type(key & ~last, scores.dtype), (~key & last).astype(jnp.int32)


def last_index(mask: Array) -> Array:
    """The last index at which `mask` is set, or `NONE`."""
    return jnp.where(mask, indices(len(mask)), NONE).max(initial=NONE)
