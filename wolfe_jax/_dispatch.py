"""Sending checked arrays through the forms to the solver: at once, or as part of a JAX program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._batching import eager, primitive, schedules, sharding
from ._derivatives import borrowed, implicit
from ._forms import priorities, soft_rows
from ._layout import Arrays, Fields, Solve
from ._methods.jobs import Job, Ranked
from ._solution import Certificate, Solution
from ._tableau.tolerances import tolerances

Run = Callable[[Job, Arrays], Fields]


class Request(NamedTuple):
    job: Job
    smoothing: float
    priority: tuple[int, ...]  # empty if no row is ranked


def solve(arrays: Arrays, request: Request) -> Solution:
    if (place := eager.place_of(arrays)) is None:
        schedules.lockstep_is_asked_for()  # a bad setting is reported before anything is compiled
        f = _traced(arrays, request, sharding.of_batch(arrays))
    else:
        f = place.deliver(_at_once(place, arrays, request))
    point = f.x, f.objective, f.y, f.z, f.z_box
    proof = Certificate(f.ray, f.farkas_y, f.farkas_z, f.farkas_z_box)
    return Solution(
        *point, f.status, f.iterations, f.primal_residual, f.dual_residual, f.basis, proof
    )


def _at_once(place: eager.Place, arrays: Arrays, request: Request) -> Fields:
    def run(job: Job, arrays: Arrays) -> Fields:
        return Fields._make(eager.run(place, job, arrays))

    if not request.priority and soft_rows.are_plain(arrays):
        return run(request.job, arrays)
    with np.errstate(all="ignore"):
        return _through_forms(run, arrays, request, place.xp)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _traced(arrays: Arrays, request: Request, layout: sharding.Layout | None) -> Fields:
    def run(job: Job, arrays: Arrays) -> Fields:
        return implicit.solve(job, 0.0, arrays)

    def smoothed(job: Job, arrays: Arrays) -> Fields:
        return implicit.solve(job, request.smoothing, arrays)

    def by_levels(arrays: Arrays) -> Fields:
        level = _with_soft_rows(run, request, jnp)
        last = _with_soft_rows(smoothed, request, jnp) if request.smoothing else level
        with jax.numpy_rank_promotion("allow"):
            return priorities.by_levels(
                level, last, arrays, *_ranking(arrays, request), jnp, differentiated=True
            )

    def on_one_device(arrays: Arrays) -> Fields:
        together = dict(zip(arrays, primitive.vary_together(list(arrays.values())), strict=True))
        if not request.priority:
            return _through_forms(smoothed, together, request, jnp)
        return borrowed.run(lambda a: _through_forms(run, a, request, jnp), by_levels, together)

    with jax.numpy_rank_promotion("allow"):
        return sharding.on_each_device(on_one_device, arrays, layout)


def _through_forms(run: Run, arrays: Arrays, request: Request, xp: Any) -> Fields:
    general = _with_soft_rows(run, request, xp)
    if not request.priority:
        return general(arrays)
    quick = functools.partial(run, Ranked(request.job.tol, request.job.max_iter))
    with jax.numpy_rank_promotion("allow"):
        return priorities.solve(quick, general, arrays, *_ranking(arrays, request), xp)


def _with_soft_rows(run: Run, request: Request, xp: Any) -> Solve:
    return functools.partial(soft_rows.solve, functools.partial(run, request.job), xp=xp)


def _ranking(arrays: Arrays, request: Request) -> tuple[tuple[int, ...], float]:
    return request.priority, tolerances(arrays["q"].dtype, 0, request.job.tol).check
