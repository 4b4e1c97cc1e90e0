"""The dual rule: the quick way to the optimum, tried first on every problem.

Keep every multiplier within its interval. Take the most violated limit and press its multiplier
until the limit is met, releasing any held limit whose multiplier reaches an end on the way. This
loop has no defence against cycling or round-off. It needs none: what fails the final check goes
on to the long form.

If nothing stops the multiplier and the limit does not move, the problem is infeasible, and the
limit's column is the proof.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import check
from . import tableau as tb
from .answer import certificate
from .arrays import best, choose, dot, largest, one_hot, pick, put, put_if, when, where
from .check import Point, Report
from .program import AT_LOWER, AT_UPPER, Program, is_held, next_state
from .scaling import finite_size
from .tableau import EMPTY, Entry, Tableau
from .tolerances import Tolerances
from .values import Values, after_hold, corrected, once_held, variables
from .xla import materialize

_ROUNDS = 3


class Choice(NamedTuple):
    """What to mend next. With neither, the point is optimal."""

    violated: Array  # a limit that is not held, or EMPTY
    misplaced: Array  # the position of a multiplier outside its interval, or EMPTY
    value: Array  # of the violated limit


class Approach(NamedTuple):
    """The violated limit on its way to being held."""

    entry: Entry
    state: Array  # that it is in
    step: Array  # towards the state that it is headed for
    gap: Array  # from the value that it will be held at
    blocker: Array  # the position of the first multiplier to reach an end
    blocked: Array  # whether that happens before the gap is closed
    capped: Array  # whether its own multiplier reaches an end before either


class Walk(NamedTuple):
    tableau: Tableau
    values: Values
    size: Array  # of the largest value met so far, which sets the round-off in the others
    pressing: Array  # the limit that a release has made way for, or EMPTY
    pivots: Array


class Obstacle(NamedTuple):
    """A violated limit that no pivot brings nearer."""

    limit: Array  # or EMPTY
    step: Array
    column: Array


class Refutation(NamedTuple):
    proved: Array
    certificate: Array  # zero unless it is


class Turn(NamedTuple):
    walk: Walk
    choice: Choice
    moved: Array
    step: Array  # of the last approach
    column: Array


class Round(NamedTuple):
    tableau: Tableau
    values: Values
    report: Report
    refutation: Refutation
    pivots: Array
    number: Array


class Margin(NamedTuple):
    """What is taken for round-off."""

    value: Array  # as a share of `Walk.size`
    multiplier: Array


class Setting(NamedTuple):
    program: Program
    rows: Array  # `Ct`, padded
    weights: Array  # of the rows' violations
    two_sided: bool  # whether rows of G have lower limits
    most_pivots: int
    tol: Tolerances


def solve(setting: Setting, tableau: Tableau, first: Values, active: Array) -> Round:
    """Pivot and check; if nothing is proved, correct by the residuals and pivot on."""
    program, tol = setting.program, setting.tol

    def one_round(state: Round) -> Round:
        tableau, values, last, refutation, pivots, number = state
        values = when(number > 0, lambda values: corrected(program, tableau, values, last), values)
        size = largest(variables(program, tableau, values))
        # Before the first refinement, small violations are more likely round-off than real.
        share = where(
            number == 0, 10 * tol.check * tol.unrefined, jnp.full_like(size, tol.check * tol.spill)
        )
        margin = materialize(Margin(share, share * (size + largest(program.q))))
        walk = Walk(tableau, values, size, jnp.int32(EMPTY), pivots)
        walk, obstacle = _pivot(setting, walk, margin)
        tableau, values = walk.tableau, walk.values
        w = tb.at_limits(tableau, program.matrices, values.outputs)
        strictness: Any = where(number == 0, tol.unrefined, jnp.ones_like(size))
        demand = tol._replace(check=tol.check * strictness, spill=tol.spill / strictness)
        report = check.verify(
            program, tableau.basis, Point(variables(program, tableau, values), w), demand
        )
        # Nothing here reads `feasible`, and XLA drops its computation only if it is not carried.
        report = report._replace(feasible=last.feasible)
        if program.matrices.Ct.size:
            refutation = when(
                (obstacle.limit != EMPTY) & ~report.optimal,
                lambda _: _refute(program, tableau, obstacle, report.point.x, tol),
                refutation,
            )
        return Round(tableau, values, report, refutation, walk.pivots, number + 1)

    def unfinished(state: Round) -> Array:
        settled = state.report.optimal | state.refutation.proved
        return active & ~settled & (state.number < _ROUNDS)

    report, zero = check.unchecked(program), jnp.int32(0)
    start = Round(tableau, first, report, Refutation(jnp.bool(False), report.point.w), zero, zero)
    return lax.while_loop(unfinished, one_round, start)


def _refute(
    program: Program, tableau: Tableau, obstacle: Obstacle, x: Array, tol: Tolerances
) -> Refutation:
    """Check the way that the multipliers move as the obstacle's is pressed."""
    limit, step, column = obstacle
    moves = where(tableau.held & (jnp.abs(column) > tol.pivot), -column, 0)
    w = put(tb.at_limits(tableau, program.matrices, materialize(moves)), limit, 1)
    proved, w = check.farkas(program, w * step.astype(w.dtype), x, tol, strict=True)
    return Refutation(proved, certificate(program, w, proved))


