"""A path of minimisers: the long form from the answer of `solve`, with each segment checked at both
ends and recorded. It works in float64 whatever the data, where the device can.

Where the long form fails a check, cycles or finds a ray, it is restarted from the answer of `solve`
at the last breakpoint. If that gets no further, `solve` looks ahead by less and less, until the
segment through its answer reaches back to that breakpoint.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import FollowPath, Solve
from ..._solution import Path, Solution
from .. import solve
from ..model.answer import (
    INACCURATE,
    INVALID_INPUT,
    MAX_ITER,
    OPTIMAL,
    UNBOUNDED,
    UNSOLVED,
    candidate_of,
)
from ..model.balancing import balanced
from ..model.masks import NONE, anywhere, choose, diagonal, dot, indices, largest, pick, put
from ..model.problem import TEMPORARILY_FIXED, cleaned, from_arrays, in_precision, is_active
from ..model.program import Point, Program, reciprocal
from ..model.scaling import unscaled_program
from ..model.tolerances import (
    LOOK_AHEAD,
    MOST_FAILURES,
    MOST_RESTARTS,
    Tolerances,
    tolerances,
    widest_float,
)
from ..pivot import setup
from ..pivot.rebuild import Thresholds, rebuild
from ..pivot.setup import Setup
from ..verify import check, convexity
from . import long_form
from .long_form import Family, State


class Trace(NamedTuple):
    """The breakpoints so far, in the caller's units."""

    t: Array  # (breakpoints,)
    x: Array  # (breakpoints, n), in the caller's precision
    recent: Array  # (2, n): the last two, which spares reading all at each turn
    length: Array
    status: Array
    t_scale: Array  # about where `t dq` becomes as large as the rest of the gradient

    @property
    def reach(self) -> Array:
        return pick(self.t, self.length - 1)


class Progress(NamedTuple):
    trace: Trace
    found_ray: Array
    failures: Array  # restarts in a row that got no further
    restarts: Array


class Stretch(NamedTuple):
    """What holds from one restart to the next."""

    given: Program  # balanced, and with the caller's `P`
    family: Family


def set_up(arrays: Arrays, job: FollowPath) -> Setup:
    return setup.set_up(from_arrays(_widened(arrays)), tolerances(arrays.q.dtype, job.tol))


def follow(arrays: Arrays, own: Setup, job: FollowPath, pivots_per_test: int) -> Path:
    """The minimisers for the linear costs `q + t dq`."""
    tol = tolerances(arrays.q.dtype, job.tol)._replace(rounds_answer=False)
    arrays = _widened(arrays)
    problem = from_arrays(arrays)
    program, dq, t_max = unscaled_program(problem), arrays.dq, arrays.t_max[0]

    def restart(last: Progress) -> Progress:
        reach, is_first = last.trace.reach, last.restarts == 0
        ahead = (reach + last.trace.t_scale) * LOOK_AHEAD**last.failures
        t = jnp.minimum(reach + jnp.where(last.failures > 0, ahead, 0), t_max)
        # Only `solve` says that a problem is unbounded, and if it is anywhere then it is at t_max.
        t = jnp.where(last.found_ray, t_max, t)
        # A NaN keeps a finished problem from being solved again.
        q = jnp.where(last.trace.status == UNSOLVED, arrays.q + t * dq, jnp.nan)
        plan = solve.Plan(pivots_per_test, with_retries=True)
        start = solve.solve(arrays._replace(q=q), own, Solve(tol=job.tol), plan, tol)

        t_scale = jnp.where(is_first, _scale_of_t(program, dq, t_max, start.x), last.trace.t_scale)
        stretch = _stretch(program, dq, t_max, last.restarts % 2 == 0, tol)
        state = _state_at(stretch.family, start, t, solve.retry_slots(problem))
        trace, found_ray = _followed(stretch, state, last.trace._replace(t_scale=t_scale), start.ok)
        is_final = ~start.ok & (is_first | (last.found_ray & (start.status == UNBOUNDED)))
        status = jnp.where(is_final, start.status, trace.status)
        failures = jnp.where(trace.reach > reach, 0, last.failures + 1)
        is_spent = (failures > MOST_FAILURES) | (last.restarts == MOST_RESTARTS)
        trace = trace._replace(
            status=jnp.where((status == UNSOLVED) & is_spent, INACCURATE, status)
        )
        return Progress(
            trace=choose(last.trace.status == UNSOLVED, trace, last.trace),
            found_ray=found_ray & ~last.found_ray,
            failures=failures,
            restarts=last.restarts + 1,
        )

    is_valid = jnp.isfinite(dq).all() & (t_max >= 0) & (t_max < jnp.inf)
    empty = Trace(
        t=jnp.zeros(job.breakpoints, dq.dtype),
        x=jnp.zeros((job.breakpoints, len(dq)), tol.dtype),
        recent=jnp.zeros((2, len(dq)), dq.dtype),
        length=jnp.int32(0),
        status=jnp.where(is_valid, UNSOLVED, INVALID_INPUT),
        t_scale=t_max,
    )
    first = Progress(empty, found_ray=jnp.bool(False), failures=jnp.int32(0), restarts=jnp.int32(0))
    end = lax.while_loop(lambda last: anywhere(last.trace.status == UNSOLVED), restart, first)
    return in_precision(_as_path(end.trace), tol.dtype)


