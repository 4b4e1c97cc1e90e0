"""One stage of a hierarchy: a solve in the coordinates that are still free, and what that fixes.

Beside its other rows, a level's solve cannot resolve one that is light or nearly dependent. If
there is such a weak row, the others become coordinates, on the scale of what it adds to them. In
those the level is well conditioned, and its second stage solves it again. That also
follows a first stage that could not prove its point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Arrays
from ..._jobs import SolveByLevels
from ..._solution import Solution
from .. import solve
from ..model import answer, coordinates
from ..model.answer import INACCURATE, INFEASIBLE, INVALID_INPUT, OPTIMAL, UNSOLVED
from ..model.coordinates import Coordinates
from ..model.masks import choose, dot, indices, largest, padded, pick, rarely
from ..model.problem import Problem
from ..model.program import Constraints, Matrices, reciprocal
from ..model.scaling import power_of_two
from ..model.tolerances import WEAK_ROW, Tolerances, tolerances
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
    weak_size: Array  # the most that a weak row of the present level adds to the others, or zero
    status: Array
    iterations: Array
    # Of the latest stage:
    w: Array
    basis: Array
    certificate: Array


class Stage(NamedTuple):
    level: Array  # one past the last is the cost
    is_repeat: Array

    @property
    def is_first(self) -> Array:
        return (self.level == 1) & ~self.is_repeat


class Reduced(NamedTuple):
    """The constraints on a step in the free coordinates, in units of `scale`."""

    table: Array  # with zeros for the fixed coordinates
    is_bound: Array  # for each constraint, whether it is a variable that is still a coordinate
    lower: Array
    upper: Array
    weight: Array
    scale: Array
    is_needed: Array  # whether there is anything to solve

    @property
    def has_side(self) -> Array:
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)


def run(hierarchy: Hierarchy, so_far: Progress, stage: Stage) -> Progress:
    """A problem that has failed stays as it is."""
    reduced = _reduced(hierarchy, so_far, stage)
    stepped, w = rarely(
        reduced.is_needed,
        lambda: _stepped(hierarchy, so_far, reduced, stage),
        (so_far, jnp.zeros_like(so_far.w)),
    )
    is_level = stage.level <= hierarchy.levels.max()
    is_unproved = is_level & ~stage.is_repeat & reduced.is_needed & (stepped.status == INACCURATE)
    stepped = stepped._replace(status=jnp.where(is_unproved, OPTIMAL, stepped.status))
    wanted = is_level & (stepped.status == OPTIMAL)
    settled = _settled(hierarchy, stepped, stage, jnp.where(is_unproved, 0, w), wanted)
    weak_size = jnp.where(is_unproved & (settled.weak_size == 0), 1, settled.weak_size)
    return choose(wanted, settled._replace(weak_size=weak_size), stepped)


def _reduced(hierarchy: Hierarchy, so_far: Progress, stage: Stage) -> Reduced:
    levels, unit, (table, _, owners, free) = (
        hierarchy.levels,
        hierarchy.rows.unit,
        so_far.coordinates,
    )
    is_own, is_last, n = levels == stage.level, stage.level > levels.max(), len(free)
    values, terms = hierarchy.values(so_far.x)
    # Only the first stage can find the hard constraints at odds, even an empty one.
    moves = (so_far.coordinates.real_entries(hierarchy.tol) != 0).any(0)
    excess = jnp.where(
        (is_own & moves) | ((levels == 0) & stage.is_first), so_far.sides.excess(values), 0
    )
    gap = largest(jnp.where(excess > tolerances(values.dtype).residue * terms, excess, 0))
    is_needed = is_last | ((gap > 0) & (~stage.is_repeat | (so_far.weak_size > 0)))
    is_needed &= so_far.status == OPTIMAL

    weak_size = jnp.where(stage.is_repeat, jnp.minimum(power_of_two(so_far.weak_size), 1), 1)
    reach = largest(so_far.x)
    of_cost = jnp.where(reach > 0, reach, 1 / largest(unit[:n]))
    of_level = jnp.minimum(gap / weak_size, jnp.maximum(gap, reach))
    scale = power_of_two(jnp.where(is_last, of_cost, of_level))
    units = jnp.where(free, jnp.where(pick(is_own, owners), weak_size, 1), 0)

    counts = is_needed & (moves | stage.is_first) & (levels <= stage.level) & ~so_far.is_fixed
    lower, upper = ((side - values) / scale for side in so_far.sides[:2])
    is_met = ~stage.is_first & (levels < stage.level)
    table = jnp.where(free[:, None], table * units[:, None], 0)
    # The level's rows count as in the caller's units, but the heaviest gets a curvature near one.
    heaviest = power_of_two(largest(jnp.where(is_own & counts, largest(table) * unit, 0)))
    return Reduced(
        table=table,
        is_bound=padded(free & (owners == indices(n)), len(levels)),
        lower=jnp.where(counts, jnp.where(is_met, jnp.minimum(lower, 0), lower), -jnp.inf),
        upper=jnp.where(counts, jnp.where(is_met, jnp.maximum(upper, 0), upper), jnp.inf),
        weight=jnp.where(is_own & counts, (unit / heaviest) ** 2, jnp.inf),
        scale=scale,
        is_needed=is_needed,
    )


def _stepped(
    hierarchy: Hierarchy, so_far: Progress, reduced: Reduced, stage: Stage
) -> tuple[Progress, Array]:
    """Solve, and take the step. Also returns the multipliers that are clearly not round-off."""
    level = stage.level
    found = _solved(_as_arrays(hierarchy, so_far, reduced, level), hierarchy)
    n = len(so_far.x)
    is_last, unit, Z = level > hierarchy.levels.max(), hierarchy.rows.unit, reduced.table[:, :n]

    def of_constraints(of_variables: Array, of_rows: Array) -> Array:
        of_rows = jnp.pad(of_rows, (len(unit) - len(of_rows), 0))
        return jnp.where(reduced.is_bound, padded(of_variables, len(unit)), of_rows)

    is_lost = (found.status == INVALID_INPUT) | ((found.status == INFEASIBLE) & ~stage.is_first)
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

    # To miss a multiplier is safe: the sides say as much. A row of this level adds round-off to the
    # others even if its own multiplier ends at zero.
    sizes, terms = largest(reduced.table), hierarchy.values(stepped.x)[1]
    is_own = (hierarchy.levels == level) & reduced.has_side
    noise = largest(jnp.where(is_own, reduced.weight * sizes * (terms / reduced.scale + 1), 0))
    is_clear = jnp.abs(w) * sizes > hierarchy.tol.significant * (largest(w * sizes) + noise)
    return stepped, jnp.where(is_clear, w, 0)


def _as_arrays(hierarchy: Hierarchy, so_far: Progress, reduced: Reduced, level: Array) -> Arrays:
    """A variable that has been eliminated has its bounds on a row."""
    n, is_last = len(so_far.x), (level > hierarchy.levels.max()) & (so_far.status == OPTIMAL)
    unit, rows = hierarchy.rows.unit[:n], slice(0 if hierarchy.has_bounds else n, None)
    Z = jnp.where(is_last, reduced.table[:, :n] * reduced.scale * unit, 0)
    arrays = reduced_cost.restricted(hierarchy.problem, so_far.x * unit, Z, hierarchy.tol)._replace(
        G=jnp.where(reduced.has_side, reduced.table, 0).T[rows],  # or it would set the scaling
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
    return arrays


def _solved(reduced: Arrays, hierarchy: Hierarchy) -> Solution:
    """The cost was found convex as it was given, and its restriction may not seem so."""
    job, tol = hierarchy.job, hierarchy.tol._replace(rounds_answer=False)
    plan = solve.Plan(most_compliant=int(np.bincount(hierarchy.levels)[1:].max()))
    first = solve.solve(reduced, solve.set_up(reduced, tol, is_convex=True), job, plan, tol)
    if job.method != "auto":
        return first
    return rarely(first.status == UNSOLVED, lambda: solve.retry(reduced, first, job, tol), first)


def _settled(
    hierarchy: Hierarchy, so_far: Progress, stage: Stage, w: Array, wanted: Array
) -> Progress:
    """Fix what every minimiser of the level leaves as it is. Its own rows wait for its second
    stage."""
    tol, unit, level, start = hierarchy.tol, hierarchy.rows.unit, stage.level, so_far.coordinates
    (values, terms), (lower, upper, _) = hierarchy.values(so_far.x), so_far.sides
    is_own = hierarchy.levels == level
    is_violated = so_far.sides.excess(values) > tol.significant * terms
    stays = wanted & ~so_far.is_fixed & ((lower >= upper) | jnp.where(is_own, is_violated, w != 0))
    fixes = stays & (hierarchy.levels < level + stage.is_repeat)

    # In the first stage the strong rows are fixed as well, and then freed again as coordinates. In
    # the second they go first, or a weak one could take the place of one and be fixed unresolved.
    waits = stays & is_own & ~stage.is_repeat
    heaviest = largest(jnp.where(is_own, largest(start.real_entries(tol)) * unit, 0))
    urgency = jnp.where(fixes, 2 + start.is_owner(start.free), waits)
    end = coordinates.fixed_in_turn(
        start, urgency, tol, jnp.where(waits, WEAK_ROW * heaviest / unit, 0)
    )
    weak_size = largest(jnp.where(waits, largest(end.real_entries(tol)), 0))

    at_upper = jnp.where(is_own, values > upper, w > 0)
    side, moves = (
        jnp.where(is_own, values, jnp.where(at_upper, upper, lower)),
        is_own & stage.is_repeat,
    )
    is_new = fixes & (so_far.binding == 0)
    return so_far._replace(
        sides=so_far.sides._replace(
            lower=jnp.where(fixes, side, jnp.where(moves, jnp.minimum(values, lower), lower)),
            upper=jnp.where(fixes, side, jnp.where(moves, jnp.maximum(values, upper), upper)),
        ),
        coordinates=end._replace(free=end.free | pick(waits, end.owners)),
        is_fixed=so_far.is_fixed | fixes,
        binding=jnp.where(is_new, jnp.where(at_upper, level, -level), so_far.binding),
        solved_levels=jnp.where(stage.is_repeat, level, so_far.solved_levels),
        weak_size=weak_size,
    )