def _pivot(setting: Setting, walk: Walk, margin: Margin) -> tuple[Walk, Obstacle]:
    """The pivot loop."""

    def turn(last: Turn) -> Turn:
        walk, choice = last.walk, last.choice
        walk = walk._replace(tableau=walk.tableau._replace(T=walk.tableau.T.with_room(2)))
        before, way = materialize((walk.pivots + 0, _approach(setting, walk, choice, margin)))
        clear = (choice.violated != EMPTY) & ~way.blocked & ~way.capped
        holds = clear & (way.entry.diagonal > 0) & (way.entry.position != EMPTY)
        walk = when(holds, lambda walk: _hold(setting, walk, way), walk)
        walk = when(~clear, lambda walk: _make_way(setting, walk, way, choice), walk)
        moved = walk.pivots > before
        return Turn(walk, _price(setting, walk, margin), moved, way.step, way.entry.column)

    def unfinished(last: Turn) -> Array:
        needed = (last.choice.violated != EMPTY) | (last.choice.misplaced != EMPTY)
        return needed & last.moved & (last.walk.pivots < setting.most_pivots)

    none = jnp.int32(0), jnp.zeros_like(walk.values.outputs)
    start = Turn(walk, _price(setting, walk, margin), jnp.bool(True), *none)
    walk, choice, moved, step, column = lax.while_loop(unfinished, turn, start)
    return walk, Obstacle(where(moved, EMPTY, choice.violated), step, column)


def _price(setting: Setting, walk: Walk, margin: Margin) -> Choice:
    """A misplaced multiplier if there is one, or else the most violated limit."""
    program = setting.program
    n, m, k = program.matrices.sizes
    tableau, outputs, excess = walk.tableau, walk.values.outputs, walk.values.excess
    x = materialize(variables(program, tableau, walk.values))
    first = float(jnp.finfo(x.dtype).max) ** 0.5
    misplaced = where(excess > margin.multiplier, first + first * excess, 0)
    worst, index = best(where(tableau.held, misplaced, excess))
    is_misplaced = worst >= first / 2
    limit = index
    if k:
        rows = dot(x, setting.rows)[: m + k]
        state = tableau.basis[n:]
        bottom, top = jax.tree.map(lambda v: v[n:], program.limits).value_interval(state)
        excess = rows - top
        if setting.two_sided or program.limits.price is not None:
            excess = where(rows < bottom, bottom - rows, excess)
        worst_row, row = best(where(is_held(state), 0, excess * setting.weights))
        limit, worst = where(worst_row > worst, row + n, index), jnp.maximum(worst, worst_row)
    fresh = walk.pressing == EMPTY
    violated = ~is_misplaced & (worst > margin.value * walk.size)
    limit = where(fresh, where(violated, limit, EMPTY), walk.pressing)
    value = pick(outputs, limit)
    if k:
        value = where(limit < n + m, value, pick(rows, limit - n))
    return materialize(Choice(limit, where(fresh & is_misplaced, index, EMPTY), value))


def _approach(setting: Setting, walk: Walk, choice: Choice, margin: Margin) -> Approach:
    """The violated limit's column, and the ratio test along it."""
    program, tol = setting.program, setting.tol
    tableau, values, limit = walk.tableau, walk.values, choice.violated
    position = where(limit < sum(program.matrices.sizes[:2]), jnp.maximum(limit, 0), EMPTY)
    entry = tb.entry_of(tableau, program.matrices, limit, position)
    own, state = program.limits.at(limit), pick(tableau.basis, limit)
    step = where(choice.value < own.value_interval(state)[0], -1, 1)
    direction, gap = materialize(
        (step.astype(own.lower.dtype), choice.value - own.input(state + step))
    )

    # The multiplier that nears an end of its interval at the highest rate blocks first.
    falling = entry.column * direction
    distance = where(falling > 0, values.outputs - values.low, values.high - values.outputs)
    moving = tableau.held & (jnp.abs(falling) > tol.pivot)
    rate, blocker = best(
        where(moving, jnp.abs(falling), 0) / (jnp.abs(distance) + margin.multiplier)
    )
    curvature = where(entry.diagonal > tol.flat, entry.diagonal, 0)
    capped = jnp.bool(False)
    if own.price is not None:
        capped = (limit != EMPTY) & (own.price * rate <= 1) & (own.price * curvature < jnp.abs(gap))
    blocked = (limit != EMPTY) & ~capped & (rate * jnp.abs(gap) > curvature)
    return Approach(entry._replace(diagonal=curvature), state, step, gap, blocker, blocked, capped)


