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

    def with_sides(base: Arrays, sides: Sides) -> Arrays:
        (_, h_lower, lb), (_, h, ub) = (split_constraints(side, n, m) for side in sides)
        if arrays.lb is None and arrays.ub is None:
            lb = ub = None
        return base._replace(lb=lb, ub=ub, h_lower=h_lower, h=h)

    def advance(state: tuple[Sides, Sides], level: Array) -> tuple[tuple[Sides, Sides], None]:
        sides, moving_sides = state
        is_own, is_later = level_of == level, level_of > level
        # Any common weight has the same minimisers. This one suits the level's largest entry.
        size = jnp.where(is_own[n + m :], row_sizes, 0).max(-1, keepdims=True)
        weight = jnp.where(is_own[n + m :], jnp.where(size > 0, size, 1) ** -2, jnp.inf)
        own_sides = Sides(
            jnp.where(is_later, -jnp.inf, sides.lower), jnp.where(is_later, jnp.inf, sides.upper)
        )
        problem = with_sides(matrices, own_sides)._replace(quadratic_penalty=weight)

        binds = (abs(binding) == level) & (is_own | (sides.lower != sides.upper))
        basis = jnp.where(binds, jnp.sign(binding), 0).astype(jnp.int8)

        # The level's solve may miss a small multiplier. But if no violation may grow, then each
        # constraint with a multiplier is an implicit equality, and the search for those has no
        # scale.
        excess, shortfall = value - sides.upper, sides.lower - value
        pull = jnp.maximum(excess, 0) - jnp.maximum(shortfall, 0)
        counts = is_own & binds & (jnp.minimum(abs(excess), abs(shortfall)) > least_violation)
        over, under = counts & (pull > least_violation), counts & (pull < -least_violation)
        achieved = Sides(
            jnp.where(under, value, jnp.where(over, -jnp.inf, own_sides.lower)),
            jnp.where(over, value, jnp.where(under, jnp.inf, own_sides.upper)),
        )
        signs = at._replace(w=basis.astype(value.dtype))
        roles = kkt.find_roles(job, with_sides(problem, achieved), signs, basis)
        # A row of the level that the others keep at its side shares the violation with them.
        roles = jnp.where(is_own & (abs(roles) == REDUNDANT), BEYOND * jnp.sign(roles), roles)
        beyond = jnp.where(
            (excess > 0) & (shortfall > 0), BEYOND_BOTH, jnp.where(over, BEYOND, -BEYOND)
        )
        roles = jnp.where(over | under, beyond.astype(roles.dtype), roles)
        w = jnp.zeros_like(at.w)
        if moving.A is not None or moving.G is not None:  # only then do the multipliers count
            soft = kkt.soft_rows(problem, roles)
            gaps = joined(at, of_G=kkt.mean_side(soft, problem)) - value
            gaps = jnp.where(is_own, gaps, 0)
            w = kkt.solve(job, data, at, roles, soft.weight, jnp.zeros_like(at.x), gaps)[1]
        change = with_sides(moving_matrices, moving_sides)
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
    return with_sides(arrays, sides), with_sides(moving, moving_sides)