def _widened(arrays: Arrays) -> Arrays:
    return in_precision(cleaned(arrays), widest_float())


def _scale_of_t(program: Program, dq: Array, t_max: Array, x: Array) -> Array:
    t = (largest(program.q) + largest(diagonal(program.matrices.P)) * largest(x)) / largest(dq)
    return jnp.where((t > 0) & (t < t_max), t, t_max)


def _stretch(
    program: Program, dq: Array, t_max: Array, geometric: Array, tol: Tolerances
) -> Stretch:
    given = balanced(program, geometric)
    # The long form would cycle on the negative curvature that rounding has left.
    rounding = convexity.rounding(given.matrices, tol)
    shifted = given.matrices.with_diagonal_raised(rounding * jnp.abs(diagonal(given.matrices.P)))
    family = Family(
        program=given._replace(matrices=shifted),
        dq=dq * shifted.unit[: len(dq)],
        t_max=t_max,
        rounding=rounding,
        tol=tol._replace(cost_floor=tol.entry_floor),
    )
    return Stretch(given=given, family=family)


def _state_at(family: Family, start: Solution, t: Array, slots: int) -> State:
    """A variable that has no curvature to be freed on stays where it is."""
    (x, w, basis, *_), unit = candidate_of(start), family.program.matrices.unit
    least = tolerances(t.dtype).pivot
    tableau = rebuild(family.program, basis, slots, Thresholds(pivot=least, curvature=least))
    is_stuck = is_active(tableau.basis) & ~is_active(basis)
    return State(
        tableau=tableau._replace(basis=jnp.where(is_stuck, TEMPORARILY_FIXED, tableau.basis)),
        point=Point(x=x * reciprocal(unit[: len(x)]), w=w * unit),
        t=t,
        waived=jnp.zeros(len(w), bool),
    )


def _followed(stretch: Stretch, state: State, trace: Trace, wanted: Array) -> tuple[Trace, Array]:
    """The trace for as far as the long form gets, and whether it ended at a ray."""
    family = stretch.family
    # A restart after this many turns ends a cycle, and renews the tableau.
    most_turns = 100 + 4 * len(state.waived)

    class Loop(NamedTuple):
        state: State
        trace: Trace
        running: Array
        found_ray: Array
        turns: Array

    def turn(last: Loop) -> Loop:
        state, trace = last.state, last.trace
        slope = long_form.slope_of(family, state)
        event = long_form.next_breakpoint(family, state, slope)
        # A point that is further ahead than the last breakpoint must reach back to it.
        back = jnp.where(_is_beyond_reach(trace, state.t, family.tol), trace.reach - state.t, 0)
        first = long_form.moved(state.point, slope, back)
        state = long_form.advanced(family, state, slope, event)
        trace, is_recorded = _recorded(stretch, trace, state, first, slope.x, last.running)
        has_arrived = is_recorded & (event.constraint == NONE)
        state, is_ray = long_form.pivoted(family, state, event)
        goes_on = is_recorded & ~has_arrived
        return Loop(
            state=state,
            trace=trace._replace(status=jnp.where(has_arrived, OPTIMAL, trace.status)),
            running=goes_on & ~is_ray,
            found_ray=last.found_ray | (goes_on & is_ray),
            turns=last.turns + 1,
        )

    start = Loop(state, trace, running=wanted, found_ray=jnp.bool(False), turns=jnp.int32(0))
    end = lax.while_loop(
        lambda last: anywhere(last.running) & (last.turns < most_turns), turn, start
    )
    return end.trace, end.found_ray


