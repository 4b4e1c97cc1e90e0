"""Derivatives of a solution, by the implicit function theorem at its active set."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._arrays import Arrays, split_constraints, with_infinities
from .._batching import primitive
from .._jobs import FollowPath, Job, SolveByLevels
from . import kkt, levels
from . import smoothing as smooth
from .products import Optimum


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def run(job: Job, smoothing: float, arrays: Arrays) -> Any:
    """The job's result for a batch, differentiably."""
    return primitive.run(job, arrays)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _jvp(
    job: Job, smoothing: float, primals: tuple[Arrays], tangents: tuple[Arrays]
) -> tuple[Any, Any]:
    if isinstance(job, FollowPath):
        raise NotImplementedError(
            "solve_path has no derivatives; differentiate solve at the t you need"
        )
    result = run(job, smoothing, *primals)
    solution = result.solution if isinstance(job, SolveByLevels) else result
    moving = Arrays(*(None if isinstance(v, SymbolicZero) else v for v in tangents[0]))
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.enable_x64(solution.x.dtype == np.float64),
    ):
        # XLA would spend seconds on folding what is computed from a large constant.
        given = jax.tree.map(lax.optimization_barrier, primals[0]._replace(warm_start=None))
        arrays = with_infinities(given, jnp)
        moving = moving._replace(warm_start=None)
        w = jnp.concatenate([solution.z_box, solution.y, solution.z], -1)
        at = Optimum(
            solution.ok, *(jnp.where(solution.ok[..., None], v, 0) for v in (solution.x, w))
        )
        if isinstance(job, SolveByLevels):
            arrays, moving = levels.tightened(job, arrays, moving, at, result.binding)
            given = arrays
        roles = kkt.find_roles(job, given, at, solution.basis, implicit_only=smoothing > 0)
        if smoothing:
            change = smooth.tangent(arrays, moving, at, roles, smoothing)
        else:
            change = kkt.tangent(job, arrays, moving, at, roles)
    y, z, z_box = split_constraints(change.w, *arrays.sizes[:2])
    changes = dict(x=change.x, objective=change.objective, y=y, z=z, z_box=z_box)
    zeros = zero_from_primal(result, symbolic_zeros=True)
    if isinstance(job, SolveByLevels):
        return result, zeros._replace(solution=dataclasses.replace(zeros.solution, **changes))
    return result, dataclasses.replace(zeros, **changes)
