"""Skowronek and Serafin's modification of Wolfe's method, on the general form.

With `x >= 0` or free, `Ax = b` and `Hx <= e`, the KKT conditions are

    Ax                           = b
    Hx + v                       = e
    Px + A'λ + H'ξ - u + Ew      = -q        x'u = 0,  ξ'v = 0

Phase one finds a basic solution of the first two blocks. Phase two drives the artificial `w` to
zero by pivots that keep both products at zero, which is its invariant. Its columns are `x`, then
for each variable its `u` (or its negative part, if it is free), `v`, the two parts of `λ`, `ξ` and
`w`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Arrays
from ..model import answer, balancing
from ..model.answer import (
    INACCURATE,
    INFEASIBLE,
    MAX_ITER,
    OPTIMAL,
    STALLED,
    UNSOLVED,
    Answer,
    Candidate,
)
from ..model.masks import NONE, best, choose, dot, indices, padded, pick
from ..model.problem import AT_LOWER, AT_UPPER, INACTIVE, TEMPORARILY_FIXED, Problem
from ..model.program import Point, Program, reciprocal
from ..model.scaling import scaled_program
from ..model.tolerances import Tolerances
from ..pivot import refine
from ..pivot.rebuild import Thresholds, pivot_to
from ..pivot.setup import Setup
from ..pivot.tableau import Tableau
from ..verify import certificates, check, conditioning, record
from . import simplex
from .simplex import Rule, Simplex

# There are no retries, so only an error nearly as large as `x` itself is a reason to give up.
_ACCURACY = 0.03


class Block(NamedTuple):
    """Some rows of `H`."""

    constraints: slice
    side: int  # 1 for their upper sides, -1 for their lower


class GeneralForm(NamedTuple):
    """The paper's problem in `x - shift`. Upper bounds and lower sides are rows of `H`."""

    rows: Array  # A, then H
    right: Array  # b, then e
    shift: Array
    free: Array
    blocks: tuple[Block, ...]


class Verdict(NamedTuple):
    point: Candidate
    passed: Array  # the final check
    trusted: Array  # and the conditioning checks too


def solve(
    problem: Problem, setup: Setup, given: Arrays, status: Array, most_pivots: int, tol: Tolerances
) -> Answer:
    """Solve a problem whose `status` is `UNSOLVED`."""
    program = scaled_program(problem, setup.matrices)
    form, (n, m, _) = _general_form(program, given), problem.sizes
    budget = jnp.where(status == UNSOLVED, most_pivots, 0)

    proved, farkas, one = jnp.bool(False), program.origin().w, None
    if len(form.rows):
        one = _phase_one(form, m, budget, tol)
        proved, farkas = _refutation(program, form, one, tol)
        proved &= (one.outcome == simplex.NO_PIVOT) & (status == UNSOLVED)
        one = _without_artificials(one, 2 * n + len(form.rows) - m, tol)
    two = _phase_two(program, form, one, jnp.where(proved, 0, budget), tol)
    out_of_pivots = two.outcome == simplex.OUT_OF_PIVOTS
    if one is not None:
        out_of_pivots |= one.outcome == simplex.OUT_OF_PIVOTS

    verdict = _judge(program, setup, *_read(program, form, two), ~out_of_pivots, tol)
    # With a definite P only round-off can leave the method without a pivot.
    stalled = ((two.outcome != simplex.FINISHED) | verdict.passed) & setup.crash.active[:n].any()
    found = jnp.where(out_of_pivots, MAX_ITER, jnp.where(stalled, STALLED, INACCURATE))
    found = jnp.where(proved, INFEASIBLE, jnp.where(verdict.trusted, OPTIMAL, found))
    farkas = jnp.where(proved, farkas, 0) * reciprocal(program.matrices.unit)
    return Answer(
        status=jnp.where(status == UNSOLVED, found, status),
        iterations=two.pivots,
        point=verdict.point,
        certificate=answer.normalized(farkas),
    )


def _judge(
    program: Program, setup: Setup, point: Point, basis: Array, polish: Array, tol: Tolerances
) -> Verdict:
    """Check the point, and the same one polished, and keep the better."""
    n, (polished, tableau) = len(program.q), _polished(program, setup, point, basis, tol)
    # The check is fair to a singular P only in balanced units.
    balanced = balancing.balanced(program, geometric=jnp.bool(True))
    unit = balanced.matrices.unit * reciprocal(program.matrices.unit)
    inverse = reciprocal(unit)
    lenient = tol._replace(cost_floor=tol.eps / tol.check)

    def verify(point: Point, basis: Array) -> check.Report:
        return check.verify(balanced, basis, Point(point.x * inverse[:n], point.w * unit), lenient)

    both = jax.tree.map(lambda *v: jnp.stack(v), (point, basis), (polished, tableau.basis))
    reports = jax.vmap(verify)(*both)
    better = (reports.optimal[1] & polish).astype(jnp.int32)
    report, basis = jax.tree.map(lambda X: pick(X, better), (reports, both[1]))

    point = Point(x=report.point.x * unit[:n], w=report.point.w * inverse)
    unbalanced = report._replace(point=point, gradient=report.gradient * inverse[:n])
    error = conditioning.gradient_error(program, tableau.basis, unbalanced, tol)
    determined = error * setup.amplification <= _ACCURACY * jnp.abs(point.x).max()
    determined |= conditioning.is_determined(
        program, tableau.basis, tableau.curvatures, unbalanced, _ACCURACY, tol
    )
    return Verdict(
        point=record.candidate(balanced, report, basis),
        passed=report.optimal,
        trusted=report.optimal
        & determined
        & conditioning.meets_sides(balanced, report, tol.eps, tol),
    )


