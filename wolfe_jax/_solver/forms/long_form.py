"""Wolfe's long form: a parametric active-set method, which follows the optimum as `t` changes.

Invariant: the basis is optimal at the present `t`. Each turn does this:

1. It computes the basic point as a linear function of `t`, from the data, by a refined solve.
2. It finds the next breakpoint, where an output reaches an end of its interval.
3. That constraint, the mover, goes one step along its staircase. If it has no curvature it moves at
   constant `t` until the ratio test finds another constraint that blocks it, and the two are
   exchanged together. If none does, it has found a ray.

`solve_path` lets the cost change. `solve` makes `t` the one artificial variable: it widens the
interval of every output of the starting basis by a different multiple of `-t`, so that this basis
is optimal far below zero, and follows the optimum up to zero. This perturbation breaks every tie
before the end, which excludes cycling.

Only the basis and the tableau are carried from turn to turn, and the size of the refinement shows
when the tableau has gone stale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.masks import NONE, best, choose, dot, indices, largest, pick, put
from ..model.problem import DOWN, TEMPORARILY_FIXED, UP, is_active, next_state
from ..model.program import Matrices, Point, Program
from ..model.tolerances import Tolerances, tolerances
from ..pivot.refine import Response, respond
from ..pivot.tableau import Column, Exchange, Tableau, column_of, exchanged, sharing_slot
from .segment import Breakpoint, Course, Segment, drift, next_breakpoint, segment_of

RUNNING, ARRIVED, PRIMAL_RAY, DUAL_RAY, STALE, OUT_OF_PIVOTS, OUT_OF_SLOTS = np.arange(
    7, dtype=np.int32
)


class State(NamedTuple):
    tableau: Tableau
    origin: Array  # the states around which intervals were widened
    waived: Array  # constraints whose violation is round-off that no pivot can remove
    t: Array
    base: Point  # the last segment is base + t * slope
    slope: Point
    ray: Point
    fresh_error: Array  # the relative error of the tableau before its first pivot, or negative
    pivots: Array
    outcome: Array


class Edge(NamedTuple):
    """The mover's column: what follows a unit move of its input."""

    response: Response
    bend: Array  # the curvature from `P`
    bend_terms: Array
    spring: Array  # the curvature from compliant rows
    speed: Array  # of the outputs of the other kind, zero where it is round-off
    violation_terms: Array  # the size of the terms in the mover's violation
    error: Array


def start(program: Program, tableau: Tableau, t: Array, pivots: Array, wanted: Array) -> State:
    return State(
        tableau=tableau,
        origin=tableau.basis,
        waived=jnp.zeros(len(tableau.basis), bool),
        t=t,
        base=program.origin(),
        slope=program.origin(),
        ray=program.origin(),
        fresh_error=jnp.full_like(t, -1),
        pivots=pivots,
        outcome=jnp.where(wanted, RUNNING, ARRIVED),
    )