def _hold(setting: Setting, walk: Walk, way: Approach) -> Walk:
    """Press the multiplier all the way, and hold the limit."""
    program, entry, state = setting.program, way.entry, way.state + way.step
    values = after_hold(program, walk.values, entry, way.gap, way.state, state)
    tableau = tb.hold_one(walk.tableau, entry, state, sum(program.matrices.sizes[:2]))
    size = jnp.maximum(walk.size, jnp.abs(pick(values.inputs, entry.position)))
    return Walk(tableau, values, size, jnp.int32(EMPTY), walk.pivots + 1)


def _make_way(setting: Setting, walk: Walk, way: Approach, choice: Choice) -> Walk:
    """Release the limit that blocks or is misplaced.

    If that would leave no curvature, the violated limit is held in the same exchange; if there
    is none, the misplaced limit goes to its other end instead. A soft row that is capped goes on
    to its next state without being held.
    """
    program, tol = setting.program, setting.tol
    tableau, values = walk.tableau, walk.values
    resident = sum(program.matrices.sizes[:2])
    pressed = choice.violated != EMPTY
    blocker = materialize(where(pressed, way.blocker, choice.misplaced))
    release = tb.entry_at(tableau, blocker)
    flat, coupling = materialize((release.diagonal <= tol.flat, pick(way.entry.column, blocker)))
    column = materialize(where(flat & tableau.held, 0, release.column))
    release = release._replace(column=column, diagonal=where(flat, 0, release.diagonal))
    old = jax.tree.map(lambda v: pick(v, blocker), values)
    flips = ~pressed & flat

    falls = where(pressed, coupling * way.step > 0, old.outputs < old.low)
    new_state = next_state(pick(tableau.basis, release.limit), where(falls, -1, 1))
    new_state = where(flips, where(falls, AT_LOWER, AT_UPPER), new_state)
    theirs = program.limits.at(release.limit)
    new_input = theirs.input(new_state)
    new_input = when(jnp.isinf(new_input), lambda v: jnp.sign(v) * _far(program, tol), new_input)

    hold = tb.sharing_slot(way.entry, release, resident)
    out_of_slots = way.blocked & flat & (hold.position == EMPTY)
    holds, releases = way.blocked & flat & ~out_of_slots, ~way.capped & ~flips & ~out_of_slots
    holds, releases, flips, new_state = materialize((holds, releases, flips, new_state))
    crossing = where(way.capped, hold.limit, where(flips, release.limit, EMPTY))
    hold, release = tb.only_if(holds, hold), tb.only_if(releases, release)
    coupling = where(holds, coupling, 0)

    # How far the two inputs move: the multiplier that is pressed, the value that is let go.
    miss, over = where(holds, way.gap, 0), where(releases, old.outputs - new_input, 0)
    determinant = hold.diagonal * release.diagonal + coupling * coupling
    press = (release.diagonal * miss + coupling * over) / determinant
    shift = where(
        flips, new_input - old.inputs, (hold.diagonal * over - coupling * miss) / determinant
    )
    if program.limits.price is not None:
        press = where(way.capped, way.step * pick(program.limits.price, choice.violated), press)
    let_go = Values(
        new_input, where(flips, old.outputs, old.inputs + shift), *theirs.interval(new_state)
    )
    let_go = jax.tree.map(lambda v: where(releases & (blocker >= resident), 0, v), let_go)
    held = once_held(program, way.entry.limit, press, way.state, way.state + way.step)
    changes = (where(releases | flips, blocker, EMPTY), let_go), (hold.position, held)
    crossed = crossing, where(flips, new_state, way.state + 2 * way.step)
    size = jnp.maximum(walk.size, jnp.abs(where(flips, new_input, where(holds, held.inputs, 0))))
    progress = (
        size,
        where(way.blocked & ~holds, choice.violated, EMPTY),
        walk.pivots + ~out_of_slots,
    )
    pivot = hold, release, (way.state + way.step, new_state), coupling
    pivot, press, shift, changes, crossed, progress = materialize(
        (pivot, press, shift, changes, crossed, progress)
    )

    values = values._replace(outputs=values.outputs - press * way.entry.column - shift * column)
    for position, new in changes:
        values = choose(one_hot(len(column), position), new, values)
    tableau = tb.exchange(tableau, *pivot, resident)
    return Walk(
        tableau._replace(basis=put_if(tableau.basis, *crossed)), materialize(values), *progress
    )


def _far(program: Program, tol: Tolerances) -> Array:
    """A stand-in for a missing limit. One that is still held at the finish fails the check."""
    size = largest(
        jnp.maximum(finite_size(program.limits.lower), finite_size(program.limits.upper))
    )
    return tol.far * where(size > 0, size, 1)
