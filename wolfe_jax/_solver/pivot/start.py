"""The tableau that the dual method starts from: the crash's, or that of a basis that is given."""

import jax.numpy as jnp
from jax import Array

from ..model.masks import choose, diagonal, largest, rarely
from ..model.problem import AT_LOWER, AT_UPPER, TEMPORARILY_FIXED
from ..model.program import Program
from ..model.tolerances import Tolerances
from .crash import Crash
from .rebuild import Thresholds, pivot_to
from .tableau import Tableau
from .values import Values, basic_values, variables


def cold_start(program: Program, crash: Crash, slots: int, bounded_sides: int) -> Tableau:
    """`bounded_sides` is how many of `lb` and `ub` were given."""
    bounds = program.nearest_bounds()
    if bounded_sides == 2:
        bounds = _cheaper_bounds(program, crash, bounds)
    if bounded_sides and not program.matrices.m:
        crash, bounds = _with_uncoupled_at_bounds(program, crash, bounds)
    return crash.tableau(program.matrices, bounds, slots)


def _cheaper_bounds(program: Program, crash: Crash, nearest: Array) -> Array:
    """For each variable that the crash did not free, the bound that the cost pushes it to."""
    n = len(program.q)
    lower, upper, _ = program.constraints.part(slice(n))
    w = basic_values(program, crash.tableau(program.matrices, nearest, slots=0)).outputs[:n]
    states = jnp.where((w == 0) & (lower < 0) & (upper > 0), TEMPORARILY_FIXED, nearest)
    states = jnp.where((w > 0) & (upper < jnp.inf), AT_UPPER, states)
    return jnp.where((w < 0) & (lower > -jnp.inf), AT_LOWER, states)


def _with_uncoupled_at_bounds(program: Program, crash: Crash, bounds: Array) -> tuple[Crash, Array]:
    """Add at once the violated bounds of all variables whose cost depends on no other.

    Slack variables are like that. The column of each has only its diagonal entry, which its pivot
    would invert.
    """
    P, q = program.matrices.P, program.q
    (lower, upper, _), own = program.constraints.part(slice(len(q))), diagonal(P)
    below, above = -q < lower * own, -q > upper * own
    adds = ((P != 0).sum(0) == 1) & ~crash.active & (below | above)
    columns = jnp.where(adds[:, None], P, crash.columns)
    bounds = jnp.where(adds, jnp.where(below, AT_LOWER, AT_UPPER), bounds)
    return Crash(columns=columns, active=crash.active | adds), bounds


def warm_started(program: Program, crashed: Tableau, basis: Array, tol: Tolerances) -> Tableau:
    """The tableau of what is possible of `basis`, or the `crashed` one if that looks nearer."""
    matrices = program.matrices
    differs = (basis != crashed.basis).any()
    if not matrices.m:
        # Without equalities, a basis with nothing active knows no more than the crash.
        differs &= (basis != 0).any()

    def move() -> Tableau:
        wanted = jnp.where(differs, program.possible(basis), crashed.basis)
        least = Thresholds(pivot=tol.least_curvature, curvature=tol.least_curvature)
        tableau = pivot_to(crashed, matrices, wanted, program.constraints.equalities, least)
        values = basic_values(program, tableau)
        is_poor = _is_mostly_dual_infeasible(program, tableau, values, tol)
        return choose(is_poor, crashed, tableau)

    return rarely(differs, move, crashed)


def _is_mostly_dual_infeasible(
    program: Program, tableau: Tableau, values: Values, tol: Tolerances
) -> Array:
    """Whether more multipliers have the wrong sign than the right one."""
    margin = tol.check * (largest(variables(program, tableau, values)) + largest(program.q))
    votes = jnp.where(values.excess > margin, 1, jnp.where(values.low == -values.high, 0, -1))
    return jnp.where(tableau.active, votes, 0).sum() > 0