def turn(
    program: Program, course: Course, state: State, most_pivots: Any, tol: Tolerances
) -> State:
    """Go to the next breakpoint, and pivot there."""
    tableau = state.tableau
    segment = segment_of(program, course, tableau, state.origin, tol)
    event = next_breakpoint(course, segment, state.t, state.waived, state.pivots)
    t = jnp.minimum(event.t, course.end)
    edge = _edge(program.matrices, tableau, segment, event, tol)
    blocked_at, blocker = ratio_test(segment, edge, t)
    across = _length_of_next_step(program, course, state, event, t)

    endless = (blocked_at == jnp.inf) & (across == jnp.inf)
    slight = event.violation <= jnp.maximum(tol.noise * edge.violation_terms, 5 * event.room)
    curvature = _curvature(edge, endless, slight, tol)
    is_ray = (curvature == 0) & endless
    drops = is_active(pick(tableau.basis, event.mover))
    # In an ill-conditioned fit a multiplier far below the check's allowance can still mean a long
    # way to go. So it gets little room, and only the uncertainty of its own edge excuses it.
    eps = jnp.where(curvature > 0, float(jnp.finfo(t.dtype).eps), tol.eps)
    is_uncertain = tol.exacting_fit & drops & (event.violation <= 2 * eps * edge.violation_terms)
    waives = (is_ray & slight) | is_uncertain

    error = segment.base.error / largest(jnp.concatenate([segment.base.outputs, program.q]))
    error = jnp.fmax(error, jnp.where(event.t < jnp.inf, edge.error, 0))
    fresh_error = jnp.where(state.fresh_error < 0, error, state.fresh_error)
    ray = jnp.where(drops, PRIMAL_RAY, DUAL_RAY)
    outcome = jnp.where(is_ray & ~waives, ray, RUNNING)
    outcome = jnp.where(state.pivots >= most_pivots, OUT_OF_PIVOTS, outcome)
    outcome = jnp.where(event.t == jnp.inf, ARRIVED, outcome)
    outcome = jnp.where(error <= jnp.maximum(tol.stale, 16 * fresh_error), outcome, STALE)

    state = state._replace(
        waived=put(state.waived, jnp.where(waives, event.mover, NONE), True),
        t=jnp.where(outcome == STALE, state.t, t),
        base=segment.base.point,
        slope=segment.slope.point,
        ray=edge.response.point,
        fresh_error=fresh_error,
        outcome=outcome,
    )
    # Curvature may change a multiplier by mere round-off before the mover is stopped. A pivot on it
    # would leave a nearly singular basis.
    unseen = jnp.minimum(tolerances(t.dtype).noise * edge.violation_terms, event.violation / 2)
    is_unseen = drops & (curvature * jnp.minimum(blocked_at, across) <= unseen)
    curvature = jnp.where(is_unseen, 0, curvature)
    flips = (curvature == 0) & (across <= blocked_at)
    blocker = jnp.where((curvature == 0) & ~flips, blocker, NONE)
    moved = _moved(program.matrices, state, event, edge, curvature, blocker, flips)
    moved = moved._replace(waived=moved.waived & ~jnp.asarray(tol.exacting_fit))
    return choose((outcome == RUNNING) & ~waives, moved, state)


def _edge(
    matrices: Matrices, tableau: Tableau, segment: Segment, event: Breakpoint, tol: Tolerances
) -> Edge:
    active, P, terms = is_active(tableau.basis), matrices.P, segment.terms
    unit = jnp.where(indices(len(active)) == event.mover, event.direction.astype(P.dtype), 0)
    response = respond(matrices, tableau, jnp.zeros(len(P), P.dtype), unit)
    dx, x, w = response.point.x, jnp.abs(response.point.x), jnp.abs(response.point.w)
    length = jnp.concatenate([x, w]).max()
    smallest = jnp.maximum(tol.pivot * length, 2 * response.last_correction)

    # The curvature is x'Px, in which an error in x shows only squared when it should be zero.
    bend, bend_terms = jnp.stack([dx * dot(dx, P), x * dot(x, jnp.abs(P))]).sum(1)
    # An error along a flat direction shows less still. Then the mover's own output confirms it.
    confirmed = jnp.abs(bend - jnp.abs(pick(response.outputs, event.mover))) < bend / 4
    floor = jnp.where(confirmed, tol.pivot * length, smallest)
    spring = jnp.zeros_like(bend)
    if matrices.compliance is not None:
        spring = jnp.where(w > smallest, matrices.compliance * w * w, 0).sum()
    moves = (active != pick(active, event.mover)) & (jnp.abs(response.outputs) > smallest)
    of_gradient = terms.gradient + jnp.where(tol.exacting_fit, 0, terms.floor)
    return Edge(
        response=response,
        bend=jnp.where((bend > floor * floor) & (x > smallest).any(), bend, 0),
        bend_terms=bend_terms,
        spring=spring,
        speed=jnp.where(moves, response.outputs, 0),
        violation_terms=jnp.concatenate([x * of_gradient, w * terms.values]).sum(),
        error=response.error / length,
    )


