"""Ranked rows, as a short loop around the one solver.

This is a null-space method for lexicographic least squares with inequalities (Kanoun, Lamiraux and
Wieber). A level gives its own rows a quadratic penalty, and leaves out the later ones and the
cost. Its minimisers all violate its rows by the same amounts, and all meet any constraint that one
of them presses on. So these are fixed, and eliminated, and the next level solves for a step in the
variables that are left. A step of zero is exactly feasible, however dependent the fixed rows are.

The cost is the last stage. Every stage has the same shape, so the solver is compiled once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Arrays
from .._jobs import RankedSolution, SolveByLevels
from .._solution import Solution
from . import answer, check, coordinates, crash, reduced_cost, solve
from .answer import INACCURATE, INFEASIBLE, INVALID_INPUT, NONCONVEX, OPTIMAL, UNSOLVED, Answer
from .coordinates import Coordinates
from .crash import Setup
from .masks import choose, dot, largest, padded, rarely
from .problem import AT_LOWER, AT_UPPER, Problem, from_arrays, in_precision, widest_float
from .program import Constraints, Matrices, Point, reciprocal
from .scaling import power_of_two, scaled_by_diagonal, scaled_program
from .soft_rows import SoftRows
from .tolerances import Tolerances, tolerances


class Hierarchy(NamedTuple):
    problem: Problem
    rows: Matrices  # scaled without regard to the cost
    levels: np.ndarray  # of each constraint; 0 for a hard one
    job: SolveByLevels
    tol: Tolerances

    def values(self, x: Array) -> tuple[Array, Array]:
        """Of the constraints, and the sizes of their terms."""
        sizes = jnp.abs(x) + self.tol.entry_floor * largest(x)
        return self.rows.values(x), self.rows.magnitudes().values(sizes)


class Progress(NamedTuple):
    """In the units of `Hierarchy.rows`."""

    x: Array
    sides: Constraints  # moved to what each level has achieved
    coordinates: Coordinates
    binding: Array  # for each constraint, the level that fixed it; negative at a lower side
    solved_levels: Array
    status: Array
    iterations: Array
    # Of the latest stage:
    w: Array
    basis: Array
    certificate: Array


def set_up(arrays: Arrays, job: SolveByLevels) -> Setup:
    return crash.set_up(from_arrays(arrays), tolerances(arrays.q.dtype, job.tol))


def solve_by_levels(arrays: Arrays, setup: Setup, job: SolveByLevels) -> RankedSolution:
    given, tol = from_arrays(arrays), tolerances(arrays.q.dtype, job.tol)
    status = answer.screen(given, scaled_program(given, setup.matrices), setup.finite, setup.convex)
    problem, (n, m, _) = in_precision(given, widest_float()), arrays.sizes
    bare = problem._replace(P=None, R=None, s=None)
    rows = scaled_program(bare, scaled_by_diagonal(bare, tol))
    levels = np.array([0] * (n + m) + list(job.levels), np.int32)
    hierarchy = Hierarchy(problem=problem, rows=rows.matrices, levels=levels, job=job, tol=tol)

    x, w = rows.origin()
    codes = jnp.zeros(len(w), jnp.int32)
    start = Progress(
        x=x,
        sides=rows.constraints,
        coordinates=coordinates.of_variables(rows.matrices, tol),
        binding=codes,
        solved_levels=jnp.int32(0),
        status=jnp.where((status == INVALID_INPUT) | (status == NONCONVEX), status, OPTIMAL),
        iterations=jnp.int32(0),
        w=w,
        basis=codes,
        certificate=w,
    )
    job = dataclasses.replace(job, max_iter=job.most_pivots(arrays))
    has_bounds = arrays.lb is not None or arrays.ub is not None

    def stage(level: Array, so_far: Progress) -> Progress:
        new = _stage(hierarchy._replace(job=job), so_far, level, has_bounds)
        return choose(so_far.status == OPTIMAL, new, so_far)

    end = lax.fori_loop(np.int32(1), levels.max() + np.int32(2), stage, start)
    found = in_precision(_concluded(hierarchy, end), tol.dtype)
    return RankedSolution(solution=answer.as_solution(found, m), binding=end.binding)


def _stage(hierarchy: Hierarchy, so_far: Progress, level: Array, has_bounds: bool) -> Progress:
    """Solve for a step in the free coordinates, and fix what this level must keep."""
    levels, tol, n = hierarchy.levels, hierarchy.tol, len(so_far.x)
    is_own, is_last = levels == level, level > levels.max()
    values, terms = hierarchy.values(so_far.x)
    excess = jnp.where(is_own | ((levels == 0) & (level == 1)), so_far.sides.excess(values), 0)
    gap = largest(jnp.where(excess > tolerances(values.dtype).residue * terms, excess, 0))
    reach = jnp.where(
        largest(so_far.x) > 0, largest(so_far.x), 1 / largest(hierarchy.rows.unit[:n])
    )
    scale = power_of_two(jnp.where(is_last, reach, gap))

    # Only the first level can find the hard constraints at odds, even an empty one.
    moves = (so_far.coordinates.real_entries(tol) != 0).any(0) | (level == 1)
    counts = moves & (levels <= level) & (so_far.binding == 0) & (is_last | (gap > 0))
    counts &= so_far.status == OPTIMAL
    lower, upper = ((side - values) / scale for side in so_far.sides[:2])
    is_met = (level > 1) & (levels < level)
    lower = jnp.where(counts, jnp.where(is_met, jnp.minimum(lower, 0), lower), -jnp.inf)
    upper = jnp.where(counts, jnp.where(is_met, jnp.maximum(upper, 0), upper), jnp.inf)
    own_units = jnp.where(is_own, hierarchy.rows.unit, 0)
    weight = jnp.where(is_own, (own_units / largest(own_units)) ** 2, jnp.inf)

    free = so_far.coordinates.free
    table = jnp.where(free[:, None], so_far.coordinates.table, 0)
    Z = jnp.where(is_last & (so_far.status == OPTIMAL), table[:, :n] * scale, 0)
    unit = hierarchy.rows.unit[:n]
    reduced = reduced_cost.restricted(hierarchy.problem, so_far.x * unit, Z * unit, tol)
    # A variable that has been eliminated has its bounds on a row.
    rows, is_bound = slice(0 if has_bounds else n, None), padded(free, len(levels))
    reduced = reduced._replace(
        G=table.T[rows],
        h_lower=jnp.where(is_bound, -jnp.inf, lower)[rows],
        h=jnp.where(is_bound, jnp.inf, upper)[rows],
        quadratic_penalty=weight[rows],
    )
    if has_bounds:
        lb, ub = jnp.where(free, lower[:n], -jnp.inf), jnp.where(free, upper[:n], jnp.inf)
        reduced = reduced._replace(lb=lb, ub=ub)
    if (basis := hierarchy.problem.warm_start) is not None:
        basis = jnp.where(is_last, basis, 0).astype(jnp.int8)
        reduced = reduced._replace(warm_start=jnp.concatenate([basis[:n], basis[rows]]))
    found = in_precision(_solved(in_precision(reduced, tol.dtype), hierarchy), values.dtype)

    def of_constraints(of_variables: Array, of_rows: Array) -> Array:
        of_rows = jnp.pad(of_rows, (rows.start, 0))
        return jnp.where(is_bound, padded(of_variables, len(levels)), of_rows)

    is_lost = (found.status == INVALID_INPUT) | ((found.status == INFEASIBLE) & (level > 1))
    proof, w = found.certificate, of_constraints(found.z_box, found.z)
    ray = padded(dot(proof.x, table[:, :n]) * unit, len(levels))
    farkas = of_constraints(proof.z_box, proof.z) * reciprocal(hierarchy.rows.unit)
    stepped = so_far._replace(
        x=so_far.x + scale * dot(jnp.where(jnp.isnan(found.x), 0, found.x), table[:, :n]),
        status=jnp.where(is_lost, INACCURATE, found.status),
        iterations=so_far.iterations + found.iterations,
        w=jnp.where(is_last & ~jnp.isnan(w), w / scale, 0),
        basis=jnp.where(is_last, of_constraints(found.basis[:n], found.basis[n:]), 0).astype(
            jnp.int32
        ),
        certificate=answer.normalized(ray + farkas),
    )

    # Multipliers that are clearly not round-off. To miss one is safe: the sides say as much.
    sizes, terms = largest(table), hierarchy.values(stepped.x)[1]
    noise = largest(jnp.where(is_own & (w != 0), weight * sizes * (terms / scale + 1), 0))
    is_pressed = jnp.abs(w) * sizes > tol.significant * (largest(w * sizes) + noise)
    fixes = ~is_last & (stepped.status == OPTIMAL) & (so_far.status == OPTIMAL)
    return _fixed(hierarchy, stepped, level, jnp.where(is_pressed, w, 0), fixes)


def _solved(reduced: Arrays, hierarchy: Hierarchy) -> Solution:
    """The cost was found convex as it was given, and its restriction may not seem so."""
    job, levels = hierarchy.job, hierarchy.levels
    expanded = SoftRows(problem=from_arrays(reduced), two_sided=True).expanded()
    setup = crash.set_up(expanded, hierarchy.tol, is_convex=True)
    first = solve.first_stage(reduced, setup, job, int(np.bincount(levels)[1:].max()))
    if job.method != "auto":
        return first
    return rarely(first.status == UNSOLVED, lambda: solve.fall_back(reduced, first, job), first)


def _fixed(
    hierarchy: Hierarchy, so_far: Progress, level: Array, pressures: Array, wanted: Array
) -> Progress:
    (values, terms), (lower, upper, _) = hierarchy.values(so_far.x), so_far.sides
    is_own = wanted & (hierarchy.levels == level)
    is_violated = so_far.sides.excess(values) > hierarchy.tol.significant * terms
    fixes = wanted & (so_far.binding == 0) & (hierarchy.levels <= level)
    fixes &= (lower >= upper) | jnp.where(is_own, is_violated, pressures != 0)
    at_upper = jnp.where(is_own, values > upper, pressures > 0)
    side = jnp.where(is_own, values, jnp.where(at_upper, upper, lower))
    return so_far._replace(
        sides=so_far.sides._replace(
            lower=jnp.where(fixes, side, jnp.where(is_own, jnp.minimum(values, lower), lower)),
            upper=jnp.where(fixes, side, jnp.where(is_own, jnp.maximum(values, upper), upper)),
        ),
        coordinates=coordinates.fixed_in_turn(so_far.coordinates, fixes, hierarchy.tol),
        binding=jnp.where(fixes, jnp.where(at_upper, level, -level), so_far.binding),
        solved_levels=jnp.where(wanted, level, so_far.solved_levels),
    )


def _concluded(hierarchy: Hierarchy, end: Progress) -> Answer:
    """With the multipliers of the fixed constraints, and checked on the caller's data."""
    problem, tol, n, unit = hierarchy.problem, hierarchy.tol, len(end.x), hierarchy.rows.unit
    table, is_fixed = end.coordinates, end.coordinates.is_owner(~end.coordinates.free)
    basis = jnp.where(is_fixed, jnp.where(end.binding > 0, AT_UPPER, AT_LOWER), end.basis)
    x = jnp.where(jnp.abs(basis) == 1, end.sides.input(basis), padded(end.x, len(basis)))[:n]
    is_reached = hierarchy.levels <= end.solved_levels
    lower, upper, _ = end.sides.without(~is_reached, ~is_reached)
    tightened = problem._replace(lower=lower * unit, upper=upper * unit)
    matrices = scaled_by_diagonal(problem, tol)._replace(balanced=jnp.bool(True))
    program = scaled_program(tightened, matrices)

    factors = unit * reciprocal(matrices.unit)
    gradient = program.cost_and_gradient(x * factors[:n])[1] * factors[:n]
    pulls = dot(table.table, padded(gradient, len(basis)) + end.w)
    w = end.w.at[table.owners].add(jnp.where(table.free | (end.status != OPTIMAL), 0, -pulls))
    point = Point(x=x * factors[:n], w=w * reciprocal(factors))
    report = check.verify(program, basis, point, tol._replace(cost_floor=tol.entry_floor))

    excess = scaled_program(problem, matrices).constraints.excess(report.values) * matrices.unit
    residual = largest(jnp.where(hierarchy.levels == 0, excess, 0))
    return Answer(
        status=jnp.where((end.status == OPTIMAL) & ~report.optimal, INACCURATE, end.status),
        iterations=end.iterations,
        point=answer.candidate(program, report, basis)._replace(primal_residual=residual),
        certificate=end.certificate,
    )
