"""The long form as the solver of last resort: rebuild, follow, check, and try again if need be.

It works in float64 whatever the data, where the device can. Sides far from the origin are left out
until something runs into them, so that nothing goes there needlessly. A ray of descent, or an
optimum too large for its rows to be seen, is only a claim until a run without the linear cost has
found a feasible point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import tactics
from .forms import long_form
from .forms.long_form import ARRIVED, DUAL_RAY, OUT_OF_PIVOTS, PRIMAL_RAY, RUNNING, STALE
from .forms.segment import Course, perturbation
from .model import answer
from .model.answer import INACCURATE, INFEASIBLE, MAX_ITER, OPTIMAL, UNBOUNDED, UNSOLVED, Answer
from .model.balancing import balanced_units
from .model.masks import best, choose, dot, largest, padded, pick
from .model.orthogonal import Recombination, separated
from .model.problem import Problem
from .model.program import Point, Program, reciprocal
from .model.scaling import in_units
from .model.tolerances import FAR_BOUND, Tolerances, tolerances
from .pivot import refine
from .pivot.rebuild import rebuild
from .tactics import FOR_SOLVING, MOST_REBUILDS, Tactic
from .verify import certificates, check, conditioning, convexity

_MOST_COMPLIANT_SLOTS = 2048
_MOST_RESTORATIONS = 4  # after this many, all far sides are brought back at once
_FLOORS_OF_A_PROOF = 1e-5, 1e-10, 1e-15, 1e-20, 1e-25


class Sides(NamedTuple):
    lower: Array
    upper: Array


class Progress(NamedTuple):
    """What one attempt hands to the next, in the caller's units."""

    answer: Answer
    basis: Array
    claim: Array  # the status that holds if any point is feasible, or UNSOLVED
    left_out: Sides  # masks of the far sides
    eased: Array  # whether the rows seemed to contradict each other, but within the tolerance
    restorations: Array
    deadline: Array  # the pivot at which an exacting tactic is given up
    failures: Array
    number: Array


class Attempt(NamedTuple):
    given: Program  # scaled
    worked: Program  # what is pivoted on
    recombination: Recombination  # its rows, in terms of the given ones
    tactic: Tactic
    shift: Array  # the share of its diagonal that would make `P` semidefinite
    rounding: Array  # what has been taken from the `P` of `given`
    tol: Tolerances


def slot_count(problem: Problem) -> int:
    """Room for every row that can be active at once."""
    n, _, k = problem.sizes
    return min(k, n + (0 if problem.weight is None else _MOST_COMPLIANT_SLOTS))


def solve(program: Program, start: Answer, slots: int, most_pivots: int, tol: Tolerances) -> Answer:
    """Solve any convex problem that `start` leaves `UNSOLVED`, from the basis in that."""
    shift = convexity.least_shift(program.matrices.P, start.status == UNSOLVED, tol)

    def try_once(last: Progress) -> Progress:
        attempt = _set_out(program, last, shift, tol)
        end = _follow(attempt, last, slots, most_pivots)
        return _judge(attempt, end, last, most_pivots)

    first = Progress(
        answer=start._replace(point=answer.no_candidate(program)),
        basis=start.point.basis,
        claim=jnp.asarray(UNSOLVED),
        left_out=_far_sides(program),
        eased=jnp.bool(False),
        restorations=jnp.int32(0),
        deadline=start.iterations + _patience(program),
        failures=jnp.int32(0),
        number=jnp.int32(0),
    )
    return lax.while_loop(lambda last: last.answer.status == UNSOLVED, try_once, first).answer


def _far_sides(program: Program) -> Sides:
    lower, upper, _ = program.constraints
    far = FAR_BOUND * jnp.concatenate([jnp.ones_like(program.q), largest(program.matrices.Ct)])
    loose = (lower != upper) & (far > 0)
    return Sides(
        lower=loose & (lower <= -far) & (lower > -jnp.inf),
        upper=loose & (upper >= far) & (upper < jnp.inf),
    )


def _patience(program: Program) -> int:
    n, m, k = program.matrices.sizes
    return 100 + 10 * (n + m) + (2 * k if program.has_soft_rows else min(k, 4 * n))


