"""How many problems go in lockstep at once."""

import functools
import math
from typing import Any

import jax

from .._arrays import Arrays
from .._jobs import FollowPath, Job, Solve
from .._solver import solve
from .implementation import lockstep_is_asked_for

CACHE_BYTES = 2**20
"""What a tile may fill on a CPU, so that it stays in the second-level cache."""
DEVICE_BYTES = 2**31
"""What it may fill on a device whose memory is not known. Otherwise it gets a quarter of that."""
LEAST_RETRY_TILE = 32
_RETRY_TILES = 64  # in which a device takes a batch that needs the retries throughout
WIDEST_WITH_RETRIES = 2048
_LONGEST_ON_CPU, _LONGEST_RETRY_ON_CPU = 32, 8


def bytes_each(job: Job, arrays: Arrays, retry: bool = False) -> int:
    """The temporaries of one problem, which `benchmarks.gpu.budgets` holds the compiled code to."""
    n, m, k = arrays.sizes
    fit = 0 if arrays.R is None else arrays.R.shape[-2]
    is_soft = arrays.quadratic_penalty is not None
    rows = k * (3 if is_soft else 1)
    tableau, beside = (n + m + solve.first_slots(arrays)) ** 2, (n + m + rows + fit) * (n + 4)
    if isinstance(job, Solve) and job.method == "two_phase":
        tableau = (2 * n + m + 2 * k) * (5 * n + 2 * m + 4 * k)
    if not retry and not isinstance(job, FollowPath):
        return 4 * (tableau + beside) * arrays.q.dtype.itemsize
    tableau = (n + m + (rows if is_soft else min(n, k)) + min(n, fit)) ** 2
    beside += job.breakpoints * n // 2 if isinstance(job, FollowPath) else 0
    return (8 * tableau + 12 * beside) * 8


def fitting_cache(job: Job, arrays: Arrays) -> int:
    return max(1, min(CACHE_BYTES // bytes_each(job, arrays), _LONGEST_ON_CPU))


def first_width(job: Job, arrays: Arrays, platform: str | None) -> Any:
    """It is symbolic if the batch's length is."""
    most = max(1, _device_bytes(platform) // bytes_each(job, arrays))
    if _is_tiled_for_cache(platform):
        most = fitting_cache(job, arrays)
    return jax.core.min_dim(math.prod(arrays.batch_shape), most)


def retry_width(job: Job, arrays: Arrays, platform: str | None) -> Any:
    """Few problems need the retries, and a tile costs the same however few are in it."""
    size, each = math.prod(arrays.batch_shape), bytes_each(job, arrays, retry=True)
    if _is_tiled_for_cache(platform):
        return jax.core.min_dim(size, max(1, min(CACHE_BYTES // each, _LONGEST_RETRY_ON_CPU)))
    wanted = jax.core.max_dim(LEAST_RETRY_TILE, size // _RETRY_TILES)
    return jax.core.min_dim(jax.core.min_dim(wanted, size), max(1, _device_bytes(platform) // each))


def plan(job: Job, arrays: Arrays, platform: str | None) -> solve.Plan:
    """The retries share the first attempt's loop unless one problem would hold up too many.

    A GPU waits for the host at each test of a loop, and XLA merges the pivots between two tests
    into one write of the tableau.
    """
    width = jax.core.max_dim(first_width(job, arrays, platform), WIDEST_WITH_RETRIES)
    wants_retries = type(job) is Solve and job.method == "auto" and width == WIDEST_WITH_RETRIES
    return solve.Plan(
        pivots_per_test=1 if _is_tiled_for_cache(platform) else 2,
        with_retries=wants_retries and solve.can_retry_in_place(arrays),
    )


def _is_tiled_for_cache(platform: str | None) -> bool:
    return platform == "cpu" and not lockstep_is_asked_for()


@functools.cache
def _device_bytes(platform: str | None) -> int:
    try:
        stats = jax.local_devices(backend=platform)[0].memory_stats() if platform else None
    except RuntimeError:  # the program is being compiled for a device that is not here
        stats = None
    return stats["bytes_limit"] // 4 if stats and "bytes_limit" in stats else DEVICE_BYTES
