"""Pivoting to a given basis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import best, choose, iota, pick, put, put_if, settle, shortcut, some, when, where
from . import tableau as tb
from .program import AT_LOWER, Matrices, is_held
from .tableau import EMPTY, Entry, Tableau

# The order in which limits are taken, the highest first.
_SPARE, _VARIABLE, _ROW, _EQUALITY = 1, 2, 3, 4


class Pivot(NamedTuple):
    own: Entry  # unused if the limit cannot change its state
    state: Array
    releasing: Array
    partner: Array  # the position of a limit that is exchanged along with it, or EMPTY


def install(
    tableau: Tableau,
    matrices: Matrices,
    wanted: Array,
    equalities: Array,
    least: Any,
    least_curvature: Any = None,
) -> Tableau:
    """Pivot to the basis `wanted`, or as near as pivots larger than `least` allow.

    Rows go first and then the variables, the most curved first. A limit with too little
    curvature of its own is exchanged together with the one it is coupled to most. Last, any of
    the `equalities` that the basis leaves out is held too, if it is independent of the rest.
    A variable that is freed on its own may have as little as `least_curvature`, if that is given.
    """
    n, m, _ = matrices.sizes
    limit = iota(len(wanted))
    differs = is_held(wanted) != is_held(tableau.basis)
    kind = where(limit < n, _VARIABLE, where(limit < n + m, _EQUALITY, _ROW))
    spare = where(equalities & ~is_held(wanted), _SPARE, 0)

    def step(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, urgency = state[0].end_of_step(), state[1]
        rank, mine = _next_limit(tableau, urgency, n)
        pivot = _pivot_for(
            tableau,
            matrices,
            urgency,
            rank,
            mine,
            wanted,
            (least, least if least_curvature is None else least_curvature),
        )
        used = pivot.own.limit != EMPTY
        tableau = shortcut(
            used & ~pivot.releasing & (pivot.partner == EMPTY),
            lambda tableau: tb.hold_one(tableau, pivot.own, pivot.state, n + m),
            lambda tableau: _exchange(tableau, pivot, wanted, n + m),
            tableau,
            needed=used,
        )
        later = where(rank > _SPARE, pick(spare, mine), 0).astype(urgency.dtype)
        return tableau, put_if(put(urgency, mine, later), pivot.partner, 0)

    tableau = tableau._replace(basis=where(differs, tableau.basis, wanted))
    start = tableau, where(differs, kind, spare).astype(jnp.float32)
    return settle(lambda state: some(state[1] > 0), step, start)[0]


def _next_limit(tableau: Tableau, urgency: Array, n: int) -> tuple[Array, Array]:
    def most_curved(_: Array) -> Array:
        curvature = jnp.abs(tableau.T.diagonal()[:n])
        tiny = float(jnp.finfo(curvature.dtype).tiny) ** 0.5
        return best(where(urgency[:n] == _VARIABLE, where(curvature > tiny, curvature, tiny), 0))[1]

    rank, limit = best(urgency)
    return rank, when(rank == _VARIABLE, most_curved, limit)


def _pivot_for(
    tableau: Tableau,
    matrices: Matrices,
    urgency: Array,
    rank: Array,
    limit: Array,
    wanted: Array,
    smallest: tuple[Any, Any],
) -> Pivot:
    least, least_curvature = smallest
    resident = sum(matrices.sizes[:2])
    own = tb.entry_of(tableau, matrices, limit, tb.position_of(tableau, matrices, limit))
    releasing = is_held(pick(tableau.basis, limit))
    # Rows in slots were put there by this loop, so they are not waiting.
    eligible = (urgency[:resident] > _SPARE) & (tableau.held[:resident] != releasing)
    strength, partner = best(where(eligible, jnp.abs(own.column[:resident]), 0))
    possible = (rank > 0) & (own.position != EMPTY) & ((rank > _SPARE) | ~releasing)
    paired = possible & (strength > least) & (own.diagonal < 0.1 * strength)
    return Pivot(
        tb.only_if(
            paired
            | (possible & where(releasing, own.diagonal > least_curvature, own.diagonal > least)),
            own,
        ),
        where(rank > _SPARE, pick(wanted, limit), AT_LOWER),
        releasing,
        where(paired, partner, EMPTY),
    )


def _exchange(tableau: Tableau, pivot: Pivot, wanted: Array, resident: int) -> Tableau:
    own, paired = pivot.own, pivot.partner != EMPTY
    other = tb.only_if(paired, tb.entry_at(tableau, pivot.partner))
    coupling = where(paired, pick(own.column, pivot.partner), 0)
    states = pivot.state, pick(wanted, pivot.partner)
    parts = choose(
        pivot.releasing, (other, own, states[::-1], -coupling), (own, other, states, coupling)
    )
    return tb.exchange(tableau, *parts, resident)
