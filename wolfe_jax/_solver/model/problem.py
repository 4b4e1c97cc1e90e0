"""A problem as a cost and one list of constraints, in the caller's units.

Constraint `c` bounds a value `r[c]` and has a multiplier `w[c]`. The variables come first, then
the rows of `A`, then those of `G`. At an optimum the KKT conditions hold: `Px + q + C'w = 0`, and
each pair `(r, w)` lies on a staircase of five steps.

    state    -2            -1          0           1           2
    input    w = -penalty  r = lower   w = 0       r = upper   w = penalty
    output   r <= lower    w <= 0      r between   w >= 0      r >= upper

A state fixes one of the pair, the input, and leaves the output to lie between the inputs of the
neighbouring states. That is complementarity. A hard constraint has an infinite penalty and never
reaches the outer states. A constraint in an odd state is active, and a basis is a state for each.

A row with a quadratic penalty is a hard one with a compliance, the inverse of its weight: its
value is `Gx - compliance * w`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Arrays, with_infinities
from .masks import Tree, largest
from .tolerances import tolerances

BELOW, AT_LOWER, INACTIVE, AT_UPPER, ABOVE = np.arange(-2, 3, dtype=np.int32)
TEMPORARILY_FIXED = np.int32(3)
"""A variable that is kept at zero because nothing curves along it. Its multiplier must be zero."""

UP, DOWN = np.int32(1), np.int32(-1)
"""The directions on the staircase."""


def is_active(state: Array) -> Array:
    return (state & 1) == 1


def next_state(state: Array, direction: Array) -> Array:
    return jnp.where(state == TEMPORARILY_FIXED, INACTIVE, state + direction)


class Problem(NamedTuple):
    """The cost is `x'Px / 2 + q'x`, or `|Rx - s|^2 / 2 + q'x`."""

    P: Array | None
    R: Array | None
    s: Array | None
    q: Array
    A: Array  # (m, n), where m may be zero
    G: Array  # (k, n), likewise
    lower: Array  # (n + m + k,), infinite where a constraint has no such side
    upper: Array
    penalty: Array | None  # (k,): of a row's violation
    weight: Array | None  # (k,): of half its square
    warm_start: Array | None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.q), len(self.A), len(self.G)


def cleaned(arrays: Arrays) -> Arrays:
    """With absent sides made infinite, and what is only round-off in their precision made zero."""
    arrays = with_infinities(jax.tree.map(_flushed, arrays), jnp)

    def of_rows(side: Array | None, rows: Array) -> Array | None:
        if side is None:
            return None
        # An empty row has no scale of its own, so round-off in its side is taken absolutely.
        is_round_off = (largest(rows, 1) == 0) & (jnp.abs(side) <= tolerances(side.dtype).noise)
        return jnp.where(is_round_off, 0, side)

    return arrays._replace(
        b=of_rows(arrays.b, arrays.A),
        h_lower=of_rows(arrays.h_lower, arrays.G),
        h=of_rows(arrays.h, arrays.G),
    )


def from_arrays(arrays: Arrays) -> Problem:
    """The caller's arrays, cleaned and with the absent ones filled in."""
    arrays, (n, m, k), dtype = cleaned(arrays), arrays.sizes, arrays.q.dtype
    A, G = (jnp.zeros((0, n), dtype) if X is None else X for X in (arrays.A, arrays.G))

    def filled(side: Array | None, length: int, none: float) -> Array:
        return jnp.full(length, none, dtype) if side is None else side

    b = filled(arrays.b, m, 0)
    lower = filled(arrays.lb, n, -jnp.inf), b, filled(arrays.h_lower, k, -jnp.inf)
    upper = filled(arrays.ub, n, jnp.inf), b, filled(arrays.h, k, jnp.inf)
    return Problem(
        P=arrays.P,
        R=arrays.R,
        s=arrays.s,
        q=arrays.q,
        A=A,
        G=G,
        lower=jnp.concatenate(lower),
        upper=jnp.concatenate(upper),
        penalty=arrays.penalty,
        weight=arrays.quadratic_penalty,
        warm_start=None if arrays.warm_start is None else arrays.warm_start.astype(jnp.int32),
    )


def _flushed(X: Array) -> Array:
    """With subnormal numbers made zero. A CPU takes them for that, and a GPU does not."""
    return jnp.where(jnp.abs(X) < jnp.finfo(X.dtype).tiny, 0, X) if X.dtype.kind == "f" else X


def in_precision(tree: Tree, dtype: np.dtype) -> Tree:
    """With all floats converted."""
    return jax.tree.map(lambda X: X.astype(dtype) if X.dtype.kind == "f" else X, tree)