def _set_out(program: Program, last: Progress, shift: Array, tol: Tolerances) -> Attempt:
    tactic = tactics.after(last.failures, FOR_SOLVING)
    near = program._replace(constraints=program.constraints.without(*last.left_out))
    scaled = in_units(program, balanced_units(near, tactic.geometric))
    given, P = convexity.made_convex(scaled, shift, tactic.exacting, last.failures > 0, tol)
    worked, recombination = _well_separated(given, last, tol)
    worked = worked._replace(
        matrices=worked.matrices._replace(P=P),
        # Without its linear cost the problem is bounded, and has the same feasible points.
        q=jnp.where(last.claim == UNSOLVED, given.q, 0),
    )
    return Attempt(
        given=given,
        worked=worked,
        recombination=recombination,
        tactic=tactic,
        shift=shift,
        rounding=scaled.matrices.P - given.matrices.P,
        tol=tactics.tolerances_for(program, tactic, tol),
    )


def _well_separated(
    given: Program, last: Progress, tol: Tolerances
) -> tuple[Program, Recombination]:
    """The program without far sides, and with its equalities at clear angles to each other.

    An equality that the others imply to within the tolerance is at first left out. Rows are eased
    by a quarter of the tolerance, if need be.
    """
    constraints, n = given.constraints.without(*last.left_out), len(given.q)
    equalities = constraints.equalities & given.hard
    least = jnp.where(last.failures == 0, max(tol.check / 4, tol.residue), tol.residue)
    matrices, recombination, implied = separated(given.matrices, equalities, tol.residue, least)
    level = recombination.of_inputs(constraints.upper)
    x = last.answer.point.x * reciprocal(matrices.unit[:n])
    ease = tol.check / 4 * dot(certificates.nearby(given, x), jnp.abs(matrices.Ct))
    ease = jnp.pad(jnp.where(last.eased, ease, 0), (n, 0))
    constraints = constraints._replace(
        lower=jnp.where(equalities, level, constraints.lower) - ease,
        upper=jnp.where(equalities, level, constraints.upper) + ease,
    )
    return Program(matrices, given.q, constraints.without(implied, implied)), recombination


def _follow(attempt: Attempt, last: Progress, slots: int, most_pivots: int) -> long_form.State:
    """Run the long form from far below zero, where any basis is optimal, up to zero."""
    program, tol, dtype = attempt.worked, attempt.tol, attempt.worked.q.dtype
    tableau = rebuild(program, last.basis, slots, tactics.thresholds(program, attempt.tactic))
    course = Course(
        dq=jnp.zeros_like(program.q),
        widths=perturbation(len(last.basis), last.number, dtype),
        end=jnp.zeros((), dtype),
    )
    may_cycle = tol.multiplier < tolerances(dtype).multiplier
    most = jnp.where(may_cycle, jnp.minimum(last.deadline, most_pivots), most_pivots)
    t = jnp.asarray(-(float(jnp.finfo(dtype).max) ** 0.5), dtype)
    return lax.while_loop(
        lambda state: state.outcome == RUNNING,
        lambda state: long_form.turn(program, course, state, most, tol),
        long_form.start(
            program, tableau, t, last.answer.iterations, last.answer.status == UNSOLVED
        ),
    )


