"""The cost of a problem on an affine subspace, which is what the levels of a hierarchy leave."""

import jax.numpy as jnp
from jax import Array

from ..._arrays import Arrays
from ..model.masks import diagonal, dot, largest
from ..model.problem import Problem
from ..model.tolerances import Tolerances


def restricted(problem: Problem, x: Array, Z: Array, tol: Tolerances) -> Arrays:
    """The cost at `x + Z'd`, as a function of `d`.

    What is only the round-off of terms that cancel is made zero: it would otherwise be scaled up,
    and send `x` far away.
    """
    sizes = jnp.abs(Z)
    if problem.R is not None and problem.s is not None:
        R = dot(problem.R, Z.T)
        is_real = largest(R) > tol.residue * largest(dot(jnp.abs(problem.R), sizes.T))
        s = jnp.where(is_real.any(), problem.s - dot(problem.R, x), 0)
        return Arrays(q=jnp.zeros_like(x), R=jnp.where(is_real, R, 0), s=s)

    gradient, gradient_terms = problem.q, jnp.abs(problem.q)
    reduced, is_curved = None, jnp.zeros(len(x), bool)
    if problem.P is not None:
        P = jnp.where(jnp.isfinite(problem.P), problem.P / 2, 0)
        P += P.T
        gradient, gradient_terms = (
            gradient + dot(P, x),
            gradient_terms + dot(jnp.abs(P), jnp.abs(x)),
        )
        reduced = dot(dot(Z, P), Z.T)
        is_curved = diagonal(reduced) > tol.residue * (dot(sizes, jnp.abs(P)) * sizes).sum(1)
        reduced = jnp.where(is_curved & is_curved[:, None], reduced, 0)
    slope = dot(Z, gradient)
    has_slope = is_curved | (jnp.abs(slope) > tol.residue * dot(sizes, gradient_terms))
    return Arrays(q=jnp.where(has_slope, slope, 0), P=reduced)
