"""Warm starts: from the crash's basis to the caller's."""

import jax.numpy as jnp
from jax import Array

from ..model.masks import choose, largest, rarely
from ..model.program import Program
from ..model.tolerances import Tolerances
from .rebuild import Thresholds, pivot_to
from .tableau import Tableau
from .values import Values, basic_values, variables

Start = tuple[Tableau, Values]


def warm_started(program: Program, cold: Start, basis: Array, tol: Tolerances) -> Start:
    """The start at what is possible of `basis`, or the `cold` one if that looks nearer."""
    matrices, crashed = program.matrices, cold[0]
    differs = (basis != crashed.basis).any()
    if not matrices.m:
        # Without equalities, a basis with nothing active knows no more than the crash.
        differs &= (basis != 0).any()

    def move() -> Start:
        wanted = jnp.where(differs, program.possible(basis), crashed.basis)
        least = Thresholds(pivot=tol.least_curvature, curvature=tol.least_curvature)
        tableau = pivot_to(crashed, matrices, wanted, program.constraints.equalities, least)
        values = basic_values(program, tableau)
        is_poor = _is_mostly_dual_infeasible(program, tableau, values, tol)
        return choose(is_poor, cold, (tableau, values))

    return rarely(differs, move, cold)


def _is_mostly_dual_infeasible(
    program: Program, tableau: Tableau, values: Values, tol: Tolerances
) -> Array:
    """Whether more multipliers have the wrong sign than the right one."""
    margin = tol.check * (largest(variables(program, tableau, values)) + largest(program.q))
    votes = jnp.where(values.excess > margin, 1, jnp.where(values.low == -values.high, 0, -1))
    return jnp.where(tableau.active, votes, 0).sum() > 0
