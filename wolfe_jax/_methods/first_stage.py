"""The default method's first stage: scale, crash, pivot by the dual rule, and check."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays, Fields, copies
from .._ops import Table, join, largest, put, rarely, repeat, some, tabulate, when, where
from .._solution import Status
from .._tableau import answer, check, convexity, crash, doubts, proofs, scaling
from .._tableau import tableau as tb
from .._tableau.answer import UNSETTLED, Checked
from .._tableau.check import Point, Report
from .._tableau.crash import Crash
from .._tableau.program import (
    AT_LOWER,
    AT_UPPER,
    PINNED,
    Matrices,
    Program,
    from_arrays,
    nearest_bound,
    reciprocal,
)
from .._tableau.tableau import EMPTY, Tableau
from .._tableau.tolerances import Tolerances
from . import dual, warm
from .dual_moves import Margin, Position, Setting
from .values import Values, corrected, crash_outputs, of_crash, variables

_ROUNDS = 3


class Opening(NamedTuple):
    """What the crash finds. Without equalities it depends on `P` alone."""

    start: Crash
    amplification: Array
    convex: Array
    finite: Array


class Cost(NamedTuple):
    P: Array
    opening: Opening | None  # if it serves a batch whose rows vary
    apart: Array | None  # the variables that no other is coupled to, if it pays to know


class Prepared(NamedTuple):
    """All that depends on the matrices alone; done once for a batch that shares them."""

    matrices: Matrices
    rows: Table
    weights: Array  # one over the length of each row
    start: Crash
    amplification: Array
    convex: Array
    finite: Array
    apart: Array | None


class Round(NamedTuple):
    tableau: Tableau
    values: Values
    residuals: tuple[Array, Array]  # the limits' values and the gradient, as last checked
    best: Checked
    certificate: Array
    status: Array
    pivots: Array
    number: Array


def prepare_cost(arrays: Arrays, shared: bool, reused: bool, tol: Tolerances) -> Cost:
    P = scaling.curvature_matrix(arrays)
    bounded = "P" in arrays and ("lb" in arrays or "ub" in arrays)
    apart = crash.uncoupled(P) if shared and bounded and "A" not in arrays else None
    if not reused or "A" in arrays:
        return Cost(P, None, apart)
    # Rows set the units only of variables with no curvature, whose part of the tableau is zero.
    return Cost(P, _opening(arrays, scaling.by_diagonal(scaling.unscaled({}, P))[0], tol), apart)


def prepare(arrays: Arrays, cost: Cost, tol: Tolerances) -> Prepared:
    matrices, finite = scaling.by_diagonal(scaling.unscaled(arrays, cost.P))
    matrices = matrices.copied(copies(arrays))
    rows, weights = tabulate(matrices.Ct), join(*matrices.per_copy(scaling.row_weights(matrices)))
    opening = cost.opening or _opening(arrays, matrices, tol)
    opening = opening._replace(finite=opening.finite & finite)
    return Prepared(matrices, rows, weights, *opening, cost.apart)


def _opening(arrays: Arrays, matrices: Matrices, tol: Tolerances) -> Opening:
    start = crash.crash(matrices, tol)
    convex = convexity.is_convex(matrices, start, tol) if "P" in arrays else jnp.bool(True)
    amplification = crash.amplification(matrices, start, tol)
    return Opening(start, amplification, convex, crash.is_finite(matrices, start))


def slots(arrays: Arrays, n: int, m: int, k: int, giving: int | None = None) -> int:
    """Enough, unless many equalities are dependent or very many rows give way.

    `giving` is the most that can, if that is known.
    """
    if "quadratic_penalty" in arrays:
        # Of a row's copies, one at a time is held unless its limits are crossed.
        rows = k // copies(arrays) * (2 if "h_lower" in arrays and "h" in arrays else 1)
        rows = min(rows, k)
        return min(rows, n + min(n + 4, rows if giving is None else giving))
    needed = max(n - m, 1)
    spare = -(n + m + needed) % 4 if m else 0  # for dependent equalities
    return min(k, needed + spare)


def solve(
    arrays: Arrays, prepared: Prepared, slots: int, most_pivots: int, tol: Tolerances
) -> Fields:
    """Solve one problem, or leave it `UNSETTLED`."""
    program = from_arrays(arrays, prepared.matrices, tol)
    n, m, k = program.matrices.sizes
    status = answer.screen(program, prepared.finite, prepared.convex)

    # Past this many pivots the dual rule is more likely cycling than getting there.
    patience = 16 + 8 * (n + m) + (0 if program.hard is None else 2 * k)
    one = jnp.ones((), tol.dtype)
    far = tol.far * when(some(prepared.start.held[:n]), lambda _: _largest_limit(program), one)
    no_margin = Margin(one, one)
    rows = prepared.rows, prepared.weights, "h_lower" in arrays
    setting = Setting(program, *rows, far, no_margin, min(most_pivots, patience), tol)

    def unfinished(last: Round) -> Array:
        return (last.status == UNSETTLED) & (last.number < _ROUNDS)

    (x, w), zero = check.origin(program), jnp.int32(0)
    begun = _start(arrays, program, prepared, slots, tol)
    first = Round(*begun, (w, x), answer.unchecked(program), w, status, zero, zero)
    end = repeat(unfinished, lambda last: _round(setting, prepared.amplification, last), first)
    return answer.fields(end.best, end.status, end.pivots, m, farkas=end.certificate)


def _largest_limit(program: Program) -> Array:
    size = largest(jnp.maximum(*(scaling.finite_size(v) for v in program.limits[:2])))
    return where(size > 0, size, 1)


def _start(
    arrays: Arrays, program: Program, prepared: Prepared, slots: int, tol: Tolerances
) -> tuple[Tableau, Values]:
    start, boxed = prepared.start, "lb" in arrays and "ub" in arrays
    held_at = _cheaper_bound(program, start) if boxed else nearest_bound(program)
    if prepared.apart is not None:
        start, held_at = crash.with_bounds_held(program, start, held_at, prepared.apart)

    def cold() -> tuple[Tableau, Values]:
        tableau = start.tableau(program.matrices, held_at, slots)
        return tableau, of_crash(program, start, tableau)

    basis = arrays.get("warm_start")
    return cold() if basis is None else warm.start(program, cold, basis, tol)


def _cheaper_bound(program: Program, start: Crash) -> Array:
    """For each variable that the crash left held, the bound that the cost pushes it to, if any."""
    n = len(program.q)
    lower, upper, _ = program.limits.part(slice(n))

    def by_multiplier(_: Array) -> Array:
        nearest = nearest_bound(program)
        w = crash_outputs(program, start, start.state(nearest))[1][:n]
        state = where((w == 0) & (lower < 0) & (upper > 0), PINNED, nearest)
        state = where((w > 0) & (upper < jnp.inf), AT_UPPER, state)
        return where((w < 0) & (lower > -jnp.inf), AT_LOWER, state)

    return rarely(some(start.held[:n]), by_multiplier, jnp.zeros(n, jnp.int32))


def _round(setting: Setting, amplification: Array, last: Round) -> Round:
    """Pivot and check. A later round first corrects the point by the residuals."""
    program, tol, tableau, refined = setting.program, setting.tol, last.tableau, last.number > 0
    values = when(refined, lambda v: corrected(program, tableau, v, *last.residuals), last.values)
    size = largest(variables(program, tableau, values))
    # Before the first refinement, small violations are more likely round-off than real.
    share = where(
        refined, jnp.full_like(size, tol.check * tol.spill), 10 * tol.check * tol.unrefined
    )
    # With no margin at all, the ratio test could not break ties in favour of the largest pivot.
    scale = size + _pull(program, refined)
    setting = setting._replace(margin=Margin(share, share * where(scale > 0, scale, program.one)))
    end, obstacle = dual.pivot_loop(
        setting, Position(tableau, values, size, jnp.int32(EMPTY), last.pivots)
    )

    report, optimal = _judge(program, end, amplification, refined, tol)
    verdict = where(optimal, Status.OPTIMAL, UNSETTLED), last.certificate
    if program.matrices.Ct.size:
        verdict = rarely(
            (obstacle.limit != EMPTY) & ~report.optimal,
            lambda _: _refute(program, end.tableau, obstacle, report.point.x, tol),
            verdict,
        )
    point = answer.checked(program, report, end.tableau.basis)
    return Round(
        end.tableau,
        end.values,
        (report.values, report.gradient),
        when(
            refined,
            lambda new: answer.less_violating(last.best, new, verdict[0] != UNSETTLED),
            point,
        ),
        verdict[1],
        verdict[0],
        end.pivots,
        last.number + 1,
    )


def _pull(program: Program, refined: Array) -> Array:
    """The cost that sets the round-off in a multiplier. Refinement rids it of a high price's."""
    pull = largest(program.q)
    return where(refined, jnp.minimum(pull, program.one), pull)


