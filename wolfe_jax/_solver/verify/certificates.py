"""The checks of Farkas multipliers and of a ray of descent. They use the problem's data alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.masks import dot, largest
from ..model.program import Program
from ..model.tolerances import Tolerances
from .check import entry_floor


class Escape(NamedTuple):
    """How fast a ray leaves each constraint behind."""

    sizes: Array  # of the ray's entries
    drift: Array  # of the constraints' values, zero where there is no side that way
    blocked: Array  # where that is more than round-off


def nearby(program: Program, x: Array) -> Array:
    """The size of `x`, less whatever is far beyond the size of the sides."""
    return jnp.minimum(jnp.abs(x), 100 * program.smallest_side)


def proves_infeasible(
    program: Program, w: Array, x: Array, tol: Tolerances, close_calls: bool = True
) -> tuple[Array, Array]:
    """Whether the rows' multipliers in `w` prove that no point is feasible, and the whole proof.

    On each variable their forces must cancel to the round-off in that sum, or else press on one of
    its bounds: no entry is dropped for being small. The sides that they combine must contradict
    each other by more than the tolerance, and by far more than what is left of the forces could
    explain near `x`. Without `close_calls` they must miss by far more than an optimum may.
    """
    Ct, (lower, upper, _), n = program.matrices.Ct, program.constraints, len(x)
    rows = jnp.where(jnp.isfinite(jnp.where(w > 0, upper, lower)) & program.hard, w, 0)[n:]
    force, terms = dot(Ct, rows), dot(jnp.abs(Ct), jnp.abs(rows))
    cancels = jnp.abs(force) <= tol.residue * terms
    w = jnp.concatenate([jnp.where(cancels, 0, -force), rows])

    share = tol.noise if close_calls else tol.clear_proof
    support = jnp.where(w == 0, 0, w * jnp.where(w > 0, upper, lower))
    left = 100 * jnp.where(cancels, jnp.abs(force), 0) * (jnp.abs(x) + program.one)
    play = tol.check / 8 * nearby(program, x) if close_calls else share * jnp.abs(x)
    return jnp.concatenate([support + share * jnp.abs(support), left + terms * play]).sum() < 0, w


def escape(program: Program, ray: Array, tol: Tolerances) -> Escape:
    matrices, (lower, upper, _) = program.matrices, program.constraints
    sizes = jnp.abs(ray)
    sizes += entry_floor(program, sizes, matrices.unit[: len(ray)], tol.entry_floor)
    rate = matrices.values(ray)
    drift = jnp.where(jnp.isfinite(jnp.where(rate > 0, upper, lower)), rate, 0)
    clear = jnp.abs(drift) <= tol.check * matrices.magnitudes().values(sizes)
    return Escape(sizes=sizes, drift=drift, blocked=~clear)


def proves_unbounded(program: Program, ray: Array, tol: Tolerances) -> Array:
    """Whether the cost falls without end along `ray`, with no hard constraint in the way."""
    P, q, penalty = program.matrices.P, program.q, program.constraints.penalty
    sizes, drift, blocked = escape(program, ray, tol)
    slope = (q * ray + tol.noise * jnp.abs(q) * sizes).sum()
    if penalty is not None:
        slope += jnp.where(penalty < jnp.inf, penalty * jnp.abs(drift), 0).sum()
        blocked &= penalty == jnp.inf
    allowed = tol.check * largest(P * sizes[:, None])
    return jnp.concatenate([jnp.abs(dot(ray, P)) <= allowed, ~blocked]).all() & (slope < 0)
