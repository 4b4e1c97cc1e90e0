"""The long form as the solver of last resort: rebuild, follow, check, and try again if need be.

It works in float64 whatever the data, where the device can. Limits far from the origin are left
out until something runs into them, so that nothing goes there needlessly. A ray of descent, or an
optimum too large for its rows to be seen, counts only after a run without the linear cost has
found a feasible point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays, copies, sizes, written_out
from .._ops import (
    choose,
    count_up,
    diagonal,
    dot,
    extend,
    join,
    largest,
    pick,
    repeat,
    some,
    stage,
    where,
    widest,
)
from .._solution import Status
from .._tableau import answer, check, convexity, crash, doubts, orthogonal, proofs, refine, scaling
from .._tableau.answer import UNSETTLED, Checked
from .._tableau.check import Point
from .._tableau.install import install
from .._tableau.orthogonal import Recombination
from .._tableau.program import Program, from_arrays, nearest_bound, possible_basis, reciprocal
from .._tableau.tableau import Tableau
from .._tableau.tolerances import FAR, Tolerances, tolerances
from . import long_form
from .long_form import Course, Walk

MOST_REBUILDS = 200
_MOST_SLOTS = 2048
_RESTORATIONS = 4  # after this many, all far limits are brought back at once


class Tactic(NamedTuple):
    geometric: Any  # how to scale
    exacting: Any  # whether to pivot down to the round-off of the arithmetic, not of the data
    daring: Any  # whether to trust curvature that is barely above it
    fine: Any  # whether pivots too may be that small
    afresh: Any  # whether to drop the basis of the attempt before


_TACTICS = (  # one for each failure so far
    Tactic(True, True, True, False, False),
    Tactic(False, True, False, False, True),
    Tactic(True, True, True, True, True),
    Tactic(True, False, False, False, True),
    Tactic(False, False, False, False, True),
    Tactic(True, False, False, False, True),
)


class Attempt(NamedTuple):
    """What one attempt hands to the next, in the caller's units."""

    basis: Array
    best: Checked
    claim: Array  # the status that holds if any point is feasible, or UNSETTLED
    ray: Array
    farkas: Array
    left_out: tuple[Array, Array]  # the far lower and upper limits
    shift: Array  # the share of its diagonal that makes `P` semidefinite
    eased: Array  # whether the rows seemed to contradict each other, but not beyond the tolerance
    restorations: Array
    pivots: Array
    deadline: Array  # the pivot at which an exacting tactic is given up
    failures: Array
    number: Array
    status: Array


class Setup(NamedTuple):
    given: Program  # scaled
    worked: Program  # what is pivoted on
    mixed: Recombination  # its rows, in terms of the given ones
    course: Course


def widened(arrays: Arrays) -> dict[str, Array]:
    """In the widest floats, and with every copy of `G`."""
    items = written_out(arrays, copies(arrays)).items()
    return {name: X.astype(widest(X.dtype)) if X.dtype.kind == "f" else X for name, X in items}


def unscaled(arrays: Arrays, tol: Tolerances) -> Program:
    return from_arrays(arrays, scaling.unscaled(arrays, scaling.curvature_matrix(arrays)), tol)


def slots(arrays: Arrays, fit_rows: int = 0) -> int:
    """Room for every row that can be held at once, if the last `fit_rows` alone give way."""
    n, _, k = sizes(arrays)
    return min(k, n + (_MOST_SLOTS if "quadratic_penalty" in arrays else 0)) + fit_rows


def rebuild(program: Program, basis: Array, slots: int, *least: Array | float) -> Tableau:
    """A tableau for `basis`, or for what is nonsingular in it, made from the data alone."""
    empty = crash.all_held(program.matrices, nearest_bound(program), slots)
    wanted = possible_basis(program, basis)
    return install(empty, program.matrices, wanted, program.limits.equalities, *least)


def solve(
    program: Program, basis: Array, pivots: Array, slots: int, most_pivots: int, tol: Tolerances
) -> Attempt:
    """Solve any convex problem, starting from `basis` with `pivots` already spent."""

    def begin() -> Attempt:
        zero, unknown = jnp.int32(0), jnp.int32(UNSETTLED)
        found = answer.unchecked(program), unknown, *check.origin(program), _far_limits(program)
        P = program.matrices.P
        shift = convexity.least_shift(P, tol) if P.dtype != tol.dtype else jnp.zeros((), P.dtype)
        counts = shift, jnp.bool(False), zero, pivots, pivots + _patience(program), zero, zero
        return Attempt(basis.astype(jnp.int32), *found, *counts, unknown)

    def attempt(last: Attempt) -> Attempt:
        setup, start = stage(lambda: _set_out(program, last, slots, tol))
        end = stage(lambda: _follow(setup, start, last, most_pivots, tol))
        return stage(lambda: _judge(setup, end, last, most_pivots, tol))

    return repeat(lambda last: last.status == UNSETTLED, attempt, stage(begin))


