"""The default method's first stage: from the crash, rounds of pivoting, checking and refining."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .model import answer
from .model.answer import INFEASIBLE, OPTIMAL, UNSOLVED, Answer
from .model.masks import NONE, anywhere, choose, diagonal, largest, put, rarely
from .model.problem import AT_LOWER, AT_UPPER, TEMPORARILY_FIXED, Problem
from .model.program import Program, reciprocal
from .model.scaling import scaled_program
from .model.tolerances import Tolerances
from .pivot import dual
from .pivot.crash import Crash, Setup
from .pivot.tableau import Tableau, column_of_inactive
from .pivot.values import Values, basic_values, point_of, refined, variables
from .pivot.warm_start import warm_started
from .verify import certificates, check, conditioning

_ROUNDS = 3


class Plan(NamedTuple):
    """What is known of a problem before its values are."""

    slots: int
    most_pivots: int
    pivots_per_test: int
    least_slope: float  # that is worth following, as a share of the cost and of `x`
    has_lower_bounds: bool
    has_upper_bounds: bool


class _Round(NamedTuple):
    tableau: Tableau
    values: Values
    answer: Answer
    number: Array


def solve(problem: Problem, setup: Setup, plan: Plan, tol: Tolerances) -> Answer:
    """Solve one problem, or leave it `UNSOLVED`."""
    program = scaled_program(problem, setup.matrices)
    tableau = _cold_start(program, setup.crash, plan)
    values = basic_values(program, tableau)
    if problem.warm_start is not None:
        tableau, values = warm_started(program, (tableau, values), problem.warm_start, tol)

    # Past this many pivots the dual method is more likely cycling than getting there.
    n, m, k = problem.sizes
    patience = 16 + 8 * (n + m) + (2 * k if program.has_soft_rows else 0)
    plan = plan._replace(most_pivots=min(plan.most_pivots, patience))
    unsolved = Answer(
        status=answer.screen(problem, program, setup.finite, setup.convex),
        iterations=jnp.int32(0),
        point=answer.no_candidate(program),
        certificate=program.origin().w,
    )
    return lax.while_loop(
        lambda last: anywhere(last.answer.status == UNSOLVED) & (last.number < _ROUNDS),
        lambda last: _round(program, setup, plan, last, tol),
        _Round(tableau=tableau, values=values, answer=unsolved, number=jnp.int32(0)),
    ).answer


def _cold_start(program: Program, crash: Crash, plan: Plan) -> Tableau:
    bounds = program.nearest_bounds()
    if plan.has_lower_bounds and plan.has_upper_bounds:
        bounds = _cheaper_bounds(program, crash, bounds)
    if (plan.has_lower_bounds or plan.has_upper_bounds) and not program.matrices.m:
        crash, bounds = _with_uncoupled_at_bounds(program, crash, bounds)
    return crash.tableau(program.matrices, bounds, plan.slots)


def _cheaper_bounds(program: Program, crash: Crash, nearest: Array) -> Array:
    """For each variable that the crash did not free, the bound that the cost pushes it to."""
    n = len(program.q)
    lower, upper, _ = program.constraints.part(slice(n))
    w = basic_values(program, crash.tableau(program.matrices, nearest, slots=0)).outputs[:n]
    states = jnp.where((w == 0) & (lower < 0) & (upper > 0), TEMPORARILY_FIXED, nearest)
    states = jnp.where((w > 0) & (upper < jnp.inf), AT_UPPER, states)
    return jnp.where((w < 0) & (lower > -jnp.inf), AT_LOWER, states)


def _with_uncoupled_at_bounds(program: Program, crash: Crash, bounds: Array) -> tuple[Crash, Array]:
    """Add at once the violated bounds of all variables whose cost depends on no other.

    Slack variables are like that. The column of each has only its diagonal entry, which its pivot
    would invert.
    """
    P, q = program.matrices.P, program.q
    (lower, upper, _), own = program.constraints.part(slice(len(q))), diagonal(P)
    below, above = -q < lower * own, -q > upper * own
    adds = ((P != 0).sum(0) == 1) & ~crash.active & (below | above)
    columns = jnp.where(adds[:, None], P, crash.columns)
    bounds = jnp.where(adds, jnp.where(below, AT_LOWER, AT_UPPER), bounds)
    return Crash(columns=columns, active=crash.active | adds), bounds


def _round(program: Program, setup: Setup, plan: Plan, last: _Round, tol: Tolerances) -> _Round:
    """Pivot, check, and refine the point for another round. A solved problem keeps its answer."""
    is_refined, is_open = last.number > 0, last.answer.status == UNSOLVED
    setting = _setting(program, setup, plan, last, tol)
    end, entering, _ = dual.run(setting, last.tableau, last.values, last.answer.iterations)
    tableau = end.tableau

    strictness = jnp.where(is_refined, 1, jnp.asarray(tol.unrefined, tol.dtype))
    demand = tol._replace(check=tol.check * strictness, entry_floor=tol.entry_floor / strictness)
    report = check.verify(program, tableau.basis, point_of(program, tableau, end.values), demand)
    report = report._replace(optimal=report.optimal & is_open)
    # A fit is refined by its own residuals, which squares the error that `P` alone would leave.
    accuracy = jnp.where(is_refined | (program.fit is None), tol.accuracy, tol.check)
    trusted = conditioning.is_trusted(program, tableau, report, setup.amplification, accuracy, tol)

    status, certificate = jnp.where(trusted, OPTIMAL, UNSOLVED), last.answer.certificate
    if program.matrices.Ct.size:
        status, certificate = rarely(
            (entering.constraint != NONE) & ~report.optimal,
            lambda: _refutation(program, tableau, entering, report.point.x, tol),
            (status, certificate),
        )
    point = answer.candidate(program, report, tableau.basis)
    point = answer.less_violating(last.answer.point, point, decisive=status != UNSOLVED)
    found = Answer(status=status, iterations=end.pivots, point=point, certificate=certificate)
    return _Round(
        tableau=tableau,
        values=refined(program, tableau, end.values, report, tol),
        answer=choose(is_open, found, last.answer),
        number=last.number + 1,
    )


def _setting(
    program: Program, setup: Setup, plan: Plan, last: _Round, tol: Tolerances
) -> dual.Setting:
    """Before the first refinement, small violations are more likely round-off than real."""
    is_refined, side = last.number > 0, largest(program.constraints.side_sizes)
    share = jnp.where(is_refined, tol.check * tol.entry_floor, 10 * tol.check * tol.unrefined)
    # The cost sets the round-off in a multiplier, until refinement rids it of a high penalty's.
    pull = largest(program.q)
    pull = jnp.where(is_refined, jnp.minimum(pull, program.one), pull)
    scale = largest(variables(program, last.tableau, last.values)) + pull
    inherited = setup.inherited_error
    return dual.Setting(
        program=program,
        inverse_norms=setup.inverse_norms,
        artificial_bound=tol.artificial_bound * jnp.where(side > 0, side, 1),
        violation_margin=jnp.maximum(share, jnp.where(is_refined, 0, inherited)),
        multiplier_margin=jnp.maximum(share, plan.least_slope)
        * jnp.where(scale > 0, scale, program.one),
        least_curvature=jnp.maximum(tol.least_curvature, 16 * inherited),
        least_pivot=jnp.maximum(tol.pivot, inherited),
        most_pivots=jnp.where(last.answer.status == UNSOLVED, plan.most_pivots, 0),
        pivots_per_test=plan.pivots_per_test,
        tol=tol,
    )


def _refutation(
    program: Program, tableau: Tableau, entering: dual.Entering, x: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """The status and the certificate that the dual ray gives, after a step of refinement."""
    matrices = program.matrices
    ray = column_of_inactive(tableau, matrices, entering.constraint).entries

    def multipliers(rates: Array) -> Array:
        kept = jnp.where(tableau.active & (jnp.abs(rates) > tol.pivot), rates, 0)
        return put(tableau.at_constraints(kept), entering.constraint, 1)

    left = matrices.forces(multipliers(-ray))
    w = multipliers(tableau.respond(left, jnp.zeros_like(ray)) - ray) * entering.direction
    proved, w = certificates.proves_infeasible(program, w, x, tol, close_calls=False)
    return jnp.where(proved, INFEASIBLE, UNSOLVED), answer.normalized(w * reciprocal(matrices.unit))
