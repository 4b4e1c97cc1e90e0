"""Choosing between the JAX solver and the native kernel."""

import functools
import os
import warnings
from typing import Any

from .._jobs import Implementation, Job
from .._native import library

_VARIABLE = "WOLFE_JAX_SCHEDULE"


def lockstep_is_asked_for() -> bool:
    """Whether a CPU is to run, by default, exactly what a GPU runs."""
    choice = os.environ.get(_VARIABLE) or "auto"
    if choice not in ("auto", "lockstep"):
        raise ValueError(f'{_VARIABLE} is {choice!r}; expected "auto" or "lockstep"')
    return choice == "lockstep"


def requested(implementation: Any, method: str = "auto") -> Implementation:
    """The caller's choice, checked. None leaves it to the platform."""
    if implementation is not None and (
        not isinstance(implementation, str) or implementation not in ("jax", "native")
    ):
        raise ValueError(f'implementation is {implementation!r}; expected "jax", "native" or None')
    in_lockstep = lockstep_is_asked_for()
    if implementation != "native":
        return "jax" if implementation or in_lockstep or method == "two_phase" else None
    if method == "two_phase":
        raise ValueError(
            'implementation="native" does not have method="two_phase"; use implementation="jax"'
        )
    if (trouble := library.trouble()) is not None:
        raise ValueError(f'implementation="native" was asked for, but {trouble}')
    return "native"


def is_native(job: Job, platform: str | None, exporting: bool = False) -> bool:
    """Whether the kernel is to do a job that is compiled for `platform`."""
    if job.implementation == "native" and platform != "cpu":
        raise ValueError(
            f'implementation="native" runs only on a CPU, and this computation is for '
            f"{platform or 'another device'}; leave it out, or put the arrays on the CPU with "
            'jax.device_put(arrays, jax.devices("cpu")[0])'
        )
    if job.implementation is not None:
        return job.implementation == "native"
    return platform == "cpu" and not exporting and _has_kernel()


@functools.cache
def _has_kernel() -> bool:
    if (trouble := library.trouble()) is not None:
        warnings.warn(
            "wolfe_jax is using its JAX solver, which on a CPU takes seconds to compile for each "
            f'shape and runs several times slower, because {trouble} Pass implementation="jax" to '
            "accept that without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    return trouble is None
