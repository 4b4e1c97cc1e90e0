"""The rounds of an attempt: pivot, check the point, and refine it by the residuals of the check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model import answer
from ..model.answer import INFEASIBLE, OPTIMAL, UNBOUNDED_IF_FEASIBLE, UNSOLVED, Answer
from ..model.masks import NONE, anywhere, choose, diagonal, largest, padded, put, rarely
from ..model.program import Program, reciprocal
from ..model.tolerances import MODERATE, REFINED_MARGIN, ROUNDS, Tolerances, tolerances
from ..verify import certificates, check, conditioning, record
from ..verify.check import Report
from . import dual, refine
from .tableau import Tableau
from .values import Values, basic_values, point_of, refined, variables


class Precision(NamedTuple):
    """What an attempt takes for round-off."""

    violation: Any  # as a share of the size of `x`
    multiplier: Any  # as a share of the sizes of `x` and the cost
    entering_curvature: Any
    leaving_curvature: Any
    pivot: Any
    inherited: Any  # what the inverse of `P` has left in the tableau


class Attempt(NamedTuple):
    program: Program
    inverse_norms: Array  # of the constraints' rows
    least: Precision
    amplification: Array  # as in `Setup`
    # These are None in a program that has no retries.
    rounding: Array | None = None  # the share of its diagonal by which `P` may be indefinite
    shift: Array | None = None  # the share that has been added to it in `program`
    is_retry: Any = False
    is_proximal: Any = False  # then its points are kept only if they are accepted
    is_probe: Any = False  # whether it looks only for a feasible point, which it does not keep


class Limits(NamedTuple):
    most_pivots: int  # of all attempts together
    pivots_per_test: int


class End(NamedTuple):
    """Of a round's pivots."""

    tableau: Tableau
    entering: dual.Entering  # a constraint that is still entering has a dual ray
    report: Report
    is_refined: Array


Examine = Callable[[End], Array]
"""The status that a retry gives to a point."""


class _Round(NamedTuple):
    start: tuple[Tableau, Values]
    answer: Answer
    number: Array


def run(
    attempt: Attempt,
    start: Tableau,
    so_far: Answer,
    limits: Limits,
    tol: Tolerances,
    examine: Examine | None = None,
) -> tuple[Answer, Array]:
    """Go on until the answer has a status or the rounds are over. Also returns the last basis."""
    most_pivots = jnp.minimum(so_far.iterations + _patience(attempt.program), limits.most_pivots)

    def one_round(last: _Round) -> _Round:
        program, is_refined = attempt.program, last.number > 0
        is_open = last.answer.status == UNSOLVED
        setting = _setting(attempt, last, jnp.where(is_open, most_pivots, 0), limits, tol)
        (tableau, values, _, pivots), entering, _ = dual.run(
            setting, *last.start, last.answer.iterations
        )
        point = point_of(program, tableau, values)
        report = check.verify(program, tableau.basis, point, _demand(is_refined, tol))
        end = End(tableau=tableau, entering=entering, report=report, is_refined=is_refined)
        status, certificate = rarely(
            is_open & _needs_closer_look(attempt, end, tol),
            lambda: _verdict(attempt, end, examine, last.answer.certificate, tol),
            (jnp.where(report.optimal, OPTIMAL, UNSOLVED), last.answer.certificate),
        )
        latest = record.candidate(program, _unshifted(attempt, report), tableau.basis)
        kept = answer.less_violating(last.answer.point, latest, decisive=status != UNSOLVED)
        kept = choose(
            attempt.is_probe | (attempt.is_proximal & (status == UNSOLVED)), last.answer.point, kept
        )
        found = Answer(status=status, iterations=pivots, point=kept, certificate=certificate)
        return _Round(
            start=(tableau, refined(program, tableau, values, report, tol)),
            answer=choose(is_open, found, last.answer),
            number=last.number + 1,
        )

    end = lax.while_loop(
        lambda last: anywhere(last.answer.status == UNSOLVED) & (last.number < ROUNDS),
        one_round,
        _Round(
            start=(start, basic_values(attempt.program, start)),
            answer=so_far,
            number=jnp.int32(0),
        ),
    )
    return end.answer, end.start[0].basis


def _patience(program: Program) -> int:
    """Past this many pivots an attempt is more likely cycling than getting there."""
    n, m, k = program.matrices.sizes
    return 16 + 8 * (n + min(m + k, n)) + (2 * (m + k) if program.has_soft_rows else 0)


def _setting(
    attempt: Attempt, last: _Round, most_pivots: Array, limits: Limits, tol: Tolerances
) -> dual.Setting:
    """Before the first refinement, small errors are more likely round-off than real."""
    program, least, is_refined = attempt.program, attempt.least, last.number > 0
    side, pull = largest(program.constraints.side_sizes), largest(program.q)
    finer = jnp.where(is_refined, REFINED_MARGIN, jnp.ones_like(pull))
    # Refinement rids the multipliers of the round-off in a high penalty.
    pull = jnp.where(is_refined, jnp.minimum(pull, program.one), pull)
    scale = largest(variables(program, *last.start)) + pull
    return dual.Setting(
        program=program,
        inverse_norms=attempt.inverse_norms,
        artificial_bound=tolerances(side.dtype).artificial_bound * jnp.where(side > 0, side, 1),
        violation_margin=jnp.maximum(
            finer * least.violation, jnp.where(is_refined, 0, least.inherited)
        ),
        # With no margin at all, the ratio test could not break ties in favour of the largest pivot.
        multiplier_margin=finer * least.multiplier * jnp.where(scale > 0, scale, program.one),
        entering_curvature=jnp.maximum(least.entering_curvature, 16 * least.inherited),
        leaving_curvature=least.leaving_curvature,
        least_pivot=jnp.maximum(least.pivot, least.inherited),
        most_pivots=most_pivots,
        pivots_per_test=limits.pivots_per_test,
    )


