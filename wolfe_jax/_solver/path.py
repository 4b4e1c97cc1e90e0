"""The long form as a tracer of paths: the same turns, with each segment checked and recorded.

It works in float64 whatever the data, where the device can. A path that fails its check is
followed again from the start with the next tactic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arrays import Arrays
from .._jobs import FollowPath
from .._solution import Path, Solution
from . import certificates, check, convexity, fallback, long_form, tactics
from .answer import INACCURATE, INVALID_INPUT, MAX_ITER, OPTIMAL, UNBOUNDED, UNSOLVED
from .balancing import balanced_units
from .long_form import ARRIVED, OUT_OF_PIVOTS, OUT_OF_SLOTS, PRIMAL_RAY, RUNNING, STALE
from .masks import choose, indices, largest, pick, put
from .problem import from_arrays, in_precision, widest_float
from .program import Point, Program
from .rebuild import rebuild
from .scaling import in_units, unscaled_program
from .segment import Course
from .tactics import FOR_PATHS, MOST_REBUILDS
from .tolerances import Tolerances, tolerances


class Trace(NamedTuple):
    """The breakpoints so far, in the units of the present tactic."""

    t: Array  # (breakpoints,)
    x: Array  # (breakpoints, n)
    length: Array
    slope: Array  # of the last segment recorded
    status: Array


class Progress(NamedTuple):
    """What outlasts a rebuild of the tableau."""

    basis: Array
    t: Array
    pivots: Array
    trace: Trace
    rebuilds: Array
    failures: Array
    longest: Path  # of those that have ended, in the caller's units


def follow(arrays: Arrays, start: Solution, job: FollowPath) -> Path:
    """The path from the solution at `t = 0`."""
    tol, dtype = tolerances(arrays.q.dtype, job.tol), widest_float()
    problem, dq, t_max = in_precision((from_arrays(arrays), arrays.dq, arrays.t_max[0]), dtype)
    program, n = unscaled_program(problem), len(dq)
    is_valid = jnp.isfinite(dq).all() & (t_max >= 0) & (t_max < jnp.inf)
    status = jnp.where(start.status == OPTIMAL, UNSOLVED, start.status)
    status = jnp.where(is_valid, status, INVALID_INPUT)
    shift = convexity.least_shift(program.matrices.P, status == UNSOLVED, tol)

    t, x = jnp.zeros(job.breakpoints, dtype), jnp.zeros((job.breakpoints, n), dtype)
    first = Progress(
        basis=start.basis.astype(jnp.int32),
        t=jnp.zeros((), dtype),
        pivots=jnp.int32(0),
        trace=Trace(t=t, x=x, length=jnp.int32(0), slope=jnp.zeros_like(dq), status=status),
        rebuilds=jnp.int32(0),
        failures=jnp.int32(0),
        longest=Path(t=t + jnp.nan, x=x + jnp.nan, count=jnp.int32(0), status=status),
    )

    def stretch(last: Progress) -> Progress:
        """Follow the path as far as one tableau lasts."""
        tactic = tactics.after(last.failures, FOR_PATHS)
        given = in_units(program, balanced_units(program, tactic.geometric))
        unit = given.matrices.unit[:n]
        share = jnp.where(tactic.exacting, shift, 0)
        worked = given._replace(matrices=convexity.shifted(given.matrices, share))
        own = tactics.tolerances_for(program, tactic, tol)._replace(cost_floor=tol.entry_floor)
        course = Course(dq=dq * unit, widths=jnp.zeros_like(given.constraints.lower), end=t_max)

        def turn(at: tuple[long_form.State, Trace]) -> tuple[long_form.State, Trace]:
            after = long_form.turn(worked, course, at[0], job.most_pivots(arrays), own)
            return after, _recorded(given, course, at[1], at[0], after, shift, own)

        least = tactics.thresholds(worked, tactic)
        tableau = rebuild(worked, last.basis, fallback.slot_count(problem), least)
        begun = long_form.start(worked, tableau, last.t, last.pivots, last.trace.status == UNSOLVED)
        end, trace = lax.while_loop(
            lambda at: (at[0].outcome == RUNNING) & (at[1].status == UNSOLVED),
            turn,
            (begun, last.trace),
        )
        is_spent = (trace.status == UNSOLVED) & (last.rebuilds >= MOST_REBUILDS)
        trace = trace._replace(status=jnp.where(is_spent, INACCURATE, trace.status))
        # Running out of pivots is cycling, since there are many more of them than breakpoints.
        failed = (trace.status == INACCURATE) | (end.outcome == OUT_OF_PIVOTS)
        path = _as_path(trace, unit)
        keeps_old = (trace.status == UNSOLVED) | (failed & (path.t[-1] < last.longest.t[-1]))
        longest = choose(
            keeps_old | (failed & (trace.length < 1) & (last.failures > 0)), last.longest, path
        )
        going_on = last._replace(
            basis=end.tableau.basis,
            t=end.t,
            pivots=end.pivots,
            trace=trace,
            rebuilds=last.rebuilds + 1,
        )
        again = first._replace(failures=last.failures + 1)
        retries = failed & (again.failures < len(FOR_PATHS))
        return choose(retries, again, going_on)._replace(longest=longest)

    end = lax.while_loop(lambda last: last.trace.status == UNSOLVED, stretch, first)
    return in_precision(end.longest, tol.dtype)


def _as_path(trace: Trace, unit: Array) -> Path:
    """The last breakpoint fills the unused places, and a path without any is all NaN."""
    used, last = indices(len(trace.t)) < trace.length, trace.length - 1
    t = jnp.where(used, trace.t, pick(trace.t, last))
    x = jnp.where(used[:, None], trace.x, pick(trace.x, last)) * unit
    t, x = (jnp.where(trace.length > 0, X, jnp.nan) for X in (t, x))
    return Path(t=t, x=x, count=trace.length, status=trace.status)


def _recorded(
    program: Program,
    course: Course,
    trace: Trace,
    before: long_form.State,
    after: long_form.State,
    shift: Array,
    tol: Tolerances,
) -> Trace:
    """With the segment that a turn has just crossed, if both of its ends are optimal."""

    def verify(t: Array) -> check.Report:
        point = Point(*(a + t * b for a, b in zip(after.base, after.slope, strict=True)))
        # The terms of the cost may cancel, so they are measured apart.
        cost_terms = jnp.abs(program.q) + t * jnp.abs(course.dq)
        moved = program._replace(q=program.q + t * course.dq)
        return check.verify(moved, before.tableau.basis, point, tol, cost_terms)

    reports = jax.vmap(verify)(jnp.stack([before.t, after.t]))
    (x_before, x_after), is_sound, length = (
        reports.point.x,
        reports.optimal.all(),
        after.t - before.t,
    )
    arrived = after.outcome == ARRIVED
    is_stale = (after.outcome == STALE) | (after.outcome == OUT_OF_SLOTS)
    has_length = length > tol.check * tol.entry_floor * after.t
    counts = ~is_stale & (has_length | arrived | (trace.length == 0))

    allowed = tol.check * (largest(after.base.x) + after.t * largest(after.slope.x))
    jumps = (trace.length == 0) | (largest(x_before - pick(trace.x, trace.length - 1)) > allowed)
    bends = largest(after.slope.x - trace.slope) * length > allowed
    # A pivot that changes only multipliers, or a step of no length, extends the last segment.
    extends = ~has_length | (~jumps & ~bends & (trace.length > 1))
    count = trace.length + jumps + ~extends
    fits = count <= len(trace.t)
    writes = counts & is_sound & fits
    at_start, at_end = jnp.where(writes & jumps, trace.length, -1), jnp.where(writes, count - 1, -1)

    at_t_max = program._replace(q=program.q + course.end * course.dq)
    descends = certificates.proves_unbounded(at_t_max, after.ray.x, shift, tol)
    status = jnp.where((after.outcome == RUNNING) | is_stale, UNSOLVED, INACCURATE)
    for condition, result in (
        (arrived, OPTIMAL),
        ((after.outcome == PRIMAL_RAY) & descends, UNBOUNDED),
        ((after.outcome == OUT_OF_PIVOTS) | (counts & ~fits), MAX_ITER),
        (counts & ~is_sound, INACCURATE),
    ):
        status = jnp.where(condition, result, status)
    return Trace(
        t=put(put(trace.t, at_start, before.t), at_end, after.t),
        x=put(put(trace.x, at_start, x_before), at_end, x_after),
        length=jnp.where(writes, count, trace.length),
        slope=jnp.where(writes & has_length, after.slope.x, trace.slope),
        status=status,
    )
