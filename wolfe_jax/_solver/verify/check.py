"""The final check of an optimum: the KKT conditions, on the data and with nothing from the tableau.

Scaling is by powers of two, so these are the caller's data to the last bit. Each residual is
compared with the terms that it sums, which no choice of units can change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.masks import diagonal, dot, largest
from ..model.problem import is_active
from ..model.program import Point, Program, reciprocal
from ..model.tolerances import Tolerances, tolerances


class Terms(NamedTuple):
    """The sums of the magnitudes of the terms in each value and each entry of the gradient."""

    values: Array
    gradient: Array
    floor: Array  # what an entry of the gradient is allowed besides


class Report(NamedTuple):
    point: Point
    values: Array  # of the constraints
    gradient: Array  # of the Lagrangian
    cost: Array  # without the penalties
    feasible: Array
    optimal: Array


def verify(
    program: Program, basis: Array, point: Point, tol: Tolerances, cost_terms: Array | None = None
) -> Report:
    """Move `point` within its bounds and signs, and check the KKT conditions there.

    `cost_terms` are the sizes of the terms of the linear cost, which is usually just `q`.
    """
    matrices, (lower, upper, penalty) = program.matrices, program.constraints
    point = _admissible(program, basis, point, tol)
    values, (cost, slope) = matrices.values(*point), program.cost_and_gradient(point.x)
    gradient = slope + matrices.forces(point.w)

    cost_terms = jnp.abs(program.q) if cost_terms is None else cost_terms
    if program.fit is not None:
        cost_terms += jnp.sqrt(cost * diagonal(matrices.P))
    terms = measure(program, point, cost_terms, tol)
    allowed = tol.check * terms.values
    over, under, w = values - upper, lower - values, point.w
    inside = (over <= allowed) & (under <= allowed)
    complementary = inside
    if penalty is not None:
        complementary = ((over <= allowed) | (w >= penalty)) & (
            (under <= allowed) | (w <= -penalty)
        )
    complementary &= ((w <= 0) | (over >= -allowed)) & ((w >= 0) | (under >= -allowed))
    of_gradient = terms.gradient + terms.floor
    stationary = (jnp.abs(gradient) <= tol.check * of_gradient) & (of_gradient < jnp.inf)
    return Report(
        point=point,
        values=values,
        gradient=gradient,
        cost=cost,
        feasible=(inside | ~program.hard).all(),
        optimal=jnp.concatenate([complementary & (terms.values < jnp.inf), stationary]).all(),
    )


def measure(program: Program, point: Point, cost_terms: Array, tol: Tolerances) -> Terms:
    matrices, x, w = program.matrices, jnp.abs(point.x), jnp.abs(point.w)
    unit, magnitudes = matrices.unit[: len(x)], matrices.magnitudes()
    # A variable that the cost sends far away must not loosen the check of the others.
    cap = tol.entry_floor_cap / tol.check * program.smallest_side
    sizes = x + jnp.minimum(entry_floor(program, x, unit, tol.entry_floor), cap)
    if tol.origin_floor is not None:
        origin = tol.origin_floor * jnp.minimum(largest(cost_terms), program.one)
        sizes += jnp.where(largest(x) <= origin, origin / tol.check, 0)

    own = dot(sizes, magnitudes.P) + cost_terms
    values, gradient = magnitudes.values(sizes, w), own + magnitudes.forces(w)
    share = jnp.where(own > 0, tol.cost_floor, jnp.full_like(own, tol.entry_floor))
    floor = entry_floor(program, gradient, reciprocal(unit), share)
    if matrices.compliance is not None:
        of_soft_rows = _round_off_of_soft_rows(program, matrices.compliance, w, values, tol)
        floor += jnp.where(own > 0, 0, of_soft_rows)
    return Terms(values=values, gradient=gradient, floor=floor)


def entry_floor(program: Program, sizes: Array, unit: Array, share: Array | float) -> Array:
    """A share of the largest entry, but no more than that entry is in the caller's units.

    If our units are not balanced, an entry may be small only for its unit, and gets far less.
    """
    ours, theirs = jnp.stack([sizes, sizes * unit]).max(1)
    ours = jnp.where(program.matrices.balanced, ours, 8 * float(np.finfo(sizes.dtype).eps) * ours)
    return jnp.fmin(share * ours, theirs * reciprocal(unit))


def _round_off_of_soft_rows(
    program: Program, compliance: Array, w: Array, terms: Array, tol: Tolerances
) -> Array:
    """Where no cost pulls, multipliers may be all round-off: at least that of the softest row.

    If our units are not balanced, only the soft rows that a variable is in speak for it, or the
    hard ones too if no row is violated.
    """
    matrices, softest, reach = program.matrices, compliance.max(), terms[: len(program.q)].max()
    counts = (w > 0) & ((compliance > 0) | (compliance * w <= tol.check * terms).all())
    by_rows = matrices.magnitudes().forces(jnp.where(counts, terms, 0))
    pull = jnp.where(matrices.balanced, reach, jnp.minimum(reach, by_rows))
    return jnp.where(softest > 0, float(np.finfo(w.dtype).eps) / tol.check * pull / softest, 0)


def is_origin(program: Program, basis: Array, x: Array, tol: Tolerances) -> Array:
    """Whether `x` is nothing but round-off in what pulls on it. No relative test could pass it."""
    pull, compliance = largest(program.q), program.matrices.compliance
    sides = jnp.where(is_active(basis), program.constraints.input(basis), 0)
    if compliance is not None:
        pull += largest(jnp.where(compliance > 0, sides, 0))
        sides = jnp.where(compliance == 0, sides, 0)
    negligible = jnp.minimum(tol.check * program.one, tolerances(x.dtype).origin_share * pull)
    return jnp.concatenate([jnp.abs(x) <= negligible, sides == 0]).all()


def _admissible(program: Program, basis: Array, point: Point, tol: Tolerances) -> Point:
    """The nearest point that is finite, keeps bounds and signs, and fits the caller's precision."""
    constraints, x, n = program.constraints, point.x, len(program.q)
    if tol.rounds_answer and x.dtype != tol.dtype:
        info, unit = np.finfo(tol.dtype), program.matrices.unit[:n]
        x = lax.reduce_precision(x * unit, info.nexp, info.nmant) * reciprocal(unit)
    x = jnp.where(jnp.isfinite(x) & ~is_origin(program, basis, point.x, tol), x, 0)
    w = jnp.clip(point.w, *constraints.multiplier_interval(basis))
    return Point(
        x=jnp.clip(x, constraints.lower[:n], constraints.upper[:n]),
        w=jnp.where(is_active(basis), w, constraints.input(basis)),
    )
