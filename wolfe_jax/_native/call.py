"""A job as a call of the kernel, through JAX's foreign function interface."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import Arrays, rank
from .._jobs import FindActiveSet, FollowPath, Job, Solve, SolveAtBasis, SolveByLevels
from . import library

_JOBS = Solve, SolveByLevels, FollowPath, FindActiveSet, SolveAtBasis  # as in kernel.h
_LONGEST_CALL = 2.0  # seconds


def run(job: Job, arrays: Arrays) -> Any:
    batch = arrays.batch_shape
    results, structure = jax.tree.flatten(job.results(arrays))
    shapes = [jax.ShapeDtypeStruct(batch + result.shape, result.dtype) for result in results]
    call = jax.ffi.ffi_call(library.TARGET, shapes)
    found = call(
        *arrays.present().values(),
        job=np.int32(_JOBS.index(type(job))),
        present=np.int32(sum(1 << i for i, X in enumerate(arrays) if X is not None)),
        tol=np.float64(job.tol or 0),
        max_iter=np.int32(job.most_pivots(arrays) if isinstance(job, Solve | FollowPath) else 0),
        with_fallback=not isinstance(job, Solve) or job.method == "auto",
        implicit_only=isinstance(job, FindActiveSet) and job.implicit_only,
        levels=np.array(job.levels if isinstance(job, SolveByLevels) else [0], np.int32),
    )
    return jax.tree.unflatten(structure, found)


def is_short(arrays: Arrays) -> bool:
    size = math.prod(arrays.batch_shape)
    return size <= 1 or size * _seconds_each(arrays) <= _LONGEST_CALL


def finished(result: Any) -> Any:
    """The caller's memory is read in place, and may be changed as soon as a plain call returns."""
    if not isinstance(first := jax.tree.leaves(result)[0], jax.core.Tracer):
        first.block_until_ready()
    return result


def interruptibly(compiled: Callable[[Job, Arrays], Any], job: Job, arrays: Arrays) -> Any:
    """`compiled(job, arrays)`. A long call is cut into pieces, between which Python sees Ctrl-C."""
    if is_short(arrays):
        return finished(compiled(job, arrays))
    shape = arrays.batch_shape
    size = math.prod(shape)
    device = next((X.device for X in arrays if getattr(X, "committed", False)), None)
    whole = jax.tree.map(lambda X: np.empty((size, *X.shape), X.dtype), job.results(arrays))
    start, length = 0, max(int(_LONGEST_CALL / 32 / _seconds_each(arrays)), os.cpu_count() or 1)
    with jax.transfer_guard("allow"), jax.default_device(jax.devices("cpu")[0]):
        views = {name: np.asarray(X) for name, X in arrays.present().items()}
        while start < size:
            began, which = time.monotonic(), slice(start, min(start + length, size))
            piece = {name: _part(X, rank(name), shape, which) for name, X in views.items()}
            found = compiled(job, Arrays(**piece))
            for X, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
                X[which] = part
            start = which.stop
            length *= 4 if time.monotonic() - began < _LONGEST_CALL / 8 else 1
        return jax.device_put(jax.tree.map(lambda X: X.reshape(shape + X.shape[1:]), whole), device)


def _part(X: np.ndarray, axes: int, shape: tuple[int, ...], which: slice) -> np.ndarray:
    """Some problems of the flattened batch. What the batch shares stays shared."""
    own, core = X.shape[:-axes], X.shape[-axes:]
    if math.prod(own) == 1:
        return X.reshape(core)
    if own == shape and (len(shape) == 1 or X.flags.c_contiguous):
        return X.reshape(-1, *core)[which]
    index = np.unravel_index(np.arange(which.start, which.stop), shape)
    return np.broadcast_to(X, shape + core)[index]


def _seconds_each(arrays: Arrays) -> float:
    """Roughly what a problem with many pivots takes on one core."""
    n, m, k = arrays.sizes
    rows = n + m + k + (0 if arrays.R is None else arrays.R.shape[-2])
    return 1e-6 + 1.2e-8 * rows * (n + m) * (1 + (n + m) / 30)
