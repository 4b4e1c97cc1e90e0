"""Conditioning checks: reasons to distrust a point whose residuals pass.

A residual is small beside the terms that it sums. That says little if the terms are needlessly
large, or if the cost is so flat that a tiny gradient means a long way to go.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.masks import diagonal, dot, indices, largest, padded, rarely
from ..model.problem import TEMPORARILY_FIXED, is_active
from ..model.program import Point, Program
from ..model.tolerances import FAR_BOUND, Tolerances
from ..pivot.tableau import Tableau
from .check import Report, side_allowance

_MODERATE = 30  # in the caller's units, an x up to this size cannot blur a row


def is_trusted(
    program: Program,
    tableau: Tableau,
    report: Report,
    amplification: Array,
    accuracy: Any,
    tol: Tolerances,
) -> Array:
    """Whether the report is of an optimum, and no conditioning check speaks against it.

    Two cheap bounds clear nearly all points, so the checks themselves are rarely run.
    """
    reach, error = largest(report.point.x), gradient_error(program, tableau, report, tol)
    is_large = reach > _MODERATE * program.one
    is_sensitive = error * amplification > accuracy * reach

    def examine() -> Array:
        near = _is_near(program, tableau.basis, report, tol)
        determined = is_determined(program, tableau, report, error, accuracy, tol)
        return (near | ~is_large) & (determined | ~is_sensitive)

    return rarely(report.optimal & (is_large | is_sensitive), examine, report.optimal)


def is_sharp(program: Program, report: Report, tol: Tolerances) -> Array:
    """Whether the hard rows are met on the scale of their sides, and not merely on that of `x`."""
    (lower, upper, _), values = program.constraints, report.values
    terms = dot(jnp.abs(report.point.x), jnp.abs(program.matrices.Ct))
    blur = tol.eps * jnp.pad(terms, (len(program.q), 0))
    excess = jnp.maximum(values - upper, lower - values)
    return (excess + blur <= side_allowance(program, values, tol)).all()


def _is_near(program: Program, basis: Array, report: Report, tol: Tolerances) -> Array:
    """Whether `x` is sharp, and at no far side that the cost does not press it against."""
    w, constraints = jnp.abs(report.point.w), program.constraints
    is_far = constraints.input(basis) * basis >= FAR_BOUND / 2 * program.one
    is_idle = w <= tol.check * (largest(w) + largest(program.q))
    needless = is_active(basis) & ~constraints.equalities & is_far & is_idle
    return is_sharp(program, report, tol) & ~needless.any()


def rests_on_round_off(program: Program, point: Point, noise: Any, tol: Tolerances) -> Array:
    """Whether all that stops `x` from going further is curvature that may be round-off."""
    matrices, q, x = program.matrices, program.q, point.x
    bend, terms, linear, pull = jnp.stack(
        [
            x * dot(x, matrices.P),
            jnp.abs(x) * dot(jnp.abs(x), jnp.abs(matrices.P)),
            jnp.abs(x * q),
            -x * (q + matrices.forces(point.w)),
        ]
    ).sum(1)
    is_pulled = (linear > 0) & (jnp.abs(pull) > 10 * tol.check * linear)
    return (terms > 0) & (bend <= noise * terms) & is_pulled


def gradient_error(program: Program, tableau: Tableau, report: Report, tol: Tolerances) -> Array:
    """The error that the gradient may have. Rows and `P` are scaled to entries of about 1."""
    (x, w), n = report.point, len(program.q)
    own = jnp.where(tableau.active[:n], 0, jnp.abs(program.q))
    return largest(tol.eps * (own + (2 * largest(x) + largest(w[n:]))) + jnp.abs(report.gradient))


def is_determined(
    program: Program, tableau: Tableau, report: Report, error: Array, accuracy: Any, tol: Tolerances
) -> Array:
    """Whether that `error` could move `x` by no more than the share `accuracy`.

    It may do so directly, or by changing the sign of a multiplier.
    """
    q, (x, w) = program.q, report.point
    curved = diagonal(program.matrices.P) > tol.noise
    low, high = program.constraints.multiplier_interval(tableau.basis)
    # No error in the curvature can move a temporarily fixed variable that has none.
    unmoved = (tableau.basis == TEMPORARILY_FIXED) & ~padded(curved, len(w))
    margin = jnp.where(unmoved, jnp.inf, jnp.minimum(w - low, high - w))
    excess, curvature = 4 * error - tableau.at_positions(margin), jnp.abs(diagonal(tableau.columns))
    if_dropped = jnp.where(excess > 0, excess / curvature, 0)
    directly = jnp.where(indices(tableau.size) < len(q), error * curvature, 0)
    # An x of zero is measured against the least that the cost asks for.
    pull = jnp.where(curved & (q != 0), jnp.abs(q), jnp.inf).min()
    allowed = accuracy * (largest(x) + jnp.where(pull < jnp.inf, pull / 100, 0))
    return (jnp.where(tableau.active, if_dropped, directly) <= allowed).all()
