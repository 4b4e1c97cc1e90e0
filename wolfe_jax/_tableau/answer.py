"""What a method returns: the fields of a `Solution`, in the caller's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._layout import Fields, split_limits
from .._ops import choose, diagonal, dot, every, largest, total, when, where
from .._solution import Status
from .check import Report
from .program import Program, reciprocal
from .scaling import power_of_two

UNSETTLED = -1
"""The status of a problem that has yet to get one."""


class Checked(NamedTuple):
    """A point that went through the final check, in the caller's units."""

    x: Array
    w: Array
    objective: Array
    primal_residual: Array
    dual_residual: Array
    basis: Array


def screen(program: Program, finite: Array, convex: Array) -> Array:
    """The status of a problem that needs no pivot to get one."""
    matrices, q, (lower, upper, price), _ = program
    n, m, _ = matrices.sizes
    # One for each pair of crossed limits, and NaN for bad input.
    faults = where(lower <= upper, 0, where(lower > upper, jnp.ones_like(lower), jnp.nan))
    for weight in (price, matrices.give):
        if weight is not None:
            faults = where(weight >= 0, faults, jnp.nan)
    crossed = total(faults)
    valid = finite & every(jnp.isfinite(q)) & every(jnp.isfinite(upper[n : n + m])) & (crossed >= 0)
    status = where(crossed > 0, Status.INFEASIBLE, UNSETTLED)
    return where(valid, where(convex, status, Status.NONCONVEX), Status.INVALID_INPUT)


def unchecked(program: Program) -> Checked:
    """What any checked point is better than."""
    x, w = jnp.zeros_like(program.q), jnp.zeros_like(program.limits.lower)
    return Checked(x, w, x[0], x[0] + jnp.nan, x[0], w.astype(jnp.int8))


def checked(program: Program, report: Report, basis: Array) -> Checked:
    matrices, q, limits, fit = program
    n, unit, inverse = len(q), matrices.unit, reciprocal(matrices.unit)
    (x, w), values, objective = report.point, report.values, report.objective
    if q.dtype == jnp.float32 and fit is None:
        objective = _without_cancellation(program, x, objective)
    if matrices.give is not None:
        values += matrices.give * w
    excess, price = limits.excess(values), limits.price
    # At an optimum, round-off in a row's value is left out: a high price would magnify it.
    if price is not None:
        pays = (price < jnp.inf) & ((jnp.abs(basis) == 2) | ~report.optimal)
        objective += total(where(pays, price * excess, 0))
    if (give := matrices.give) is not None:
        stretch = where(report.optimal, give * w, excess)
        objective += total(where(give > 0, stretch * (stretch / give), 0)) / 2
    residuals = largest(program.violations(values) * unit), largest(report.gradient * inverse[:n])
    return Checked(x * unit[:n], w * inverse, objective, *residuals, basis.astype(jnp.int8))


def less_violating(old: Checked, new: Checked, settled: Array) -> Checked:
    """`new` if it `settled` the problem, and otherwise whichever violates its limits less."""
    worse = (new.primal_residual > old.primal_residual) | jnp.isnan(new.primal_residual)
    return choose(settled | ~worse | jnp.isnan(old.primal_residual), new, old)


def fields(
    point: Checked,
    status: Array,
    iterations: Array,
    equalities: int,
    ray: Array | None = None,
    farkas: Array | None = None,
) -> Fields:
    """`ray` and `farkas` are in the caller's units. Fields that are None stand for zeros."""
    n = len(point.x)
    infeasible, unbounded = status == int(Status.INFEASIBLE), status == int(Status.UNBOUNDED)
    pointless = (status >= int(Status.INFEASIBLE)) & (status <= int(Status.INVALID_INPUT))
    blank = where(pointless, jnp.nan, jnp.zeros_like(point.objective))  # adding 0 turns -0 into 0
    proof = (None, None, None)
    if farkas is not None:
        proof = split_limits(where(infeasible, farkas, 0), n, equalities)
    return Fields(
        status,
        iterations,
        point.basis,
        point.x + blank,
        where(infeasible, jnp.inf, where(unbounded, -jnp.inf, point.objective + blank)),
        *split_limits(point.w + blank, n, equalities),
        point.primal_residual + blank,
        point.dual_residual + blank,
        None if ray is None else where(unbounded, ray, 0),
        *proof,
    )


def normalized(v: Array) -> Array:
    size = largest(v)
    return v / where(size > 0, size, 1)


def _without_cancellation(program: Program, x: Array, cost: Array) -> Array:
    """The `cost` at `x`, summed with more care if its terms are far larger than it is.

    `P` and `x` are split into coarse parts, whose product is exact, and small remainders (Ozaki).
    """
    P, reach = program.matrices.P, largest(x)
    bits = (jnp.finfo(x.dtype).nmant - len(x).bit_length()) // 2

    def coarse(X: Array, size: Array) -> Array:
        grid = power_of_two(size) * 2.0 ** (1 - bits)
        return jnp.floor(X * reciprocal(grid) + 0.5) * grid

    def split(_: Array) -> Array:
        rough_P, rough_x = coarse(P, largest(diagonal(P))), coarse(x, reach)
        rest = dot(rough_P, x - rough_x) + dot(P - rough_P, x)
        return total(x * ((dot(rough_P, rough_x) + rest) / 2 + program.q))

    return when(reach * reach > 100 * jnp.abs(cost), split, cost)
