"""The long form as a tracer of paths: the same turns, with each segment checked and recorded.

It works in float64 whatever the data, where the device can. A path that fails its check is
followed again from the start with the next tactic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import FollowPath
from ..._solution import Path, Solution
from .. import fallback, tactics
from ..model.answer import INACCURATE, INVALID_INPUT, MAX_ITER, OPTIMAL, UNBOUNDED, UNSOLVED
from ..model.balancing import balanced_units
from ..model.masks import NONE, choose, indices, largest, put, rarely
from ..model.problem import from_arrays, in_precision, widest_float
from ..model.program import Point, Program, reciprocal
from ..model.scaling import in_units, unscaled_program
from ..model.tolerances import Tolerances, tolerances
from ..pivot.rebuild import rebuild
from ..tactics import FOR_PATHS, MOST_REBUILDS, Tactic
from ..verify import certificates, check, convexity
from . import long_form
from .long_form import ARRIVED, OUT_OF_PIVOTS, OUT_OF_SLOTS, PRIMAL_RAY, RUNNING, STALE
from .segment import Course


class Task(NamedTuple):
    """In the caller's units."""

    program: Program
    course: Course
    shift: Array  # the share of its diagonal that would make `P` semidefinite
    slots: int
    most_pivots: int
    tol: Tolerances


class Trace(NamedTuple):
    """The breakpoints so far, in the caller's units."""

    t: Array  # (breakpoints,), in the caller's precision
    x: Array  # (breakpoints, n), likewise
    length: Array
    reach: Array  # the last breakpoint, or -1
    last: Point  # there
    slope: Array  # of the last segment recorded, scaled
    status: Array


class Progress(NamedTuple):
    """What outlasts a rebuild of the tableau."""

    basis: Array
    t: Array
    pivots: Array
    trace: Trace
    rebuilds: Array


def follow(arrays: Arrays, start: Solution, job: FollowPath) -> Path:
    """The path from the solution at `t = 0`."""
    tol, dtype = tolerances(arrays.q.dtype, job.tol), widest_float()
    problem, dq, t_max = in_precision((from_arrays(arrays), arrays.dq, arrays.t_max[0]), dtype)
    program = unscaled_program(problem)
    is_valid = jnp.isfinite(dq).all() & (t_max >= 0) & (t_max < jnp.inf)
    status = jnp.where(start.status == OPTIMAL, UNSOLVED, start.status)
    status = jnp.where(is_valid, status, INVALID_INPUT)
    task = Task(
        program=program,
        course=Course(dq=dq, widths=jnp.zeros_like(problem.lower), end=t_max),
        shift=convexity.least_shift(program.matrices.P, status == UNSOLVED, tol),
        slots=fallback.slot_count(problem),
        most_pivots=job.most_pivots(arrays),
        tol=tol,
    )
    first = Progress(
        basis=start.basis.astype(jnp.int32),
        t=jnp.zeros((), dtype),
        pivots=jnp.int32(0),
        trace=Trace(
            t=jnp.zeros(job.breakpoints, tol.dtype),
            x=jnp.zeros((job.breakpoints, len(dq)), tol.dtype),
            length=jnp.int32(0),
            reach=jnp.full((), -1, dtype),
            last=program.origin(),
            slope=jnp.zeros_like(dq),
            status=status,
        ),
        rebuilds=jnp.int32(0),
    )

    def go_on(state: tuple[Progress, Array, Trace]) -> tuple[Progress, Array, Trace]:
        last, failures, longest = state
        now = _stretch(task, last, tactics.after(failures, FOR_PATHS))
        # There are many more pivots than breakpoints, so to run out of them is to cycle.
        is_cycling = (now.trace.status == MAX_ITER) & (now.pivots >= task.most_pivots)
        failed = (now.trace.status == INACCURATE) | is_cycling
        is_shorter = failed & (now.trace.reach < longest.reach)
        longest = choose((now.trace.status == UNSOLVED) | is_shorter, longest, now.trace)
        retries = failed & (failures + 1 < len(FOR_PATHS))
        return choose(retries, first, now), failures + failed, longest

    _, _, longest = lax.while_loop(
        lambda state: state[0].trace.status == UNSOLVED, go_on, (first, jnp.int32(0), first.trace)
    )
    return _as_path(longest)


def _stretch(task: Task, last: Progress, tactic: Tactic) -> Progress:
    """Rebuild the tableau, and follow the path for as long as that stays accurate."""
    scaled = in_units(task.program, balanced_units(task.program, tactic.geometric))
    given, P = convexity.made_convex(scaled, task.shift, tactic.exacting, jnp.bool(True), task.tol)
    worked = given._replace(matrices=given.matrices._replace(P=P))
    # A path has ties, which round-off must not turn into breakpoints.
    lenient, finest = task.tol.multiplier, tolerances(P.dtype).multiplier
    tol = tactics.tolerances_for(given, tactic, task.tol)._replace(
        cost_floor=task.tol.entry_floor,
        multiplier=jnp.where(tactic.exacting, min(lenient, finest), lenient),
    )
    course = task.course._replace(dq=task.course.dq * given.matrices.unit[: len(given.q)])

    def turn(at: tuple[long_form.State, Trace]) -> tuple[long_form.State, Trace]:
        before, trace = at
        after = long_form.turn(worked, course, before, task.most_pivots, tol)
        return after, _recorded(given, course, trace, before, after, tol)

    tableau = rebuild(worked, last.basis, task.slots, tactics.thresholds(worked, tactic))
    begun = long_form.start(worked, tableau, last.t, last.pivots, last.trace.status == UNSOLVED)
    end, trace = lax.while_loop(
        lambda at: (at[0].outcome == RUNNING) & (at[1].status == UNSOLVED),
        turn,
        (begun, last.trace),
    )
    is_spent = (trace.status == UNSOLVED) & (last.rebuilds >= MOST_REBUILDS)
    return Progress(
        basis=end.tableau.basis,
        t=end.t,
        pivots=end.pivots,
        trace=trace._replace(status=jnp.where(is_spent, INACCURATE, trace.status)),
        rebuilds=last.rebuilds + 1,
    )


