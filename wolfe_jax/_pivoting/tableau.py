"""The condensed tableau of the optimality conditions, and the exchange that changes its basis.

The tableau says how outputs follow inputs (see `program`): `d output = -T d input`. It has a
position for each variable and each equality, and a few *slots* that rows of `G` occupy while they
are held. At most n rows can be, so its size does not grow with the rows of a tall problem.

With every variable held it is `[[P, A'], [-A, 0]]`. Exchanges keep it symmetric up to signs:
between two held limits, or two that are not, it is symmetric and semidefinite, and between one of
each it is skew. So a row is never read, only columns, and a limit with no curvature (a zero on
the diagonal) moves only limits of the other kind.

An exchange subtracts one or two outer products. They may wait in a short *backlog*, and be
subtracted several to a pass: a column is cheap to correct, and a pass over the tableau is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import (
    dot,
    iota,
    join,
    largest_index,
    one_hot,
    pad,
    pick,
    put,
    put_if,
    total,
    when,
    where,
)
from .program import Matrices, is_held
from .xla import for_long_passes, materialize, nest

EMPTY = -1
_BACKLOG = 8
_SMALL = 4608  # bytes; a pass over a tableau this small costs less than keeping a backlog


class Entries(NamedTuple):
    """The matrix whose column j is `stored[j] - rows[:, j] @ columns`."""

    stored: Array  # (positions, positions), nested if there is no backlog
    columns: Array  # (backlog, positions), nested, and zero from `waiting` on
    rows: Array
    waiting: Array

    def column(self, position: Array) -> Array:
        column = pick(self.stored, position).reshape(-1)
        if len(self.rows):
            column -= dot(pick(self.rows, position, 1)[:, 0], self.columns[..., 0])
        return column

    def times(self, v: Array) -> Array:
        """The product with `v` followed by zeros."""
        stored, columns, rows = (X.reshape(X.shape[:2]) for X in self[:3])
        padded = pad(v, len(stored))
        if len(v) == len(padded) or len(v) > 32:
            product = dot(padded, stored)
        else:
            product = materialize(total(stored[: len(v)] * v[:, None]))
        if len(self.rows):
            product -= dot(dot(rows, padded), columns)
        return product

    def with_room(self, products: Array | int) -> "Entries":
        """The same matrix, after a pass that empties the backlog if it is too full."""
        if not len(self.rows):
            return self

        def catch_up(T: Entries) -> Entries:
            stored = subtract_products(T.stored, list(T.columns), list(T.rows))
            return Entries(stored, jnp.zeros_like(T.columns), T.rows, jnp.int32(0))

        return when(self.waiting + products > len(self.rows), catch_up, self)

    def after_pivot(self, position: Array, column: Array, row: Array, empty: Array) -> "Entries":
        """The matrix with one row and column cleared, unless `empty`, less an outer product."""
        T = when(~empty, lambda T: T._cleared(position), self)
        if len(self.rows):
            return T._deferring(column, row)
        stored = subtract_products(T.stored, [materialize(column)], [materialize(row)])
        return T._replace(stored=stored)

    def after_pivots(
        self, positions: tuple[Array, Array], columns: list[Array], rows: list[Array]
    ) -> "Entries":
        """The same for two of each. A position may be EMPTY, and its product is then zero."""
        if not len(self.rows):
            first, second = (one_hot(len(self.stored), position) for position in positions)
            keep = nest(where(first | second, 0, jnp.ones_like(rows[0])))
            keep, columns, rows = materialize((keep, columns, rows))
            stored = self.stored * keep[:, None] * keep
            return self._replace(stored=subtract_products(stored, columns, rows))

        def clear(turn: Array, T: Entries) -> Entries:
            return T._cleared(where(turn == 0, *positions))

        def subtract(turn: Array, T: Entries) -> Entries:
            return T._deferring(where(turn == 0, *columns), where(turn == 0, *rows))

        columns, rows = materialize((columns, rows))
        turns = where(positions[0] != EMPTY, 0, 1), where(positions[1] != EMPTY, 2, 1)
        return lax.fori_loop(*turns, subtract, lax.fori_loop(*turns, clear, self))

    def _deferring(self, column: Array, row: Array) -> "Entries":
        columns, rows = put(self.columns, self.waiting, column), put(self.rows, self.waiting, row)
        return Entries(self.stored, columns, rows, self.waiting + 1)

    def _cleared(self, position: Array) -> "Entries":
        stored = put(put(self.stored, position, 0), position, 0, axis=1)
        columns, rows = (put(X, position, 0, axis=1) for X in (self.columns, self.rows))
        return Entries(stored, columns, rows, self.waiting)


class Tableau(NamedTuple):
    T: Entries
    members: Array  # (positions,): the limit at each position, or EMPTY
    sign: Array  # (positions,): 1 if it is held, -1 if not
    basis: Array  # (limits,): the state of every limit

    @property
    def held(self) -> Array:
        return self.sign > 0


class Entry(NamedTuple):
    """One limit's part in an exchange."""

    limit: Array
    position: Array
    column: Array
    diagonal: Array


