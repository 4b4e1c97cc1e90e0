"""Conditioning checks: reasons to distrust a point whose residuals pass.

A residual is small beside the terms that it sums. That says little if the terms are needlessly
large, or if the cost is so flat that a tiny gradient means a long way to go.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.masks import diagonal, dot, indices, largest, padded
from ..model.problem import TEMPORARILY_FIXED, is_active
from ..model.program import Point, Program
from ..model.tolerances import SIDE_ALLOWANCE, Tolerances, tolerances
from .check import Report


def meets_sides(program: Program, report: Report, blur: float, tol: Tolerances) -> Array:
    """Whether the hard rows are met on the scale of their sides, and not merely on that of `x`,
    even if their values are worse by the share `blur` of their terms."""
    (lower, upper, _), values = program.constraints, report.values
    terms = dot(jnp.abs(report.point.x), jnp.abs(program.matrices.Ct))
    side = jnp.maximum(jnp.abs(jnp.clip(values, lower, upper)), program.smallest_side)
    excess = jnp.maximum(values - upper, lower - values) + blur * jnp.pad(
        terms, (len(program.q), 0)
    )
    return ((excess <= SIDE_ALLOWANCE * tol.check * side) | ~program.hard).all()


def is_needlessly_far(program: Program, basis: Array, w: Array, tol: Tolerances) -> Array:
    """Whether `x` is at a far side that has no multiplier, and so need not be there."""
    constraints = program.constraints
    is_far = constraints.input(basis) * basis >= program.matrices.far_sides / 2
    is_idle = jnp.abs(w) <= tol.check * (largest(w) + largest(program.q))
    return (is_active(basis) & ~constraints.equalities & is_far & is_idle).any()


def rests_on_round_off(program: Program, point: Point, noise: Any, tol: Tolerances) -> Array:
    """Whether all that stops `x` from going further is curvature that may be round-off."""
    matrices, q, x = program.matrices, program.q, point.x
    curvature, terms, linear, pull = jnp.stack(
        [
            x * dot(x, matrices.P),
            jnp.abs(x) * dot(jnp.abs(x), jnp.abs(matrices.P)),
            jnp.abs(x * q),
            x * (q + matrices.forces(point.w)),
        ]
    ).sum(1)
    # Refinement on such curvature may even have sent x uphill.
    is_pulled = (linear > 0) & (jnp.abs(pull) > 10 * tol.check * linear)
    return (terms > 0) & (curvature <= noise * terms) & is_pulled


def is_lost_in_round_off(program: Program, x: Array) -> Array:
    """Whether `x` is so large that round-off in the compliant rows' values rivals their sides."""
    compliance = program.matrices.compliance
    if compliance is None:
        return jnp.bool(False)
    errors = tolerances(x.dtype).residue * program.matrices.magnitudes().values(jnp.abs(x))
    both = jnp.stack([errors, program.constraints.side_sizes])
    error, side = jnp.where(compliance > 0, both * both / compliance, 0).max(1)
    return (side > 0) & (error > side)


def gradient_error(program: Program, basis: Array, report: Report, tol: Tolerances) -> Array:
    """The error that the gradient may have. Rows and `P` are scaled to entries of about 1."""
    (x, w), n = report.point, len(program.q)
    own = jnp.where(is_active(basis[:n]), 0, jnp.abs(program.q))
    return largest(tol.eps * (own + (2 * largest(x) + largest(w[n:]))) + jnp.abs(report.gradient))


def is_determined(
    program: Program,
    basis: Array,
    curvatures: Array,
    report: Report,
    accuracy: Any,
    tol: Tolerances,
) -> Array:
    """Whether the gradient's error could move `x` by no more than the share `accuracy`.

    It may do so directly, or by changing the sign of a multiplier. `curvatures` are the tableau's.
    """
    q, (x, w), error = program.q, report.point, gradient_error(program, basis, report, tol)
    curved = diagonal(program.matrices.P) > tol.noise
    low, high = program.constraints.multiplier_interval(basis)
    # No error in the curvature can move a temporarily fixed variable that has none.
    unmoved = (basis == TEMPORARILY_FIXED) & ~padded(curved, len(w))
    excess = 4 * error - jnp.where(unmoved, jnp.inf, jnp.minimum(w - low, high - w))
    if_dropped = jnp.where(excess > 0, excess / curvatures, 0)
    directly = jnp.where(indices(len(w)) < len(q), error * curvatures, 0)
    # An x of zero is measured against the least that the cost asks for.
    pull = jnp.where(curved & (q != 0), jnp.abs(q), jnp.inf).min()
    allowed = accuracy * (largest(x) + jnp.where(pull < jnp.inf, pull / 100, 0))
    return (jnp.where(is_active(basis), if_dropped, directly) <= allowed).all()