def _as_path(trace: Trace) -> Path:
    """The last breakpoint fills the unused places, and a path without any is all NaN."""
    used, dtype = indices(len(trace.t)) < trace.length, trace.t.dtype
    t = jnp.where(used, trace.t, trace.reach.astype(dtype))
    x = jnp.where(used[:, None], trace.x, trace.last.x.astype(dtype))
    t, x = (jnp.where(trace.length > 0, X, jnp.nan) for X in (t, x))
    return Path(t=t, x=x, count=trace.length, status=trace.status)


def _recorded(
    program: Program,
    course: Course,
    trace: Trace,
    before: long_form.State,
    after: long_form.State,
    tol: Tolerances,
) -> Trace:
    """With the segment that a turn has just crossed, if both of its ends are optimal."""
    length, units = after.t - before.t, program.matrices.unit
    unit = units[: len(program.q)]

    def verify(t: Array, point: Point) -> tuple[Point, Array]:
        # The terms of the cost may cancel, so they are measured apart.
        cost_terms = jnp.abs(program.q) + t * jnp.abs(course.dq)
        moved = program._replace(q=program.q + t * course.dq)
        report = check.verify(moved, before.tableau.basis, point, tol, cost_terms)
        is_in_range = largest(report.point.x * unit) <= jnp.finfo(tol.dtype).max
        return report.point, report.optimal & is_in_range

    def at(t: Array) -> Point:
        return Point(*(a + t * b for a, b in zip(after.base, after.slope, strict=True)))

    (start, starts_well), (end, ends_well) = (verify(t, at(t)) for t in (before.t, after.t))
    # Where curvature is slight, the end of the segment before is the more accurate start.
    last = Point(x=trace.last.x * reciprocal(unit), w=trace.last.w * units)
    borrows = ~starts_well & (trace.length > 0)
    start, starts_well = rarely(borrows, lambda: verify(before.t, last), (start, starts_well))
    x_before, x_after, is_sound = start.x, end.x, starts_well & ends_well
    arrived = after.outcome == ARRIVED
    is_stale = (after.outcome == STALE) | (after.outcome == OUT_OF_SLOTS)
    has_length = length > tol.check * tol.entry_floor * after.t
    # A variance that is round-off makes segments which are too short to check, or to matter.
    is_negligible = ~is_sound & ~arrived & (after.t <= jnp.finfo(unit.dtype).eps * course.end)
    is_negligible &= length * largest(after.slope.x * unit) <= tol.check * largest(x_before * unit)
    counts = ~is_stale & ~is_negligible & (has_length | arrived | (trace.length == 0))

    allowed = tol.check * (largest(after.base.x) + after.t * largest(after.slope.x))
    jumps = (trace.length == 0) | (largest(x_before - last.x) > allowed)
    bends = largest(after.slope.x - trace.slope) * length > allowed
    # A pivot that changes only multipliers, or a step of no length, extends the last segment.
    extends = ~has_length | (~jumps & ~bends & (trace.length > 1))
    count = trace.length + jumps + ~extends
    fits = count <= len(trace.t)
    writes = counts & is_sound & fits
    at_start = jnp.where(writes & jumps, trace.length, NONE)
    at_end = jnp.where(writes, count - 1, NONE)

    at_t_max = program._replace(q=program.q + course.end * course.dq)
    is_ray = after.outcome == PRIMAL_RAY
    descends = rarely(
        is_ray, lambda: certificates.proves_unbounded(at_t_max, after.ray.x, tol), is_ray
    )
    status = jnp.where((after.outcome == RUNNING) | is_stale, UNSOLVED, INACCURATE)
    for condition, result in (
        (arrived, OPTIMAL),
        (descends, UNBOUNDED),
        ((after.outcome == OUT_OF_PIVOTS) | (counts & ~fits), MAX_ITER),
        (counts & ~is_sound, INACCURATE),
    ):
        status = jnp.where(condition, result, status)

    def with_ends(X: Array, start: Array, end: Array) -> Array:
        return put(put(X, at_start, start.astype(X.dtype)), at_end, end.astype(X.dtype))

    reached = Point(x=x_after * unit, w=end.w * reciprocal(units))
    return Trace(
        t=with_ends(trace.t, jnp.where(trace.length > 0, before.t, 0), after.t),
        x=with_ends(trace.x, x_before * unit, reached.x),
        length=jnp.where(writes, count, trace.length),
        reach=jnp.where(writes, after.t, trace.reach),
        last=choose(writes, reached, trace.last),
        slope=jnp.where(writes & has_length, after.slope.x, trace.slope),
        status=status,
    )
