"""A job as a call of the kernel, through JAX's foreign function interface."""

from typing import Any

import jax
import numpy as np

from .._arrays import Arrays
from .._jobs import FindActiveSet, FollowPath, Job, Solve, SolveAtBasis, SolveByLevels
from . import library

_JOBS = Solve, SolveByLevels, FollowPath, FindActiveSet, SolveAtBasis  # as in kernel.h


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
        with_retries=not isinstance(job, Solve) or job.method == "auto",
        implicit_only=isinstance(job, FindActiveSet) and job.implicit_only,
        levels=np.array(job.levels if isinstance(job, SolveByLevels) else [0], np.int32),
    )
    return jax.tree.unflatten(structure, found)
