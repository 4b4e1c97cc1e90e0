"""The final check of an optimum.

It uses the problem's data and nothing from the tableau. Scaling is by powers of two, so this is
the caller's data to the last bit. Each residual is compared with the terms that it sums, which no
choice of units can change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._ops import clip, diagonal, dot, every, largest, some, total, unless, when, where
from .program import FREE, PINNED, Matrices, Program, is_held, reciprocal
from .tolerances import Tolerances


class Point(NamedTuple):
    x: Array  # (n,)
    w: Array  # (limits,)


class Sizes(NamedTuple):
    """The sums of the magnitudes of the terms in each value and each entry of the gradient."""

    values: Array
    gradient: Array
    spill: Array  # what an entry of the gradient is allowed besides


class Report(NamedTuple):
    point: Point
    values: Array  # of the limits
    gradient: Array  # of the Lagrangian
    objective: Array  # without the price of soft rows
    feasible: Array
    optimal: Array


def origin(program: Program) -> Point:
    return Point(jnp.zeros_like(program.q), jnp.zeros_like(program.limits.lower))


def sizes(program: Program, q: Array, point: Point, tol: Tolerances) -> Sizes:
    matrices, x, w = program.matrices, jnp.abs(point.x), jnp.abs(point.w)
    unit, magnitudes = matrices.unit[: len(q)], matrices.magnitudes()
    # A variable that the cost sends far away must not loosen the check of the others.
    x += jnp.minimum(spill(x, unit, program, tol.spill), tol.most_spill / tol.check * program.grain)
    if tol.origin is not None:
        floor = tol.origin * jnp.minimum(largest(q), program.one)
        x += where(largest(point.x) <= floor, floor / tol.check, 0)
    own = dot(magnitudes.P, x) + jnp.abs(q)
    gradient = own + magnitudes.forces(w)
    share = where(own > 0, jnp.full_like(own, tol.cost_spill), tol.spill)
    besides = spill(gradient, reciprocal(unit), program, share)
    values = magnitudes.values(x, w)
    if matrices.give is not None:
        besides += where(own > 0, 0, _idle_pull(matrices, x, w, values, tol))
    return Sizes(values, gradient, besides)


def _least_sizes(
    program: Program, x: Array, values: Array, forces: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """Lower bounds on `sizes` that need no pass over a matrix, and are usually allowance enough.

    The terms of a sum are at least as large as the sum, and a row that is not empty has an entry
    of 1 or more.
    """
    matrices, one = program.matrices, program.one
    ours = where(matrices.balanced, tol.spill * largest(x), 0)
    theirs = clip(largest(x * matrices.unit[: len(x)]), 0 * one, tol.most_spill / tol.check) * one
    floor = where(ours < theirs, ours, theirs)
    own = diagonal(matrices.P) * (jnp.abs(x) + floor) + jnp.abs(program.q)
    any_empty = some(matrices.empty[0]) | some(matrices.empty[1])
    return jnp.abs(values) + where(any_empty, 0, floor), own + jnp.abs(forces)


def _idle_pull(matrices: Matrices, x: Array, w: Array, values: Array, tol: Tolerances) -> Array:
    """Where no cost pulls, multipliers may be all round-off: at least that of the softest row.

    If our units are not balanced, only the soft rows that a variable is in speak for it, or the
    hard ones too if no row has had to give.
    """
    give: Any = matrices.give

    def by_rows(reach: Array) -> Array:
        counts = (w > 0) & ((give > 0) | every(give * w <= tol.check * values))
        return jnp.minimum(reach, matrices.magnitudes().forces(where(counts, values, 0)))

    softest = largest(give)
    reach = when(~matrices.balanced, by_rows, jnp.zeros_like(x) + largest(x))
    return where(softest > 0, np.finfo(x.dtype).eps / tol.check * reach / softest, 0)


def spill(size: Array, unit: Array, program: Program, share: Array | float) -> Array:
    """A share of the largest entry, but no more than the largest is in the caller's units.

    If our units are not balanced, an entry may be small only for its unit, and gets far less.
    """
    trust = where(program.matrices.balanced, jnp.ones((), size.dtype), np.finfo(size.dtype).eps * 8)
    ours, theirs = share * (trust * largest(size)), largest(size * unit) * reciprocal(unit)
    return where(ours < theirs, ours, theirs)


def is_origin(program: Program, basis: Array, x: Array, tol: Tolerances) -> Array:
    """Whether `x` is nothing but round-off in what pulls on it. No relative test could pass it."""
    give, one = program.matrices.give, program.one

    def examine(_: Array) -> Array:
        pull, held_at = largest(program.q), where(is_held(basis), program.limits.input(basis), 0)
        if give is not None:
            pull += largest(where(give > 0, held_at, 0))
            held_at = where(give == 0, held_at, 0)
        return (reach <= tol.check * (tol.spill * pull)) & (largest(held_at) == 0)

    reach = largest(x)
    return when(reach <= tol.check * one, examine, jnp.bool(False))


def verify(
    program: Program,
    basis: Array,
    point: Point,
    tol: Tolerances,
    cost_size: Array | None = None,
    hopeful: bool = False,
) -> Report:
    """Move `point` within its bounds and signs, and check the optimality conditions there.

    A `hopeful` check first tries a stricter test, which is cheaper. It needs the units of
    `scaling.by_diagonal`.
    """
    matrices, (x, w) = program.matrices, (point := _admissible(program, basis, point, tol))
    values, (cost, slope), forces = (
        matrices.values(x, w),
        program.cost_and_gradient(x),
        matrices.forces(w),
    )
    gradient, objective = slope + forces, total(cost)

    def passes(of_values: Array, of_gradient: Array) -> tuple[Array, Array]:
        allowed = tol.check * of_values
        inside, complementary = _within(program, basis, values, allowed)
        stationary = (jnp.abs(gradient) <= tol.check * of_gradient) & (of_gradient < jnp.inf)
        return every(inside), every(complementary & (allowed < jnp.inf)) & every(stationary)

    def by_terms() -> tuple[Array, Array]:
        q = program.q if cost_size is None else cost_size
        if program.fit is not None:
            q = jnp.abs(q) + jnp.sqrt(objective * largest(matrices.P, 1))
        size = sizes(program, q, point, tol)
        return passes(size.values, size.gradient + size.spill)

    plainly = passes(*_least_sizes(program, x, values, forces, tol))[1] if hopeful else None
    feasible, optimal = (
        by_terms() if plainly is None else unless(plainly, (plainly, plainly), by_terms)
    )
    return Report(point, values, gradient, objective, feasible, optimal)


def _within(program: Program, basis: Array, values: Array, allowed: Array) -> tuple[Array, Array]:
    """Which hard limits are met, and which limits are where their state says."""
    lower, upper, price = program.limits
    inside = (values >= lower - allowed) & (values <= upper + allowed)
    touching = jnp.abs(values - where(basis > 0, upper, lower)) <= allowed
    complementary = inside & (touching | (basis == FREE) | (basis == PINNED))
    if price is not None:
        complementary |= (basis == 2) & (values >= upper - allowed)
        complementary |= (basis == -2) & (values <= lower + allowed)
    return inside if (hard := program.hard) is None else inside | ~hard, complementary


def _admissible(program: Program, basis: Array, point: Point, tol: Tolerances) -> Point:
    """The nearest point that is finite, keeps bounds and signs, and fits the caller's precision."""
    limits, x, n = program.limits, point.x, len(program.q)
    if x.dtype != tol.dtype:
        info, unit = np.finfo(tol.dtype), program.matrices.unit[:n]
        x = lax.reduce_precision(x * unit, info.nexp, info.nmant) * reciprocal(unit)
    x = where((jnp.abs(x) < jnp.inf) & ~is_origin(program, basis, point.x, tol), x, 0)
    w = clip(point.w, *limits.multiplier_interval(basis))
    return Point(
        clip(x, limits.lower[:n], limits.upper[:n]), where(is_held(basis), w, limits.input(basis))
    )
