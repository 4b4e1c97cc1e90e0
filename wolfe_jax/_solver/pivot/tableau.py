"""The condensed tableau of the KKT conditions, and the exchange that changes its basis.

The tableau says how outputs follow inputs (see `problem.py`): `d output = -T d input`. It has a
position for each variable and each equality, and slots that rows of `G` occupy while they are
active. At most n hard rows can be, so its size does not grow with the rows of a tall problem.

With every variable active it is `[[P, A'], [-A, 0]]`. Exchanges keep it symmetric up to signs.
Between two active constraints, or two inactive ones, it is symmetric and positive semidefinite,
and between one of each it is skew. So only columns are ever read, and a constraint with no
curvature, a zero on the diagonal, moves only constraints of the other kind.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.masks import NONE, diagonal, dot, indices, last_index, padded, pick, put, spread
from ..model.problem import is_active
from ..model.program import Matrices


class Tableau(NamedTuple):
    columns: Array  # (positions, positions): `columns[p]` is column p of T
    active: Array  # (positions,)
    members: Array  # (slots,): the constraint in each slot, or NONE
    basis: Array  # (constraints,)

    @property
    def size(self) -> int:
        return len(self.active)

    @property
    def first_slot(self) -> int:
        return self.size - len(self.members)

    def member(self, position: Array) -> Array:
        """The constraint at a position."""
        if not len(self.members):
            return position
        slot = position - self.first_slot
        return jnp.where(slot < 0, position, pick(self.members, slot))

    def slot_of(self, constraint: Array) -> Array:
        """The position of a row of `G`, or NONE."""
        slot = last_index(self.members == constraint)
        return jnp.where(slot == NONE, NONE, slot + self.first_slot)

    def empty_slot(self) -> Array:
        return last_index(~self.active & (indices(self.size) >= self.first_slot))

    def position_of(self, constraint: Array) -> Array:
        return jnp.where(constraint < self.first_slot, constraint, self.slot_of(constraint))

    def at_positions(self, v: Array) -> Array:
        """A vector over the constraints as one over the positions."""
        of_slots = jnp.where(self.members != NONE, pick(v, self.members), 0)
        return jnp.concatenate([v[: self.first_slot], of_slots])

    def at_constraints(self, v: Array) -> Array:
        """The reverse, with zero for the rows that have no slot."""
        first = self.first_slot
        of_rows = spread(self.members - first, v[first:], len(self.basis) - first)
        return jnp.concatenate([v[:first], of_rows])

    @property
    def curvatures(self) -> Array:
        """Of each constraint that has a position."""
        return self.at_constraints(jnp.abs(diagonal(self.columns)))

    def respond(self, gradient: Array, gaps: Array) -> Array:
        """The change of outputs that cancels `gradient` and moves active constraints by `gaps`."""
        gradient = padded(gradient, self.size)
        change = dot(jnp.where(self.active, gaps, gradient), self.columns)
        return -change - jnp.where(self.active, gradient, 0)


class Column(NamedTuple):
    """One constraint's part in an exchange."""

    constraint: Array
    position: Array  # that it has, or would get
    entries: Array
    curvature: Array  # its diagonal entry

    def only_if(self, used: Array) -> "Column":
        """The column if it is used, and otherwise one that an exchange ignores."""
        return Column(
            constraint=jnp.where(used, self.constraint, NONE),
            position=jnp.where(used, self.position, NONE),
            entries=self.entries,
            curvature=jnp.where(used, self.curvature, 1),
        )


class Exchange(NamedTuple):
    """Add one constraint to the active set and drop another. Either or both may be absent."""

    added: Column
    added_state: Array
    dropped: Column
    dropped_state: Array
    coupling: Array  # the dropped constraint's entry in the column of the added one


