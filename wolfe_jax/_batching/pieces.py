"""Solving a batch in several calls, each for a piece of it."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Arrays, rank


def run(solve: Callable[[Arrays], Any], arrays: Arrays, lengths: Iterable[int]) -> Any:
    """`solve(arrays)`, from consecutive pieces of the flattened batch that have these lengths.

    A piece has one leading axis, and what the batch shares stays shared; a batch of one problem
    has no leading axis. A piece that runs past the end is padded with the last problem. NumPy
    arrays are cut and joined on the host, and JAX arrays on their device.
    """
    shape = arrays.batch_shape
    size = math.prod(shape)
    if size == 0:
        return solve(arrays)
    cut = _cut_on_host if _on_host(arrays) else _cut_on_device
    results, start = [], 0
    for length in lengths:
        results.append(solve(cut(arrays, start, length)))
        if (start := start + length) >= size:
            break
    return _joined(np, results, shape) if _on_host(results) else _join_on_device(results, shape)


def _on_host(tree: Any) -> bool:
    return not any(isinstance(X, jax.Array) for X in jax.tree.leaves(tree))


def _piece(xp: Any, arrays: Arrays, start: Any, length: int) -> Arrays:
    shape = arrays.batch_shape
    last = math.prod(shape) - 1
    index = xp.unravel_index(xp.minimum(start + xp.arange(length), last), shape) if last else ()

    def part(X: Any, axes: int) -> Any:
        own = X.shape[:-axes]
        if math.prod(own) == 1:
            return X.reshape(X.shape[-axes:])
        if xp is np and own == (last + 1,) == shape and start + length <= len(X):
            return X[start : start + length]  # a view, which saves a copy on one core
        return X[tuple(i if n > 1 else 0 for i, n in zip(index[-len(own) :], own, strict=True))]

    return Arrays(**{name: part(X, rank(name)) for name, X in arrays.present().items()})


def _joined(xp: Any, results: list[Any], shape: tuple[int, ...]) -> Any:
    size = math.prod(shape)

    def whole(*parts: Any) -> Any:
        if size == 1:
            return parts[0].reshape(shape + parts[0].shape)
        return xp.concatenate(parts)[:size].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(whole, *results)


_cut_on_host = functools.partial(_piece, np)
_cut_on_device = jax.jit(functools.partial(_piece, jnp), static_argnums=2)
_join_on_device = jax.jit(functools.partial(_joined, jnp), static_argnums=1)
