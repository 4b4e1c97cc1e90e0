"""One problem from its arrays to its `Solution`: the set-up, the chosen method, and the fallback.

`solve` is the whole way. A batch calls the three parts itself, so that it can share a set-up, and
gather the few problems that need the fallback.
"""

import jax.numpy as jnp

from .._arrays import Arrays
from .._jobs import Solve, SolveByLevels
from .._solution import Solution
from . import dual_stage, fallback, least_squares
from .model import answer
from .model.answer import INACCURATE, MAX_ITER, OPTIMAL, UNSOLVED, Answer
from .model.masks import largest, rarely
from .model.problem import AT_LOWER, Problem, from_arrays, in_precision, widest_float
from .model.scaling import unscaled_program
from .model.soft_rows import SoftRows
from .model.tolerances import tolerances
from .paper import two_phase
from .pivot import crash
from .pivot.crash import Setup


def solve(arrays: Arrays, job: Solve) -> Solution:
    first = first_stage(arrays, set_up(arrays, job), job)
    if job.method != "auto":
        return first
    return rarely(first.status == UNSOLVED, lambda: fall_back(arrays, first, job), first)


def set_up(arrays: Arrays, job: Solve) -> Setup:
    """The work that depends on the matrices alone."""
    return crash.set_up(_soft_rows(arrays).expanded(), tolerances(arrays.q.dtype, job.tol))


def first_stage(
    arrays: Arrays,
    setup: Setup,
    job: Solve,
    most_compliant: int | None = None,
    pivots_per_test: int = 1,
) -> Solution:
    """With the method "auto" the status may be `UNSOLVED`.

    `most_compliant` is the most rows with a finite, positive quadratic penalty, if that is known.
    """
    soft_rows, tol = _soft_rows(arrays), tolerances(arrays.q.dtype, job.tol)
    problem, most_pivots = soft_rows.expanded(), job.most_pivots(arrays)
    if job.method == "two_phase":
        found = two_phase.solve(problem, setup, arrays, most_pivots, tol)
        return answer.as_solution(found, len(problem.A))

    plan = dual_stage.Plan(
        slots=slot_count(arrays, most_compliant),
        most_pivots=most_pivots,
        pivots_per_test=pivots_per_test,
        # Ranked rows that nearly depend on each other count as dependent.
        least_slope=tol.dependence if isinstance(job, SolveByLevels) else 0.0,
        has_lower_bounds=arrays.lb is not None,
        has_upper_bounds=arrays.ub is not None,
    )
    found = soft_rows.merged(dual_stage.solve(problem, setup, plan, tol))
    status = found.status
    if soft_rows.may_cancel:
        # The multiplier of a crossed row is a difference, of which float32 may leave no digit.
        gradient, terms = answer.gradient_and_terms(soft_rows.problem, found.point)
        found = found._replace(point=found.point._replace(dual_residual=largest(gradient)))
        is_lost = soft_rows.has_crossed_rows & (jnp.abs(gradient) > tol.check * terms).any()
        status = jnp.where((status == OPTIMAL) & is_lost & tol.single, UNSOLVED, status)
    if job.method == "dual":
        gave_up = jnp.where(found.iterations >= most_pivots, MAX_ITER, INACCURATE)
        status = jnp.where(status == UNSOLVED, gave_up, status)
    return answer.as_solution(found._replace(status=status), len(problem.A))


def fall_back(arrays: Arrays, first: Solution, job: Solve) -> Solution:
    """Solve a problem that the `first` stage left `UNSOLVED`."""
    tol, soft_rows = tolerances(arrays.q.dtype, job.tol), _soft_rows(arrays)
    soft_rows = soft_rows._replace(problem=in_precision(soft_rows.problem, widest_float()))
    problem, earlier = soft_rows.expanded(), answer.candidate_of(first)
    program = unscaled_program(least_squares.as_rows(problem))
    fit_rows, basis = least_squares.row_count(problem), soft_rows.expanded_basis(earlier.basis)
    basis = jnp.pad(basis, (0, fit_rows), constant_values=AT_LOWER)
    start = Answer(
        status=first.status,
        iterations=first.iterations,
        point=earlier._replace(basis=basis),
        certificate=program.origin().w,
    )
    slots = fallback.slot_count(problem) + fit_rows
    found = fallback.solve(program, start, slots, job.most_pivots(arrays), tol)
    if problem.R is not None:
        found = least_squares.confirmed(problem, found, tol)
    found = in_precision(soft_rows.merged(found), tol.dtype)
    if soft_rows.may_cancel or tol.dtype != widest_float():
        found = _with_own_residual(soft_rows.problem, found)
    point = answer.less_violating(earlier, found.point, decisive=found.status < MAX_ITER)
    return answer.as_solution(found._replace(point=point), len(problem.A))


def slot_count(arrays: Arrays, most_compliant: int | None = None) -> int:
    """Enough for the dual method, unless many equalities are dependent or many rows compliant."""
    n, m, k = arrays.sizes
    if arrays.quadratic_penalty is not None:
        # Of a row's copies one at a time is active, unless its sides are crossed.
        rows = k * (2 if _are_two_sided(arrays) else 1)
        return min(rows, n + min(n + 4, rows if most_compliant is None else most_compliant))
    needed = max(n - m, 1)
    spare = -(n + m + needed) % 4 if m else 0  # for dependent equalities
    return min(k, needed + spare)


def _are_two_sided(arrays: Arrays) -> bool:
    return arrays.h is not None and arrays.h_lower is not None


def _soft_rows(arrays: Arrays) -> SoftRows:
    return SoftRows(problem=from_arrays(arrays), two_sided=_are_two_sided(arrays))


def _with_own_residual(problem: Problem, found: Answer) -> Answer:
    """With the dual residual of the multipliers as they are returned: merged, and rounded."""
    gradient, _ = answer.gradient_and_terms(problem, in_precision(found.point, problem.q.dtype))
    residual = largest(gradient).astype(found.point.x.dtype)
    return found._replace(point=found.point._replace(dual_residual=residual))
