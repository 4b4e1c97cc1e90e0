"""What a method returns: the fields of a `Solution`, in the caller's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solution import Status
from .arrays import every, largest, some, total, where
from .check import Point, Report
from .program import Program, reciprocal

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
    excess = where(values < lower, lower - values, where(values > upper, values - upper, 0))
    if price is not None:
        objective += total(where(price < jnp.inf, price * excess, 0))
        excess = where(price < jnp.inf, 0, excess)
    ray = farkas = None
    if proof is not None:
        ray = where(unbounded, _normalized(proof.x * unit[:n]), 0)
        farkas = where(infeasible, _normalized(proof.w * inverse), 0)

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


def _normalized(v: Array) -> Array:
    size = largest(v)
    return v / where(size > 0, size, 1)
