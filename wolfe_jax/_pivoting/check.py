"""The final checks: of an optimum, of Farkas multipliers and of a ray of descent.

They use the problem's data and nothing from the tableau. Scaling is by powers of two, so this
is the caller's data to the last bit. Each residual is compared with the terms that it sums,
which no choice of units can change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import clip, dot, every, largest, total, when, where
from .program import FREE, PINNED, Matrices, Program, is_held, reciprocal
from .tolerances import Tolerances
from .xla import materialize


class Point(NamedTuple):
    x: Array  # (n,)
    w: Array  # (limits,)


class Report(NamedTuple):
    point: Point
    values: Array  # of the limits
    gradient: Array  # of the Lagrangian
    objective: Array  # without the price of soft rows
    feasible: Array
    optimal: Array


class Sizes(NamedTuple):
    """The sums of the magnitudes of the terms in each value and each entry of the gradient."""

    values: Array
    gradient: Array


def unchecked(program: Program) -> Report:
    """A report of zeros, for a loop to start from."""
    x, w = jnp.zeros_like(program.q), jnp.zeros_like(program.limits.lower)
    return Report(Point(x, w), w, x, x[0], jnp.bool(False), jnp.bool(False))


def sizes(matrices: Matrices, q: Array, point: Point, tol: Tolerances) -> Sizes:
    unit, magnitudes = matrices.unit[: len(q)], matrices.magnitudes()
    x = _with_spill(jnp.abs(point.x), unit, matrices, tol)
    gradient = dot(magnitudes.P, x) + jnp.abs(q) + magnitudes.forces(jnp.abs(point.w))
    return Sizes(
        materialize(magnitudes.values(x)), _with_spill(gradient, reciprocal(unit), matrices, tol)
    )


def _with_spill(size: Array, unit: Array, matrices: Matrices, tol: Tolerances) -> Array:
    """Add a share of the largest entry, but no more than the largest is in the caller's units.

    If our units are not balanced, an entry may be small only for its unit, and gets far less.
    """
    share = tol.spill * where(matrices.balanced, jnp.ones_like(size[0]), tol.noise)
    ours, theirs = share * largest(size), largest(size * unit) * reciprocal(unit)
    return materialize(size + where(ours < theirs, ours, theirs))


def is_origin(program: Program, basis: Array, x: Array, tol: Tolerances) -> Array:
    """Whether `x` is nothing but round-off in `q`. No relative test could pass such an `x`."""
    negligible = largest(x) <= tol.check * tol.spill * largest(program.q)
    return when(
        negligible,
        lambda _: largest(materialize(where(is_held(basis), program.limits.input(basis), 0))) == 0,
        jnp.bool(False),
    )


def verify(
    program: Program, basis: Array, point: Point, tol: Tolerances, cost_size: Array | None = None
) -> Report:
    """Move `point` within its bounds and signs, and check the optimality conditions there."""
    matrices, q, limits = program
    lower, upper, price = limits
    n = len(q)
    x = clip(where(is_origin(program, basis, point.x, tol), 0, point.x), lower[:n], upper[:n])
    w = where(
        is_held(basis), clip(point.w, *limits.multiplier_interval(basis)), limits.input(basis)
    )
    x, w = point = materialize(Point(x, w))
    values, curvature = materialize((matrices.values(x), dot(matrices.P, x)))
    gradient = materialize(curvature + q + matrices.forces(w))
    size = sizes(matrices, q if cost_size is None else cost_size, point, tol)

    allowed = tol.check * size.values
    inside = (values >= lower - allowed) & (values <= upper + allowed)
    touching = jnp.abs(values - where(basis > 0, upper, lower)) <= allowed
    complementary = inside & (touching | (basis == FREE) | (basis == PINNED))
    if price is not None:
        complementary |= (basis == 2) & (values >= upper - allowed)
        complementary |= (basis == -2) & (values <= lower + allowed)
        inside |= price < jnp.inf
    stationary = (jnp.abs(gradient) <= tol.check * size.gradient) & (size.gradient < jnp.inf)
    optimal = every(complementary) & every(stationary)
    return Report(point, values, gradient, total(x * (curvature / 2 + q)), every(inside), optimal)


def farkas(
    program: Program, w: Array, x: Array, tol: Tolerances, strict: bool = False
) -> tuple[Array, Array]:
    """Whether `w` proves that no point is feasible, and `w` without its impossible signs.

    Its forces must cancel, and the limits that it combines must contradict each other by more
    than what is left of the forces, or round-off, could explain near `x`.

    `strict` passes no close call, whatever the scaling: each force must cancel on its own to less
    than the smallest pivot, and the limits must miss by far more than an optimum may.
    """
    matrices, _, (lower, upper, price) = program
    limit = where(w > 0, upper, lower)
    usable = jnp.isfinite(limit) if price is None else jnp.isfinite(limit) & (price == jnp.inf)
    w, terms = materialize((where(usable, w, 0), where(usable, w * limit, 0)))
    left = jnp.abs(matrices.forces(w))
    size = matrices.magnitudes().forces(jnp.abs(w))
    if strict:
        share, margin = min(tol.check, tol.pivot / 4), max(10 * tol.check, tol.stale)
        doubt = margin * (total(jnp.abs(terms)) + total(size * jnp.abs(x)))
    else:
        share = tol.check
        size = _with_spill(size, reciprocal(matrices.unit[: len(x)]), matrices, tol)
        doubt = tol.noise * total(jnp.abs(terms)) + total(left * jnp.abs(x))
    return every(left <= share * size) & (total(terms) < -doubt), w


def is_descent_ray(program: Program, ray: Array, tol: Tolerances) -> Array:
    """Whether the cost falls without end along `ray`, with no hard limit in the way."""
    matrices, q, (lower, upper, price) = program
    size = _with_spill(jnp.abs(ray), matrices.unit[: len(q)], matrices, tol)
    drift = matrices.values(ray)
    escape = where(where(drift > 0, upper < jnp.inf, lower > -jnp.inf), jnp.abs(drift), 0)
    slope = total(q * ray)
    if price is not None:
        slope += total(where(price < jnp.inf, price * escape, 0))
        escape = where(price < jnp.inf, 0, escape)
    straight = every(jnp.abs(dot(matrices.P, ray)) <= tol.check * largest(matrices.P * size, 1))
    clear = every(escape <= tol.check * matrices.magnitudes().values(size))
    return straight & clear & (slope < -tol.noise * total(jnp.abs(q) * size))