def _polished(
    program: Program, setup: Setup, point: Point, basis: Array, tol: Tolerances
) -> tuple[Point, Tableau]:
    """The point of `basis` computed again from the data, without the round-off of the pivots."""
    matrices, constraints = program.matrices, program.constraints
    n, _, k = matrices.sizes
    tableau = setup.crash.tableau(matrices, jnp.full(n, TEMPORARILY_FIXED), min(n, k))
    least = Thresholds(pivot=tol.pivot, curvature=tol.pivot)
    tableau = pivot_to(tableau, matrices, basis, constraints.equalities, least)
    is_fixed = tableau.basis == TEMPORARILY_FIXED
    inputs = jnp.where(is_fixed, padded(point.x, len(basis)), constraints.input(tableau.basis))
    return refine.respond(matrices, tableau, program.q, inputs).point, tableau


def _general_form(program: Program, given: Arrays) -> GeneralForm:
    matrices, (lower, upper, _) = program.matrices, program.constraints
    n, m, k = matrices.sizes
    free = lower[:n] == -jnp.inf
    shift = jnp.where(free, 0, lower[:n])
    C = jnp.concatenate([jnp.eye(n, dtype=shift.dtype), matrices.Ct.T])
    values, of_G = matrices.values(shift), slice(n + m, n + m + k)
    kinds = (given.h, of_G, 1), (given.h_lower, of_G, -1), (given.ub, slice(0, n), 1)
    blocks = tuple(Block(part, side) for sides, part, side in kinds if sides is not None)
    rows, right = [C[n : n + m]], [(upper - values)[n : n + m]]
    for part, side in blocks:
        slack = side * ((upper if side > 0 else lower) - values)[part]
        # A row without a side becomes 0 <= 0, whose slack is never asked to leave.
        rows.append(jnp.where((slack < jnp.inf)[:, None], side * C[part], 0))
        right.append(jnp.where(slack < jnp.inf, slack, 0))
    return GeneralForm(jnp.concatenate(rows), jnp.concatenate(right), shift, free, blocks)


def _phase_one(form: GeneralForm, m: int, most_pivots: Array, tol: Tolerances) -> Simplex:
    """Columns: `x`, its negative parts, `v`, and an artificial variable for each row."""
    size, n = form.rows.shape
    artificial, identity = 2 * n + size - m, jnp.eye(size, dtype=form.right.dtype)
    sign, row = _signs(form.right)[:, None], indices(size)
    columns = form.rows, jnp.where(form.free, -form.rows, 0), identity[:, m:]
    T = jnp.concatenate([*(sign * X for X in columns), identity, sign * form.right[:, None]], 1)
    basic = jnp.where((row >= m) & (form.right >= 0), 2 * n - m + row, artificial + row)
    state = simplex.start(T, basic, artificial, jnp.int32(0))
    rule = Rule(permitted=indices(artificial + size) < artificial)
    return simplex.minimize(state, artificial, lambda *_: rule, most_pivots, tol)


def _refutation(
    program: Program, form: GeneralForm, state: Simplex, tol: Tolerances
) -> tuple[Array, Array]:
    """Phase one's multipliers, which prove infeasibility if it could not reach zero."""
    m = program.matrices.m
    y = (state.costs[-len(form.rows) :] - 1) * _signs(form.right)
    y = jnp.where(jnp.abs(y) > tol.least_curvature, y, 0)
    w = _multipliers(program, form, jnp.zeros_like(form.shift), y[:m], y[m:])
    return certificates.proves_infeasible(program, w, _point(form, state.solution()), tol)


def _without_artificials(state: Simplex, artificial: int, tol: Tolerances) -> Simplex:
    """Replace the artificial variables left basic at zero. Those of redundant rows stay."""

    def replace(row: Array, state: Simplex) -> Simplex:
        size, column = best(jnp.abs(pick(state.T, row)[:artificial]))
        needed = (pick(state.basic, row) >= artificial) & (size > tol.least_curvature)
        return choose(needed, simplex.pivot(state, row.astype(jnp.int32), column), state)

    return lax.fori_loop(0, len(state.basic), replace, state)._replace(pivots=state.pivots)


