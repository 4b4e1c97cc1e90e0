"""Wolfe's long form: a parametric active-set method, which follows the optimum of the linear cost
`q + t dq` as `t` grows.

Invariant: the point is optimal at the present `t`, and complementary to the basis. A turn is:

1. A refined solve gives the slope of the point.
2. The point moves along that to the next breakpoint, where an output reaches an end of its
   interval.
3. That constraint is added or dropped. If it has no curvature, the point jumps at constant `t`
   until the ratio test finds a constraint that blocks it, and the two are exchanged. If none does,
   it has found a ray.

The point is carried along and never solved for, so its residuals stay at round-off however nearly
singular a basis is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.masks import NONE, best, choose, dot, indices, largest, pick, put, rarely
from ..model.problem import DOWN, UP, is_active, next_state
from ..model.program import Point, Program
from ..model.tolerances import MULTIPLIER_ERROR, Tolerances, in_arithmetic, tolerances
from ..pivot.refine import respond
from ..pivot.tableau import Column, Exchange, Tableau, column_of, exchanged, sharing_slot
from ..verify import check


class Family(NamedTuple):
    """The problems with the linear costs `q + t dq`, up to `t_max`."""

    program: Program
    dq: Array
    t_max: Array
    rounding: Array  # the share of its diagonal that was added to an indefinite `P`
    tol: Tolerances

    def cost_terms(self, t: Array) -> Array:
        """They may cancel, so they are measured apart."""
        return jnp.abs(self.program.q) + t * jnp.abs(self.dq)


class State(NamedTuple):
    tableau: Tableau
    point: Point
    t: Array
    waived: Array  # the constraints that this basis lets cross


class Breakpoint(NamedTuple):
    length: Array  # the step in `t`
    constraint: Array  # NONE at `t_max`
    direction: Array


class Edge(NamedTuple):
    """What follows a unit move of one constraint's input."""

    point: Point
    outputs: Array
    least_speed: Array  # of an output, that is not round-off
    curvature: Array  # zero if it is the round-off of the arithmetic
    may_be_flat: Array  # whether it may be that of the data


class Jump(NamedTuple):
    length: Array
    blocker: Array  # the moving constraint itself if it reaches its other side
    is_clear: Array  # whether the outputs that only curvature moves stay within their intervals


def slope_of(family: Family, state: State) -> Point:
    """At a vertex only the multipliers move, and what the solve gives for `x` is round-off."""
    x, w = respond(
        family.program.matrices, state.tableau, family.dq, jnp.zeros_like(state.point.w)
    ).point
    is_vertex = largest(x) <= tolerances(x.dtype).origin_share * largest(w)
    return Point(x=jnp.where(is_vertex, 0, x), w=w)


def next_breakpoint(family: Family, state: State, slope: Point) -> Breakpoint:
    """The first output to reach an end before `t_max`, and of those that tie the fastest."""
    speeds, left = _outputs(family, state, slope), family.t_max - state.t
    least = _allowances(family, state, slope, jnp.abs(family.dq))
    lengths = _distances(family, state, speeds) / jnp.abs(speeds)
    is_before_end = lengths < left * (1 - tolerances(left.dtype).residue)
    lengths = jnp.where((jnp.abs(speeds) > least) & ~state.waived & is_before_end, lengths, jnp.inf)
    first = lengths.min()
    _, constraint = best(jnp.where(lengths == first, jnp.abs(speeds), 0))
    return Breakpoint(
        length=jnp.minimum(first, left),
        constraint=jnp.where(first < jnp.inf, constraint, NONE),
        direction=jnp.where(pick(speeds, constraint) > 0, UP, DOWN),
    )


def advanced(family: Family, state: State, slope: Point, event: Breakpoint) -> State:
    t = jnp.minimum(state.t + event.length, family.t_max)
    return state._replace(
        point=moved(state.point, slope, event.length),
        t=jnp.where(event.constraint == NONE, family.t_max, t),
    )


def moved(point: Point, direction: Point, length: Array) -> Point:
    """Sums that cancel become zero, which keeps ties exact and lets a point reach the origin."""

    def along(v: Array, rate: Array) -> Array:
        new = v + length * rate
        return jnp.where(jnp.abs(new) <= tolerances(v.dtype).residue * jnp.abs(v), 0, new)

    return Point(*map(along, point, direction))


def pivoted(family: Family, state: State, event: Breakpoint) -> tuple[State, Array]:
    """The state with the basis beyond a breakpoint, and whether there is a ray of descent
    instead."""
    c, constraints = event.constraint, family.program.constraints
    drops, edge = is_active(pick(state.tableau.basis, c)), _edge(family, state, event)
    allowed = _allowances(family, state, state.point, family.cost_terms(state.t))
    jump = _ratio_test(family, state, event, edge, allowed)
    is_endless = (jump.length == jnp.inf) & ((edge.curvature == 0) | (drops & edge.may_be_flat))
    # A pivot on curvature that is lost in the round-off of a jump would be nearly singular.
    is_unseen = jump.is_clear & (edge.curvature * jump.length <= pick(allowed, c))
    jumps = ((edge.curvature == 0) | is_unseen) & ~is_endless
    event = event._replace(constraint=jnp.where(is_endless, NONE, c))
    tableau = _exchanged(family, state, event, edge, jnp.where(jumps, jump.blocker, NONE))

    x, w = moved(state.point, edge.point, jnp.where(jumps, jump.length, 0))
    active, has_changed = is_active(tableau.basis), tableau.basis != state.tableau.basis
    x = jnp.where((active & has_changed)[: len(x)], constraints.input(tableau.basis)[: len(x)], x)
    point = Point(x=x, w=jnp.where(active, w, 0))
    # Unless the cost falls along an endless edge, the violation is round-off.
    waived = put(state.waived, c, True) & is_endless
    state = state._replace(tableau=tableau, point=point, waived=waived)
    return state, is_endless & drops & _descends(family, edge.point.x)


