"""The JAX solver outside `jit`, where the values are known.

The retries are a program of their own, compiled only once a problem needs them. A batch is cut into
pieces of a few fixed lengths, so that a new length does not compile the solver again. The arrays
stay on their device, and the host reads one flag for each piece.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Arrays, rank
from .._jobs import Job
from .._solver.solve import Plan
from . import lockstep, tiles

WITH_FLOAT64 = ("cpu", "cuda", "rocm", "gpu")
_LENGTHS = 64, 512, 4096, 32_768
_MOST_ENTRIES = 2**26  # of a piece, which is a copy

_second_pass = jax.jit(lockstep.second_pass, static_argnums=(0, 2, 3))
_whole = jax.jit(lockstep.run, static_argnums=(0, 2))


def run(job: Job, arrays: Arrays, platform: str) -> Any:
    """The job's result for each problem, with the batch's leading axes."""
    shape = arrays.batch_shape
    size = math.prod(shape)
    # The caller's settings are meant for the caller's code.
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.enable_x64(platform in WITH_FLOAT64),
        jax.transfer_guard("allow"),
    ):
        if size == 0:
            return _whole(job, arrays, platform)
        if size == 1:
            return _assembled([_run_piece(job, _unbatched(arrays), platform, 1)], shape)
        length = _piece_length(job, arrays, platform)
        if size > length:
            arrays = jax.tree.map(jnp.asarray, arrays)
        pieces = [
            _run_piece(job, _piece(arrays, np.int32(i), length), platform, min(length, size - i))
            for i in range(0, size, length)
        ]
        return _assembled(pieces, shape)


def _run_piece(job: Job, piece: Arrays, platform: str, count: int) -> Any:
    """The results along one axis. The problems after the first `count` are padding."""
    plan = tiles.plan(job, piece, platform)._replace(with_retries=False)
    results, unsolved, any_unsolved = _first_pass(job, piece, platform, plan, np.int32(count))
    if any_unsolved:
        results = _second_pass(job, piece, platform, plan, results, unsolved)
    # The caller's memory may be read in place, and be changed as soon as the call returns.
    return jax.block_until_ready(results)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _first_pass(
    job: Job, piece: Arrays, platform: str, plan: Plan, count: Array
) -> tuple[Any, Array, Array]:
    results, unsolved = lockstep.first_pass(job, piece, platform, plan)
    unsolved &= lockstep.places_up_to(len(unsolved)) < count
    return results, unsolved, unsolved.any()


def _piece_length(job: Job, arrays: Arrays, platform: str) -> int:
    """The longest that pads the batch to no more than twice its size, or else the shortest."""
    size = math.prod(arrays.batch_shape)
    length = max((n for n in _LENGTHS if n <= 2 * size), default=_LENGTHS[0])
    if platform == "cpu" and length > 2 * size:
        # On a CPU padding costs as much as real problems do.
        length = min(length, max(2, tiles.fitting_cache(job, arrays)))
    entries = sum(
        math.prod(X.shape[-rank(name) :])
        for name, X in arrays.present().items()
        if math.prod(X.shape[: -rank(name)]) > 1
    )
    return max(1, min(length, _MOST_ENTRIES // max(entries, 1)))


def _unbatched(arrays: Arrays) -> Arrays:
    present = arrays.present().items()
    return Arrays(**{name: X.reshape(X.shape[-rank(name) :]) for name, X in present})


@functools.partial(jax.jit, static_argnums=2)
def _piece(arrays: Arrays, start: Array, length: int) -> Arrays:
    """Past the end of the batch, its last problem is repeated."""
    batch = lockstep.Batch(arrays)
    places = jnp.minimum(start + lockstep.places_up_to(length), batch.size - 1)
    return Arrays(**batch.shared, **batch.take(places))


@functools.partial(jax.jit, static_argnums=1)
def _assembled(pieces: list[Any], shape: tuple[int, ...]) -> Any:
    def joined(*parts: Array) -> Array:
        return jnp.concatenate(parts)[: math.prod(shape)].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(joined, *pieces)