def _far_limits(program: Program) -> tuple[Array, Array]:
    lower, upper, _ = program.limits
    far = FAR * join(jnp.ones_like(program.q), largest(program.matrices.Ct))
    loose = (lower != upper) & (far > 0)
    return loose & (lower <= -far) & (lower > -jnp.inf), loose & (upper >= far) & (upper < jnp.inf)


def _patience(program: Program) -> int:
    n, m, k = program.matrices.sizes
    return 100 + 10 * (n + m) + (2 * k if program.hard is not None else min(k, 4 * n))


def _tactic(last: Attempt) -> Tactic:
    return Tactic(*(pick(jnp.asarray(_TACTICS, jnp.int32), last.failures) == 1))


def _tolerances(program: Program, last: Attempt, tol: Tolerances) -> Tolerances:
    tactic, dtype = _tactic(last), program.q.dtype
    own = tolerances(dtype, len(program.q), None)

    def by(flag: Array, yes: float, no: float) -> Array:
        return where(flag, jnp.asarray(yes, dtype), no)

    # Without curvature an error in a multiplier moves nothing further than a neighbouring vertex.
    curved = (largest(largest(program.matrices.P)) > 0) | (program.matrices.give is not None)
    return tol._replace(
        slope=where(
            curved,
            by(tactic.exacting, own.noise / 4, max(own.residue, tol.eps)),
            min(tol.slope, max(own.slope, tol.eps)),
        ),
        curvature=where(tactic.daring, own.eps, by(tactic.exacting, own.noise, tol.noise)),
        pivot=by(tactic.fine, max(own.pivot / 100, own.noise), max(own.pivot, tol.pivot / 10)),
        cost_spill=by(tactic.exacting, 0, own.check * own.spill / tol.check),
        origin=by(tactic.exacting, 0, tol.noise),
        stale=max(own.stale, tol.stale / 100),
    )


def _set_out(program: Program, last: Attempt, slots: int, tol: Tolerances) -> tuple[Setup, Walk]:
    dtype, tactic = program.q.dtype, _tactic(last)
    near = program._replace(limits=program.limits.without(*last.left_out))
    given = scaling.in_units(program, scaling.thorough(near, tactic.geometric))
    worked, mixed = _well_separated(given, last, tol)
    # Without its linear cost the problem is bounded, and has the same feasible points.
    worked = worked._replace(q=where(last.claim == UNSETTLED, given.q, 0))
    if dtype != tol.dtype:
        # Rounded to float32, a singular P is a little indefinite, and an exacting walk would cycle.
        P = given.matrices.P
        P = convexity.plus_diagonal(P, where(tactic.exacting, last.shift * diagonal(P), 0))
        worked = worked._replace(matrices=worked.matrices._replace(P=P))

    own = tolerances(dtype, len(program.q), None)
    usual = jnp.asarray(own.pivot, dtype)
    least = where(tactic.fine, own.residue, usual), where(tactic.daring, 2 * own.eps, usual)
    tableau = rebuild(worked, last.basis, slots, *least)
    widths = long_form.lots(len(last.basis), last.number, dtype)
    course = Course(jnp.zeros_like(program.q), widths, jnp.zeros((), dtype))
    long_ago = jnp.asarray(-(float(jnp.finfo(dtype).max) ** 0.5), dtype)
    return Setup(given, worked, mixed, course), long_form.start(
        tableau, worked, long_ago, last.pivots
    )


def _well_separated(
    given: Program, last: Attempt, tol: Tolerances
) -> tuple[Program, Recombination]:
    """The program without far limits, and with its equalities at clear angles to each other.

    An equality that the others imply to within the tolerance is at first left out. Rows are
    eased by a quarter of the tolerance, if need be.
    """
    limits, hard = given.limits.without(*last.left_out), given.hard
    equalities = limits.equalities if hard is None else limits.equalities & hard
    noise = tol.residue
    least = where(last.failures == 0, jnp.asarray(max(tol.check / 4, noise), given.q.dtype), noise)
    matrices, mixed, implied = orthogonal.separated(given.matrices, equalities, noise, least)
    level = mixed.of_inputs(limits.upper)
    lower, upper = (where(equalities, level, v) for v in limits[:2])
    x = last.best.x * reciprocal(matrices.unit[: len(given.q)])
    ease = tol.check / 4 * dot(proofs.nearby(given, x), jnp.abs(matrices.Ct))
    ease = join(jnp.zeros_like(x), where(last.eased, ease, 0))
    limits = limits._replace(lower=lower - ease, upper=upper + ease).without(implied, implied)
    return Program(matrices, given.q, limits), mixed


