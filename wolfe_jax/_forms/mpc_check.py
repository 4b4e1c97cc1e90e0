"""Conditioning checks: whether what `solve` proved of the condensed problem holds of the original.

`solve` measures each residual against its own terms. If a plant runs away from its feedback, those
terms dwarf the inputs, and a residual that passes says nothing about them.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._solution import Status
from .mpc_arguments import Sizes, Stages
from .mpc_condensing import Condensed, apply, zeros


def is_impossible(s: Stages, status: Array, farkas: Array, sizes: Sizes) -> Array:
    """Whether the status is `INFEASIBLE` or `UNBOUNDED` although the problem cannot be."""
    # Bounds on the inputs conflict only if they cross, so a proof must use some other row.
    is_crossed = jnp.concatenate([s.lb > s.ub, s.h_lower > s.h], 1).any()
    may_conflict = is_crossed | (farkas[..., sizes.bounds :] != 0).any((-2, -1))
    may_fall = (jnp.concatenate([s.q, s.r], 1) != 0).any() & jnp.isinf(s.ub - s.lb).any()
    is_infeasible, is_unbounded = status == int(Status.INFEASIBLE), status == int(Status.UNBOUNDED)
    return (is_infeasible & ~may_conflict) | (is_unbounded & ~may_fall)


def on_active_bounds(s: Stages, u: Array, z_bounds: Array) -> Array:
    """The inputs, of which those with a multiplier are their bound exactly."""
    return jnp.where(z_bounds > 0, s.ub, jnp.where(z_bounds < 0, s.lb, u))


def is_accurate(
    s: Stages, condensed: Condensed, x: Array, u: Array, z: Array, sizes: Sizes, tol: float | None
) -> Array:
    """Whether a trajectory with the multipliers `z` is optimal. `u` has not been clipped."""
    accuracy = 300 * (tol or (1e-5 if u.dtype == jnp.float32 else 1e-9))
    feedback = apply(abs(condensed.K), abs(x[..., :-1, :]))
    holds = jnp.isfinite(x).all((-2, -1))
    if sizes.bounds:
        # Kx + v must meet an active bound, and elsewhere survive its own cancellation.
        z_bounds, eps = z[..., : sizes.bounds], float(jnp.finfo(u.dtype).eps)
        clipped = jnp.clip(on_active_bounds(s, u, z_bounds), s.lb, s.ub)
        error = abs(u - clipped) + jnp.where(
            z_bounds == 0, 4 * eps * feedback, -accuracy * feedback
        )
        size = jnp.maximum(abs(clipped), abs(condensed.offset[..., : sizes.bounds]))
        holds &= error.max((-2, -1)) <= accuracy * size.max((-2, -1))
    if sizes.rows:
        # Where the minimiser lets a mode grow that the guide stabilises, P has lost that direction.
        gradient, terms = _gradient(s, x[..., 1:, :], u, abs(u) + feedback, z, sizes)
        holds &= ~(abs(gradient) > accuracy * terms).any((-2, -1))
    return holds


def _gradient(
    s: Stages, x: Array, u: Array, u_size: Array, z: Array, sizes: Sizes
) -> tuple[Array, Array]:
    """The Lagrangian's gradient in the inputs by the open-loop costates, and its terms' size."""
    z_bounds = z[..., : sizes.bounds] if sizes.bounds else jnp.zeros_like(u)
    z = z[..., sizes.bounds :]
    of_x = apply(s.Q, x) + s.q + apply(s.C.mT, z)
    of_u = apply(s.R, u) + s.r + apply(s.D.mT, z) + z_bounds
    x_terms = apply(abs(s.Q), abs(x)) + abs(s.q) + apply(abs(s.C.mT), abs(z))
    u_terms = apply(abs(s.R), u_size) + abs(s.r) + apply(abs(s.D.mT), abs(z)) + abs(z_bounds)

    def step(costate: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        A, B, source = stage
        return apply(A.mT, costate + source), apply(B.mT, costate + source)

    # Both go through one scan, stacked. A trajectory that dies out keeps the round-off of its peak.
    x_terms = jnp.broadcast_to(x_terms.max(-2, keepdims=True), x.shape)
    sources = jnp.moveaxis(jnp.stack([of_x, x_terms], -2), -3, 0)
    data = jnp.stack([s.A, abs(s.A)], 1), jnp.stack([s.B, abs(s.B)], 1), sources
    both = lax.scan(step, zeros(sources.shape[1:], s.A, sources), data, reverse=True)[1]
    gradient, terms = jnp.unstack(jnp.moveaxis(both, 0, -3), axis=-2)
    return gradient + of_u, terms.max(-1, keepdims=True) + u_terms.max((-2, -1), keepdims=True)
