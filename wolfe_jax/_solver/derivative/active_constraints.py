"""The constraints that a derivative must treat as active.

The solution moves within the critical cone: constraints with a multiplier stay as they are, and
the other tight ones may only loosen. At a degenerate point, such as the tip of a friction pyramid,
some of those cannot, and are implicit equalities of the cone. Fixing them as well as the basis
gives the derivative wherever there is one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Arrays
from ..._jobs import ACTIVE, BEYOND, BEYOND_BOTH, REDUNDANT, FindActiveSet
from ..model import coordinates
from ..model.coordinates import Coordinates
from ..model.masks import NONE, anywhere, best, dot, indices, largest, pick, put, rarely
from ..model.problem import (
    ABOVE,
    INACTIVE,
    TEMPORARILY_FIXED,
    Problem,
    from_arrays,
    in_precision,
    is_active,
)
from ..model.program import Matrices, reciprocal
from ..model.scaling import scaled_by_diagonal
from ..model.tolerances import CLEARLY_INDEPENDENT, REAL_SLACK, Tolerances, tolerances, widest_float
from ..verify.convexity import is_definite


class Tight(NamedTuple):
    """Each vector has an entry for every constraint."""

    side: Array  # at which it is tight, or 0
    blocked: Array  # the way in which it may not move; 0 if it may not move at all
    in_basis: Array
    penalty: Array  # infinite if it is hard, and zero if it has only a quadratic one


def find(arrays: Arrays, job: FindActiveSet) -> Array:
    """The role of each constraint."""
    tol, problem = tolerances(arrays.q.dtype, job.tol), from_arrays(arrays)
    matrices = scaled_by_diagonal(problem, tol)
    values, allowed = _values_and_allowances(problem, matrices, arrays.x, tol)
    basis = arrays.warm_start.astype(jnp.int32)
    roles, tight = _classified(problem, basis, values, allowed, arrays.w, job.implicit_only)
    is_hard = tight.penalty == jnp.inf
    is_equality, is_crossed = problem.lower == problem.upper, problem.lower > problem.upper

    def candidates(blocked: Array) -> Array:
        """The constraints that may be fixed, or none if the role of each is settled already."""
        is_implicit = (tight.side != 0) & (blocked == 0)
        counts = is_implicit if job.implicit_only else is_implicit | tight.in_basis
        is_settled = is_equality if job.implicit_only else tight.in_basis & is_hard
        return counts & (counts & ~is_settled).any()

    def with_implicit_equalities() -> Array:
        start = in_precision(coordinates.of_variables(matrices, tol), widest_float())
        counts = candidates(_blocked_ways(start, tight, tol))
        # Of dependent constraints, the one that a change cannot overpower must be the one fixed.
        # That is a hard one, or else the one whose multiplier has the widest range of forces.
        first, second = (tight.in_basis, is_equality)[:: -1 if job.implicit_only else 1]
        urgency = jnp.where(counts, 1 + first / 32 + second / 64, 0)
        end = coordinates.fixed_in_turn(start, urgency * is_hard, tol)
        if problem.penalty is not None or problem.weight is not None:
            forces = (
                tight.penalty * (1 + is_equality) * matrices.unit * largest(end.real_entries(tol))
            )
            end = coordinates.fixed_in_turn(
                end, jnp.where(is_hard, 0, urgency * jnp.clip(forces, 1e-30, 1e30)), tol
            )
        is_independent = end.is_owner(~end.free)
        if job.implicit_only:
            role = jnp.where(is_independent, ACTIVE, REDUNDANT)
            return jnp.where(counts & ~is_equality, tight.side * role, 0).astype(roles.dtype)
        is_fixed = is_independent & (tight.penalty > 0)
        role = tight.side * jnp.where(
            is_fixed, ACTIVE, jnp.where(is_independent, BEYOND, REDUNDANT)
        )
        role = jnp.where(is_crossed & ~is_fixed, BEYOND_BOTH, role)
        # The basis vouches for its hard constraints, and a crossed row is beyond a side anyway.
        keeps_role = jnp.where(tight.in_basis, is_hard, is_crossed)
        return jnp.where(is_independent | (counts & ~keeps_role), role, roles).astype(roles.dtype)

    is_vertex = (tight.in_basis & is_hard).sum() >= len(arrays.x)
    is_spare = (tight.side != 0) & (~tight.in_basis | (tight.penalty == 0))
    needed = is_spare.any() & (job.implicit_only | ~is_vertex)
    # In a large batch some constraint is tight by chance. If independent, each can still loosen.
    is_regular = rarely(needed, lambda: _are_independent(matrices, tight.side != 0), needed)
    needed &= ~is_regular | candidates(tight.blocked).any()
    return rarely(needed, with_implicit_equalities, roles).astype(jnp.int8)


def _values_and_allowances(
    problem: Problem, matrices: Matrices, x: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """Each constraint's value, and how near to a side that must be for it to count as tight.

    A variable that should be zero may be round-off of the largest. But a slack that is a fair share
    of the constraint's own side, or if that is zero of the smallest, is real.
    """
    inverse, magnitudes = reciprocal(matrices.unit), matrices.magnitudes()
    x, lower, upper = x * inverse[: len(x)], problem.lower * inverse, problem.upper * inverse
    values, floor = matrices.values(x), tol.entry_floor * largest(x)
    sides = jnp.abs(jnp.stack([lower, upper]))
    smallest = jnp.where(sides > tol.eps * floor, sides, jnp.inf).min()
    floor = jnp.clip(REAL_SLACK * smallest, tol.noise * floor, tol.check * floor)
    blur = magnitudes.values(jnp.full_like(x, floor))
    side = jnp.where(jnp.abs(upper - values) < jnp.abs(values - lower), sides[1], sides[0])
    has_soft_rows = problem.penalty is not None or problem.weight is not None
    has_slack = (((lower < values) & (values < upper)) | has_soft_rows) & (side > 0)
    blur = jnp.where(has_slack, jnp.minimum(blur, tol.significant * side), blur)
    return values * matrices.unit, (
        tol.check * magnitudes.values(jnp.abs(x)) + blur
    ) * matrices.unit


def _are_independent(matrices: Matrices, among: Array) -> Array:
    """Whether the normals of these constraints are independent by a wide margin."""
    n, count = len(matrices.P), among.sum()
    identity = jnp.eye(n, dtype=matrices.Ct.dtype)
    normals = pick(jnp.concatenate([identity, matrices.Ct], 1), jnp.argsort(~among)[:n], 1)
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    is_used = indices(n) < count
    gram = jnp.where(is_used[:, None] & is_used, dot(normals, normals.T), identity)
    return (count <= n) & is_definite(gram - CLEARLY_INDEPENDENT * identity)


def _classified(
    problem: Problem, basis: Array, values: Array, allowed: Array, w: Array, implicit_only: bool
) -> tuple[Array, Tight]:
    """The roles that the basis gives, and the constraints that are tight."""
    lower, upper, (n, m, k) = problem.lower, problem.upper, problem.sizes

    def of_rows(v: Array | None, absent: float) -> Array:
        v = jnp.full(k, absent, values.dtype) if v is None else v
        return jnp.pad(v, (n + m, 0), constant_values=jnp.inf)

    def sign(v: Array) -> Array:
        return jnp.sign(v).astype(jnp.int32)

    all_hard = problem.penalty is None and problem.weight is None
    weight = of_rows(problem.weight, jnp.inf if all_hard else 0)
    penalty = jnp.where(weight == jnp.inf, jnp.inf, of_rows(problem.penalty, 0))
    is_quadratic, is_equal, crossed = penalty == 0, lower == upper, lower > upper
    code = jnp.where(basis == TEMPORARILY_FIXED, INACTIVE, basis)

    # Sides that coincide may be in the basis under either name. The multiplier says which binds.
    side = jnp.where(is_equal & (w != 0), sign(w), sign(code))
    reached = jnp.where(values >= upper - allowed, 1, jnp.where(values <= lower + allowed, -1, 0))
    side = jnp.where(side == 0, reached.astype(side.dtype), side)
    is_met = jnp.abs(values - jnp.where(side > 0, upper, lower)) <= allowed
    is_beyond = jnp.where(is_quadratic, (code != 0) | ~is_met | is_equal, jnp.abs(code) == ABOVE)
    in_basis = ~is_beyond & (code != 0)
    roles = side * jnp.where(is_beyond, BEYOND, in_basis.astype(side.dtype))
    is_tight = (is_met | in_basis) & ~(is_quadratic & (is_equal | (weight == 0)))
    has_multiplier = is_equal | ((w != 0) & ~is_quadratic & (not implicit_only))
    blocked = jnp.where(
        ~is_quadratic & (jnp.abs(w) >= penalty), -side, jnp.where(has_multiplier, 0, side)
    )

    # The basis has the sides of a crossed row swapped. At one side it is still beyond the other.
    at_kink = ~is_quadratic & is_active(code)
    touched = sign(1 * (jnp.abs(values - upper) <= allowed) - (jnp.abs(values - lower) <= allowed))
    by_value = jnp.where(touched != 0, -touched, sign(values - jnp.clip(values, upper, lower)))
    outside = jnp.where(is_quadratic, by_value, sign(code))
    side = jnp.where(crossed, jnp.where(at_kink, -outside, touched), side)
    of_crossed = jnp.where(at_kink, side, jnp.where(outside == 0, BEYOND_BOTH, BEYOND * outside))
    blocked = jnp.where(
        crossed, jnp.where(at_kink, 0, jnp.where(outside == 0, -side, side)), blocked
    )
    is_tight = (is_tight | crossed) & ((penalty == jnp.inf) | (not implicit_only))
    tight = Tight(
        side=jnp.where(is_tight, side, 0),
        blocked=jnp.where(is_tight, blocked, 0),
        in_basis=is_tight & jnp.where(crossed, at_kink, in_basis | (is_quadratic & is_beyond)),
        penalty=penalty,
    )
    return jnp.where(crossed, of_crossed, roles) * (not implicit_only), tight


class _Search(NamedTuple):
    coordinates: Coordinates
    blocked: Array
    pivots: Array
    finished: Array


def _blocked_ways(start: Coordinates, tight: Tight, tol: Tolerances) -> Array:
    """`tight.blocked`, with 0 for each constraint that cannot loosen.

    This is the dual simplex method with Bland's rule, in search of a direction that loosens each
    by at least one.
    """
    count = len(tight.side)

    def pivot(search: _Search) -> _Search:
        table, blocked = search.coordinates, search.blocked
        entries, of_owners = table.real_entries(tol), blocked[table.owners]
        loosening = entries * (of_owners[:, None] * blocked).astype(entries.dtype)
        # A constraint first takes the place of any coordinate that nothing restricts.
        is_unrestricted = ((entries != 0) & (of_owners == 0)[:, None]).any(0) & (blocked != 0)
        is_too_tight = (blocked != 0) & (dot(jnp.ones_like(entries[:, 0]), loosening) < 0.999)
        enters = is_unrestricted.any()
        found, constraint = best(jnp.where(enters, is_unrestricted, is_too_tight).astype(float))
        constraint = jnp.where(found > 0, constraint, NONE)

        own = jnp.where(found > 0, pick(loosening, constraint, 1), 0)
        helps, helper = best(jnp.where(own > 0, count - table.owners, 0).astype(float))
        leaving = table.pivot_for(constraint, table.free & (of_owners == 0), tol)
        leaving = jnp.where(enters, leaving, jnp.where(helps > 0, helper, NONE))
        is_implicit = (leaving == NONE) & (own != 0)
        blocked = put(blocked, jnp.where(leaving == NONE, constraint, NONE), 0)
        return _Search(
            coordinates=table.exchanged(leaving, constraint)._replace(
                free=table.free & ~is_implicit
            ),
            blocked=jnp.where(table.is_owner(is_implicit), 0, blocked),
            pivots=search.pivots + 1,
            finished=found == 0,
        )

    def unfinished(search: _Search) -> Array:
        return anywhere(~search.finished & (search.pivots < 100 + 20 * count))

    table = coordinates.fixed_in_turn(start, (tight.side != 0) & (tight.blocked == 0), tol)
    first = _Search(table, tight.blocked, pivots=jnp.int32(0), finished=jnp.bool(False))
    return lax.while_loop(unfinished, pivot, first).blocked