def _judge(attempt: Attempt, end: long_form.State, last: Progress, most_pivots: int) -> Progress:
    """Check what the long form found, and decide where another attempt would start."""
    given, worked, tol = attempt.given, attempt.worked, attempt.tol
    basis, unit, n = end.tableau.basis, given.matrices.unit, len(given.q)
    x, w = refine.onto_sides(
        worked.matrices, end.tableau, end.base, worked.constraints.input(basis)
    )
    w, dual_ray = jax.vmap(attempt.recombination.of_multipliers)(jnp.stack([w, end.ray.w]))
    report = _verify(attempt, basis, Point(x=x, w=w))
    refuted, farkas = _refutation(given, dual_ray, x, tol)
    arrived, probing = end.outcome == ARRIVED, last.claim != UNSOLVED

    noise = jnp.maximum(tol.noise, attempt.shift)
    doubtful = attempt.tactic.exacting & conditioning.rests_on_round_off(
        given, report.point, noise, tol
    )
    optimal = arrived & report.optimal & ~probing & ~doubtful
    descends = certificates.proves_unbounded(given, end.ray.x, tol)
    claim = jnp.where((end.outcome == PRIMAL_RAY) & descends, UNBOUNDED, UNSOLVED)
    claim = jnp.where(probing, last.claim, jnp.where(optimal, OPTIMAL, claim))
    claims = claim != last.claim

    left_out, restores = _still_left_out(given, end, last, tol)
    stale = (end.outcome == STALE) & (end.pivots > last.answer.iterations)
    failed = ~claims & ~restores & ~stale
    hopeless = (last.failures + failed >= len(FOR_SOLVING)) | (last.number >= MOST_REBUILDS)
    status = jnp.where(hopeless, INACCURATE, UNSOLVED)
    for condition, result in (
        ((end.outcome == OUT_OF_PIVOTS) & (end.pivots >= most_pivots), MAX_ITER),
        (optimal & conditioning.is_sharp(given, report, tol), OPTIMAL),
        (arrived & probing & report.feasible, claim),
        ((end.outcome == DUAL_RAY) & refuted, INFEASIBLE),
    ):
        status = jnp.where(condition, result, status)

    point = answer.less_violating(
        last.answer.point, answer.candidate(given, report, basis), optimal
    )
    ray = padded(end.ray.x * unit[:n], len(unit))
    proof = answer.normalized(jnp.where(status == INFEASIBLE, farkas * reciprocal(unit), ray))
    at_odds = (end.outcome == DUAL_RAY) | (arrived & ~report.feasible)
    patience = _patience(given)
    return Progress(
        answer=Answer(
            status=status,
            iterations=end.pivots,
            point=choose(last.claim == OPTIMAL, last.answer.point, point),
            certificate=jnp.where(claims | (status == INFEASIBLE), proof, last.answer.certificate),
        ),
        basis=jnp.where(failed | claims, padded(given.nearest_bounds(), len(basis)), basis),
        claim=claim,
        left_out=left_out,
        eased=jnp.where(failed, at_odds & ~last.eased, last.eased),
        restorations=last.restorations + restores,
        deadline=jnp.where(stale, last.deadline - patience // 20, end.pivots + patience),
        failures=last.failures + failed,
        number=last.number + 1,
    )


def _verify(attempt: Attempt, basis: Array, point: Point) -> check.Report:
    """The residuals that are reported are those of the caller's `P`, not of its convex part."""
    report = check.verify(attempt.given, basis, point, attempt.tol)
    if attempt.tol.single:
        return report
    return report._replace(gradient=report.gradient + dot(report.point.x, attempt.rounding))


def _still_left_out(
    given: Program, end: long_form.State, last: Progress, tol: Tolerances
) -> tuple[Sides, Array]:
    """The far sides but those that the long form ran into, and whether there were any."""
    on_ray, arrived = end.outcome == PRIMAL_RAY, end.outcome == ARRIVED
    escape, values = certificates.escape(given, end.ray.x, tol), given.matrices.values(end.base.x)
    blocked = on_ray & escape.blocked
    below = (blocked & (escape.drift < 0)) | (arrived & (values < given.constraints.lower))
    above = (blocked & (escape.drift > 0)) | (arrived & (values > given.constraints.upper))
    lower, upper = last.left_out
    restores = ((lower & below) | (upper & above)).any()
    patient = ~restores | (last.restorations < _MOST_RESTORATIONS)
    return Sides(lower=lower & ~below & patient, upper=upper & ~above & patient), restores


def _refutation(program: Program, w: Array, x: Array, tol: Tolerances) -> tuple[Array, Array]:
    """Try `w` as a proof of infeasibility, with less and less of it cleared as round-off."""
    if not program.matrices.Ct.size:
        return jnp.bool(False), w

    def above(floor: Array) -> tuple[Array, Array]:
        return certificates.proves_infeasible(program, jnp.where(jnp.abs(w) > floor, w, 0), x, tol)

    holds, proofs = jax.vmap(above)(jnp.asarray(_FLOORS_OF_A_PROOF, w.dtype) * largest(w))
    any_holds, first = best(holds.astype(jnp.float32))
    return any_holds > 0, pick(proofs, first)