def _follow(setup: Setup, start: Walk, last: Attempt, most_pivots: int, tol: Tolerances) -> Walk:
    tol = _tolerances(setup.given, last, tol)
    may_cycle = tol.slope < tolerances(tol.slope.dtype, 0, None).slope
    most = where(may_cycle, jnp.minimum(last.deadline, most_pivots), most_pivots)
    return repeat(
        lambda walk: walk.outcome == long_form.RUNNING,
        lambda walk: long_form.turn(setup.worked, setup.course, walk, most, tol),
        start,
    )


def _judge(setup: Setup, walk: Walk, last: Attempt, most_pivots: int, tol: Tolerances) -> Attempt:
    """Check what the walk found, and decide where another attempt would start."""
    given, basis, outcome = setup.given, walk.tableau.basis, walk.outcome
    unit, tol = given.matrices.unit, _tolerances(given, last, tol)
    worked = setup.worked
    x, w = refine.onto_limits(worked.matrices, walk.tableau, walk.base, worked.limits.input(basis))
    point = Point(x, setup.mixed.of_multipliers(w))
    report = check.verify(given, basis, point, tol)
    proved, farkas = _refute(given, setup.mixed.of_multipliers(walk.ray.w), point.x, tol)
    arrived, on_ray = outcome == long_form.ARRIVED, outcome == long_form.PRIMAL_RAY
    probing = last.claim != UNSETTLED

    left_out, restores = _still_left_out(given, walk, last, tol)
    doubtful = _tactic(last).exacting & doubts.rests_on_round_off(given, report, tol)
    optimal = arrived & report.optimal & ~probing & ~doubtful
    claim = where(
        on_ray & proofs.is_descent_ray(given, walk.ray.x, tol), Status.UNBOUNDED, UNSETTLED
    )
    claim = where(probing, last.claim, where(optimal, Status.OPTIMAL, claim))
    claims = claim != last.claim

    stale = (outcome == long_form.STALE) & (walk.pivots > last.pivots)
    failed = ~claims & ~restores & ~stale
    failures = last.failures + failed.astype(jnp.int32)
    hopeless = (failures >= len(_TACTICS)) | (last.number >= MOST_REBUILDS)
    status = where(hopeless, Status.INACCURATE, UNSETTLED)
    for condition, result in (
        ((outcome == long_form.OUT_OF_PIVOTS) & (walk.pivots >= most_pivots), Status.MAX_ITER),
        (optimal & doubts.is_sharp(given, report, tol), Status.OPTIMAL),
        (arrived & probing & report.feasible, claim),
        ((outcome == long_form.DUAL_RAY) & proved, Status.INFEASIBLE),
    ):
        status = where(condition, result, status)

    at_odds = (outcome == long_form.DUAL_RAY) | (arrived & ~report.feasible)
    patience = _patience(given)
    best = answer.less_violating(last.best, answer.checked(given, report, basis), optimal)
    attempt = Attempt(
        basis,
        choose(last.claim == int(Status.OPTIMAL), last.best, best),
        claim,
        where(claims, answer.normalized(walk.ray.x * unit[: len(given.q)]), last.ray),
        answer.normalized(farkas * reciprocal(unit)),
        left_out,
        last.shift,
        where(failed, at_odds & ~last.eased, last.eased),
        last.restorations + restores.astype(jnp.int32),
        walk.pivots,
        where(stale, last.deadline - patience // 20, walk.pivots + patience),
        failures,
        last.number + 1,
        status,
    )
    afresh = (failed & _tactic(attempt).afresh) | claims
    return attempt._replace(basis=where(afresh, extend(nearest_bound(given), len(basis)), basis))


def _still_left_out(
    given: Program, walk: Walk, last: Attempt, tol: Tolerances
) -> tuple[tuple[Array, Array], Array]:
    """The far limits but those that the walk ran into, and whether there were any."""
    on_ray, arrived = walk.outcome == long_form.PRIMAL_RAY, walk.outcome == long_form.ARRIVED
    values = given.matrices.values(where(on_ray, walk.ray.x, walk.base.x))
    blocking = on_ray & proofs.in_the_way(given, walk.ray.x, tol)
    below = (blocking & (values < 0)) | (arrived & (values < given.limits.lower))
    above = (blocking & (values > 0)) | (arrived & (values > given.limits.upper))
    lower, upper = last.left_out
    restores = some((lower & below) | (upper & above))
    patient = ~restores | (last.restorations < _RESTORATIONS)
    return (lower & ~below & patient, upper & ~above & patient), restores


def _refute(program: Program, w: Array, x: Array, tol: Tolerances) -> tuple[Array, Array]:
    """Try `w` as a proof of infeasibility, with less and less of it cleared as round-off."""
    if not program.matrices.Ct.size:
        return jnp.bool(False), w

    def attempt(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        proved, proof, floor = state
        holds, new = proofs.farkas(program, where(jnp.abs(w) > floor, w, 0), x, tol)
        return proved | holds, where(proved, proof, new), floor * 1e-5

    return count_up(5, attempt, (jnp.bool(False), w, 1e-5 * largest(w)))[:2]
