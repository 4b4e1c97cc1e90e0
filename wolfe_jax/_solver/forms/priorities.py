"""Ranked rows, as a short loop around the one solver.

This is a null-space method for lexicographic least squares with inequalities (Kanoun, Lamiraux and
Wieber). A level gives its own rows a quadratic penalty, and leaves out the later ones and the
cost. Its minimisers all violate its rows by the same amounts, and all meet any constraint that one
of them presses on. So these are fixed, and eliminated, and the next level solves for a step in the
variables that are left. A step of zero is exactly feasible, however dependent the fixed rows are.

The cost is the last stage. Every stage has the same shape, so the solver is compiled once.

A level may stop far from where the cost ends, and leave errors that are large beside the last x.
If that fails the check, all stages are run once more from there, on the sides as they were moved.
The ranked rows' sides first take up that round-off, or a level would go as far again to mend it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import RankedSolution, SolveByLevels
from ..._solution import Solution
from .. import solve
from ..model import answer, coordinates
from ..model.answer import (
    INACCURATE,
    INFEASIBLE,
    INVALID_INPUT,
    NONCONVEX,
    OPTIMAL,
    UNSOLVED,
    Answer,
)
from ..model.coordinates import Coordinates
from ..model.masks import anywhere, choose, dot, largest, padded, rarely
from ..model.problem import AT_LOWER, AT_UPPER, Problem, from_arrays, in_precision, widest_float
from ..model.program import Constraints, Matrices, Point, reciprocal
from ..model.scaling import power_of_two, scaled_by_diagonal, scaled_program
from ..model.soft_rows import SoftRows
from ..model.tolerances import Tolerances, tolerances
from ..pivot import crash
from ..pivot.crash import Setup
from ..verify import check
from . import reduced_cost


class Hierarchy(NamedTuple):
    problem: Problem
    rows: Matrices  # scaled without regard to the cost
    levels: np.ndarray  # of each constraint; 0 for a hard one
    has_bounds: bool
    job: SolveByLevels
    tol: Tolerances

    def values(self, x: Array) -> tuple[Array, Array]:
        """Of the constraints, and the sizes of their terms."""
        sizes = jnp.abs(x) + self.tol.entry_floor * largest(x)
        return self.rows.values(x), self.rows.magnitudes().values(sizes)


class Progress(NamedTuple):
    """In the units of `Hierarchy.rows`."""

    x: Array
    furthest: Array  # the largest size that each variable has had
    sides: Constraints  # moved to what each level has achieved
    coordinates: Coordinates
    is_fixed: Array
    binding: Array  # for each constraint, the level that first fixed it; negative at a lower side
    solved_levels: Array
    status: Array
    iterations: Array
    # Of the latest stage:
    w: Array
    basis: Array
    certificate: Array


class Reduced(NamedTuple):
    """The constraints on a step in the free coordinates, in units of `scale`."""

    table: Array  # with zeros for the fixed coordinates
    is_bound: Array  # for each constraint, whether it is a free coordinate
    lower: Array
    upper: Array
    weight: Array
    scale: Array


def set_up(arrays: Arrays, job: SolveByLevels) -> Setup:
    return crash.set_up(from_arrays(arrays), tolerances(arrays.q.dtype, job.tol))


def solve_by_levels(arrays: Arrays, setup: Setup, job: SolveByLevels) -> RankedSolution:
    given, tol = from_arrays(arrays), tolerances(arrays.q.dtype, job.tol)
    status = answer.screen(given, scaled_program(given, setup.matrices), setup.finite, setup.convex)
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
        status=jnp.where((status == INVALID_INPUT) | (status == NONCONVEX), status, OPTIMAL),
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

    def stage(level: Array, so_far: Progress) -> Progress:
        return choose(so_far.status == OPTIMAL, _stage(hierarchy, so_far, level), so_far)

    def one_pass(state: tuple[Array, Progress, Answer]) -> tuple[Array, Progress, Answer]:
        done, so_far, earlier = state
        end = lax.fori_loop(np.int32(1), hierarchy.levels.max() + np.int32(2), stage, so_far)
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


def _stage(hierarchy: Hierarchy, so_far: Progress, level: Array) -> Progress:
    """Solve for a step in the free coordinates, and fix what this level must keep."""
    reduced = _reduced(hierarchy, so_far, level)
    found = _solved(_as_arrays(hierarchy, so_far, reduced, level), hierarchy)
    found, n = in_precision(found, so_far.x.dtype), len(so_far.x)
    is_last, unit, Z = level > hierarchy.levels.max(), hierarchy.rows.unit, reduced.table[:, :n]

    def of_constraints(of_variables: Array, of_rows: Array) -> Array:
        of_rows = jnp.pad(of_rows, (len(unit) - len(of_rows), 0))
        return jnp.where(reduced.is_bound, padded(of_variables, len(unit)), of_rows)

    is_lost = (found.status == INVALID_INPUT) | ((found.status == INFEASIBLE) & (level > 1))
    proof, w = found.certificate, of_constraints(found.z_box, found.z)
    ray = padded(dot(proof.x, Z) * unit[:n], len(unit))
    basis = of_constraints(found.basis[:n], found.basis[n:]).astype(jnp.int32)
    x = so_far.x + reduced.scale * dot(jnp.where(jnp.isnan(found.x), 0, found.x), Z)
    stepped = so_far._replace(
        x=x,
        furthest=jnp.maximum(so_far.furthest, jnp.abs(x)),
        status=jnp.where(is_lost, INACCURATE, found.status),
        iterations=so_far.iterations + found.iterations,
        w=jnp.where(is_last & ~jnp.isnan(w), w / reduced.scale, 0),
        basis=jnp.where(is_last, basis, 0),
        certificate=answer.normalized(
            ray + of_constraints(proof.z_box, proof.z) * reciprocal(unit)
        ),
    )

    # Multipliers that are clearly not round-off. To miss one is safe: the sides say as much.
    # A row of this level adds round-off to the others even if its own multiplier ends at zero.
    sizes, terms = largest(reduced.table), hierarchy.values(stepped.x)[1]
    has_side = jnp.isfinite(reduced.lower) | jnp.isfinite(reduced.upper)
    is_own = (hierarchy.levels == level) & has_side
    noise = largest(jnp.where(is_own, reduced.weight * sizes * (terms / reduced.scale + 1), 0))
    is_pressed = jnp.abs(w) * sizes > hierarchy.tol.significant * (largest(w * sizes) + noise)
    fixes = ~is_last & (stepped.status == OPTIMAL) & (so_far.status == OPTIMAL)
    return _fixed(hierarchy, stepped, level, jnp.where(is_pressed, w, 0), fixes)


def _reduced(hierarchy: Hierarchy, so_far: Progress, level: Array) -> Reduced:
    levels, unit, free = hierarchy.levels, hierarchy.rows.unit, so_far.coordinates.free
    is_own, is_last = levels == level, level > levels.max()
    values, terms = hierarchy.values(so_far.x)
    excess = jnp.where(is_own | ((levels == 0) & (level == 1)), so_far.sides.excess(values), 0)
    gap = largest(jnp.where(excess > tolerances(values.dtype).residue * terms, excess, 0))
    reach = jnp.where(largest(so_far.x) > 0, largest(so_far.x), 1 / largest(unit[: len(free)]))
    scale = power_of_two(jnp.where(is_last, reach, gap))

    # Only the first level can find the hard constraints at odds, even an empty one.
    moves = (so_far.coordinates.real_entries(hierarchy.tol) != 0).any(0) | (level == 1)
    counts = moves & (levels <= level) & ~so_far.is_fixed
    counts &= (is_last | (gap > 0)) & (so_far.status == OPTIMAL)
    lower, upper = ((side - values) / scale for side in so_far.sides[:2])
    is_met = (level > 1) & (levels < level)
    own_units = jnp.where(is_own, unit, 0)
    return Reduced(
        table=jnp.where(free[:, None], so_far.coordinates.table, 0),
        is_bound=padded(free, len(levels)),
        lower=jnp.where(counts, jnp.where(is_met, jnp.minimum(lower, 0), lower), -jnp.inf),
        upper=jnp.where(counts, jnp.where(is_met, jnp.maximum(upper, 0), upper), jnp.inf),
        weight=jnp.where(is_own, (own_units / largest(own_units)) ** 2, jnp.inf),
        scale=scale,
    )


def _as_arrays(hierarchy: Hierarchy, so_far: Progress, reduced: Reduced, level: Array) -> Arrays:
    """A variable that has been eliminated has its bounds on a row."""
    n, is_last = len(so_far.x), (level > hierarchy.levels.max()) & (so_far.status == OPTIMAL)
    unit, rows = hierarchy.rows.unit[:n], slice(0 if hierarchy.has_bounds else n, None)
    Z = jnp.where(is_last, reduced.table[:, :n] * reduced.scale * unit, 0)
    arrays = reduced_cost.restricted(hierarchy.problem, so_far.x * unit, Z, hierarchy.tol)._replace(
        G=reduced.table.T[rows],
        h_lower=jnp.where(reduced.is_bound, -jnp.inf, reduced.lower)[rows],
        h=jnp.where(reduced.is_bound, jnp.inf, reduced.upper)[rows],
        quadratic_penalty=reduced.weight[rows],
    )
    if hierarchy.has_bounds:
        arrays = arrays._replace(
            lb=jnp.where(reduced.is_bound, reduced.lower, -jnp.inf)[:n],
            ub=jnp.where(reduced.is_bound, reduced.upper, jnp.inf)[:n],
        )
    if hierarchy.problem.warm_start is not None:
        basis = jnp.where(is_last, hierarchy.problem.warm_start, 0).astype(jnp.int8)
        arrays = arrays._replace(warm_start=jnp.concatenate([basis[:n], basis[rows]]))
    return in_precision(arrays, hierarchy.tol.dtype)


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
    fixes = wanted & ~so_far.is_fixed & (hierarchy.levels <= level)
    fixes &= (lower >= upper) | jnp.where(is_own, is_violated, pressures != 0)
    at_upper = jnp.where(is_own, values > upper, pressures > 0)
    side = jnp.where(is_own, values, jnp.where(at_upper, upper, lower))
    is_first = fixes & (so_far.binding == 0)
    return so_far._replace(
        sides=so_far.sides._replace(
            lower=jnp.where(fixes, side, jnp.where(is_own, jnp.minimum(values, lower), lower)),
            upper=jnp.where(fixes, side, jnp.where(is_own, jnp.maximum(values, upper), upper)),
        ),
        coordinates=coordinates.fixed_in_turn(so_far.coordinates, fixes, hierarchy.tol),
        is_fixed=so_far.is_fixed | fixes,
        binding=jnp.where(is_first, jnp.where(at_upper, level, -level), so_far.binding),
        solved_levels=jnp.where(wanted, level, so_far.solved_levels),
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
        point=answer.candidate(program, report, basis)._replace(primal_residual=residual),
        certificate=end.certificate,
    )
