"""Ranked rows in a derivative: the sides that the levels leave to the cost, and how they move.

The solution is a minimiser of every level, so each level is differentiated there. The constraints
that a level holds become equalities for the later ones, which move as that level moves them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Arrays, split_constraints
from .._jobs import BEYOND, BEYOND_BOTH, REDUNDANT, SolveByLevels
from .._solver.model.tolerances import tolerances
from . import kkt
from .products import Optimum, finite, joined, rows, values


class Sides(NamedTuple):
    """Of every constraint."""

    lower: Array
    upper: Array


def tightened(
    job: SolveByLevels, arrays: Arrays, moving: Arrays, at: Optimum, binding: Array
) -> tuple[Arrays, Arrays]:
    """The problem of the last stage, which has only hard constraints, and its tangent."""
    n, m, _ = arrays.sizes
    level_of = np.array([0] * (n + m) + list(job.levels), np.int32)
    matrices = Arrays(q=jnp.zeros_like(arrays.q), A=arrays.A, b=arrays.b, G=arrays.G)
    moving_matrices = Arrays(q=None, A=moving.A, b=moving.b, G=moving.G)
    data = finite(matrices)
    value, row_sizes = values(data, at.x, at), abs(lax.stop_gradient(data.G)).max(-1)
    terms = values(jax.tree.map(abs, data), abs(at.x), at)
    least_violation = tolerances(value.dtype, job.tol).significant * terms

    def advance(state: tuple[Sides, Sides], level: Array) -> tuple[tuple[Sides, Sides], None]:
        sides, moving_sides = state
        is_own, is_later = level_of == level, level_of > level
        # Any common weight has the same minimisers. This one suits the level's largest entry.
        size = jnp.where(is_own[n + m :], row_sizes, 0).max(-1, keepdims=True)
        weight = jnp.where(is_own[n + m :], jnp.where(size > 0, size, 1) ** -2, jnp.inf)
        own_sides = Sides(
            jnp.where(is_later, -jnp.inf, sides.lower), jnp.where(is_later, jnp.inf, sides.upper)
        )
        problem = _with_sides(matrices, own_sides, arrays)._replace(quadratic_penalty=weight)

        binds = (abs(binding) == level) & (is_own | (sides.lower != sides.upper))
        basis = jnp.where(binds, jnp.sign(binding), 0).astype(jnp.int8)
        with_units = problem._replace(P=arrays.P)
        roles = _roles(job, with_units, at, own_sides, is_own, basis, value, least_violation)
        w = jnp.zeros_like(at.w)
        if moving.A is not None or moving.G is not None:  # only then do the multipliers count
            soft = kkt.soft_rows(problem, roles)
            gaps = joined(at, of_G=kkt.mean_side(soft, problem)) - value
            gaps = jnp.where(is_own, gaps, 0)
            w = kkt.solve(job, data, at, roles, soft.weight, jnp.zeros_like(at.x), gaps)[1]
        change = _with_sides(moving_matrices, moving_sides, arrays)
        dx = kkt.tangent(job, problem, change, at._replace(w=w), roles).x
        moved = values(data, dx, at) + rows(moving, at.x, at)
        return (
            Sides(*(jnp.where(roles != 0, value, side) for side in sides)),
            Sides(*(jnp.where(roles != 0, moved, side) for side in moving_sides)),
        ), None

    def given(bound: Array | None, side: Array | None, absent: float) -> Array:
        lengths = n, arrays.G.shape[-2]
        bound, side = (
            jnp.full(length, absent, value.dtype) if X is None else X
            for X, length in zip((bound, side), lengths, strict=True)
        )
        return joined(at, bound, arrays.b, side)

    start = (
        Sides(given(arrays.lb, arrays.h_lower, -jnp.inf), given(arrays.ub, arrays.h, jnp.inf)),
        Sides(joined(at, moving.lb, None, moving.h_lower), joined(at, moving.ub, None, moving.h)),
    )
    sides, moving_sides = lax.scan(
        advance, start, jnp.arange(1, level_of.max() + 1, dtype=jnp.int32)
    )[0]
    return _with_sides(arrays, sides, arrays), _with_sides(moving, moving_sides, arrays)


def _with_sides(base: Arrays, sides: Sides, like: Arrays) -> Arrays:
    """It has bounds only if `like` has."""
    (_, h_lower, lb), (_, h, ub) = (split_constraints(side, *like.sizes[:2]) for side in sides)
    if like.lb is None and like.ub is None:
        lb = ub = None
    return base._replace(lb=lb, ub=ub, h_lower=h_lower, h=h)


def _roles(
    job: SolveByLevels,
    problem: Arrays,
    at: Optimum,
    sides: Sides,
    is_own: Array,
    basis: Array,
    value: Array,
    least_violation: Array,
) -> Array:
    """The role of each constraint in one level.

    The level's solve may miss a small multiplier. But if no violation may grow, and no task that is
    met may move, then each constraint with a multiplier is an implicit equality. The search for
    those does not depend on the multiplier's size.
    """
    excess, shortfall = value - sides.upper, sides.lower - value
    pull = jnp.maximum(excess, 0) - jnp.maximum(shortfall, 0)
    is_between = jnp.minimum(excess, shortfall) > least_violation
    counts = is_own & (basis != 0)
    over, under = counts & (pull > least_violation), counts & (pull < -least_violation)
    is_met = is_own & ~over & ~under & ((sides.lower == sides.upper) | is_between)

    # A violation that does not count may not grow either, or the search would not see its row.
    is_slight = is_own & (sides.lower < sides.upper)
    lower = jnp.where(is_slight, jnp.minimum(value, sides.lower), sides.lower)
    upper = jnp.where(is_slight, jnp.maximum(value, sides.upper), sides.upper)
    achieved = Sides(
        lower=jnp.where(under | is_met, value, jnp.where(over, -jnp.inf, lower)),
        upper=jnp.where(over | is_met, value, jnp.where(under, jnp.inf, upper)),
    )
    side = jnp.where(over, 1, jnp.where(under, -1, basis)).astype(jnp.int8)
    codes, k = jnp.where(is_met, 0, side), problem.sizes[2]
    # With a linear penalty a task that is met is fixed, but gives way to the hard constraints.
    problem = _with_sides(problem, achieved, problem)._replace(
        penalty=is_met[..., -k:].astype(value.dtype)
    )
    roles = kkt.find_roles(job, problem, at._replace(w=codes.astype(value.dtype)), codes)

    # Of crossed rows that keep each other at a side, any move takes one between its sides.
    is_at_side = (over | under) & (abs(jnp.minimum(excess, shortfall)) <= least_violation)
    is_at_side &= sides.lower > sides.upper
    is_between |= is_at_side & (abs(roles) == REDUNDANT) & (is_at_side.sum(-1, keepdims=True) > 1)
    # A row of the level that the others keep at its side shares the violation with them.
    roles = jnp.where(is_own & (abs(roles) == REDUNDANT), BEYOND * jnp.sign(roles), roles)
    beyond = jnp.where(is_between, BEYOND_BOTH, jnp.where(side < 0, -BEYOND, BEYOND))
    return jnp.where(at.ok[..., None] & (over | under | is_met), beyond.astype(roles.dtype), roles)