def subtract_products(T: Array, columns: list[Array], rows: list[Array]) -> Array:
    """The one pass over a tableau, which may be nested."""
    for column, row in zip(columns, rows, strict=True):
        down, across = (lax.reshape(v, (len(v),)) for v in (row, column))
        T -= lax.broadcast_in_dim(down, T.shape, [0]) * lax.broadcast_in_dim(across, T.shape, [1])
    return T


def with_slots(T: Array, state: Array, rows: int, size: int, backlog: bool) -> Tableau:
    """A tableau of `size` positions from one of the variables and equalities, in `state`."""
    members = where(iota(size) < len(state), iota(size), EMPTY)
    backlog = backlog and size * size * T.itemsize > _SMALL
    none = jnp.zeros((_BACKLOG if backlog else 0, size, 1), T.dtype)
    stored = for_long_passes(pad(T, size)) if backlog else pad(T, size)
    sign = where(is_held(pad(state, size)), jnp.ones(size, T.dtype), -1)
    basis = pad(state, len(state) + rows)
    return Tableau(Entries(stored, none, none, jnp.int32(0)), members, sign, basis)


def at_positions(tableau: Tableau, matrices: Matrices, v: Array) -> Array:
    """Rearrange a vector over the limits as one over the positions."""
    n, m, k = matrices.sizes
    if not k:
        return pad(v, len(tableau.members))
    rows = tableau.members[n + m :]
    taken = v.at[jnp.maximum(rows, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return join(v[: n + m], where(rows != EMPTY, taken, 0))


def at_limits(tableau: Tableau, matrices: Matrices, v: Array) -> Array:
    """The reverse of `at_positions`, with zero for the rows that have no slot."""
    n, m, k = matrices.sizes
    if not k:
        return v[: n + m]

    def place(position: Array, result: Array) -> Array:
        return put_if(result, pick(tableau.members, position), pick(v, position))

    return lax.fori_loop(jnp.int32(n + m), jnp.int32(len(v)), place, pad(v[: n + m], n + m + k))


def respond(tableau: Tableau, gradient: Array, gaps: Array) -> Array:
    """The change of outputs that cancels `gradient` and moves held limits by `gaps`."""
    gradient, held = materialize(pad(gradient, len(gaps))), tableau.held
    return -tableau.T.times(materialize(where(held, gaps, gradient))) - where(held, gradient, 0)


def entry_at(tableau: Tableau, position: Array) -> Entry:
    column = materialize(tableau.T.column(position))
    return Entry(pick(tableau.members, position), position, column, pick(column, position))


def entry_of_row(tableau: Tableau, matrices: Matrices, limit: Array) -> Entry:
    """The entry of a row of `G` that is not held, and so not in the tableau.

    Its column is a combination of the variables' columns. Its position is an empty slot, or
    EMPTY if none is left.
    """
    n, m, _ = matrices.sizes
    row = materialize(pick(matrices.Ct, limit - n, 1))
    direct = materialize(where(tableau.held[:n], row, 0))
    weights = materialize(row - direct)
    column = materialize(tableau.T.times(weights) + materialize(pad(direct, len(tableau.sign))))
    return Entry(limit, _empty_slot(tableau, n + m), column, total(weights * column[:n]))


def _empty_slot(tableau: Tableau, resident: int) -> Array:
    slot = largest_index(tableau.members[resident:] == EMPTY)
    return where(slot >= 0, slot + resident, EMPTY)


def position_of(tableau: Tableau, matrices: Matrices, limit: Array) -> Array:
    """Where a limit is, or the slot that it would take."""
    n, m, k = matrices.sizes
    if not k:
        return limit
    position = largest_index(tableau.members == limit)
    return where(position != EMPTY, position, _empty_slot(tableau, n + m))


def entry_of(
    tableau: Tableau, matrices: Matrices, limit: Array, position: Array | None = None
) -> Entry:
    """The entry of any limit; `position` is EMPTY for a row without a slot, if that is known."""
    if not matrices.sizes[2]:
        return entry_at(tableau, limit)
    at = largest_index(tableau.members == limit) if position is None else position
    return lax.cond(
        at != EMPTY, lambda: entry_at(tableau, at), lambda: entry_of_row(tableau, matrices, limit)
    )


def only_if(used: Array, entry: Entry) -> Entry:
    """`entry` if it is used, and otherwise one that an exchange ignores."""
    limit, position = (where(used, index, EMPTY) for index in (entry.limit, entry.position))
    return Entry(limit, position, entry.column, where(used, entry.diagonal, 1))


def sharing_slot(hold: Entry, release: Entry, resident: int) -> Entry:
    """Let a row that enters as another leaves take over its slot."""
    shares = (hold.limit >= resident) & (release.limit >= resident)
    return hold._replace(position=where(shares, release.position, hold.position))


def hold_one(tableau: Tableau, entry: Entry, state: Array, resident: int) -> Tableau:
    """The commonest exchange: hold a limit that has curvature. The backlog must have room."""
    position = entry.position
    at = one_hot(len(tableau.sign), position)
    sign, u = put(tableau.sign, position, 1), materialize(where(at, -1, entry.column))
    column = u * materialize(1 / entry.diagonal)
    T = tableau.T.after_pivot(position, column, -sign * u, position >= resident)
    members = put(tableau.members, position, entry.limit)
    return Tableau(T, members, sign, put(tableau.basis, entry.limit, state))


def exchange(
    tableau: Tableau,
    hold: Entry,
    release: Entry,
    states: tuple[Array, Array],
    coupling: Array,
    resident: int,
) -> Tableau:
    """Hold one limit and release another in one pivot of order two. Either may be absent.

    `states` are their new states, `coupling` is the released limit's entry in the column of the
    held one, and `resident` is the number of positions before the slots. The backlog must have
    room for a product each.
    """
    at_hold, at_release = (one_hot(len(tableau.sign), e.position) for e in (hold, release))
    stays = release.position < resident
    sign = materialize(where(at_hold, 1, where(at_release, -1, tableau.sign)))
    members = where(at_hold, hold.limit, where(at_release & ~stays, EMPTY, tableau.members))
    basis = put_if(put_if(tableau.basis, release.limit, states[1]), hold.limit, states[0])

    # The pivot's own rows and columns are cleared, and the -1 writes their new entries. A released
    # row gets none, which leaves its slot empty.
    u = where(at_hold, -1, where(at_release | (hold.position == EMPTY), 0, hold.column))
    v = where(at_hold | (release.position == EMPTY), 0, release.column)
    v = where(at_release, -stays.astype(u.dtype), v)
    inverse = 1 / (hold.diagonal * release.diagonal + coupling * coupling)
    u, v, a, b, c = materialize(
        (u, v, release.diagonal * inverse, coupling * inverse, hold.diagonal * inverse)
    )
    positions = hold.position, release.position
    T = tableau.T.after_pivots(positions, [a * u - b * v, b * u + c * v], [-sign * u, sign * v])
    return Tableau(T, members, sign, basis)
