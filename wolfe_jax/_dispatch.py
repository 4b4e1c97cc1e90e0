"""Sending checked arrays through the forms to the solver: at once, or as part of a JAX program."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._batching import eager, primitive, schedules, sharding
from ._derivatives import implicit
from ._forms import priorities, soft_rows
from ._layout import Arrays, Fields
from ._methods.jobs import Job
from ._solution import Certificate, Solution
from ._tableau.tolerances import tolerances


class Request(NamedTuple):
    job: Job
    smoothing: float
    priority: tuple[int, ...]  # empty if no row is ranked


def solve(arrays: Arrays, request: Request) -> Solution:
    if (place := eager.place_of(arrays)) is None:
        schedules.lockstep_is_asked_for()  # a bad setting is reported before anything is compiled
        f = _traced(arrays, request, sharding.of_batch(arrays))
    else:

        def run(arrays: Arrays) -> Fields:
            return Fields(*eager.run(place, request.job, arrays))

        with np.errstate(all="ignore"):
            f = place.deliver(_through_forms(run, run, arrays, request, place.xp))
    point = f.x, f.objective, f.y, f.z, f.z_box
    proof = Certificate(f.ray, f.farkas_y, f.farkas_z, f.farkas_z_box)
    return Solution(
        *point, f.status, f.iterations, f.primal_residual, f.dual_residual, f.basis, proof
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _traced(arrays: Arrays, request: Request, layout: sharding.Layout | None) -> Fields:
    exact = functools.partial(implicit.solve, request.job, 0.0)
    last = functools.partial(implicit.solve, *request[:2]) if request.smoothing else exact

    def on_one_device(arrays: Arrays) -> Fields:
        together = dict(zip(arrays, primitive.vary_together(list(arrays.values())), strict=True))
        return _through_forms(exact, last, together, request, jnp)

    with jax.numpy_rank_promotion("allow"):
        return sharding.on_each_device(on_one_device, arrays, layout)


def _through_forms(
    exact: soft_rows.Solve, last: soft_rows.Solve, arrays: Arrays, request: Request, xp: Any
) -> Fields:
    """`last` solves the problem that gives the answer, and `exact` any that lead up to it."""
    final = functools.partial(soft_rows.solve, last, xp=xp)
    if not request.priority:
        return final(arrays)
    level = final if exact is last else functools.partial(soft_rows.solve, exact, xp=xp)
    tol = tolerances(arrays["q"].dtype, 0, request.job.tol).check
    with jax.numpy_rank_promotion("allow"):
        return priorities.solve(level, final, arrays, request.priority, tol, xp)
