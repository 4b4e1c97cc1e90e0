"""Refusing a batch whose results the machine cannot hold, before any work is done on it."""

import functools
import math
import os

import jax

from .._arrays import Arrays
from .._jobs import Job

_SMALL_BATCH = 64  # problems, for which the results are not worth counting


def refuse_if_too_large(job: Job, arrays: Arrays) -> None:
    shape = arrays.batch_shape
    if (count := math.prod(shape)) <= _SMALL_BATCH:
        return
    results = jax.tree.leaves(job.results(arrays))
    needed = count * sum(result.size * result.dtype.itemsize for result in results)
    if needed > _installed_bytes():
        raise MemoryError(
            f"the leading axes broadcast to a batch of shape {shape}, whose results need "
            f"{needed / 1e9:,.0f} GB; this machine has {_installed_bytes() / 1e9:,.0f} GB"
        )


@functools.cache
def _installed_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):  # Windows, where such an allocation fails at once
        return math.inf
