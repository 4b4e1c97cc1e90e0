"""The kernel outside `jit`. A long call is cut into pieces, between which Python sees Ctrl-C."""

import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._arrays import Arrays
from .._jobs import Job
from . import pieces, placement

_LONGEST_CALL = 2.0  # seconds


def is_short(arrays: Arrays) -> bool:
    size = math.prod(arrays.batch_shape)
    return size <= 1 or size * _seconds_each(arrays) <= _LONGEST_CALL


def finished(result: Any) -> Any:
    """The caller's memory is read in place, and may be changed as soon as a plain call returns."""
    if not isinstance(first := jax.tree.leaves(result)[0], jax.core.Tracer):
        first.block_until_ready()
    return result


def run(compiled: Callable[[Job, Arrays], Any], job: Job, arrays: Arrays) -> Any:
    """`compiled(job, arrays)`, once it has finished."""
    if is_short(arrays):
        return finished(compiled(job, arrays))

    def solve(piece: Arrays) -> Any:
        return jax.device_get(compiled(job, piece))

    device = next((X.device for X in arrays if getattr(X, "committed", False)), None)
    with jax.transfer_guard("allow"):
        with placement.on_cpu():
            results = pieces.run(solve, jax.tree.map(np.asarray, arrays), _lengths(arrays))
        return jax.device_put(results, device)


def _lengths(arrays: Arrays) -> Iterator[int]:
    """They grow while a piece is quick. The time of one is the time until the next is asked for."""
    left = math.prod(arrays.batch_shape)
    length = max(int(_LONGEST_CALL / 32 / _seconds_each(arrays)), os.cpu_count() or 1)
    while left > 0:
        began = time.monotonic()
        yield min(length, left)
        left -= length
        length *= 4 if time.monotonic() - began < _LONGEST_CALL / 8 else 1


def _seconds_each(arrays: Arrays) -> float:
    """Roughly what a problem with many pivots takes on one core."""
    n, m, k = arrays.sizes
    rows = n + m + k + (0 if arrays.R is None else arrays.R.shape[-2])
    return 1e-6 + 1.2e-8 * rows * (n + m) * (1 + (n + m) / 30)
