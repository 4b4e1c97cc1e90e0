"""Gauss-Jordan elimination on the constraints, for work in the null space of some of them.

There are n coordinates, which at first are the variables. For each, the table holds the change of
every constraint's value for a unit change of that coordinate alone. A constraint can take a
coordinate's place, and is then fixed by leaving that coordinate alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .masks import NONE, anywhere, best, choose, indices, pick, put
from .program import Matrices
from .tolerances import Tolerances, tolerances


class Coordinates(NamedTuple):
    table: Array  # (n, constraints)
    terms: Array  # the largest term that has gone into each entry
    owners: Array  # (n,): the constraint that each coordinate is
    free: Array  # (n,)

    def real_entries(self, tol: Tolerances) -> Array:
        """Those of the free coordinates that are more than what is left of data that cancel."""
        is_real = self.free[:, None] & (jnp.abs(self.table) > tol.dependence * self.terms)
        return jnp.where(is_real, self.table, 0)

    def pivot_for(self, constraint: Array, may_leave: Array, tol: Tolerances) -> Array:
        """Of the coordinates that `may_leave`, the one that moves the constraint most, or NONE."""
        column, terms = (jnp.abs(pick(X, constraint, 1)) for X in (self.table, self.terms))
        size, coordinate = best(jnp.where(may_leave & (column > tol.dependence * terms), column, 0))
        return jnp.where((size > 0) & (constraint != NONE), coordinate, NONE)

    def exchanged(self, coordinate: Array, constraint: Array) -> "Coordinates":
        """With the constraint in the coordinate's place, unless that is NONE."""
        factors = pick(self.table, constraint, 1)[:, None]
        inverse = 1 / pick(factors, coordinate)
        own = put(pick(self.table, coordinate) * inverse, constraint, 1)
        own_terms = pick(self.terms, coordinate) * jnp.abs(inverse)
        table = self.table - factors * own
        terms = jnp.maximum(self.terms, jnp.abs(factors) * own_terms)
        table = jnp.where(jnp.abs(table) > tolerances(table.dtype).noise * terms, table, 0)
        new = self._replace(
            table=put(table, coordinate, own),
            terms=put(terms, coordinate, own_terms),
            owners=put(self.owners, coordinate, constraint),
        )
        return choose(coordinate != NONE, new, self)

    def is_owner(self, among: Array) -> Array:
        """For each constraint, whether it is one of the coordinates that `among` marks."""
        return (among[:, None] & (self.owners[:, None] == indices(self.table.shape[1]))).any(0)


def of_variables(matrices: Matrices, tol: Tolerances) -> Coordinates:
    n = len(matrices.P)
    table = jnp.concatenate([jnp.eye(n, dtype=matrices.Ct.dtype), matrices.Ct], 1)
    # The rows have been scaled to entries of about one, beside which a tiny one is round-off.
    terms = jnp.where(table != 0, jnp.abs(table) + tol.entry_floor, 0)
    return Coordinates(table=table, terms=terms, owners=indices(n), free=jnp.ones(n, bool))


def fixed_in_turn(
    start: Coordinates, urgency: Array, tol: Tolerances, least: Array | None = None
) -> Coordinates:
    """Fix each constraint with a positive `urgency`, the highest first, if it is independent, and
    its pivot is at `least` this large."""

    def fix(state: tuple[Coordinates, Array]) -> tuple[Coordinates, Array]:
        coordinates, urgency = state
        most, constraint = best(urgency)
        may_leave = coordinates.free & (most > 0)
        if least is not None:
            may_leave &= jnp.abs(pick(coordinates.table, constraint, 1)) >= pick(least, constraint)
        coordinate = coordinates.pivot_for(constraint, may_leave, tol)
        coordinates = coordinates.exchanged(coordinate, constraint)
        free = put(coordinates.free, coordinate, False)
        return coordinates._replace(free=free), put(urgency, constraint, 0)

    def unfinished(state: tuple[Coordinates, Array]) -> Array:
        return anywhere(state[0].free.any() & (state[1] > 0).any())

    return lax.while_loop(unfinished, fix, (start, urgency.astype(start.table.dtype)))[0]
