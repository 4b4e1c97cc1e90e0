"""Ranked rows, as a short loop around the one solver.

This is a null-space method for lexicographic least squares with inequalities (Kanoun, Lamiraux and
Wieber). A level gives its own rows a quadratic penalty, and leaves out the later ones and the
cost. Its minimisers all violate its rows by the same amounts, and all meet any constraint that has
a multiplier at one of them. So these are fixed, and eliminated, and the next level solves for a
step in the variables that are left. A step of zero is exactly feasible, however dependent the fixed
rows are.

The cost is the last stage. Every stage has the same shape, so the solver is compiled once.

A level may stop far from where the cost ends, and leave errors that are large beside the last x.
If that fails the check, all stages are run once more from there, on the sides as they were moved.
The ranked rows' sides first take up that round-off, or a level would go as far again to mend it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import RankedSolution, SolveByLevels
from ..model import answer, coordinates
from ..model.answer import INACCURATE, OPTIMAL, UNSOLVED, Answer
from ..model.masks import anywhere, choose, dot, largest, padded
from ..model.problem import AT_LOWER, AT_UPPER, from_arrays, in_precision
from ..model.program import Constraints, Point, reciprocal
from ..model.scaling import scaled_by_diagonal, scaled_program
from ..model.tolerances import tolerances, widest_float
from ..pivot.setup import Setup
from ..pivot.setup import set_up as set_up_problem
from ..verify import check, record
from ..verify.screen import screen
from . import stages
from .stages import Hierarchy, Progress, Stage


def set_up(arrays: Arrays, job: SolveByLevels) -> Setup:
    return set_up_problem(from_arrays(arrays), tolerances(arrays.q.dtype, job.tol))


def solve_by_levels(arrays: Arrays, setup: Setup, job: SolveByLevels) -> RankedSolution:
    given, tol = from_arrays(arrays), tolerances(arrays.q.dtype, job.tol)
    weights = jnp.asarray(np.where(job.levels, 1, np.inf), tol.dtype)
    status = screen(given._replace(weight=weights), setup.finite, setup.concavity, tol)
    problem, (n, m, _) = in_precision(given, widest_float()), arrays.sizes
    bare = problem._replace(P=None, R=None, s=None)
    rows = scaled_program(bare, scaled_by_diagonal(bare, tol))
    levels = np.array([0] * (n + m) + list(job.levels), np.int32)
    hierarchy = Hierarchy(
        problem=problem,
        rows=rows.matrices,
        levels=levels,
        has_bounds=arrays.lb is not None or arrays.ub is not None,
        job=dataclasses.replace(job, max_iter=job.most_pivots(arrays)),
        tol=tol,
    )

    x, w = rows.origin()
    codes = jnp.zeros(len(w), jnp.int32)
    start = Progress(
        x=x,
        furthest=x,
        sides=rows.constraints,
        coordinates=coordinates.of_variables(rows.matrices, tol),
        is_fixed=jnp.zeros(len(w), bool),
        binding=codes,
        solved_levels=jnp.int32(0),
        weak_size=jnp.zeros((), x.dtype),
        status=jnp.where(status == UNSOLVED, OPTIMAL, status),
        iterations=jnp.int32(0),
        w=w,
        basis=codes,
        certificate=w,
    )
    found, binding = _in_passes(hierarchy, start)
    solution = answer.as_solution(in_precision(found, tol.dtype), m)
    return RankedSolution(solution=solution, binding=binding)


def _in_passes(hierarchy: Hierarchy, start: Progress) -> tuple[Answer, Array]:
    """Run all stages, once or twice. The first answer stands unless the second passes the check."""

    def stage(number: Array, so_far: Progress) -> Progress:
        return stages.run(hierarchy, so_far, Stage(level=number // 2, is_repeat=number % 2 == 1))

    def one_pass(state: tuple[Array, Progress, Answer]) -> tuple[Array, Progress, Answer]:
        done, so_far, earlier = state
        end = lax.fori_loop(np.int32(2), np.int32(2 * hierarchy.levels.max() + 3), stage, so_far)
        found = _concluded(hierarchy, end)
        stands = (done == 0) | ((so_far.status == OPTIMAL) & (found.status == OPTIMAL))
        needs_more = (done == 0) & (end.status == OPTIMAL) & (found.status != OPTIMAL)
        again = end._replace(
            sides=_with_round_off(hierarchy, end),
            coordinates=start.coordinates,
            is_fixed=start.is_fixed,
            status=jnp.where(needs_more, OPTIMAL, UNSOLVED).astype(end.status.dtype),
        )
        return done + 1, again, choose(stands, found, earlier)

    def unfinished(state: tuple[Array, Progress, Answer]) -> Array:
        return (state[0] == 0) | anywhere(state[1].status == OPTIMAL)

    like = jax.eval_shape(functools.partial(_concluded, hierarchy), start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    _, end, found = lax.while_loop(unfinished, one_pass, (jnp.int32(0), start, blank))
    return found, end.binding


def _with_round_off(hierarchy: Hierarchy, end: Progress) -> Constraints:
    """The sides, moved to the ranked rows that miss them by the round-off of the furthest point."""
    values, (lower, upper, _) = hierarchy.rows.values(end.x), end.sides
    allowed = hierarchy.tol.feasibility * hierarchy.values(end.furthest)[1]
    moves = (hierarchy.levels > 0) & (end.sides.excess(values) <= allowed)
    return end.sides._replace(
        lower=jnp.where(moves & (end.is_fixed | (values < lower)), values, lower),
        upper=jnp.where(moves & (end.is_fixed | (values > upper)), values, upper),
    )


def _with_fixed_multipliers(hierarchy: Hierarchy, end: Progress, gradient: Array) -> Array:
    """They cancel the gradient. The table is an inverse, so they need a step of refinement."""
    table, _, owners, free = end.coordinates

    def corrected(w: Array, pulls: Array) -> Array:
        return w.at[owners].add(jnp.where(free | (end.status != OPTIMAL), 0, -pulls))

    w = corrected(end.w, dot(table, padded(gradient, len(end.w)) + end.w))
    return corrected(w, dot(table[:, : len(gradient)], gradient + hierarchy.rows.forces(w)))


def _concluded(hierarchy: Hierarchy, end: Progress) -> Answer:
    """With the multipliers of the fixed constraints, and checked on the caller's data."""
    problem, tol, n, unit = hierarchy.problem, hierarchy.tol, len(end.x), hierarchy.rows.unit
    is_fixed = end.coordinates.is_owner(~end.coordinates.free)
    basis = jnp.where(is_fixed, jnp.where(end.binding > 0, AT_UPPER, AT_LOWER), end.basis)
    x = jnp.where(jnp.abs(basis) == 1, end.sides.input(basis), padded(end.x, len(basis)))[:n]
    is_reached = end.solved_levels >= hierarchy.levels
    lower, upper, _ = end.sides.without(~is_reached, ~is_reached)
    tightened = problem._replace(lower=lower * unit, upper=upper * unit)
    matrices = scaled_by_diagonal(problem, tol)._replace(balanced=jnp.bool(True))
    program = scaled_program(tightened, matrices)

    factors = unit * reciprocal(matrices.unit)
    gradient = program.cost_and_gradient(x * factors[:n])[1] * factors[:n]
    w = _with_fixed_multipliers(hierarchy, end, gradient)
    point = Point(x=x * factors[:n], w=w * reciprocal(factors))
    report = check.verify(program, basis, point, tol._replace(cost_floor=tol.entry_floor))

    excess = scaled_program(problem, matrices).constraints.excess(report.values) * matrices.unit
    residual = largest(jnp.where(hierarchy.levels == 0, excess, 0))
    return Answer(
        status=jnp.where((end.status == OPTIMAL) & ~report.optimal, INACCURATE, end.status),
        iterations=end.iterations,
        point=record.candidate(program, report, basis)._replace(primal_residual=residual),
        certificate=end.certificate,
    )
