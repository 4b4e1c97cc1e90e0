"""A job as a call of the kernel, through JAX's foreign function interface."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import Arrays, rank
from .._jobs import FindActiveSet, FollowPath, Job, Solve, SolveAtBasis, SolveByLevels
from . import library

_JOBS = Solve, SolveByLevels, FollowPath, FindActiveSet, SolveAtBasis  # as in kernel.h
_LONGEST_PIECE = 4e6  # microseconds on one core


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
    return structure.unflatten(found)


def interruptibly(compiled: Callable[[Job, Arrays], Any], job: Job, arrays: Arrays) -> Any:
    """`compiled(job, arrays)`. A long call is cut into pieces, between which Python sees Ctrl-C."""
    shape = arrays.batch_shape
    pieces = math.ceil(math.prod(shape) * _microseconds(arrays) / _LONGEST_PIECE)
    if pieces <= 1 or max(shape, default=1) == 1:
        result = compiled(job, arrays)
        # The caller's memory is read in place, and may be changed as soon as this returns.
        jax.tree.leaves(result)[0].block_until_ready()
        return result
    axis = shape.index(max(shape))
    step = math.ceil(shape[axis] / pieces)
    with jax.transfer_guard("allow"):
        views = {name: np.asarray(X) for name, X in arrays.present().items()}

        def part(name: str, start: int) -> np.ndarray:
            X = views[name]
            own = axis - len(shape) + X.ndim - rank(name)
            is_shared = own < 0 or X.shape[own] == 1
            return X if is_shared else X[(slice(None),) * own + (slice(start, start + step),)]

        device = next((X.device for X in arrays if getattr(X, "committed", False)), None)
        with jax.default_device(jax.devices("cpu")[0]):
            parts = [
                jax.device_get(compiled(job, Arrays(**{name: part(name, i) for name in views})))
                for i in range(0, shape[axis], step)
            ]
        return jax.device_put(jax.tree.map(lambda *X: np.concatenate(X, axis), *parts), device)


def _microseconds(arrays: Arrays) -> float:
    """Roughly what one problem takes."""
    n, m, k = arrays.sizes
    rows = n + m + k + (0 if arrays.R is None else arrays.R.shape[-2])
    return 1 + 0.012 * rows * (n + m) * (1 + (n + m) / 30)