def _outputs(family: Family, state: State, point: Point) -> Array:
    values = family.program.matrices.values(point.x)
    return jnp.where(is_active(state.tableau.basis), point.w, values)


def _distances(family: Family, state: State, speeds: Array) -> Array:
    """From each output to the end of its interval that it moves towards."""
    low, high = family.program.constraints.interval(state.tableau.basis)
    now = _outputs(family, state, state.point)
    return jnp.maximum(jnp.where(speeds > 0, high - now, now - low), 0)


def _allowances(family: Family, state: State, point: Point, cost_terms: Array) -> Array:
    """The error that each output may have: for a multiplier, in the most sensitive gradient
    entry."""
    program, dtype = family.program, cost_terms.dtype
    terms = check.measure(program, point, cost_terms, family.tol)
    inverse = 1 / (terms.gradient + terms.floor + float(jnp.finfo(dtype).tiny) ** 0.5)
    of_multipliers = in_arithmetic(MULTIPLIER_ERROR, dtype) / program.matrices.magnitudes().values(
        inverse
    )
    of_values = family.tol.check / 10 * terms.values
    return jnp.where(is_active(state.tableau.basis), of_multipliers, of_values)


def _edge(family: Family, state: State, event: Breakpoint) -> Edge:
    matrices, own = family.program.matrices, tolerances(family.dq.dtype)
    unit = put(jnp.zeros_like(state.point.w), event.constraint, event.direction)
    (x, w), outputs, _ = respond(matrices, state.tableau, jnp.zeros_like(family.dq), unit)
    length = jnp.maximum(largest(x), largest(w))
    # A smaller entry of a column is the rounding of dependent rows.
    least_speed = max(own.pivot, 2 * family.tol.noise) * length
    # The curvature is x'Px, in which an error in x shows only squared when it should be zero.
    products = x * dot(x, matrices.P), jnp.abs(x) * dot(jnp.abs(x), jnp.abs(matrices.P))
    curvature, terms = jnp.stack(products).sum(1)
    drops = is_active(pick(state.tableau.basis, event.constraint))
    error = jnp.where(drops, own.pivot * length, least_speed)
    return Edge(
        point=Point(x=x, w=w),
        outputs=outputs,
        least_speed=least_speed,
        curvature=jnp.where(curvature > jnp.maximum(own.noise * terms, error**2), curvature, 0),
        may_be_flat=curvature <= (family.tol.noise + 2 * family.rounding) * terms,
    )


def _ratio_test(
    family: Family, state: State, event: Breakpoint, edge: Edge, allowed: Array
) -> Jump:
    """Harris's test: of the constraints that block within round-off of the first, the largest
    pivot."""
    c, active, speeds = event.constraint, is_active(state.tableau.basis), jnp.abs(edge.outputs)
    drops, distances = pick(active, c), _distances(family, state, edge.outputs)
    moves = (speeds > edge.least_speed) & (indices(len(speeds)) != c)
    furthest = jnp.where(moves, (distances + allowed) / speeds, jnp.inf)
    first, of_same_kind = (jnp.where(active == k, furthest, jnp.inf).min() for k in (~drops, drops))
    blocks = moves & (active != drops) & (distances / speeds <= first)
    _, blocker = best(jnp.where(blocks, speeds, 0))

    side = family.program.constraints.at(c).input(event.direction)
    across = event.direction * (side - pick(family.program.matrices.values(state.point.x), c))
    across = jnp.where(drops, jnp.maximum(across, 0), jnp.inf)
    length = jnp.where(across <= first, across, pick(distances / speeds, blocker))
    return Jump(length, jnp.where(across <= first, c, blocker), is_clear=length <= of_same_kind)


def _descends(family: Family, ray: Array) -> Array:
    q, terms = family.program.q + family.t_max * family.dq, family.cost_terms(family.t_max)
    return (ray * q + family.tol.check / 10 * jnp.abs(ray) * terms).sum() < 0


def _exchanged(
    family: Family, state: State, event: Breakpoint, edge: Edge, blocker: Array
) -> Tableau:
    """Pivot on the breakpoint's constraint, with its blocker if it has one, or else flip it."""
    tableau, c, direction = state.tableau, event.constraint, event.direction
    old, flips = pick(tableau.basis, c), blocker == c
    paired, speed = (blocker != NONE) & ~flips, pick(edge.outputs, blocker)
    # The refined column stands in for the tableau's own.
    position = tableau.position_of(c)
    position = jnp.where(position == NONE, tableau.empty_slot(), position)
    own = Column(c, position, tableau.at_positions(-direction * edge.outputs), edge.curvature)
    other = rarely(paired, lambda: column_of(tableau, family.program.matrices, blocker), own)
    other = other._replace(curvature=jnp.maximum(other.curvature, 0))

    mine = own.only_if(~flips & (c != NONE)), next_state(old, direction)
    other_state = next_state(pick(tableau.basis, blocker), jnp.where(speed > 0, UP, DOWN))
    theirs, coupling = (other.only_if(paired), other_state), jnp.where(paired, direction * speed, 0)
    exchange = choose(
        is_active(old), Exchange(*theirs, *mine, coupling), Exchange(*mine, *theirs, -coupling)
    )
    added = sharing_slot(tableau, exchange.added, exchange.dropped)
    tableau = exchanged(tableau, exchange._replace(added=added))
    return tableau._replace(basis=put(tableau.basis, jnp.where(flips, c, NONE), direction))
