"""Refusing a batch whose results this process cannot hold, before any work is done on it."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

from .._arrays import Arrays
from .._jobs import Job

_SMALL_BATCH = 64  # problems, for which the results are not worth counting
_ROOT = Path("/")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # of cgroup v2 and v1


def refuse_if_too_large(job: Job, arrays: Arrays) -> None:
    shape = arrays.batch_shape
    if (count := math.prod(shape)) <= _SMALL_BATCH:
        return
    results = jax.tree.leaves(job.results(arrays))
    needed = count * sum(result.size * result.dtype.itemsize for result in results)
    if needed > _limit():
        raise MemoryError(
            f"the leading axes broadcast to a batch of shape {shape}, whose results need "
            f"{needed / 1e9:,.1f} GB; this process may use {_limit() / 1e9:,.1f} GB"
        )


@functools.cache
def _limit() -> float:
    """In bytes: the machine's memory, or less in a container or a cluster's job."""
    if not hasattr(os, "sysconf"):  # Windows, where such an allocation fails at once
        return math.inf
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([installed, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control groups on Linux, and of all groups above them."""
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in _LIMIT_FILES:
            # A container may have its own group mounted as the root, which is the last parent.
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                limit = _text(
                    _ROOT / "sys/fs/cgroup" / controllers / folder / _LIMIT_FILES[controllers]
                )
                if limit.isdigit():
                    yield int(limit)


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