def _demand(is_refined: Array, tol: Tolerances) -> Tolerances:
    """To do without a step of refinement, a point must pass a stricter check."""
    return tol._replace(
        check=jnp.where(is_refined, tol.check, tol.check * tol.unrefined),
        entry_floor=jnp.where(is_refined, tol.entry_floor, tol.entry_floor / tol.unrefined),
    )


def _accuracy(program: Program, end: End, tol: Tolerances) -> Array:
    """A fit is refined by its own residuals, which squares the error that `R'R` would leave."""
    return jnp.where(end.is_refined | (program.fit is None), tol.accuracy, tol.check)


def _reasons_for_distrust(attempt: Attempt, end: End, tol: Tolerances) -> tuple[Array, Array]:
    """Whether `x` is large, and whether it is sensitive. These cheap bounds clear nearly all."""
    program, reach = attempt.program, largest(end.report.point.x)
    error = conditioning.gradient_error(program, end.tableau.basis, end.report, tol)
    is_sensitive = error * attempt.amplification > _accuracy(program, end, tol) * reach
    return reach > MODERATE * program.one, is_sensitive


def _needs_closer_look(attempt: Attempt, end: End, tol: Tolerances) -> Array:
    is_large, is_sensitive = _reasons_for_distrust(attempt, end, tol)
    is_artificial = attempt.program.constraints.artificial(end.tableau.basis).any()
    has_dual_ray = end.entering.constraint != NONE
    is_suspect = jnp.where(
        end.report.optimal, is_large | is_sensitive | is_artificial, has_dual_ray
    )
    return is_suspect | attempt.is_retry


def _is_trusted(attempt: Attempt, end: End, tol: Tolerances) -> Array:
    """Whether no conditioning check speaks against an optimum of the first attempt."""
    program, basis, report = attempt.program, end.tableau.basis, end.report
    is_large, is_sensitive = _reasons_for_distrust(attempt, end, tol)
    is_near = ~conditioning.is_needlessly_far(program, basis, report.point.w, tol)
    is_near &= conditioning.meets_sides(program, report, tol.eps, tol)
    is_determined = conditioning.is_determined(
        program, basis, end.tableau.curvatures, report, _accuracy(program, end, tol), tol
    )
    return (is_near | ~is_large) & (is_determined | ~is_sensitive)


def _verdict(
    attempt: Attempt, end: End, examine: Examine | None, old: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """The status after a closer look, and its certificate or else the `old` one."""
    status = jnp.where(end.report.optimal & _is_trusted(attempt, end, tol), OPTIMAL, UNSOLVED)
    if examine is not None:
        status = jnp.where(attempt.is_retry, examine(end), status)
    is_artificial = attempt.program.constraints.artificial(end.tableau.basis).any()
    status = jnp.where(is_artificial, UNSOLVED, status)
    by_ray, certificate = _by_ray(attempt, end, tol)
    is_proved = (status == UNSOLVED) & (by_ray != UNSOLVED)
    return choose(is_proved, (by_ray, answer.normalized(certificate)), (status, old))


def _by_ray(attempt: Attempt, end: End, tol: Tolerances) -> tuple[Array, Array]:
    """What follows as the entering multiplier grows, or else as the artificial bounds recede."""
    program, (tableau, entering, report, _) = attempt.program, end
    matrices, sides = program.matrices, program.constraints.input(tableau.basis)
    status, certificate = jnp.asarray(UNSOLVED), jnp.zeros_like(sides)
    is_dual = (entering.constraint != NONE) & ~report.optimal
    inputs = jnp.where(~is_dual & jnp.isinf(sides), jnp.sign(sides), 0)
    inputs = put(inputs, jnp.where(is_dual, entering.constraint, NONE), entering.direction)
    x, w = refine.respond(matrices, tableau, jnp.zeros_like(program.q), inputs).point
    if attempt.rounding is not None:
        descends = certificates.proves_unbounded(program, x, attempt.rounding, tol)
        status = jnp.where(attempt.is_retry & ~is_dual & descends, UNBOUNDED_IF_FEASIBLE, status)
        certificate = padded(x, len(w)) * matrices.unit
    if matrices.Ct.size:
        w = jnp.where(jnp.abs(w) > attempt.least.pivot, w, 0)
        proved, w = certificates.proves_infeasible(
            program, w, report.point.x, tol, attempt.is_retry
        )
        status = jnp.where(is_dual & proved, INFEASIBLE, status)
        certificate = jnp.where(is_dual, w * reciprocal(matrices.unit), certificate)
    return status, certificate


def _unshifted(attempt: Attempt, report: Report) -> Report:
    """The objective and the residuals that are reported are those of the caller's `P`."""
    if attempt.shift is None:
        return report
    x, shift = report.point.x, attempt.shift * jnp.abs(diagonal(attempt.program.matrices.P))
    return report._replace(
        cost=report.cost - (shift * x * x).sum() / 2, gradient=report.gradient - shift * x
    )
