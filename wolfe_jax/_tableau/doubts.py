"""Reasons to distrust a point whose residuals pass.

A residual is small beside the terms that it sums. That says little if the terms are needlessly
large, or if the cost is so flat that a tiny gradient means a long way to go.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._ops import (
    diagonal,
    dot,
    every,
    extend,
    iota,
    largest,
    least,
    rarely,
    some,
    total,
    unless,
    when,
    where,
)
from . import tableau as tb
from .check import Report
from .program import PINNED, Program, is_held
from .tableau import Tableau
from .tolerances import FAR, Tolerances

_SHARP = 100  # what a row may be off by, in multiples of `check`


def is_sharp(program: Program, report: Report, tol: Tolerances) -> Array:
    """Whether the rows are met on the scale of their limits, and not merely on that of `x`."""
    lower, upper, _ = program.limits
    blur = tol.eps * program.matrices.magnitudes().values(jnp.abs(report.point.x))
    grain = program.grain
    blur = where(iota(len(blur)) < len(program.q), 0, blur)

    def met(excess: Array, limit: Array) -> Array:
        return excess + blur <= _SHARP * tol.check * jnp.maximum(jnp.abs(limit), grain)

    sharp = met(report.values - upper, upper) & met(lower - report.values, lower)
    return every(sharp if program.hard is None else sharp | ~program.hard)


def _is_plainly_sharp(program: Program, report: Report, tol: Tolerances) -> Array:
    """A stricter `is_sharp` that reads no row: `by_diagonal` leaves every entry below 2."""
    blur = 2 * tol.eps * total(jnp.abs(report.point.x))
    return largest(program.violations(report.values)) + blur <= _SHARP * tol.check * program.one


def is_near(program: Program, basis: Array, report: Report, tol: Tolerances) -> Array:
    """Whether `x` is sharp, and at no far limit that the cost does not press it against."""

    def examine(_: Array) -> Array:
        w, limits = jnp.abs(report.point.w), program.limits
        far = (
            is_held(basis)
            & ~limits.equalities
            & (limits.input(basis) * basis.astype(w.dtype) >= FAR / 2 * program.one)
        )
        idle = w <= tol.check * (largest(w) + largest(program.q))
        plainly = _is_plainly_sharp(program, report, tol)
        return unless(plainly, plainly, lambda: is_sharp(program, report, tol)) & ~some(far & idle)

    return when(largest(report.point.x) > 30 * program.one, examine, jnp.bool(True))


def rests_on_round_off(program: Program, report: Report, tol: Tolerances) -> Array:
    """Whether all that stops `x` from going further is curvature that may be round-off."""
    matrices, (x, w) = program.matrices, report.point
    size, magnitudes = jnp.abs(x), matrices.magnitudes()
    flat = total(x * dot(matrices.P, x)) <= tol.noise * total(size * dot(magnitudes.P, size))
    pull = -total(x * (program.q + matrices.forces(w)))
    return (
        flat
        & (pull > 1e-3 * total(size * jnp.abs(program.q)))
        & some(x * program.q != 0)
        & some(size * diagonal(matrices.P) > 0)
    )


def is_determined(
    program: Program,
    tableau: Tableau,
    report: Report,
    amplification: Array,
    accuracy: Any,
    tol: Tolerances,
) -> Array:
    """Whether the round-off in the gradient could move `x` by no more than the share `accuracy`."""
    matrices, q, limits, _ = program
    n, reach = len(q), largest(report.point.x)
    # Rows and `P` are scaled to entries of about 1.
    terms = where(tableau.held[:n], 0, jnp.abs(q)) + (2 * reach + largest(report.point.w[n:]))
    doubt = largest(tol.eps * terms + jnp.abs(report.gradient))

    def examine(_: Array) -> Array:
        curved = diagonal(matrices.P) > tol.noise
        low, high = limits.multiplier_interval(tableau.basis)
        margin = jnp.minimum(report.point.w - low, high - report.point.w)
        # No error in the curvature can move a pinned variable that has none.
        margin = where((tableau.basis == PINNED) & ~extend(curved, len(margin)), jnp.inf, margin)
        excess = 4 * doubt - tb.at_positions(tableau, matrices, margin)
        slack = jnp.abs(tableau.T.diagonal())
        if_released = where(excess > 0, excess / slack, 0)
        move = where(tableau.held, if_released, where(iota(len(slack)) < n, doubt * slack, 0))
        # An `x` of zero is measured against the least that the cost asks for.
        pull = least(where(curved & (q != 0), jnp.abs(q), jnp.inf))
        return largest(move) <= accuracy * (reach + where(pull < jnp.inf, pull / 100, 0))

    suspect = report.optimal & (doubt * amplification > accuracy * reach)
    return rarely(suspect, examine, jnp.bool(True))
