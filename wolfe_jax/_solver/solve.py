"""One problem from its arrays to its `Solution`: attempts of start, pivot, refine and check.

The first attempt starts from the crash, or from the caller's basis, and settles nearly every
problem. The others are in `retries.py`. They follow it in the same loop where they can. Where they
need wider floats or a larger tableau, they are a program of their own, for the few that need it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._arrays import Arrays
from .._jobs import Solve
from .._solution import Solution
from . import retries
from .model import answer, least_squares
from .model.answer import INACCURATE, MAX_ITER, OPTIMAL, UNSOLVED, Answer
from .model.masks import largest
from .model.problem import AT_LOWER, Problem, from_arrays, in_precision
from .model.program import Point, Program, reciprocal
from .model.scaling import scaled_by_diagonal, scaled_program, unscaled_program
from .model.soft_rows import SoftRows
from .model.tolerances import Tolerances, tolerances, widest_float
from .paper import two_phase
from .pivot import rounds, setup, start
from .pivot.rounds import Attempt, Limits, Precision
from .pivot.setup import Setup
from .pivot.tableau import Tableau
from .verify import check, record
from .verify.screen import screen

_MOST_COMPLIANT_SLOTS = 2048  # of a retry


class Plan(NamedTuple):
    """How to compile a solve."""

    pivots_per_test: int = 1
    with_retries: bool = False  # only if `can_retry_in_place`
    most_compliant: int | None = None  # rows with a finite, positive quadratic penalty, if known


def set_up(arrays: Arrays, tol: Tolerances, is_convex: bool = False) -> Setup:
    return setup.set_up(_soft_rows(arrays).expanded(), tol, is_convex)


def can_retry_in_place(arrays: Arrays) -> bool:
    is_compliant = arrays.R is not None or arrays.quadratic_penalty is not None
    return arrays.q.dtype == widest_float() and not is_compliant


def solve(arrays: Arrays, own: Setup, job: Solve, plan: Plan, tol: Tolerances) -> Solution:
    """If the plan leaves out the retries that the job allows, the status may be `UNSOLVED`."""
    soft_rows, limits = _soft_rows(arrays), Limits(job.most_pivots(arrays), plan.pivots_per_test)
    problem = soft_rows.expanded()
    program = scaled_program(problem, own.matrices)
    found = answer.unsolved(program, screen(soft_rows.problem, own.finite, own.concavity, tol))
    if job.method == "two_phase":
        found = two_phase.solve(problem, own, arrays, found.status, limits.most_pivots, tol)
        return answer.as_solution(found, len(problem.A))

    slots = retry_slots(problem) if plan.with_retries else first_slots(arrays, plan.most_compliant)

    def begin() -> Tableau:
        bounded_sides = (arrays.lb is not None) + (arrays.ub is not None)
        cold, basis = start.cold_start(program, own.crash, slots, bounded_sides), problem.warm_start
        return cold if basis is None else start.warm_started(program, cold, basis, tol)

    first = _first_attempt(program, own, tol)
    if plan.with_retries:
        found = retries.run(program, found, slots, limits, tol, retries.First(first, begin))
    else:
        found, _ = rounds.run(first, begin(), found, limits, tol)
    found = soft_rows.merged(found)
    if soft_rows.may_cancel:
        found = _with_crossed_rows_checked(soft_rows, found, tol)
    if plan.with_retries or job.method == "dual":
        found = _given_up(found, limits)
    return answer.as_solution(found, len(problem.A))


def retry(arrays: Arrays, first: Solution, job: Solve, tol: Tolerances) -> Solution:
    """Go on with a problem that the `first` attempt left `UNSOLVED`."""
    soft_rows, limits = _soft_rows(arrays), Limits(job.most_pivots(arrays), pivots_per_test=1)
    soft_rows = soft_rows._replace(problem=in_precision(soft_rows.problem, widest_float()))
    problem, earlier = soft_rows.expanded(), answer.candidate_of(first)
    program = unscaled_program(least_squares.as_rows(problem))
    basis = soft_rows.expanded_basis(earlier.basis)
    basis = jnp.pad(basis, (0, least_squares.row_count(problem)), constant_values=AT_LOWER)
    found = answer.unsolved(program, first.status)
    found = found._replace(iterations=first.iterations, point=found.point._replace(basis=basis))
    found = _given_up(retries.run(program, found, retry_slots(problem), limits, tol), limits)
    if problem.R is not None:
        found = _checked_as_a_fit(problem, found, tol)
    found = soft_rows.merged(found)
    if tol.rounds_answer and (soft_rows.may_cancel or tol.dtype != widest_float()):
        found = _with_residual_as_returned(soft_rows.problem, found, tol)
    found = in_precision(found, arrays.q.dtype)
    point = answer.less_violating(earlier, found.point, decisive=found.status < MAX_ITER)
    return answer.as_solution(found._replace(point=point), len(problem.A))


def first_slots(arrays: Arrays, most_compliant: int | None = None) -> int:
    """Enough, unless many equalities are dependent or many rows compliant."""
    n, m, k = arrays.sizes
    if arrays.quadratic_penalty is not None:
        # Of a row's copies one at a time is active, unless its sides are crossed.
        rows = k * (2 if _are_two_sided(arrays) else 1)
        return min(rows, n + min(n + 4, rows if most_compliant is None else most_compliant))
    needed = max(n - m, 1)
    spare = -(n + m + needed) % 4 if m else 0  # for dependent equalities
    return min(k, needed + spare)


def retry_slots(problem: Problem) -> int:
    """Enough for every row that can be active at once, a fit's among them."""
    n, _, k = problem.sizes
    compliant = 0 if problem.weight is None else _MOST_COMPLIANT_SLOTS
    return min(k, n + compliant) + least_squares.row_count(problem)


