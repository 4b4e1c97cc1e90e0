"""The KKT conditions at a fixed active set, which are one symmetric linear system.

Its unknowns are `x`, the multipliers and the residuals of a fit. A tangent solves it for another
right-hand side, and `lax.custom_linear_solve` supplies the transpose and the higher orders.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays
from .._batching import primitive
from .._jobs import ACTIVE, BEYOND, BEYOND_BOTH, FindActiveSet, Job, SolveAtBasis
from .products import Optimum, curvature, finite, forces, joined, rows, times, values


class Tangent(NamedTuple):
    x: Array
    w: Array
    objective: Array


class SoftRows(NamedTuple):
    """The rows of `G` that pay a penalty. Each vector has an entry for every row."""

    over: Array  # whether it is beyond its upper side
    under: Array
    weight: Array  # with which it is pulled to its sides, or zero


def find_roles(
    job: Job, arrays: Arrays, at: Optimum, basis: Array, implicit_only: bool = False
) -> Array:
    finder = FindActiveSet(
        implementation=job.implementation, tol=job.tol, implicit_only=implicit_only
    )
    # `P` only sets the units in which a constraint is tight.
    problem = arrays._replace(R=None, s=None, x=at.x, w=at.w, warm_start=basis)
    return jnp.where(at.ok[..., None], primitive.run(finder, lax.stop_gradient(problem)), 0)


def soft_rows(arrays: Arrays, roles: Array) -> SoftRows:
    role, crossed = roles[..., -arrays.G.shape[-2] :], _is_crossed(arrays)
    # A crossed row that is active at one side is beyond the other.
    over = (role == BEYOND) | (role == BEYOND_BOTH) | (crossed & (role == -ACTIVE))
    under = (role == -BEYOND) | (role == BEYOND_BOTH) | (crossed & (role == ACTIVE))
    weight = _or_zero(finite(arrays).quadratic_penalty)
    weight = jnp.where(over, weight, 0) + jnp.where(under, weight, 0)
    return SoftRows(over, under, jnp.where(abs(role) == ACTIVE, 0, weight).astype(arrays.q.dtype))


def mean_side(soft: SoftRows, sides: Arrays) -> Array:
    """What each row with a weight is pulled towards."""
    total = jnp.where(soft.over, _or_zero(sides.h), 0)
    total += jnp.where(soft.under, _or_zero(sides.h_lower), 0)
    return jnp.where(soft.over & soft.under, total / 2, total).astype(soft.weight.dtype)


def tangent(job: Job, arrays: Arrays, moving: Arrays, at: Optimum, roles: Array) -> Tangent:
    """What follows from the changes in `moving`, which has None for the arrays that stay."""
    data, x, w = finite(arrays), at.x, at.w
    moved_rows = rows(moving, x, at)
    upper = joined(at, moving.ub, moving.b, moving.h)
    lower = joined(at, moving.lb, moving.b, moving.h_lower)
    gaps = jnp.where(roles > 0, upper, lower) - moved_rows
    w_upper = jnp.where(roles > 0, w, 0)

    Px, linear = curvature(moving, x), _or_zero(moving.q)
    gradient = Px + linear + forces(moving, w, at)
    objective = (x * (Px / 2 + linear)).sum(-1)
    paid, weight = jnp.zeros_like(w), None
    if arrays.penalty is not None or arrays.quadratic_penalty is not None:
        soft = soft_rows(arrays, roles)
        paid, dearer, w_upper = _of_penalties(arrays, moving, at, soft, w_upper)
        paid = jnp.where(abs(roles) == ACTIVE, 0, paid)
        gradient, objective = gradient + forces(data, paid, at), objective + dearer
        pulled = joined(at, of_G=mean_side(soft, moving)) - moved_rows
        gaps = jnp.where(abs(roles) == ACTIVE, gaps, pulled)
        weight = None if arrays.quadratic_penalty is None else soft.weight
    objective += (w * moved_rows - w_upper * upper - (w - w_upper) * lower).sum(-1)

    targets = None
    if arrays.R is not None:
        residual = jnp.where(at.ok[..., None], times(data.R, x) - data.s, 0)
        targets = jnp.zeros_like(residual) + _or_zero(moving.s)
        if moving.R is not None:
            targets -= times(moving.R, x)
            gradient += times(moving.R, residual, transposed=True)
        objective -= (residual * targets).sum(-1)
    dx, dw = solve(job, arrays, at, roles, weight, -gradient, gaps, targets)
    return Tangent(x=dx, w=dw + paid, objective=jnp.where(at.ok, objective, 0))


def _of_penalties(
    arrays: Arrays, moving: Arrays, at: Optimum, soft: SoftRows, w_upper: Array
) -> tuple[Array, Array, Array]:
    """What moving penalties do directly to the multipliers and to the cost, and `w_upper` with
    the upper side's own part of the multiplier of each crossed row."""
    data, crossed = finite(arrays), _is_crossed(arrays)
    penalty, weight = _or_zero(data.penalty), _or_zero(data.quadratic_penalty)
    value, z = times(data.G, at.x), at.w[..., -data.G.shape[-2] :]
    # The violation of a stiff row is lost in the round-off of its value, but not of its multiplier.
    is_stiff = ~crossed & (abs(z) < weight * abs(value))

    def violation(beyond: Array, sign: int, side: Array | None) -> Array:
        by_multiplier = (sign * z - penalty) / jnp.where(is_stiff, weight, 1)
        by_value = sign * (value - _or_zero(side))
        return jnp.where(beyond, jnp.where(is_stiff, by_multiplier, by_value), 0)

    excess, shortfall = violation(soft.over, 1, data.h), violation(soft.under, -1, data.h_lower)
    d_penalty, d_weight = _or_zero(moving.penalty), _or_zero(moving.quadratic_penalty)
    paid = jnp.where(soft.over, d_penalty + d_weight * excess, 0)
    paid -= jnp.where(soft.under, d_penalty + d_weight * shortfall, 0)
    dearer = d_penalty * (excess + shortfall) + d_weight * (excess**2 + shortfall**2) / 2
    z_upper = jnp.where(soft.over, penalty + weight * excess, z + penalty + weight * shortfall)
    is_split = crossed & (soft.over | soft.under)
    z_upper = jnp.where(is_split, z_upper - w_upper[..., -z.shape[-1] :], 0)
    return joined(at, of_G=paid), dearer.sum(-1), w_upper + joined(at, of_G=z_upper)


