"""Gram-Schmidt on the equalities, where a pivot would square a small angle between them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .masks import NONE, dot, indices, pick, put, spread
from .program import Matrices
from .tolerances import NEARLY_DEPENDENT


class Recombination(NamedTuple):
    """Rows that were replaced by combinations of rows."""

    replaced: Array  # (n,): their constraints, or NONE
    weights: Array  # (n, constraints)

    def of_inputs(self, v: Array) -> Array:
        """The sides of the new rows, from those of the old."""
        new = dot(self.weights, jnp.where(jnp.isfinite(v), v, 0))
        return jnp.where(self._is_replaced(), spread(self.replaced, new, len(v)), v)

    def of_multipliers(self, w: Array) -> Array:
        """The multipliers of the old rows, from those of the new."""
        moved = jnp.where(self.replaced != NONE, pick(w, self.replaced), 0)
        return jnp.where(self._is_replaced(), 0, w) + dot(moved, self.weights)

    def _is_replaced(self) -> Array:
        return (self.replaced[:, None] == indices(self.weights.shape[1])).any(0)


class Separated(NamedTuple):
    matrices: Matrices
    recombination: Recombination
    implied: Array  # the rows that add more than round-off to the others, but less than asked for


class _Progress(NamedTuple):
    Ct: Array
    vectors: Array  # (n, n): the first `rank` are orthonormal, and the rest zero
    made_of: Recombination
    rank: Array
    waiting: Array
    implied: Array


def separated(matrices: Matrices, equalities: Array, noise: float, least: Any) -> Separated:
    """Replace each equality that nearly depends on earlier ones by what it adds to them.

    `equalities` marks those rows, and the variables that are fixed. A row that adds less than the
    share `least` is kept as it is.
    """
    n, dtype, constraint = len(matrices.P), matrices.P.dtype, indices(len(equalities))
    moving = ~equalities[:n]

    def add_row(last: _Progress) -> _Progress:
        chosen = jnp.where(last.waiting, constraint, len(constraint)).min()
        row, (replaced, weights) = matrices.row(chosen), last.made_of

        def project(_: Array, rest: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = dot(last.vectors, jnp.where(moving, rest[0], 0))
            return rest[0] - dot(shares, last.vectors), rest[1] - dot(shares, weights)

        # A second projection removes the round-off of the first.
        rest, mix = lax.fori_loop(0, 2, project, (row, (constraint == chosen).astype(dtype)))
        length, whole = jnp.sqrt(jnp.where(moving, jnp.stack([rest, row]) ** 2, 0).sum(1))
        sine = length / whole
        adds = sine > least
        scale = jnp.where(adds, 1 / length, 0)
        target = jnp.where(adds & (sine < NEARLY_DEPENDENT), chosen, NONE)
        return _Progress(
            Ct=jnp.where(constraint[n:] == target, (rest * scale)[:, None], last.Ct),
            vectors=put(last.vectors, last.rank, rest * scale),
            made_of=Recombination(
                replaced=put(replaced, last.rank, target),
                weights=put(weights, last.rank, mix * scale),
            ),
            rank=last.rank + adds,
            waiting=put(last.waiting, chosen, False),
            implied=put(last.implied, chosen, ~adds & (sine > noise)),
        )

    end = _Progress(
        Ct=matrices.Ct,
        vectors=jnp.zeros_like(matrices.P),
        made_of=Recombination(jnp.full(n, NONE), jnp.zeros((n, len(constraint)), dtype)),
        rank=jnp.int32(0),
        waiting=equalities & (constraint >= n),
        implied=jnp.zeros_like(equalities),
    )
    if matrices.Ct.size:
        end = lax.while_loop(lambda last: last.waiting.any() & (last.rank < n), add_row, end)
    return Separated(matrices._replace(Ct=end.Ct), recombination=end.made_of, implied=end.implied)