def _is_beyond_reach(trace: Trace, t: Array, tol: Tolerances) -> Array:
    """A shorter step than this changes the cost by less than the check can see."""
    least = tol.check * tol.entry_floor * t + tolerances(t.dtype).eps * trace.t_scale
    return t - trace.reach > least


def _checked(
    stretch: Stretch, trace: Trace, basis: Array, point: Point, t: Array
) -> tuple[Array, Array]:
    """The point's `x` within its bounds, and whether that is optimal at `t`."""
    (given, family), tol = stretch, stretch.family.tol
    # The gradient may also be off by the round-off in t, and by the rounding of an indefinite P.
    terms = family.cost_terms(t + tolerances(t.dtype).eps * trace.t_scale / tol.check)
    terms += 2 * family.rounding / tol.check * dot(jnp.abs(point.x), jnp.abs(given.matrices.P))
    report = check.verify(given._replace(q=given.q + t * family.dq), basis, point, tol, terms)
    x = report.point.x
    fits = largest(x * given.matrices.unit[: len(x)]) <= float(jnp.finfo(tol.dtype).max)
    return x, report.optimal & fits


def _recorded(
    stretch: Stretch, trace: Trace, state: State, first: Point, slope: Array, wanted: Array
) -> tuple[Trace, Array]:
    """With the segment from `first`, at the last breakpoint, to where the long form is now.

    Also returns whether that passed the check and fitted.
    """
    family, reach, unit = stretch.family, trace.reach, stretch.given.matrices.unit[: len(slope)]
    has_length = _is_beyond_reach(trace, state.t, family.tol)
    has_length |= (state.t == family.t_max) & (family.t_max > reach)
    start, starts_well = _checked(stretch, trace, state.tableau.basis, first, reach)
    end, ends_well = _checked(stretch, trace, state.tableau.basis, state.point, state.t)
    allowed = family.tol.check * (
        jnp.abs(start) + family.tol.entry_floor * jnp.maximum(largest(start), largest(end))
    )

    def passes_through(back: int) -> Array:
        index = trace.length - back
        on_segment = start + (pick(trace.t, index) - reach) * slope
        error = on_segment - trace.recent[-back] * reciprocal(unit)
        return (index >= 0) & (jnp.abs(error) <= allowed).all()

    jumps = ~passes_through(1)
    # A pivot that changes only multipliers extends the last segment.
    extends = ~jumps & passes_through(2)
    length = trace.length + jumps + (has_length & ~extends)
    counts = has_length | (trace.length == 0)
    is_sound, fits = wanted & counts & starts_well & ends_well, length <= len(trace.t)
    writes = is_sound & fits
    at_start = jnp.where(writes & jumps, trace.length, NONE)
    at_end = jnp.where(writes & has_length, length - 1, NONE)
    start, end = start * unit, end * unit
    before = jnp.where(jumps, start, jnp.where(extends, trace.recent[0], trace.recent[1]))
    recent = jnp.stack([before, jnp.where(has_length, end, start)])
    return trace._replace(
        recent=jnp.where(writes, recent, trace.recent),
        t=put(put(trace.t, at_start, reach), at_end, state.t),
        x=put(
            put(trace.x, at_start, start.astype(trace.x.dtype)), at_end, end.astype(trace.x.dtype)
        ),
        length=jnp.where(writes, length, trace.length),
        status=jnp.where(is_sound & ~fits, MAX_ITER, trace.status),
    ), writes | (wanted & ~counts)


def _as_path(trace: Trace) -> Path:
    """The last breakpoint fills the unused places, and a path without any is all NaN."""
    places = jnp.minimum(indices(len(trace.t)), trace.length - 1)
    t, x = (jnp.where(trace.length > 0, pick(X, places), jnp.nan) for X in (trace.t, trace.x))
    return Path(t=t, x=x, count=trace.length, status=trace.status)
