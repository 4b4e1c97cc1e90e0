"""Each job of the JAX solver as functions of one problem, in the parts that a batch runs apart."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import Arrays
from .._jobs import FindActiveSet, FollowPath, Job, Solve, SolveAtBasis, SolveByLevels
from .._solver import solve
from .._solver.derivative import active_constraints, kkt
from .._solver.forms import path, priorities
from .._solver.model.answer import UNSOLVED
from .._solver.model.tolerances import Tolerances, tolerances


class Stages(NamedTuple):
    first: Callable[[Arrays, Any], tuple[Any, Array]]
    """From a problem and its set-up to a result, and whether that needs the retries."""
    set_up: Callable[[Arrays], Any] = lambda _: None
    """The work that depends on the matrices alone."""
    retry: Callable[[Arrays, Any], Any] | None = None
    """From a problem and its first result to its final one."""


def of(job: Job, plan: solve.Plan) -> Stages:
    if type(job) is Solve:
        return _of_solve(job, plan)
    if isinstance(job, SolveAtBasis):
        return Stages(
            set_up=functools.partial(kkt.set_up, job=job),
            first=functools.partial(kkt.quickly, job=job),
            retry=lambda arrays, _: kkt.carefully(arrays, job),
        )
    if isinstance(job, SolveByLevels):
        return _in_one(priorities.set_up, priorities.solve_by_levels, job)
    if isinstance(job, FollowPath):
        return _in_one(
            path.set_up, functools.partial(path.follow, pivots_per_test=plan.pivots_per_test), job
        )
    assert isinstance(job, FindActiveSet)
    return Stages(first=lambda arrays, _: (active_constraints.find(arrays, job), jnp.bool(False)))


def _in_one(set_up: Callable[..., Any], run: Callable[..., Any], job: Job) -> Stages:
    return Stages(
        set_up=lambda arrays: set_up(arrays, job),
        first=lambda arrays, setup: (run(arrays, setup, job), jnp.bool(False)),
    )


def _of_solve(job: Solve, plan: solve.Plan) -> Stages:
    def tol(arrays: Arrays) -> Tolerances:
        return tolerances(arrays.q.dtype, job.tol)

    def first(arrays: Arrays, setup: Any) -> tuple[Any, Array]:
        solution = solve.solve(arrays, setup, job, plan, tol(arrays))
        return solution, solution.status == UNSOLVED

    def retry(arrays: Arrays, found: Any) -> Any:
        return solve.retry(arrays, found, job, tol(arrays))

    return Stages(
        set_up=lambda arrays: solve.set_up(arrays, tol(arrays)),
        first=first,
        retry=retry if job.method == "auto" and not plan.with_retries else None,
    )
