"""The primal simplex method on a full tableau, for the two phases of the paper's method.

Invariant: the basic solution is non-negative. Each pivot enters the permitted column with the most
negative reduced cost (Dantzig's rule), and breaks ties in the ratio test lexicographically.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.masks import NONE, best, choose, indices, largest, pick, put
from ..model.tolerances import Tolerances

RUNNING, FINISHED, NO_PIVOT, OUT_OF_PIVOTS = np.arange(4, dtype=np.int32)


class Simplex(NamedTuple):
    T: Array  # the reduced costs are its last row and the basic values its last column
    basic: Array  # the column of each row's variable
    row_of: Array  # the row of each column's variable, or NONE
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
        return jnp.where(self.row_of != NONE, self.values[self.row_of], 0)


class Rule(NamedTuple):
    """Which columns may enter, and which rows hold a variable that must stay at zero."""

    permitted: Array
    locked: Callable[[Array], Array] | None = None  # of the entering column


def start(rows: Array, basic: Array, artificial: int, pivots: Array) -> Simplex:
    """The tableau for minimising the sum of the columns from `artificial` on."""
    column = indices(rows.shape[1])
    own_cost = ((column >= artificial) & (column < len(column) - 1)).astype(rows.dtype)
    costs = own_cost - jnp.where((basic >= artificial)[:, None], rows, 0).sum(0)
    row_of = jnp.where(basic[:, None] == column[:-1], indices(len(basic))[:, None], NONE).max(0)
    T = jnp.concatenate([rows, costs[None]])
    return Simplex(T=T, basic=basic, row_of=row_of, pivots=pivots, outcome=jnp.asarray(RUNNING))


def minimize(
    state: Simplex,
    artificial: int,
    rule: Callable[[Simplex, Array], Rule],
    most_pivots: Array,
    tol: Tolerances,
) -> Simplex:
    """Pivot until the artificial variables are zero. `rule` gets the state and what counts as 0."""
    first_basis, negligible = state.basic, tol.least_curvature
    zero = tol.check * tol.entry_floor * largest(state.values)

    def turn(state: Simplex) -> Simplex:
        values = jnp.maximum(state.values, 0)
        permitted, locked = rule(state, zero)
        gain, entering = best(jnp.where(permitted, -state.costs, 0))
        column = pick(state.T, entering, 1)[:-1]
        smallest = negligible * largest(column)
        ratio = jnp.where(column > smallest, (values + zero) / column, jnp.inf).min()
        tied = (column > smallest) & (values <= ratio * column)
        leaving = _lexicographic(state.T, column, tied, first_basis, negligible)
        found = ratio < jnp.inf
        if locked is not None:
            size, row = best(jnp.where(locked(entering), jnp.abs(column), 0))
            leaving, found = jnp.where(size > smallest, row, leaving), found | (size > smallest)

        outcome = jnp.where(state.pivots >= most_pivots, OUT_OF_PIVOTS, RUNNING)
        outcome = jnp.where((gain > negligible) & found, outcome, NO_PIVOT)
        outcome = jnp.where(
            ((state.basic >= artificial) & (values > zero)).any(), outcome, FINISHED
        )
        state = state._replace(outcome=outcome)
        return choose(outcome == RUNNING, pivot(state, leaving, entering), state)

    return lax.while_loop(lambda state: state.outcome == RUNNING, turn, state)


def pivot(state: Simplex, row: Array, entering: Array) -> Simplex:
    column = pick(state.T, entering, 1)
    new_row = pick(state.T, row) / pick(column, row)
    return state._replace(
        T=put(state.T - column[:, None] * new_row, row, new_row),
        basic=put(state.basic, row, entering),
        row_of=put(put(state.row_of, pick(state.basic, row), NONE), entering, row),
        pivots=state.pivots + 1,
    )


def _lexicographic(
    T: Array, column: Array, tied: Array, first_basis: Array, negligible: float
) -> Array:
    """Of the tied rows, the least in the columns of the phase's first basis, taken in order."""

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tied, index = state
        entries = pick(T, pick(first_basis, index), 1)[:-1]
        bound = jnp.where(tied, (entries + negligible) / column, jnp.inf).min()
        return tied & (entries / column <= bound), index + 1

    def is_undecided(state: tuple[Array, Array]) -> Array:
        return (state[0].sum() > 1) & (state[1] < len(first_basis))

    tied, _ = lax.while_loop(is_undecided, narrow, (tied, jnp.int32(0)))
    return best(jnp.where(tied, column, 0))[1]
