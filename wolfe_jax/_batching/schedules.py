"""Choosing the order in which a batch is worked through, and tracing a job in it."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from .._layout import Arrays
from .._methods.jobs import Job
from .._ops.form import tracing
from .._ops.in_turn import brief
from . import in_turn, lockstep
from .batch import Batch

_VARIABLE = "WOLFE_JAX_SCHEDULE"
WITH_FLOAT64 = ("cpu", "cuda", "rocm", "gpu")


class Schedule(NamedTuple):
    passes: Any  # the module `in_turn` or `lockstep`
    has_float64: bool

    @contextlib.contextmanager
    def traced(self, briefly: bool = False) -> Iterator[None]:
        form = brief if briefly and self.passes is in_turn else self.passes.FORM
        # The caller's settings are meant for the caller's code.
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.enable_x64(self.has_float64),
            tracing(form, self.has_float64),
        ):
            yield

    def run(self, job: Job, arrays: Arrays) -> list[Array]:
        """Both stages, for code that is `traced`."""
        batch = Batch(job, arrays)
        if batch.size == 0:
            return batch.shaped(batch.zeros())
        results = self.passes.first_pass(batch)
        if job.has_second_stage:
            results = self.passes.second_pass(batch, results)
        return batch.shaped(results)


def lockstep_is_asked_for() -> bool:
    choice = os.environ.get(_VARIABLE) or "auto"
    if choice not in ("auto", "lockstep"):
        raise ValueError(f'{_VARIABLE} is {choice!r}; expected "auto" or "lockstep"')
    return choice == "lockstep"


def for_platform(platform: str | None) -> Schedule:
    alone = platform == "cpu" and not lockstep_is_asked_for()
    return Schedule(in_turn if alone else lockstep, platform in WITH_FLOAT64)
