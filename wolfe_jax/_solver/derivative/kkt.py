"""The point of a given basis for a cost `q` and the constraints' inputs: what a derivative needs.

Like a problem, it is first solved from the crash and checked, and then with more care if need be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import BasicPoint, SolveAtBasis
from ..model import least_squares
from ..model.balancing import balanced_units
from ..model.masks import choose, dot, largest
from ..model.problem import (
    AT_LOWER,
    INACTIVE,
    TEMPORARILY_FIXED,
    Problem,
    from_arrays,
    in_precision,
    is_active,
)
from ..model.program import Point, Program, reciprocal
from ..model.scaling import in_units, scaled_program, unscaled_program
from ..model.tolerances import Tolerances, tolerances, widest_float
from ..pivot import crash, refine, setup
from ..pivot.rebuild import Thresholds, pivot_to
from ..pivot.setup import Setup
from ..solve import first_slots, retry_slots

_ATTEMPTS = 3


class Outcome(NamedTuple):
    point: BasicPoint  # in the caller's units
    passed: Array  # whether its residuals are small
    complete: Array  # whether it also has the whole basis that was asked for


def set_up(arrays: Arrays, job: SolveAtBasis) -> Setup:
    return setup.set_up(from_arrays(arrays), tolerances(arrays.q.dtype, job.tol), is_convex=True)


def quickly(arrays: Arrays, setup: Setup, job: SolveAtBasis) -> tuple[BasicPoint, Array]:
    """The point, and whether it needs to be solved `carefully`."""
    problem, tol = from_arrays(arrays), tolerances(arrays.q.dtype, job.tol)
    program, wanted = scaled_program(problem, setup.matrices), _wanted(problem, arrays.warm_start)
    matrices, inputs = program.matrices, arrays.inputs * reciprocal(setup.matrices.unit)
    slots = first_slots(arrays._replace(A=None))
    tableau = setup.crash.tableau(matrices, jnp.full(len(problem.q), TEMPORARILY_FIXED), slots)
    least = Thresholds(pivot=tol.least_curvature, curvature=tol.least_curvature)
    tableau = pivot_to(tableau, matrices, wanted, jnp.zeros(len(wanted), bool), least)
    inputs = jnp.where(is_active(wanted), inputs, 0)
    response = refine.respond(matrices, tableau, program.q, inputs)

    # A large correction shows that the tableau is too coarse to refine with.
    steady = response.error <= tol.accuracy / 10 * (largest(response.outputs) + largest(program.q))
    if program.fit is not None:
        steady &= setup.amplification * tol.eps <= tol.accuracy / 30
    outcome = _checked(program, wanted, tableau.basis, inputs, response.point, tol)
    is_finite = setup.finite & jnp.isfinite(jnp.concatenate([program.q, inputs])).all()
    point = BasicPoint(*(jnp.where(is_finite, v, jnp.nan) for v in outcome.point))
    return point, is_finite & ~(steady & outcome.complete)


def carefully(arrays: Arrays, job: SolveAtBasis) -> BasicPoint:
    """In float64 and in other units. What no attempt solves is NaN."""
    tol = tolerances(arrays.q.dtype, job.tol)
    problem, inputs = in_precision((from_arrays(arrays), arrays.inputs), widest_float())
    wanted, length = _wanted(problem, arrays.warm_start), len(inputs)
    as_rows, fit_rows = least_squares.as_rows(problem), least_squares.row_count(problem)
    inputs = jnp.concatenate([jnp.where(is_active(wanted), inputs, 0), as_rows.upper[length:]])
    wanted = jnp.pad(wanted, (0, fit_rows), constant_values=AT_LOWER)
    program, slots = unscaled_program(as_rows), retry_slots(problem)

    def attempt(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        old, number = state
        new = _attempt(program, wanted, inputs, slots, number, tol)
        return choose(new.complete | (new.passed & ~old.passed), new, old), number + 1

    unknown = BasicPoint(*(v + jnp.nan for v in program.origin()))
    start = Outcome(point=unknown, passed=jnp.bool(False), complete=jnp.bool(False)), jnp.int32(0)
    end, _ = lax.while_loop(lambda at: ~at[0].complete & (at[1] < _ATTEMPTS), attempt, start)
    return in_precision(end.point._replace(w=end.point.w[:length]), tol.dtype)


def _wanted(problem: Problem, codes: Array) -> Array:
    """A row of no weight pulls on nothing, whatever its code."""
    is_wanted = codes != 0
    if problem.weight is not None:
        is_wanted &= ~jnp.pad(problem.weight == 0, (len(codes) - len(problem.G), 0))
    return jnp.where(is_wanted, AT_LOWER, INACTIVE)


def _attempt(
    program: Program, wanted: Array, inputs: Array, slots: int, number: Array, tol: Tolerances
) -> Outcome:
    program = in_units(program, balanced_units(program.matrices, geometric=number != 1))
    matrices, own = program.matrices, tolerances(inputs.dtype)
    inputs *= reciprocal(matrices.unit)
    least = Thresholds(pivot=jnp.where(number < 2, own.pivot, own.residue), curvature=own.residue)
    fixed = jnp.full(len(program.q), TEMPORARILY_FIXED)
    tableau = crash.all_active(matrices).tableau(matrices, fixed, slots)
    tableau = pivot_to(tableau, matrices, wanted, jnp.zeros(len(wanted), bool), least)
    point = refine.respond(matrices, tableau, program.q, inputs).point
    return _checked(program, wanted, tableau.basis, inputs, point, tol)


def _checked(
    program: Program, wanted: Array, basis: Array, inputs: Array, point: Point, tol: Tolerances
) -> Outcome:
    """Any entry of the answer may be zero, so a residual is measured against the largest terms."""
    matrices, active, (x, w) = program.matrices, is_active(basis), point
    gradient = dot(x, matrices.P) + program.q + matrices.forces(w)
    gaps = jnp.where(active, matrices.values(x, w) - inputs, 0)
    force = largest(jnp.abs(program.q) + matrices.magnitudes().forces(jnp.abs(w))) + largest(x)
    reach = largest(x) + largest(jnp.where(active, inputs, 0)) + tol.eps * force
    passed = (largest(gradient) <= tol.check * force) & (
        largest(gaps) <= tol.check * len(x) * reach
    )
    return Outcome(
        point=BasicPoint(x=x * matrices.unit[: len(x)], w=w * reciprocal(matrices.unit)),
        passed=passed,
        complete=passed & (active == is_active(wanted)).all(),
    )