def solve(
    job: Job,
    arrays: Arrays,
    at: Optimum,
    roles: Array,
    weight: Array | None,
    pull: Array,
    gaps: Array,
    targets: Array | None = None,
) -> list[Array]:
    """The steps in `x` and `w` under a `pull` on the variables, that move the active constraints
    by their `gaps`. Rows with a `weight` are pulled towards theirs, and a fit to its `targets`."""
    data, ok, n = finite(arrays), at.ok[..., None], at.x.shape[-1]
    ends = [n, n + roles.shape[-1]]
    is_fixed, compliance = abs(roles) == ACTIVE, None
    if weight is not None:
        compliance = joined(at, of_G=jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1), 0))
        is_fixed |= compliance > 0
        weight = jnp.where(weight > 0, weight, jnp.inf)
    # A failed problem holds its variables, which leaves nothing to solve.
    is_fixed = jnp.where(ok, is_fixed, jnp.arange(roles.shape[-1]) < n)

    def product(point: Array) -> Array:
        x, w, residual = jnp.split(point, ends, -1)
        multipliers = jnp.where(is_fixed, w, 0)
        own = values(data, x, at) - (0 if compliance is None else compliance * w)
        gradient = curvature(data, x) + multipliers[..., :n] + forces(data, multipliers, at)
        if data.R is not None:
            gradient += times(data.R, residual, transposed=True)
            residual = times(data.R, x) - residual
        return jnp.concatenate([gradient, jnp.where(is_fixed, own, w), residual], -1)

    def inverse(_: Any, right: Array) -> Array:
        pull, gaps, targets = jnp.split(jnp.where(ok, right, 0), ends, -1)
        system = Arrays(
            q=-pull,
            P=arrays.P,
            R=arrays.R,
            s=None if data.R is None else targets,
            A=arrays.A,
            G=arrays.G,
            quadratic_penalty=weight,
            warm_start=is_fixed.astype(jnp.int8),
            inputs=jnp.where(is_fixed, gaps, 0),
        )
        x, w = primitive.run(SolveAtBasis(implementation=job.implementation), system)
        residual = targets if data.R is None else times(data.R, x) - targets
        return jnp.where(ok, jnp.concatenate([x, jnp.where(is_fixed, w, gaps), residual], -1), 0)

    # One vector, since JAX cannot transpose a solve of which only a part depends on the tangents.
    right = [pull, jnp.where(is_fixed, gaps, 0)] + ([] if targets is None else [targets])
    point = lax.custom_linear_solve(product, jnp.concatenate(right, -1), inverse, symmetric=True)
    return jnp.split(point, ends, -1)[:2]


def _is_crossed(arrays: Arrays) -> Array:
    if arrays.h is None or arrays.h_lower is None:
        return jnp.zeros((), bool)
    return arrays.h_lower > arrays.h


def _or_zero(X: Array | None) -> Any:
    return 0 if X is None else X
