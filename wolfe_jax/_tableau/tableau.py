"""The condensed tableau of the optimality conditions, and the exchange that changes its basis.

The tableau says how outputs follow inputs (see `program`): `d output = -T d input`. It has a
position for each variable and each equality, and a few *slots* that rows of `G` occupy while they
are held. At most n hard rows can be, so its size does not grow with the rows of a tall problem.

With every variable held it is `[[P, A'], [-A, 0]]`. Exchanges keep it symmetric up to signs:
between two held limits, or two that are not, it is symmetric and semidefinite, and between one of
each it is skew. So a row is never read, only columns, and a limit with no curvature (a zero on
the diagonal) moves only limits of the other kind.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import (
    Square,
    either,
    extend,
    iota,
    join,
    largest_index,
    one_hot,
    pick,
    put,
    put_if,
    spread,
    take,
    total,
    where,
)
from .program import Matrices, is_held

EMPTY = -1


class Tableau(NamedTuple):
    T: Square
    members: Array  # (positions,): the limit at each position, or EMPTY
    sign: Array  # (positions,): 1 if it is held, -1 if not
    basis: Array  # (limits,): the state of every limit

    @property
    def held(self) -> Array:
        return self.sign > 0

    def end_of_step(self) -> "Tableau":
        return self._replace(T=self.T.end_of_step())


class Entry(NamedTuple):
    """One limit's part in an exchange."""

    limit: Array
    position: Array
    column: Array
    diagonal: Array


def with_slots(T: Square, state: Array, rows: int, dtype: jnp.dtype) -> Tableau:
    """The tableau whose first positions hold the variables and equalities, in `state`."""
    members = where(iota(T.size) < len(state), iota(T.size), EMPTY)
    sign = where(is_held(extend(state, T.size)), jnp.ones(T.size, dtype), -1)
    return Tableau(T, members, sign, extend(state, len(state) + rows))


def at_positions(tableau: Tableau, matrices: Matrices, v: Array) -> Array:
    """Rearrange a vector over the limits as one over the positions."""
    n, m, k = matrices.sizes
    if not k:
        return extend(v, len(tableau.members))
    rows = tableau.members[n + m :]
    return join(v[: n + m], where(rows != EMPTY, take(v, rows), 0))


def at_limits(tableau: Tableau, matrices: Matrices, v: Array) -> Array:
    """The reverse of `at_positions`, with zero for the rows that have no slot."""
    n, m, k = matrices.sizes
    if not k:
        return v[: n + m]
    return spread(extend(v[: n + m], n + m + k), tableau.members[n + m :], v[n + m :])


def respond(tableau: Tableau, gradient: Array, gaps: Array) -> Array:
    """The change of outputs that cancels `gradient` and moves held limits by `gaps`."""
    gradient, held = extend(gradient, len(gaps)), tableau.held
    return -tableau.T.times(where(held, gaps, gradient)) - where(held, gradient, 0)


def entry_at(tableau: Tableau, position: Array) -> Entry:
    column = tableau.T.column(position)
    return Entry(pick(tableau.members, position), position, column, pick(column, position))


def entry_of(tableau: Tableau, matrices: Matrices, limit: Array, position: Array) -> Entry:
    """The entry of a limit, whose `position` is EMPTY if it is a row without a slot."""
    if not matrices.sizes[2]:
        return entry_at(tableau, position)
    return either(
        position != EMPTY,
        lambda: entry_at(tableau, position),
        lambda: _entry_of_row(tableau, matrices, limit),
    )


def _entry_of_row(tableau: Tableau, matrices: Matrices, limit: Array) -> Entry:
    """The entry of a row of `G` that is not held, and so not in the tableau.

    Its column is a combination of the variables' columns. Its position is an empty slot, or
    EMPTY if none is left.
    """
    n, row = len(matrices.P), matrices.row(limit)
    direct = where(tableau.held[:n], row, 0)
    weights = row - direct
    column = tableau.T.times(weights) + extend(direct, len(tableau.sign))
    curvature = total(weights * column[:n])
    if matrices.give is not None:
        curvature += pick(matrices.give, limit)
    return Entry(limit, empty_slot(tableau, matrices), column, curvature)


def empty_slot(tableau: Tableau, matrices: Matrices) -> Array:
    resident = sum(matrices.sizes[:2])
    return largest_index((tableau.members == EMPTY) & (iota(len(tableau.members)) >= resident))


def position_of(tableau: Tableau, matrices: Matrices, limit: Array) -> Array:
    """Where a limit is, or EMPTY."""
    return largest_index(tableau.members == limit) if matrices.sizes[2] else limit


def only_if(used: Array, entry: Entry) -> Entry:
    """`entry` if it is used, and otherwise one that an exchange ignores."""
    limit, position = (where(used, index, EMPTY) for index in (entry.limit, entry.position))
    return Entry(limit, position, entry.column, where(used, entry.diagonal, 1))


def sharing_slot(hold: Entry, release: Entry, resident: int) -> Entry:
    """Let a row that enters as another leaves take over its slot."""
    shares = (hold.limit >= resident) & (release.limit >= resident)
    return hold._replace(position=where(shares, release.position, hold.position))


def hold_one(tableau: Tableau, entry: Entry, state: Array, resident: int) -> Tableau:
    """The commonest exchange: hold a limit that has curvature."""
    position = entry.position
    members, sign = put(tableau.members, position, entry.limit), put(tableau.sign, position, 1)
    u = where(one_hot(sign, position), -1, entry.column)
    T = tableau.T.after_pivot(position, (u * (1 / entry.diagonal), -sign * u), position >= resident)
    return Tableau(T, members, sign, put(tableau.basis, entry.limit, state))


def exchange(
    tableau: Tableau,
    hold: Entry,
    release: Entry,
    states: tuple[Array, Array],
    coupling: Array,
    resident: int,
) -> Tableau:
    """Hold one limit and release another in one pivot of order two. Either or both may be absent.

    `states` are their new states, `coupling` is the released limit's entry in the column of the
    held one, and `resident` is the number of positions before the slots.
    """
    at_hold, at_release = (one_hot(tableau.sign, e.position) for e in (hold, release))
    stays = release.position < resident
    sign = where(at_hold, 1, where(at_release, -1, tableau.sign))
    members = where(at_hold, hold.limit, where(at_release & ~stays, EMPTY, tableau.members))
    basis = put_if(put_if(tableau.basis, release.limit, states[1]), hold.limit, states[0])

    # The pivot's own rows and columns are cleared, and the -1 writes their new entries. A released
    # row gets none, which leaves its slot empty.
    u = where(at_hold, -1, where(at_release | (hold.position == EMPTY), 0, hold.column))
    v = where(at_hold | (release.position == EMPTY), 0, release.column)
    v = where(at_release, -stays.astype(u.dtype), v)
    inverse = 1 / (hold.diagonal * release.diagonal + coupling * coupling)
    a, b, c = release.diagonal * inverse, coupling * inverse, hold.diagonal * inverse
    products = (a * u - b * v, -sign * u), (b * u + c * v, sign * v)
    T = tableau.T.after_pivots((hold.position, release.position), products)
    return Tableau(T, members, sign, basis)
