"""What a method returns: the fields of a `Solution`, in the caller's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solution import Status
from .arrays import diagonal, dot, every, largest, some, total, when, where
from .check import Point, Report
from .program import Program, reciprocal
from .scaling import power_of_two
from .xla import materialize

UNSETTLED = -1
"""The status of a problem that has yet to get one."""


class Answer(NamedTuple):
    x: Array
    w: Array
    objective: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    basis: Array
    ray: Array | None  # None for zeros
    farkas: Array | None


def screen(program: Program, finite: Array, convex: Array) -> Array:
    """The status of a problem that needs no pivot to get one."""
    matrices, q, (lower, upper, price) = program
    n, m, _ = matrices.sizes
    valid = finite & every(jnp.isfinite(q)) & every(jnp.isfinite(upper[n : n + m]))
    crossed = lower > upper
    valid &= every(crossed | (lower <= upper))
    if price is not None:
        valid &= every(price >= 0)
    status = where(some(crossed), Status.INFEASIBLE, UNSETTLED)
    return where(valid, where(convex, status, Status.NONCONVEX), Status.INVALID_INPUT)


def answer(
    program: Program,
    report: Report,
    status: Array,
    iterations: Array,
    basis: Array,
    proof: Point | None = None,
) -> Answer:
    """`proof` holds the ray of an unbounded problem, or the multipliers of an infeasible one."""
    matrices, q, (lower, upper, price) = program
    n, unit, inverse = len(q), matrices.unit, reciprocal(matrices.unit)
    infeasible, unbounded = status == int(Status.INFEASIBLE), status == int(Status.UNBOUNDED)
    pointless = (status >= int(Status.INFEASIBLE)) & (status <= int(Status.INVALID_INPUT))

    values, objective = report.values, report.objective
    if q.dtype == jnp.float32:
        objective = _without_cancellation(program, report.point.x, objective)
    excess = where(values < lower, lower - values, where(values > upper, values - upper, 0))
    if price is not None:
        # At an optimum, what the other rows exceed is round-off, which a high price would magnify.
        pays = (price < jnp.inf) & ((jnp.abs(basis) == 2) | (status != int(Status.OPTIMAL)))
        objective += total(where(pays, price * excess, 0))
        excess = where(price < jnp.inf, 0, excess)
    ray = farkas = None
    if proof is not None:
        ray = where(unbounded, _normalized(proof.x * unit[:n]), 0)
        farkas = certificate(program, proof.w, infeasible)

    blank = where(pointless, jnp.nan, jnp.zeros_like(objective))  # adding zero also turns -0 into 0
    return Answer(
        report.point.x * unit[:n] + blank,
        report.point.w * inverse + blank,
        where(infeasible, jnp.inf, where(unbounded, -jnp.inf, objective + blank)),
        status,
        iterations,
        largest(excess * unit) + blank,
        largest(report.gradient * inverse[:n]) + blank,
        basis.astype(jnp.int8),
        ray,
        farkas,
    )


def certificate(program: Program, w: Array, proved: Array) -> Array:
    """Farkas multipliers in the caller's units, or zeros."""
    return where(proved, _normalized(w * reciprocal(program.matrices.unit)), 0)


def _without_cancellation(program: Program, x: Array, cost: Array) -> Array:
    """The `cost` at `x`, summed with more care if its terms are far larger than it is.

    `P` and `x` are split into coarse parts, whose product is exact, and small remainders (Ozaki).
    """
    P, reach = program.matrices.P, largest(x)
    bits = (jnp.finfo(x.dtype).nmant - len(x).bit_length()) // 2

    def coarse(X: Array, size: Array) -> Array:
        grid = power_of_two(size) * 2.0 ** (1 - bits)
        return materialize(jnp.floor(X * reciprocal(grid) + 0.5) * grid)

    def split(_: Array) -> Array:
        rough_P, rough_x = coarse(P, largest(diagonal(P))), coarse(x, reach)
        rest = dot(rough_P, x - rough_x) + dot(P - rough_P, x)
        return total(x * ((dot(rough_P, rough_x) + rest) / 2 + program.q))

    return when(reach * reach > 100 * jnp.abs(cost), split, cost)


def _normalized(v: Array) -> Array:
    size = largest(v)
    return v / where(size > 0, size, 1)
