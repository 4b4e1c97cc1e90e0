"""The dual active-set method of Goldfarb and Idnani, on a tableau.

Invariant: `x` minimises the cost over the active constraints, and every multiplier is within its
interval. Each pivot does this:

1. Pricing chooses the most violated constraint to enter.
2. Its column of the tableau is the direction of the step, as its multiplier grows.
3. The ratio test finds the first active constraint whose multiplier reaches an end.
4. If there is none before the entering constraint is met, that is added. Otherwise the blocker is
   dropped. If the blocker has no curvature, a zero on the diagonal, the two are exchanged at once.
   On a linear program this is the dual simplex method.

A start may be dual infeasible. Until it is not, a pivot instead drops the constraint whose
multiplier is furthest outside its interval, or with no curvature flips it to its other side.

If nothing blocks and the constraint comes no nearer, its column is a dual ray, which proves the
problem infeasible. There is no defence against cycling or round-off: whatever fails the final check
gets another attempt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.masks import NONE, anywhere, best, largest, pick, put
from ..model.problem import AT_LOWER, AT_UPPER, DOWN, UP, is_active, next_state
from ..model.program import Program
from .tableau import (
    Column,
    Exchange,
    Tableau,
    column_at,
    column_of_inactive,
    exchanged,
    sharing_slot,
)
from .values import Values, variables


class Setting(NamedTuple):
    """What does not change from pivot to pivot."""

    program: Program
    inverse_norms: Array  # of the constraints' rows
    artificial_bound: Array  # it stands in for a missing side, and fails the check if still active
    violation_margin: Array  # what is taken for round-off, as a share of `Iterate.reach`
    multiplier_margin: Array
    entering_curvature: Array  # less counts as none
    leaving_curvature: Array
    least_pivot: Array
    most_pivots: Array
    pivots_per_test: int  # of the loop, at each of which a GPU waits for the host


class Iterate(NamedTuple):
    tableau: Tableau
    values: Values
    reach: Array  # the largest value so far, which sets the round-off in the others
    pivots: Array


class Entering(NamedTuple):
    """What pricing chooses: a violated constraint, a dual infeasible one, or neither."""

    constraint: Array  # the violated one, or NONE
    gap: Array  # its value, less the side that it is to meet
    dual_infeasible: Array  # a position, or NONE

    @property
    def direction(self) -> Array:
        """In which its multiplier and its state move."""
        return jnp.where(self.gap < 0, DOWN, UP)


class Loop(NamedTuple):
    iterate: Iterate
    entering: Entering
    unfinished: Array


class Step(NamedTuple):
    """What happens first as the entering multiplier grows. At most one of the three does."""

    met: Array
    blocked: Array
    penalty_reached: Array
    blocker: Array  # a position


class Leaving(NamedTuple):
    """The active constraint that blocks or is dual infeasible."""

    column: Column
    values: Values
    coupling: Array  # its entry in the entering column
    state: Array  # that it goes to
    input: Array  # in that state
    flips: Array  # whether it goes to its other side, for want of curvature to be dropped on


def run(setting: Setting, tableau: Tableau, values: Values, pivots: Array) -> Loop:
    """The pivot loop. If it ends with a constraint still entering, that has a dual ray."""

    def pivot(_: Array, last: Loop) -> Loop:
        column = step_direction(setting, last.iterate, last.entering)
        step = ratio_test(setting, last.iterate, last.entering, column)
        iterate, pending = take_step(setting, last.iterate, last.entering, column, step)
        entering = most_violated(setting, iterate, pending)
        return Loop(iterate, entering, _is_any(entering) & (iterate.pivots > last.iterate.pivots))

    reach = largest(variables(setting.program, tableau, values))
    start = Iterate(tableau=tableau, values=values, reach=reach, pivots=pivots)
    entering = most_violated(setting, start, pending=jnp.asarray(NONE))
    return lax.while_loop(
        lambda state: anywhere(state.unfinished),
        lambda state: lax.fori_loop(0, setting.pivots_per_test, pivot, state, unroll=True),
        Loop(start, entering, unfinished=_is_any(entering)),
    )


def _is_any(entering: Entering) -> Array:
    return (entering.constraint != NONE) | (entering.dual_infeasible != NONE)


def most_violated(setting: Setting, iterate: Iterate, pending: Array) -> Entering:
    """Pricing, over the multipliers in the tableau and then the values of all constraints.

    A `pending` constraint, which a drop has made way for, goes on entering. Otherwise dual
    infeasibility comes before any violation.
    """
    program, tableau = setting.program, iterate.tableau
    values = program.matrices.values(variables(program, tableau, iterate.values))
    bottom, top = program.constraints.value_interval(tableau.basis)
    violations = jnp.maximum(bottom - values, values - top) * setting.inverse_norms
    # This factor lets one maximum rank any dual infeasibility above all violations.
    precedence = float(jnp.finfo(values.dtype).max) ** 0.5
    excesses = precedence * (iterate.values.excess - setting.multiplier_margin)
    scores = (
        jnp.where(tableau.active, excesses, 0),
        jnp.where(is_active(tableau.basis), 0, violations),
    )
    worst, index = best(jnp.concatenate(scores))

    is_dual = (index < tableau.size) & (worst > 0)
    is_violated = ~is_dual & (worst > setting.violation_margin * iterate.reach)
    is_fresh, may_pivot = pending == NONE, iterate.pivots < setting.most_pivots
    chosen = jnp.where(is_fresh, jnp.where(is_violated, index - tableau.size, NONE), pending)
    chosen = jnp.where(may_pivot, chosen, NONE)
    gap = pick(values - jnp.clip(values, bottom, top), chosen)
    # A pending constraint that round-off has carried past its side needs nothing more.
    chosen = jnp.where(gap == 0, NONE, chosen)
    return Entering(
        constraint=chosen,
        gap=gap,
        dual_infeasible=jnp.where(may_pivot & is_fresh & is_dual, index, NONE),
    )


def step_direction(setting: Setting, iterate: Iterate, entering: Entering) -> Column:
    """How fast every output falls as the entering multiplier grows."""
    column = column_of_inactive(iterate.tableau, setting.program.matrices, entering.constraint)
    is_curved = column.curvature > setting.entering_curvature
    return column._replace(curvature=jnp.where(is_curved, column.curvature, 0))


def ratio_test(setting: Setting, iterate: Iterate, entering: Entering, column: Column) -> Step:
    """The multiplier that nears an end of its interval at the highest rate blocks first.

    Three step lengths compete: `gap / curvature` to meet the side, `1 / rate` to be blocked, and
    the penalty. They are compared without dividing, and `_moved_values` computes the step.
    The margin that is added to each distance breaks ties in favour of the largest pivot.
    """
    values, speed = iterate.values, jnp.abs(column.entries)
    end = jnp.where(column.entries * entering.direction > 0, values.low, values.high)
    speed = jnp.where(iterate.tableau.active & (speed > setting.least_pivot), speed, 0)
    rate, blocker = best(speed / (jnp.abs(values.outputs - end) + setting.multiplier_margin))

    enters, gap, reached = entering.constraint != NONE, jnp.abs(entering.gap), jnp.bool(False)
    if (penalty := setting.program.constraints.at(entering.constraint).penalty) is not None:
        reached = enters & (penalty * rate <= 1) & (penalty * column.curvature < gap)
    blocked = enters & ~reached & (rate * gap > column.curvature)
    met = enters & ~reached & ~blocked & (column.curvature > 0) & (column.position != NONE)
    return Step(met=met, blocked=blocked, penalty_reached=reached, blocker=blocker)


def take_step(
    setting: Setting, iterate: Iterate, entering: Entering, column: Column, step: Step
) -> tuple[Iterate, Array]:
    """The iterate after the step, and the entering constraint if it is still pending.

    With nothing to do, the iterate stays as it is.
    """
    leaving = _leaving(setting, iterate, entering, column, step)
    exchange = _exchange(iterate.tableau, entering, column, step, leaving)
    adds, drops = exchange.added.position != NONE, exchange.dropped.position != NONE
    values, new_side = _moved_values(setting, iterate, entering, step, leaving, exchange)

    # A flip and a reached penalty each skip a state, and so change the basis but not the tableau.
    tableau = exchanged(iterate.tableau, exchange)
    flipped = jnp.where(leaving.flips, leaving.column.constraint, NONE)
    paying = jnp.where(step.penalty_reached, entering.constraint, NONE)
    basis = put(tableau.basis, flipped, leaving.state)
    basis = put(basis, paying, exchange.added_state + entering.direction)
    moved = adds | drops | leaving.flips | step.penalty_reached
    return Iterate(
        tableau=tableau._replace(basis=basis),
        values=values,
        reach=jnp.maximum(iterate.reach, jnp.abs(new_side)),
        pivots=iterate.pivots + moved,
    ), jnp.where(adds | step.penalty_reached, NONE, entering.constraint)


def _leaving(
    setting: Setting, iterate: Iterate, entering: Entering, entering_column: Column, step: Step
) -> Leaving:
    tableau, is_dual = iterate.tableau, entering.dual_infeasible != NONE
    position = jnp.where(is_dual, entering.dual_infeasible, step.blocker)
    column = column_at(tableau, position)
    # With no curvature, an active constraint moves no multiplier.
    is_flat = column.curvature <= setting.leaving_curvature
    column = column._replace(
        entries=jnp.where(is_flat & tableau.active, 0, column.entries),
        curvature=jnp.where(is_flat, 0, column.curvature),
    )
    own = jax.tree.map(lambda v: pick(v, position), iterate.values)
    coupling, flips = pick(entering_column.entries, position), is_dual & is_flat

    falls = jnp.where(is_dual, own.outputs < own.low, (coupling > 0) == (entering.direction > 0))
    new_state = next_state(pick(tableau.basis, column.constraint), jnp.where(falls, DOWN, UP))
    new_state = jnp.where(flips, jnp.where(falls, AT_LOWER, AT_UPPER), new_state)
    target = setting.program.constraints.at(column.constraint).input(new_state)
    target = jnp.where(jnp.isinf(target), jnp.sign(target) * setting.artificial_bound, target)
    return Leaving(
        column=column, values=own, coupling=coupling, state=new_state, input=target, flips=flips
    )


def _exchange(
    tableau: Tableau, entering: Entering, column: Column, step: Step, leaving: Leaving
) -> Exchange:
    """If the blocker has no curvature, the entering constraint is added in the same exchange."""
    together = step.blocked & (leaving.column.curvature == 0)
    column = sharing_slot(tableau, column, leaving.column.only_if(together))
    has_no_slot = together & (column.position == NONE)
    adds = step.met | (together & ~has_no_slot)
    drops = (step.blocked & ~has_no_slot) | ((entering.dual_infeasible != NONE) & ~leaving.flips)
    return Exchange(
        added=column.only_if(adds),
        added_state=pick(tableau.basis, entering.constraint) + entering.direction,
        dropped=leaving.column.only_if(drops),
        dropped_state=leaving.state,
        coupling=jnp.where(adds & drops, leaving.coupling, 0),
    )


def _moved_values(
    setting: Setting,
    iterate: Iterate,
    entering: Entering,
    step: Step,
    leaving: Leaving,
    exchange: Exchange,
) -> tuple[Values, Array]:
    """The values after the step, and the side that it has made active, or zero."""
    constraints, old, flips = setting.program.constraints, leaving.values, leaving.flips
    added, dropped, coupling = exchange.added, exchange.dropped, exchange.coupling
    adds, drops = added.position != NONE, dropped.position != NONE
    own = constraints.at(entering.constraint)

    # Two inputs move: the entering multiplier by `growth`, and the leaving value by `shift`.
    # They solve the 2-by-2 pivot block, in which an absent column has a curvature of 1.
    gap, overshoot = jnp.where(adds, entering.gap, 0), old.outputs - leaving.input
    overshoot = jnp.where(drops, overshoot, 0)
    determinant = added.curvature * dropped.curvature + coupling * coupling
    growth = (dropped.curvature * gap + coupling * overshoot) / determinant
    shift = (added.curvature * overshoot - coupling * gap) / determinant
    shift = jnp.where(flips, leaving.input - old.inputs, shift)
    if own.penalty is not None:
        growth = jnp.where(step.penalty_reached, entering.direction * own.penalty, growth)
    outputs = iterate.values.outputs - growth * added.entries - shift * dropped.entries

    side = own.input(exchange.added_state)
    of_added = Values(
        side,
        own.input(exchange.added_state - entering.direction) + growth,
        *own.multiplier_interval(exchange.added_state),
    )
    of_leaving = Values(
        leaving.input,
        jnp.where(flips, old.outputs, old.inputs + shift),
        *constraints.at(leaving.column.constraint).interval(leaving.state),
    )
    left = jnp.where(drops | flips, leaving.column.position, NONE)
    empties_slot = dropped.position >= iterate.tableau.first_slot

    def updated(v: Array, at_left: Array, at_added: Array) -> Array:
        return put(put(v, left, jnp.where(empties_slot, 0, at_left)), added.position, at_added)

    values = jax.tree.map(updated, iterate.values._replace(outputs=outputs), of_leaving, of_added)
    return values, jnp.where(flips, leaving.input, jnp.where(adds, side, 0))