def with_slots(columns: Array, states: Array, rows: int, slots: int) -> Tableau:
    """The tableau of the variables and equalities in `states`, with no row of `G` active."""
    return Tableau(
        columns=jnp.pad(columns, (0, slots)),
        active=padded(is_active(states), len(states) + slots),
        members=jnp.full(slots, NONE),
        basis=padded(states, len(states) + rows),
    )


def column_at(tableau: Tableau, position: Array) -> Column:
    entries = pick(tableau.columns, position)
    return Column(tableau.member(position), position, entries, curvature=pick(entries, position))


def column_of(
    tableau: Tableau, matrices: Matrices, constraint: Array, slot: Array | None = None
) -> Column:
    """The column of any constraint, in one pass over the tableau.

    A row of `G` that is in no slot acts as a force on the variables, so its column is a combination
    of theirs. Its position is an empty slot, or NONE if none is left.
    """
    if not matrices.sizes[2]:
        return column_at(tableau, constraint)
    slot = tableau.slot_of(constraint) if slot is None else slot
    position = jnp.where(constraint < matrices.first_slot, constraint, slot)
    is_outside, active = (constraint >= matrices.first_slot) & (slot == NONE), tableau.active
    row = padded(matrices.row(constraint), tableau.size)
    own = (indices(tableau.size) == position).astype(row.dtype)
    weights = jnp.where(is_outside, jnp.where(active, 0, row), own)
    entries = dot(weights, tableau.columns) + jnp.where(is_outside & active, row, 0)
    curvature = (weights * entries).sum()
    if matrices.compliance is not None:
        curvature += jnp.where(slot == NONE, pick(matrices.compliance, constraint), 0)
    position = jnp.where(is_outside, tableau.empty_slot(), position)
    return Column(constraint, position, entries, curvature)


def column_of_inactive(tableau: Tableau, matrices: Matrices, constraint: Array) -> Column:
    """The same for a constraint that is known to be in no slot."""
    return column_of(tableau, matrices, constraint, jnp.asarray(NONE))


def sharing_slot(tableau: Tableau, added: Column, dropped: Column) -> Column:
    """Let a row that is added as another is dropped take over its slot."""
    shares = (added.constraint >= tableau.first_slot) & (dropped.constraint >= tableau.first_slot)
    return added._replace(position=jnp.where(shares, dropped.position, added.position))


def exchanged(tableau: Tableau, exchange: Exchange) -> Tableau:
    """The tableau after a principal pivot of order two, which needs neither to have curvature."""
    added, dropped, coupling = exchange.added, exchange.dropped, exchange.coupling
    at_added, at_dropped = (indices(tableau.size) == c.position for c in (added, dropped))
    active = at_added | (tableau.active & ~at_dropped)

    # The pivot's own rows and columns are cleared, and the -1 writes their new entries. A dropped
    # row of G gets none, which leaves its slot empty.
    u = jnp.where(at_added, -1, jnp.where(at_dropped | (added.position == NONE), 0, added.entries))
    v = jnp.where(at_added | at_dropped | (dropped.position == NONE), 0, dropped.entries)
    v = jnp.where(at_dropped & (dropped.position < tableau.first_slot), -1, v)
    inverse = 1 / (added.curvature * dropped.curvature + coupling * coupling)
    a, b, c = dropped.curvature * inverse, coupling * inverse, added.curvature * inverse
    cleared = at_added | at_dropped
    columns = jnp.where(cleared[:, None] | cleared, 0, tableau.columns)
    columns += jnp.where(active, u, -u)[:, None] * (a * u - b * v)
    columns -= jnp.where(active, v, -v)[:, None] * (b * u + c * v)

    members = put(tableau.members, dropped.position - tableau.first_slot, NONE)
    basis = put(tableau.basis, dropped.constraint, exchange.dropped_state)
    return Tableau(
        columns=columns,
        active=active,
        members=put(members, added.position - tableau.first_slot, added.constraint),
        basis=put(basis, added.constraint, exchange.added_state),
    )