def _first_attempt(program: Program, own: Setup, tol: Tolerances) -> Attempt:
    arithmetic = tol if program.q.dtype == tol.dtype else tolerances(program.q.dtype)
    least = Precision(
        violation=max(arithmetic.margin, tol.feasibility),
        multiplier=arithmetic.margin,
        entering_curvature=arithmetic.least_curvature,
        leaving_curvature=arithmetic.least_curvature,
        pivot=tol.pivot,
        inherited=arithmetic.inherited(own.amplification),
    )
    return Attempt(
        program=program,
        inverse_norms=own.inverse_norms,
        least=jax.tree.map(lambda v: jnp.asarray(v, program.q.dtype), least),
        amplification=own.amplification,
    )


def _given_up(found: Answer, limits: Limits) -> Answer:
    status = jnp.where(found.iterations >= limits.most_pivots, MAX_ITER, INACCURATE)
    return found._replace(status=jnp.where(found.status == UNSOLVED, status, found.status))


def _are_two_sided(arrays: Arrays) -> bool:
    return arrays.h is not None and arrays.h_lower is not None


def _soft_rows(arrays: Arrays) -> SoftRows:
    return SoftRows(problem=from_arrays(arrays), two_sided=_are_two_sided(arrays))


def _with_crossed_rows_checked(soft_rows: SoftRows, found: Answer, tol: Tolerances) -> Answer:
    """The multiplier of a crossed row is a difference, of which float32 may leave no digit."""
    gradient, terms = record.gradient_and_terms(soft_rows.problem, found.point)
    is_lost = soft_rows.has_crossed_rows & (jnp.abs(gradient) > tol.check * terms).any()
    return found._replace(
        status=jnp.where((found.status == OPTIMAL) & is_lost & tol.single, UNSOLVED, found.status),
        point=found.point._replace(dual_residual=largest(gradient)),
    )


def _checked_as_a_fit(problem: Problem, found: Answer, tol: Tolerances) -> Answer:
    """The answer that was `found` for a fit as rows, checked on `R` and `s` themselves."""
    matrices = scaled_by_diagonal(problem, tolerances(problem.q.dtype))
    program = scaled_program(problem, matrices._replace(balanced=jnp.bool(True)))
    unit, own = matrices.unit, slice(len(matrices.unit))
    x, basis = found.point.x, found.point.basis[own]
    point = Point(x=x * reciprocal(unit[: len(x)]), w=found.point.w[own] * unit)
    report = check.verify(program, basis, point, tol._replace(cost_floor=tol.entry_floor))
    return Answer(
        status=jnp.where((found.status == OPTIMAL) & ~report.optimal, INACCURATE, found.status),
        iterations=found.iterations,
        point=record.candidate(program, report, basis),
        certificate=found.certificate[own],
    )


def _with_residual_as_returned(problem: Problem, found: Answer, tol: Tolerances) -> Answer:
    """With the dual residual of the multipliers once they are merged and rounded."""
    # A GPU's compiler would delete a round trip through float32.
    info = jnp.finfo(tol.dtype)
    rounded = found.point._replace(w=lax.reduce_precision(found.point.w, info.nexp, info.nmant))
    gradient, _ = record.gradient_and_terms(problem, rounded)
    return found._replace(point=rounded._replace(dual_residual=largest(gradient)))
