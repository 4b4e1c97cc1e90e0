"""The accelerator's schedule: many problems at once, under `vmap`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._layout import Arrays
from .._methods.jobs import Results
from .._ops import iota, widest
from .._ops import lockstep as FORM  # noqa: N812
from .._tableau.answer import UNSETTLED
from .batch import Batch

__all__ = ["FORM", "first_pass", "least_status", "second_pass"]

DEVICE_BYTES = 2**31
"""What the temporaries of the problems in lockstep may fill of a device's memory."""

# The copies of the tableau and of the other arrays that are alive at once in each stage, as
# `benchmarks.gpu_check` measures them in the compiled code.
_COPIES = {False: (4, 4), True: (8, 12)}
LEAST_TILE, _TILES = 32, 64  # of the second stage


def bytes_each(batch: Batch, second: bool) -> int:
    """The temporaries of one problem in a stage."""
    dtype, entries = batch.shapes["q"].dtype, batch.job.entries(batch.shapes, second)
    copies = sum(a * b for a, b in zip(_COPIES[second], entries, strict=True))
    return copies * (widest(dtype) if second else dtype).itemsize


def _fitting(batch: Batch, second: bool) -> int:
    return max(1, DEVICE_BYTES // bytes_each(batch, second))


def first_pass(batch: Batch) -> list[Array]:
    """The whole batch at once, if it fits the device."""
    width = jax.core.min_dim(batch.size, _fitting(batch, False))

    def solve(problem: Arrays, index: Array) -> list[Array]:
        with FORM.only(index < batch.end()):
            new = batch.first_stage(problem)(problem)
        return _merged([jnp.zeros(r.shape, r.dtype) for r in batch.results], new)

    def lanes(indices: Array) -> list[Array]:
        return jax.vmap(lambda i: solve(batch.problem(i), i))(indices)

    def one_tile(number: Array, results: list[Array]) -> list[Array]:
        # The last tile overlaps the one before it, so nothing is padded.
        first = jnp.minimum(number * _int(width), _int(batch.size - width))
        pairs = zip(results, lanes(first + iota(width)), strict=True)
        return [lax.dynamic_update_slice_in_dim(X, part, first, 0) for X, part in pairs]

    shared = {name for name in batch.flat if batch.is_shared(name)}
    if width == batch.size and all(X.shape[0] in (1, batch.size) for X in batch.flat.values()):
        arrays = {name: X[0] if name in shared else X for name, X in batch.flat.items()}
        axes = {name: None if name in shared else 0 for name in arrays}
        return jax.vmap(solve, (axes, 0))(arrays, iota(batch.size))
    return lax.fori_loop(_int(0), (batch.end() - 1) // _int(width) + 1, one_tile, batch.zeros())


def second_pass(batch: Batch, results: list[Array]) -> list[Array]:
    """Gather the few problems that are left into a small tile, until there are none."""
    width = jax.core.max_dim(
        LEAST_TILE, batch.size // _TILES if batch.job.few_need_it else batch.size
    )
    width = jax.core.min_dim(jax.core.min_dim(width, batch.size), _fitting(batch, True))

    def left(results: list[Array]) -> Array:
        return (results[0] == UNSETTLED) & (iota(batch.size) < batch.end())

    def finish(index: Array, results: list[Array]) -> list[Array]:
        old = [lax.dynamic_index_in_dim(X, index, keepdims=False) for X in results]
        with FORM.only(index < batch.end()):
            return _merged(old, batch.job.finish(batch.problem(index), old))

    def one_tile(results: list[Array]) -> list[Array]:
        # A lane with no problem left for it gets an index past the end, and is dropped.
        place = jnp.where(
            left(results), jnp.cumsum(left(results), dtype=jnp.int32) - 1, _int(width)
        )
        indices = jnp.full(width, _int(batch.size)).at[place].set(iota(batch.size), mode="drop")
        new = jax.vmap(finish, (0, None))(indices, results)
        return [X.at[indices].set(part, mode="drop") for X, part in zip(results, new, strict=True)]

    return lax.while_loop(lambda results: left(results).any(), one_tile, results)


def least_status(batch: Batch, results: list[Array]) -> Array:
    """`UNSETTLED` if any problem is: one number for the host to read."""
    return jnp.where(iota(batch.size) < batch.end(), results[0], 0).min(initial=0)


def _merged(old: Sequence[Array], new: Results) -> list[Array]:
    return [X if part is None else part for X, part in zip(old, new, strict=True)]


def _int(length: Any) -> Array:
    return jnp.asarray(length, jnp.int32)