def _phase_two(
    program: Program, form: GeneralForm, one: Simplex | None, most_pivots: Array, tol: Tolerances
) -> Simplex:
    (n, m, _), size = program.matrices.sizes, len(form.rows)
    k = size - m
    primal, artificial = 2 * n + k, 2 * n + 2 * k + 2 * m
    partner = np.full(artificial + n, NONE)
    for a, b, length in ((0, n, n), (2 * n, primal + 2 * m, k)):
        partner[a : a + length] = b + np.arange(length)
        partner[b : b + length] = a + np.arange(length)
    partners = jnp.where(padded(jnp.tile(form.free, 2), len(partner)), NONE, partner)

    def complementarity(state: Simplex, zero: Array) -> Rule:
        """A variable may enter if its partner is not basic. Failing that, it may enter if its
        partner is basic at zero, which then stays there or leaves."""
        partner_row = jnp.where(partners != NONE, state.row_of[partners], NONE)
        useful = (state.costs < -tol.least_curvature) & (indices(len(partner)) < artificial)
        plain, at_zero = useful & (partner_row == NONE), state.values <= zero
        # The lexicographic rule does not govern these last pivots, so they are rationed.
        lenient = ~plain.any() & (state.pivots < 10 * (size + n))
        own = jnp.where(state.basic != NONE, partners[state.basic], NONE)
        both_basic = (own != NONE) & (state.row_of[own] != NONE)
        return Rule(
            permitted=jnp.where(lenient, useful & at_zero[partner_row], plain),
            locked=lambda entering: at_zero & (both_basic | (own == entering)),
        )

    state = _start_of_phase_two(program, form, one, primal, artificial)
    return simplex.minimize(state, artificial, complementarity, most_pivots, tol)


def _start_of_phase_two(
    program: Program, form: GeneralForm, one: Simplex | None, primal: int, artificial: int
) -> Simplex:
    """Phase one's rows, and below them those of the gradient with the basic columns eliminated."""
    (n, m, _), P, size = program.matrices.sizes, program.matrices.P, len(form.rows)
    At, Ht, identity = form.rows[:m].T, form.rows[m:].T, jnp.eye(n, dtype=P.dtype)
    right = -program.q - dot(P, form.shift)
    columns = P, jnp.where(form.free, -P, -identity), jnp.zeros_like(Ht), At, -At, Ht
    bottom = jnp.concatenate([*columns, jnp.zeros_like(P), right[:, None]], 1)
    top, basic, pivots = bottom[:0], indices(0), jnp.int32(0)
    if one is not None:
        # A redundant row is emptied, and given a column that no row can ever read.
        kept, unused = one.basic < primal, jnp.zeros((size, artificial + n - primal), P.dtype)
        top = jnp.concatenate([one.T[:-1, :primal], unused, one.values[:, None]], 1)
        top = jnp.where(kept[:, None], top, 0)
        basic, pivots = jnp.where(kept, one.basic, NONE), one.pivots

        def eliminate(row: Array, bottom: Array) -> Array:
            return bottom - pick(bottom, pick(basic, row), 1)[:, None] * pick(top, row)

        bottom = lax.fori_loop(0, size, eliminate, bottom)
    # E: each row takes the sign that makes its artificial variable non-negative.
    bottom = (bottom * _signs(bottom[:, -1])[:, None]).at[:, artificial:-1].set(identity)
    basic = jnp.concatenate([basic, artificial + indices(n)])
    return simplex.start(jnp.concatenate([top, bottom]), basic, artificial, pivots)


def _read(program: Program, form: GeneralForm, state: Simplex) -> tuple[Point, Array]:
    """The point and the basis of the constraints that phase two ended at."""
    n, m, _ = program.matrices.sizes
    k = len(form.rows) - m
    ends = np.cumsum([n, n, k, m, m, k])
    solution = jnp.maximum(state.solution(), 0)
    x, u, slack, plus, minus, of_H, _ = jnp.split(solution, ends)
    is_basic = jnp.split((state.row_of != NONE).astype(x.dtype), ends)
    _, u_is_basic, _, plus_is_basic, minus_is_basic, of_H_is_basic, _ = is_basic
    w = _multipliers(program, form, jnp.where(form.free, 0, -u), plus - minus, of_H)

    # A constraint is active if its multiplier is basic. Of two that are, one is basic at zero.
    at_lower = jnp.where(~form.free & (x <= u), -u_is_basic, 0)
    of_rows = jnp.where(slack <= of_H, 2 * of_H_is_basic, 0)
    side = _multipliers(program, form, at_lower, -plus_is_basic - minus_is_basic, of_rows)
    basis = jnp.where(side > 0, AT_UPPER, jnp.where(side < 0, AT_LOWER, INACTIVE))
    return Point(x=_point(form, solution), w=w), basis


def _point(form: GeneralForm, solution: Array) -> Array:
    n = len(form.shift)
    return form.shift + solution[:n] - jnp.where(form.free, solution[n : 2 * n], 0)


def _multipliers(
    program: Program, form: GeneralForm, of_bounds: Array, of_A: Array, of_H: Array
) -> Array:
    """One multiplier for each constraint, from those of the general form."""
    w = padded(jnp.concatenate([of_bounds, of_A]), len(program.constraints.lower))
    for part, side in form.blocks:
        length = part.stop - part.start
        w += jnp.pad(side * of_H[:length], (part.start, len(w) - part.stop))
        of_H = of_H[length:]
    return w


def _signs(v: Array) -> Array:
    return jnp.where(v < 0, -1, jnp.ones_like(v))
