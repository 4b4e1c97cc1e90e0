"""The simplex method on a full tableau with the lexicographic rule, for the paper's two phases."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import best, largest, least, pick, put, put_if, repeat, some, take, total, when, where
from .._tableau.tolerances import Tolerances

RUNNING, FINISHED, NO_PIVOT, OUT_OF_PIVOTS = range(4)


class Simplex(NamedTuple):
    T: Array  # the reduced costs are its last row and the basic values its last column
    basic: Array  # the column of each row's variable
    row_of: Array  # the row of each column's variable, or -1
    pivots: Array
    outcome: Array

    @property
    def values(self) -> Array:
        return self.T[:-1, -1]

    @property
    def costs(self) -> Array:
        return self.T[-1, :-1]

    def solution(self) -> Array:
        """The value of every column's variable."""
        return where(self.row_of >= 0, take(self.values, self.row_of), 0)


class Rule(NamedTuple):
    """Which columns may enter, and which rows hold a variable that must stay at zero."""

    permitted: Array
    locked: Callable[[Array], Array] | None = None  # of the entering column


def start(rows: Array, basic: Array, artificial: int, pivots: Array) -> Simplex:
    """The tableau for minimising the sum of the columns from `artificial` on."""
    column = jnp.arange(rows.shape[1], dtype=jnp.int32)
    price = ((column >= artificial) & (column < len(column) - 1)).astype(rows.dtype)
    costs = price - total(where((basic >= artificial)[:, None], rows, 0))
    number = jnp.arange(1, len(basic) + 1, dtype=jnp.int32)
    row_of = total(where(basic[:, None] == column[:-1], number[:, None], 0)) - 1
    T = jnp.concatenate([rows, costs[None]])
    return Simplex(T, basic, row_of, pivots, jnp.int32(RUNNING))


def minimize(
    state: Simplex,
    artificial: int,
    rule: Callable[[Simplex, Array], Rule],
    most_pivots: Array,
    tol: Tolerances,
) -> Simplex:
    """Pivot until the artificial variables are zero. `rule` gets the state and what counts as 0."""
    first_basis = state.basic
    zero = tol.check * tol.spill * largest(state.values)

    def turn(state: Simplex) -> Simplex:
        values = jnp.maximum(state.values, 0)
        permitted, locked = rule(state, zero)
        gain, entering = best(where(permitted, -state.costs, 0))
        column = pick(state.T, entering, 1)[:-1]
        smallest = tol.flat * largest(column)
        ratio = least(where(column > smallest, (values + zero) / column, jnp.inf))
        tied = (column > smallest) & (values <= ratio * column)
        leaving, found = _lexicographic(state.T, column, tied, first_basis, tol), ratio < jnp.inf
        if locked is not None:
            size, row = best(where(locked(entering), jnp.abs(column), 0))
            leaving, found = where(size > smallest, row, leaving), found | (size > smallest)

        outcome = where((gain > tol.flat) & found, RUNNING, NO_PIVOT)
        outcome = where(
            (outcome == RUNNING) & (state.pivots >= most_pivots), OUT_OF_PIVOTS, outcome
        )
        outcome = where(some((state.basic >= artificial) & (values > zero)), outcome, FINISHED)
        return when(
            outcome == RUNNING,
            lambda s: pivot(s, leaving, entering),
            state._replace(outcome=outcome),
        )

    return repeat(lambda state: state.outcome == RUNNING, turn, state)


def pivot(state: Simplex, row: Array, entering: Array) -> Simplex:
    column, old = pick(state.T, entering, 1), pick(state.basic, row)
    new_row = pick(state.T, row) / pick(column, row)
    T = put(state.T - column[:, None] * new_row, row, new_row)
    row_of = put(put_if(state.row_of, old, -1), entering, row)
    return Simplex(T, put(state.basic, row, entering), row_of, state.pivots + 1, state.outcome)


def _lexicographic(
    T: Array, column: Array, tied: Array, first_basis: Array, tol: Tolerances
) -> Array:
    """Of the tied rows, the least in the columns of the phase's first basis, taken in order."""

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tied, index = state
        entries = pick(T, pick(first_basis, index), 1)[:-1]
        bound = least(where(tied, (entries + tol.flat) / column, jnp.inf))
        return tied & (entries / column <= bound), index + 1

    def undecided(state: tuple[Array, Array]) -> Array:
        return (total(state[0].astype(jnp.int32)) > 1) & (state[1] < len(first_basis))

    tied, _ = repeat(undecided, narrow, (tied, jnp.int32(0)))
    return best(where(tied, column, 0))[1]
