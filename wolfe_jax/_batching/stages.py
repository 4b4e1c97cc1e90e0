"""Each job of the JAX solver as functions of one problem, in the parts that a batch runs apart."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import Arrays
from .._jobs import FindActiveSet, Job, Solve, SolveAtBasis, SolveByLevels
from .._solver import solve
from .._solver.derivative import active_constraints, kkt
from .._solver.forms import priorities
from .._solver.model.answer import UNSOLVED


class Stages(NamedTuple):
    first: Callable[[Arrays, Any], tuple[Any, Array]]
    """From a problem and its set-up to a result, and whether that needs the fallback."""
    set_up: Callable[[Arrays], Any] = lambda _: None
    """The work that depends on the matrices alone."""
    fallback: Callable[[Arrays, Any], Any] | None = None
    """From a problem and its first result to its final one."""


def of(job: Job, pivots_per_test: int = 1) -> Stages:
    if type(job) is Solve:
        return _of_solve(job, pivots_per_test)
    if isinstance(job, SolveAtBasis):
        return Stages(
            set_up=functools.partial(kkt.set_up, job=job),
            first=functools.partial(kkt.quickly, job=job),
            fallback=lambda arrays, _: kkt.carefully(arrays, job),
        )
    if isinstance(job, SolveByLevels):
        return Stages(
            set_up=functools.partial(priorities.set_up, job=job),
            first=lambda arrays, setup: (
                priorities.solve_by_levels(arrays, setup, job),
                jnp.bool(False),
            ),
        )
    assert isinstance(job, FindActiveSet)
    return Stages(first=lambda arrays, _: (active_constraints.find(arrays, job), jnp.bool(False)))


def _of_solve(job: Solve, pivots_per_test: int) -> Stages:
    def first(arrays: Arrays, setup: Any) -> tuple[Any, Array]:
        solution = solve.first_stage(arrays, setup, job, pivots_per_test=pivots_per_test)
        return solution, solution.status == UNSOLVED

    return Stages(
        set_up=functools.partial(solve.set_up, job=job),
        first=first,
        fallback=functools.partial(solve.fall_back, job=job) if job.method == "auto" else None,
    )
