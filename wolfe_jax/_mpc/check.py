"""Whether what `solve` found of the condensed problem holds of the original.

`solve` takes its data for exact, and measures each residual against its own terms. But condensing
has round-off, and if a plant runs away from its feedback, those terms dwarf the inputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._solution import Solution, Status
from .condensing import Condensed, Prepared, diagonal, roll_out, simulate
from .problem import (
    Model,
    Sizes,
    Vectors,
    apply,
    by_kind,
    constrained,
    cost,
    delayed,
    is_hard,
    joined,
    within_bounds,
)


class Point(NamedTuple):
    """A trajectory, measured from `x0` and the guess, and the Lagrangian's gradient there."""

    x: Array
    u: Array
    costate: Array  # the gradient in c
    residual: Array  # the gradient in v


def point_at(p: Prepared, s: Vectors, v: Array, z: Array, sizes: Sizes) -> Point:
    """For the centred data `s`, the corrections `v` and the multipliers `z`."""

    def lagrangian(c: Array, v: Array) -> tuple[Array, tuple[Array, Array]]:
        x, u = roll_out(p, c, v)
        return _lagrangian(p.model, s, x, u, z, sizes), (x, u)

    (costate, residual), (x, u) = jax.grad(lagrangian, (0, 1), has_aux=True)(s.c, v)
    return Point(x=x, u=u, costate=costate, residual=residual)


def allowance(p: Prepared, s: Vectors, qp: Condensed, sizes: Sizes, tol: float) -> Array:
    """By how much each hard constraint but the bounds may be missed, as round-off in its terms.

    A state that has come to rest at zero keeps the round-off of the inputs that took it there.
    """
    m, zero = p.model, jnp.zeros((), p.P.dtype)
    inputs = abs(qp.q).reshape(s.r.shape).max(0) / _curvature(p)
    if sizes.bounds:
        bounds = abs(jnp.concatenate([by_kind(sizes, X).bounds for X in (s.lower, s.upper)]))
        inputs = jnp.fmin(inputs, bounds.max(0))
    eps = float(jnp.finfo(zero.dtype).eps)
    earlier = 4 * eps / tol * apply(p.gain, jnp.where(jnp.isfinite(inputs), inputs, 0))
    x = abs(qp.x_free) + delayed(jnp.zeros_like(s.x0), abs(qp.x_free))
    x, u = x + abs(s.x0) + earlier[: sizes.states], abs(qp.u_guess) + earlier[sizes.states :]
    rows, final = apply(abs(m.C), x) + apply(abs(m.D), u), apply(abs(m.C_final), x[-1])
    return jnp.where(is_hard(s), tol * joined(sizes, zero, rows, u, final), 0)


def is_impossible(m: Model, s: Vectors, solution: Solution, sizes: Sizes) -> Array:
    """Whether the status is `INFEASIBLE` or `UNBOUNDED` although the problem cannot be."""
    # Bounds on the inputs conflict only if they cross, so a proof must use some other row.
    others = jnp.concatenate([z.ravel() for z in by_kind(sizes, solution.certificate.z)[1:]])
    may_conflict = ~(s.upper - s.lower >= 0).all() | others.any()
    may_fall = jnp.concatenate([s.q, s.r], 1).any() | (m.S is not None)
    if sizes.bounds:
        may_fall &= jnp.isinf(by_kind(sizes, s.upper - s.lower).bounds).any()
    is_infeasible = solution.status == int(Status.INFEASIBLE)
    is_unbounded = solution.status == int(Status.UNBOUNDED)
    return (is_infeasible & ~may_conflict) | (is_unbounded & ~may_fall)


def on_active_bounds(s: Vectors, u: Array, z: Array, sizes: Sizes) -> Array:
    """The inputs within their bounds, and exactly on those that have a multiplier."""
    if not sizes.bounds:
        return u
    z, lb, ub = (by_kind(sizes, X).bounds for X in (z, s.lower, s.upper))
    return jnp.where(z > 0, ub, jnp.where(z < 0, lb, within_bounds(s, u, sizes)))


