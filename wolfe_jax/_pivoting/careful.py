"""The long form as the solver of last resort: rebuild, follow, check, and try again if need be."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solution import Status
from . import check, crash, long_form, scaling
from .answer import UNSETTLED, Answer, answer
from .arrays import pad, repeat, where
from .check import Point, Report
from .long_form import Course, Walk
from .program import Program, from_arrays, nearest_bound, possible_basis
from .tableau import Tableau
from .tolerances import Tolerances
from .xla import Fuse, materialize

_MOST_FAILURES = 6
MOST_REBUILDS = 200


class Attempt(NamedTuple):
    basis: Array
    report: Report
    proof: Point
    has_ray: Array  # a ray of descent is known, and only a feasible point is missing
    pivots: Array
    failures: Array
    number: Array
    status: Array


def solve(
    arrays: Mapping[str, Array],
    basis: Array,
    pivots: Array,
    most_pivots: int,
    tol: Tolerances,
    fuse: Fuse,
) -> Answer:
    """Solve any convex problem, starting from `basis` with `pivots` already spent.

    The stages are fused one by one: compile time grows faster than the size of a routine.
    """

    def begin() -> tuple[Program, Attempt]:
        program = scaled(arrays)
        report, zero = check.unchecked(program), jnp.int32(0)
        start = basis.astype(jnp.int32), report, report.point, jnp.bool(False), pivots
        return program, Attempt(*start, zero, zero, zero + UNSETTLED)

    program, first = fuse(begin)

    def attempt(last: Attempt) -> Attempt:
        q, course, walk = fuse(lambda: _set_out(program, last, tol))
        current = program._replace(q=q)
        walk = fuse(
            lambda: repeat(
                lambda walk: walk.outcome == long_form.RUNNING,
                lambda walk: long_form.turn(current, course, walk, most_pivots, tol),
                walk,
            )
        )
        return fuse(lambda: _judge(current, last, walk, tol))

    last = repeat(lambda state: state.status == UNSETTLED, attempt, first)
    return fuse(
        lambda: answer(program, last.report, last.status, last.pivots, last.basis, last.proof)
    )


def scaled(arrays: Mapping[str, Array]) -> Program:
    return scaling.thorough(from_arrays(arrays, scaling.unscaled(arrays)))


def rebuild(program: Program, basis: Array, tol: Tolerances) -> Tableau:
    """A tableau for `basis`, or for what is nonsingular in it, made from the data alone."""
    matrices = program.matrices
    n, _, k = matrices.sizes
    empty = crash.no_crash(matrices).tableau(matrices, nearest_bound(program), min(n, k), False)
    wanted = possible_basis(program, basis)
    return crash.install(empty, matrices, wanted, program.limits.equalities, tol.pivot)


def _set_out(program: Program, last: Attempt, tol: Tolerances) -> tuple[Array, Course, Walk]:
    dtype = program.q.dtype
    widths = long_form.lots(len(last.basis), last.number, dtype)
    course = Course(jnp.zeros_like(program.q), widths, jnp.zeros((), dtype))
    long_ago = jnp.asarray(-(float(jnp.finfo(dtype).max) ** 0.5), dtype)
    walk = long_form.start(rebuild(program, last.basis, tol), program, long_ago, last.pivots)
    # Without its linear cost the problem is bounded, and has the same feasible points.
    return materialize(where(last.has_ray, 0, program.q)), course, walk


def _judge(program: Program, last: Attempt, walk: Walk, tol: Tolerances) -> Attempt:
    """Check what the walk found, and decide where another attempt would start."""
    report = check.verify(program, walk.tableau.basis, walk.base, tol)
    arrived = walk.outcome == long_form.ARRIVED
    proved, farkas = check.farkas(program, walk.ray.w, walk.base.x, tol)
    descends = check.is_descent_ray(program, walk.ray.x, tol)
    new_ray = (walk.outcome == long_form.PRIMAL_RAY) & descends
    failed = ~new_ray & (walk.outcome != long_form.STALE)
    failures = last.failures + failed
    hopeless = (failures >= _MOST_FAILURES) | (last.number >= MOST_REBUILDS)
    status = where(hopeless, Status.INACCURATE, UNSETTLED)
    for condition, outcome in (
        (walk.outcome == long_form.OUT_OF_PIVOTS, Status.MAX_ITER),
        (arrived & ~last.has_ray & report.optimal, Status.OPTIMAL),
        (arrived & last.has_ray & report.feasible, Status.UNBOUNDED),
        ((walk.outcome == long_form.DUAL_RAY) & proved, Status.INFEASIBLE),
    ):
        status = where(condition, outcome, status)

    start_over = failed & (failures % 2 == 0) & (status == UNSETTLED)
    return Attempt(
        where(start_over, pad(nearest_bound(program), len(last.basis)), walk.tableau.basis),
        report,
        Point(where(new_ray, walk.ray.x, last.proof.x), farkas),
        last.has_ray | new_ray,
        walk.pivots,
        failures,
        last.number + 1,
        status,
    )
