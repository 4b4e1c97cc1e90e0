"""The tableau of a given basis, by principal pivots of order one and two (Bunch and Parlett)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model.masks import NONE, anywhere, best, choose, diagonal, indices, padded, pick, put
from ..model.problem import AT_LOWER, is_active
from ..model.program import Matrices, Program
from .crash import all_active
from .tableau import Exchange, Tableau, column_at, column_of, exchanged

# The order in which constraints are taken, the highest first.
_SPARE, _VARIABLE, _ROW, _EQUALITY = 1, 2, 3, 4
_PAIRED = 0.1  # below this share of its coupling, a curvature is not pivoted on alone


class Thresholds(NamedTuple):
    """A smaller pivot leaves its constraint as it is."""

    pivot: Any
    curvature: Any  # of a variable that is freed on its own


def rebuild(program: Program, wanted: Array, slots: int, least: Thresholds) -> Tableau:
    """A tableau for what is nonsingular in the basis `wanted`, made from the data alone.

    Variables with no curvature are left at their nearest bound.
    """
    matrices = program.matrices
    start = all_active(matrices).tableau(matrices, program.nearest_bounds(), slots)
    return pivot_to(start, matrices, wanted, jnp.zeros(len(wanted), bool), least)


def pivot_to(
    tableau: Tableau, matrices: Matrices, wanted: Array, equalities: Array, least: Thresholds
) -> Tableau:
    """Pivot from a tableau with empty slots to the basis `wanted`, or as near as `least` allows.

    Rows go first and then the variables, the most curved first. A constraint with too little
    curvature of its own is exchanged together with the one that it is coupled to most. Last, any of
    the `equalities` that the basis leaves out is added too, if it is independent of the rest.
    """
    n, first_slot, constraint = len(matrices.P), matrices.first_slot, indices(len(wanted))
    differs = is_active(wanted) != is_active(tableau.basis)
    kind = jnp.where(constraint < n, _VARIABLE, jnp.where(constraint < first_slot, _EQUALITY, _ROW))
    spare = jnp.where(equalities & ~is_active(wanted), _SPARE, 0).astype(jnp.int32)

    def take_next(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, urgency = state
        chosen = _most_urgent(tableau, urgency, n)
        exchange, partner = _exchange_for(tableau, matrices, urgency, chosen, wanted, least)
        later = jnp.where(pick(urgency, chosen) > _SPARE, pick(spare, chosen), 0)
        return exchanged(tableau, exchange), put(put(urgency, chosen, later), partner, 0)

    tableau = tableau._replace(basis=jnp.where(differs, tableau.basis, wanted))
    start = tableau, jnp.where(differs, kind, spare)
    return lax.while_loop(lambda state: anywhere((state[1] > 0).any()), take_next, start)[0]


def _most_urgent(tableau: Tableau, urgency: Array, n: int) -> Array:
    """Variables score their curvature, kept between the scores of the other kinds."""
    own = padded(jnp.abs(diagonal(tableau.columns)[:n]), len(urgency))
    huge = float(jnp.finfo(own.dtype).max) ** 0.5
    of_variable = jnp.where(own > 1 / huge, jnp.minimum(own, huge), 1 / huge)
    of_other = urgency.astype(own.dtype) * jnp.where(urgency > _VARIABLE, huge, 0.5 / huge)
    return best(jnp.where(urgency == _VARIABLE, of_variable, of_other))[1]


def _exchange_for(
    tableau: Tableau,
    matrices: Matrices,
    urgency: Array,
    chosen: Array,
    wanted: Array,
    least: Thresholds,
) -> tuple[Exchange, Array]:
    """The exchange that changes the state of `chosen` if any can, and its partner in that."""
    first_slot, rank = matrices.first_slot, pick(urgency, chosen)
    own, drops = column_of(tableau, matrices, chosen), is_active(pick(tableau.basis, chosen))
    # Rows in slots were put there by this loop, so they are not waiting.
    eligible = (urgency[:first_slot] > _SPARE) & (tableau.active[:first_slot] != drops)
    strength, partner = best(jnp.where(eligible, jnp.abs(own.entries[:first_slot]), 0))
    possible = (rank > 0) & (own.position != NONE) & ((rank > _SPARE) | ~drops)
    paired = possible & (strength > least.pivot) & (own.curvature < _PAIRED * strength)
    alone = possible & (own.curvature > jnp.where(drops, least.curvature, least.pivot))

    coupling = jnp.where(paired, pick(own.entries, partner), 0)
    mine = own.only_if(paired | alone), jnp.where(rank > _SPARE, pick(wanted, chosen), AT_LOWER)
    other = column_at(tableau, partner).only_if(paired), pick(wanted, partner)
    exchange = choose(drops, Exchange(*other, *mine, -coupling), Exchange(*mine, *other, coupling))
    return exchange, jnp.where(paired, partner, NONE)