def is_accurate(
    p: Prepared, qp: Condensed, at: Point, v: Array, z: Array, sizes: Sizes, tol: float
) -> Array:
    """Whether round-off has left the inputs within 300 times `tol` of their own size."""
    m, s, accuracy, info = p.model, qp.centred, 300 * tol, jnp.finfo(v.dtype)
    # What has decayed this far underflows when it is multiplied.
    eps, least = float(info.eps), float(info.tiny) ** 0.5
    states = jnp.concatenate([at.x, at.u], 1)[:, : p.K.shape[-1]]
    feedback = apply(abs(p.K), delayed(jnp.zeros_like(states[0]), abs(states)))
    u_size = jnp.maximum(abs(at.u), abs(qp.u_guess)) + least
    holds = jnp.isfinite(at.x).all()

    if sizes.bounds:
        # Kx + v must meet an active bound, and elsewhere survive its own cancellation.
        u, is_free = on_active_bounds(s, at.u, z, sizes), by_kind(sizes, z).bounds == 0
        error = abs(at.u - u) + jnp.where(is_free, 4 * eps * feedback, -accuracy * feedback)
        size = jnp.maximum(abs(u) + abs(qp.u_guess), abs(qp.u_free)).max() + least
        holds &= error.max() <= accuracy * size

    # A growing mode that no input reaches has a huge costate, which must cancel in the gradient.
    # Inputs and states are weighed by the root of their curvature, so that units do not matter.
    x_terms, u_terms = _linear_terms(m, s, z, sizes)
    root, weights = jnp.sqrt(_curvature(p)), abs(diagonal(m.Q))
    misfit = jnp.sqrt(jnp.where(weights > 0, s.q**2 / weights, 0).sum())
    terms = apply(p.gain.T, jnp.concatenate([x_terms.sum(0), u_terms.max(0)]))
    terms += root * (misfit + (root * abs(v)).max())
    error = abs(at.residual) + eps * apply(abs(m.B.mT), abs(at.costate))
    holds &= (error <= accuracy * root * (root * u_size).max() + 10 * tol * terms).all()

    if sizes.rows or sizes.final:
        # Where the minimiser lets a mode grow that the feedback stabilises, P has lost that
        # direction. The open loop shows it. A trajectory that dies out keeps its peak's round-off.
        of_x, of_u = jax.grad(_lagrangian, (2, 3))(m, s, at.x, at.u, z, sizes)
        # A multiplier that is as small as round-off in the costates is known only roughly.
        error_of_z = jnp.minimum(x_terms / 2, tol * abs(at.costate).max(0))
        x_terms += apply(abs(m.Q), abs(at.x) + least) + abs(s.q)
        u_terms += apply(abs(m.R if m.R_rate is None else m.R + m.R_rate), u_size + feedback)
        if m.S is not None:
            x_terms += apply(abs(m.S), u_size)
            u_terms += apply(abs(m.S.mT), abs(at.x))
        A, B = jnp.stack([m.A, abs(m.A)], 1), jnp.stack([m.B, abs(m.B)], 1)
        sources = jnp.stack([of_x, x_terms.max(0) + error_of_z / accuracy], 1)
        costates = simulate(jnp.roll(A.mT, -1, 0), sources, reverse=True)
        gradient, terms = jnp.unstack(apply(B.mT, costates), axis=1)
        terms = terms.max(1, keepdims=True) + u_terms.max()
        holds &= ~(abs(gradient + of_u) > accuracy * terms).any()
    return holds


def _lagrangian(m: Model, s: Vectors, x: Array, u: Array, z: Array, sizes: Sizes) -> Array:
    """Without the dynamics, and without constants."""
    return cost(m, s, x, u) + (z * constrained(m, s, x, u, sizes)).sum()


def _linear_terms(m: Model, s: Vectors, z: Array, sizes: Sizes) -> tuple[Array, Array]:
    """The sizes of what the multipliers and linear costs add to the gradients in `x` and `u`."""
    bounds, rows, rates, final = by_kind(sizes, abs(z))
    of_x = apply(abs(m.C.mT), rows) + jnp.where(diagonal(m.Q) == 0, abs(s.q), 0)
    of_u = apply(abs(m.D.mT), rows) + abs(s.r) + sum(X for X in (bounds, rates) if X.size)
    return of_x.at[-1].add(apply(abs(m.C_final.T), final)), of_u


def _curvature(p: Prepared) -> Array:
    """About the largest diagonal entry of `P` for each input, by a sum that cannot cancel."""
    m = p.model
    weights = diagonal(m.Q), diagonal(m.R if m.R_rate is None else m.R + m.R_rate)
    return apply(p.gain.T**2, abs(jnp.concatenate(weights, 1)).max(0))
