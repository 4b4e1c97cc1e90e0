"""The attempts after the first, each of which goes on from the basis of the one before.

They run the same rounds in balanced units, on a tableau that is rebuilt from the data, and in
float64 where the device has it. Every other one adds a proximal term to `P`, which makes the dual
method's problem strictly convex. The residuals are still those of `P` itself, so each refinement is
a step of the proximal point method. The attempt after it takes the term away again, and usually
finds its basis optimal.

A ray of descent, or an optimum too large for its rows to be seen, counts only after an attempt
without the linear cost has found a feasible point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .model.answer import (
    INFEASIBLE,
    MAX_ITER,
    OPTIMAL,
    OPTIMAL_IF_FEASIBLE,
    UNBOUNDED,
    UNSOLVED,
    Answer,
)
from .model.balancing import balanced
from .model.masks import anywhere, choose, diagonal, padded, pick
from .model.problem import AT_LOWER, INACTIVE, TEMPORARILY_FIXED
from .model.program import Program
from .model.tolerances import (
    FINEST_CURVATURE,
    FINEST_FIT_CURVATURE,
    FINEST_MARGIN,
    REFINED_MARGIN,
    RETRY_CURVATURE,
    RETRY_ENTERING_CURVATURE,
    RETRY_MARGIN,
    Tolerances,
    in_arithmetic,
    tolerances,
)
from .pivot import rounds
from .pivot.rebuild import Thresholds, rebuild
from .pivot.rounds import Attempt, End, Limits, Precision
from .pivot.tableau import Tableau
from .verify import conditioning, convexity


class Retry(NamedTuple):
    proximal: Any = 0.0  # what is added to the diagonal of `P`
    fine: Any = False  # whether to trust curvature and multipliers barely above round-off
    lenient: Any = False  # whether to scale by the largest entries, and take any point that passes

    @property
    def is_shifted(self) -> Any:
        """A `P` that rounding has left indefinite is shifted, or its slight curvature is
        ignored."""
        return self.fine | (self.proximal > 0)


SCHEDULE = (
    Retry(fine=True),
    Retry(proximal=1e-6),
    Retry(),
    Retry(proximal=1e-8),
    Retry(fine=True),
    Retry(proximal=1e-10),
    Retry(),
    Retry(proximal=1e-6, lenient=True),
    Retry(lenient=True),
    Retry(proximal=1e-8, lenient=True),
    Retry(fine=True, lenient=True),
    Retry(proximal=1e-4, lenient=True),
)
_FIRST_LENIENT = [retry.lenient for retry in SCHEDULE].index(True)


class Progress(NamedTuple):
    answer: Answer  # its status is negative until it is final
    basis: Array
    number: Array  # of the next retry; -1 for the first attempt


class First(NamedTuple):
    attempt: Attempt
    start: Callable[[], Tableau]


class _Start(NamedTuple):
    program: Program
    tableau: Tableau
    rounding: Array  # the share of its diagonal by which the caller's `P` may be indefinite


def run(
    program: Program,
    so_far: Answer,
    slots: int,
    limits: Limits,
    tol: Tolerances,
    first: First | None = None,
) -> Answer:
    """Go on from the basis of an answer that is `UNSOLVED`.

    If the `first` attempt is given, it is made here too, so that the rounds are compiled once.
    """

    def attempt(last: Progress) -> Progress:
        retry = _scheduled(last.number, program.q.dtype)
        own, tableau = _attempt(program, last, retry, slots, tol, first)
        own_tol = tol.lenient(retry.lenient)
        examine = functools.partial(_examine, own, last, retry, own_tol)
        opened = last.answer._replace(status=jnp.maximum(last.answer.status, UNSOLVED))
        return _after(last, *rounds.run(own, tableau, opened, limits, own_tol, examine), limits)

    start = Progress(so_far, so_far.point.basis, number=jnp.int32(0 if first is None else -1))
    found = lax.while_loop(
        lambda last: anywhere(last.answer.status < 0) & (last.number < len(SCHEDULE)),
        attempt,
        start,
    ).answer
    return found._replace(status=jnp.maximum(found.status, UNSOLVED))


def _scheduled(number: Array, dtype: np.dtype) -> Retry:
    table = np.array([(in_arithmetic(r.proximal, dtype), *r[1:]) for r in SCHEDULE], dtype)
    proximal, fine, lenient = pick(jnp.asarray(table), number)
    return Retry(proximal=proximal, fine=fine > 0, lenient=lenient > 0)


def _is_probing(last: Progress) -> Array:
    return last.answer.status < UNSOLVED


def _attempt(
    program: Program, last: Progress, retry: Retry, slots: int, tol: Tolerances, first: First | None
) -> tuple[Attempt, Tableau]:
    is_retry = first is None or last.number >= 0
    restart = functools.partial(_restart, program, last, retry, slots, tol)
    if first is None:
        program, tableau, rounding = restart()
    else:
        zero = jnp.zeros((), program.q.dtype)
        program, tableau, rounding = lax.cond(
            is_retry, restart, lambda: _Start(program, first.start(), zero)
        )
    own = Attempt(
        program=program,
        inverse_norms=jnp.ones_like(program.constraints.lower),
        least=_precision(retry, program, rounding, tol),
        amplification=jnp.full_like(rounding, jnp.inf),
    )
    if first is not None:
        own = choose(last.number >= 0, own, first.attempt._replace(program=program))
    shift = jnp.where(retry.is_shifted, rounding, 0)
    return own._replace(
        rounding=rounding,
        shift=shift,
        is_retry=is_retry,
        is_proximal=retry.proximal > 0,
        is_probe=_is_probing(last),
    ), tableau


def _restart(program: Program, last: Progress, retry: Retry, slots: int, tol: Tolerances) -> _Start:
    given = balanced(program, geometric=~retry.lenient)
    rounding = convexity.rounding(given.matrices, tol)
    shift = jnp.where(retry.is_shifted, rounding, 0) * jnp.abs(diagonal(given.matrices.P))
    program = given._replace(
        matrices=given.matrices.with_diagonal_raised(shift),
        q=jnp.where(_is_probing(last), 0, given.q),
    )
    least = _precision(retry, program, rounding, tol)

    is_forgotten = (last.basis == TEMPORARILY_FIXED) | (last.number == _FIRST_LENIENT)
    wanted = program.possible(jnp.where(is_forgotten, INACTIVE, last.basis))
    wanted = jnp.where(program.constraints.equalities, AT_LOWER, wanted)
    # A problem that is finished is to keep no loop waiting.
    wanted = jnp.where(
        last.answer.status < 0, wanted, padded(program.nearest_bounds(), len(wanted))
    )
    proximal = program._replace(matrices=program.matrices.with_diagonal_raised(retry.proximal))
    tableau = rebuild(proximal, wanted, slots, Thresholds(least.pivot, least.leaving_curvature))
    return _Start(program=program, tableau=tableau, rounding=rounding)


def _precision(retry: Retry, program: Program, rounding: Array, tol: Tolerances) -> Precision:
    def own(threshold: float) -> Array:
        return jnp.asarray(in_arithmetic(threshold, rounding.dtype), rounding.dtype)

    is_linear = (diagonal(program.matrices.P) == 0).all()
    is_compliant = program.matrices.compliance is not None
    # Without curvature an error in a multiplier moves x no further than a neighbouring vertex.
    is_curved = is_compliant | ~is_linear
    finest = jnp.where(is_compliant & is_linear, own(FINEST_FIT_CURVATURE), own(FINEST_CURVATURE))
    ignored = jnp.where(retry.is_shifted, 0, rounding)
    # The rounding of the data may have left the rows around a degenerate vertex at odds.
    at_odds = jnp.where(retry.lenient & ~retry.fine, tol.noise / REFINED_MARGIN, 0)
    return Precision(
        violation=jnp.maximum(own(RETRY_MARGIN), at_odds),
        multiplier=jnp.where(retry.fine & is_curved, own(FINEST_MARGIN), own(RETRY_MARGIN)),
        entering_curvature=own(RETRY_ENTERING_CURVATURE),
        leaving_curvature=jnp.where(
            retry.fine, finest, jnp.maximum(own(RETRY_CURVATURE), 32 * ignored)
        ),
        pivot=jnp.asarray(tolerances(rounding.dtype).pivot, rounding.dtype),
        inherited=jnp.zeros_like(rounding),
    )


def _examine(attempt: Attempt, last: Progress, retry: Retry, tol: Tolerances, end: End) -> Array:
    program, report, point = attempt.program, end.report, end.report.point
    assert attempt.rounding is not None
    noise = jnp.maximum(tolerances(point.x.dtype).noise, 4 * attempt.rounding)
    is_suspect = (retry.proximal > 0) | conditioning.rests_on_round_off(program, point, noise, tol)
    # A side that is still active after a proximal term has pulled x inwards is needed.
    is_far = conditioning.is_needlessly_far(program, end.tableau.basis, point.w, tol)
    is_suspect = (is_suspect & ~retry.lenient) | (is_far & (last.number == 0))
    is_suspect |= retry.fine & conditioning.is_lost_in_round_off(program, point.x)
    # However large x is, a row may miss its side only by the rounding of x.
    is_suspect |= ~conditioning.meets_sides(program, report, -tol.residue, tol)
    is_clear = conditioning.meets_sides(program, report, tol.eps, tol)
    status = jnp.where(is_clear, OPTIMAL, OPTIMAL_IF_FEASIBLE)
    status = jnp.where(report.optimal & end.is_refined & ~is_suspect, status, UNSOLVED)
    return jnp.where(_is_probing(last), jnp.where(report.feasible, OPTIMAL, UNSOLVED), status)


def _after(last: Progress, found: Answer, basis: Array, limits: Limits) -> Progress:
    """A probe that finds a feasible point upholds a claim, and one that finds a proof refutes
    it."""
    claim, is_new_claim = last.answer.status, found.status < UNSOLVED
    upheld = jnp.where(claim == OPTIMAL_IF_FEASIBLE, OPTIMAL, UNBOUNDED)
    probed = jnp.where(found.status == OPTIMAL, upheld, claim)
    status = jnp.where(_is_probing(last) & (found.status != INFEASIBLE), probed, found.status)
    is_spent = (status < 0) & (found.iterations >= limits.most_pivots)
    return Progress(
        answer=found._replace(status=jnp.where(is_spent, MAX_ITER, status)),
        basis=jnp.where(is_new_claim, INACTIVE, basis),
        number=last.number + 1,
    )