def _curvature(edge: Edge, endless: Array, slight: Array, tol: Tolerances) -> Array:
    """The edge's curvature, less what is round-off.

    Round-off in the data must not end a ray, but elsewhere it is the best that is known.
    """
    on_ray = jnp.where(slight, jnp.maximum(tol.noise / 64, tol.curvature), tol.noise)
    share = jnp.where(endless, on_ray, tol.curvature)
    return jnp.where(edge.bend > share * edge.bend_terms, edge.bend, 0) + edge.spring


def ratio_test(segment: Segment, edge: Edge, t: Array) -> tuple[Array, Array]:
    """Harris's test: of the constraints that block within round-off of the first, the largest
    pivot. It returns how far the mover gets, and the blocker."""
    speed = jnp.abs(edge.speed)
    distance = jnp.where(edge.speed > 0, segment.above.at(t), segment.below.at(t))
    distance = jnp.where(speed > 0, jnp.maximum(distance, 0), jnp.inf)
    first = jnp.where(speed > 0, (distance + segment.room) / speed, jnp.inf).min()
    return first, best(jnp.where(distance / speed <= first, speed, 0))[1]


def _length_of_next_step(
    program: Program, course: Course, state: State, event: Breakpoint, t: Array
) -> Array:
    """How far the mover can go before it reaches the other end of its next step."""
    old, origin = pick(state.tableau.basis, event.mover), pick(state.origin, event.mover)
    own, width = program.constraints.at(event.mover), pick(course.widths, event.mover)
    new = old + event.direction
    low, high = own.interval(new)
    widening = drift(width, origin, new + UP) - drift(width, origin, new + DOWN)
    to_bound = jnp.where(event.direction > 0, own.upper, -own.lower)
    return jnp.where(old == TEMPORARILY_FIXED, to_bound, jnp.maximum(high - low + t * widening, 0))


def _moved(
    matrices: Matrices,
    state: State,
    event: Breakpoint,
    edge: Edge,
    curvature: Array,
    blocker: Array,
    flips: Array,
) -> State:
    """Exchange the mover, with its blocker if it has one, or flip it across its next step."""
    tableau, mover, direction = state.tableau, event.mover, event.direction
    mover_state, blocker_state = pick(tableau.basis, mover), pick(tableau.basis, blocker)
    drops, paired = is_active(mover_state), blocker != NONE
    blocker_direction = jnp.where(pick(edge.speed, blocker) > 0, UP, DOWN)

    # The refined column stands in for the tableau's own.
    is_same_kind = is_active(tableau.basis) == drops
    entries = jnp.where((curvature == 0) & is_same_kind, 0, -direction * edge.response.outputs)
    position = tableau.position_of(mover)
    position = jnp.where(position == NONE, tableau.empty_slot(), position)
    own = Column(mover, position, tableau.at_positions(entries), curvature).only_if(~flips)
    other = column_of(tableau, matrices, blocker)
    other = other._replace(curvature=jnp.maximum(other.curvature, 0)).only_if(paired)

    mine = own, next_state(mover_state, direction)
    theirs = other, next_state(blocker_state, blocker_direction)
    coupling = jnp.where(paired, pick(entries, blocker), 0)
    exchange = choose(
        drops, Exchange(*theirs, *mine, -coupling), Exchange(*mine, *theirs, coupling)
    )
    added = sharing_slot(tableau, exchange.added, exchange.dropped)
    tableau = exchanged(tableau, exchange._replace(added=added))
    flipped = next_state(mover_state, direction) + direction
    basis = put(tableau.basis, jnp.where(flips, mover, NONE), flipped)

    # A temporarily fixed variable leaves through a widened end, as if from the opposite bound.
    origin = put(state.origin, jnp.where(mover_state == TEMPORARILY_FIXED, mover, NONE), -direction)
    was_fixed = blocker_state == TEMPORARILY_FIXED
    has_no_slot = (added.constraint != NONE) & (added.position == NONE)
    return state._replace(
        tableau=tableau._replace(basis=basis),
        origin=put(origin, jnp.where(was_fixed, blocker, NONE), -blocker_direction),
        pivots=state.pivots + 1,
        outcome=jnp.where(has_no_slot, OUT_OF_SLOTS, RUNNING),
    )
