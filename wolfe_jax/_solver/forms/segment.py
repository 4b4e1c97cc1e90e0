"""The long form's basic point as a linear function of `t`, and the breakpoint where that ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.masks import best, choose, indices, pick
from ..model.problem import DOWN, TEMPORARILY_FIXED, UP, is_active
from ..model.program import Program
from ..model.tolerances import CANCELLATION, Tolerances
from ..pivot.refine import Response, respond
from ..pivot.tableau import Tableau
from ..verify import check
from ..verify.check import Terms


class Course(NamedTuple):
    """How the problem changes with `t`, and how far to follow it."""

    dq: Array
    widths: Array  # of the perturbation, for each constraint
    end: Array


class Line(NamedTuple):
    base: Array
    slope: Array

    def at(self, t: Array) -> Array:
        return self.base + t * self.slope


class Segment(NamedTuple):
    base: Response
    slope: Response
    below: Line  # how far each output is from the ends of its interval
    above: Line
    terms: Terms
    room: Array  # how far outside its interval each output may be
    is_met: Array  # the constraints that hold exactly, since `x` is only round-off


class Breakpoint(NamedTuple):
    t: Array  # infinite if there is none before the end
    mover: Array
    direction: Array
    violation: Array  # that the mover would have at the end
    room: Array  # that it has


def segment_of(
    program: Program, course: Course, tableau: Tableau, origin: Array, tol: Tolerances
) -> Segment:
    """`origin` holds the states around which intervals were widened."""
    constraints, basis, widths = program.constraints, tableau.basis, course.widths
    costs = jnp.stack([program.q, course.dq])
    inputs = jnp.stack([constraints.input(basis), drift(widths, origin, basis)])
    both = jax.vmap(lambda q, inputs: respond(program.matrices, tableau, q, inputs))(costs, inputs)
    base, slope = jax.tree.map(lambda X: X[0], both), jax.tree.map(lambda X: X[1], both)

    (low, high), is_fixed = constraints.interval(basis), basis == TEMPORARILY_FIXED
    low_slope = jnp.where(is_fixed, widths, drift(widths, origin, basis + DOWN))
    high_slope = jnp.where(is_fixed, -widths, drift(widths, origin, basis + UP))

    def size_at_end(X: Array) -> Array:
        moved = course.end * X[1]
        return jnp.maximum(jnp.abs(X[0] + moved), CANCELLATION * jnp.abs(moved))

    sizes = jax.tree.map(size_at_end, both.point)
    terms = check.measure(program, sizes, jnp.abs(program.q) + course.end * jnp.abs(course.dq), tol)
    at_origin = check.is_origin(program, basis, sizes.x, tol)
    return Segment(
        base=base,
        slope=slope,
        below=Line(base=base.outputs - low, slope=slope.outputs - low_slope),
        above=Line(base=high - base.outputs, slope=high_slope - slope.outputs),
        terms=terms,
        room=_room(program, basis, base.outputs + course.end * slope.outputs, terms, tol),
        is_met=at_origin & ~is_active(basis) & (low <= 0) & (high >= 0),
    )


def _room(program: Program, basis: Array, outputs: Array, terms: Terms, tol: Tolerances) -> Array:
    """Well within what the check allows: for a multiplier, in the most sensitive gradient entry."""
    besides = jnp.where(tol.exacting_fit, 0, terms.floor)
    gradient = tol.multiplier * terms.gradient + tol.check / 10 * besides
    tiny = float(jnp.finfo(gradient.dtype).tiny) ** 0.5
    of_multiplier = 1 / program.matrices.magnitudes().values(1 / (gradient + tiny))
    of_value = tol.check / 10 * terms.values
    if tol.rounding_of_x is not None:
        sharp = check.side_allowance(program, outputs, tol) / 10
        of_value = jnp.minimum(of_value, sharp + tol.rounding_of_x / 10 * terms.values)
    return jnp.where(is_active(basis), of_multiplier, of_value)


def next_breakpoint(
    course: Course, segment: Segment, t: Array, waived: Array, pivots: Array
) -> Breakpoint:
    """The first crossing from `t` on, among the outputs that would end outside their interval."""
    rises = segment.above.at(course.end) < segment.below.at(course.end)
    line = choose(rises, segment.above, segment.below)
    violation = -line.at(course.end)
    crosses = (violation > segment.room) & ~waived & ~segment.is_met
    crossing = jnp.where(line.slope < 0, jnp.fmax(-line.base / line.slope, t), t)
    crossing = jnp.where(crosses, crossing, jnp.inf)
    first = crossing.min()
    # Ties, which only a path has, are broken differently at every pivot.
    _, mover = best(jnp.where(crossing == first, perturbation(len(rises), pivots, t.dtype), 0))
    return Breakpoint(
        t=first,
        mover=mover,
        direction=jnp.where(pick(rises, mover), UP, DOWN),
        violation=pick(violation, mover),
        room=pick(segment.room, mover),
    )


def drift(widths: Array, origin: Array, state: Array) -> Array:
    """How fast the input of `state` moves with `t`: towards the origin, if it was widened."""
    is_widened = is_active(state) != is_active(origin)
    return jnp.where(is_widened, jnp.where(state > origin, -widths, widths), 0)


def perturbation(length: int, seed: Array, dtype: jnp.dtype) -> Array:
    """Numbers from 1 to 2 without a pattern, fixed by the seed."""
    bits = (indices(length) + 7919 * seed + 1).astype(jnp.uint32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return 1 + (bits >> 8).astype(jnp.int32).astype(dtype) / 2**24