def _judge(
    program: Program, end: Position, amplification: Array, refined: Array, tol: Tolerances
) -> tuple[Report, Array]:
    """The final check, and whether it leaves no doubt."""
    tableau, one = end.tableau, jnp.ones_like(end.size)
    w = tb.at_limits(tableau, program.matrices, end.values.outputs)
    strictness: Any = where(refined, one, tol.unrefined)
    demand = tol._replace(check=tol.check * strictness, spill=tol.spill / strictness)
    point = Point(variables(program, tableau, end.values), w)
    report = check.verify(program, tableau.basis, point, demand, hopeful=True)
    # A fit is refined by its own residuals, which squares the error that `P` alone would leave.
    accuracy = (
        tol.accuracy if program.fit is None else where(refined, one * tol.accuracy, tol.check)
    )
    near = doubts.is_near(program, tableau.basis, report, tol)
    determined = doubts.is_determined(program, tableau, report, amplification, accuracy, tol)
    return report, report.optimal & near & determined


def _refute(
    program: Program, tableau: Tableau, obstacle: dual.Obstacle, x: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """Check the way that the multipliers move as the obstacle's is pressed."""
    limit, step, column = obstacle
    matrices = program.matrices

    def multipliers(moves: Array) -> Array:
        kept = where(tableau.held & (jnp.abs(moves) > tol.pivot), moves, 0)
        return put(tb.at_limits(tableau, matrices, kept), limit, 1)

    left = matrices.forces(multipliers(-column))
    w = multipliers(tb.respond(tableau, left, jnp.zeros_like(column)) - column)
    proved, w = proofs.farkas(program, w * step.astype(w.dtype), x, tol, close_calls=False)
    certificate = answer.normalized(w * reciprocal(program.matrices.unit))
    return where(proved, Status.INFEASIBLE, UNSETTLED), certificate
