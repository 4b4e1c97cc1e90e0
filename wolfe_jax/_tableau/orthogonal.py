"""Gram-Schmidt, where a pivot would square a small angle: on equalities, and on a fit's columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import (
    best,
    count_up,
    dot,
    iota,
    pick,
    put,
    repeat,
    rows_as_columns,
    some,
    spread,
    take,
    total,
    where,
)
from .program import Fit, Matrices

_NEARLY_DEPENDENT = 1e-3  # the sine of the angle to the span of the earlier rows


class Recombination(NamedTuple):
    """Rows that were replaced by combinations of rows."""

    replaced: Array  # (n,): their limits, or -1
    weights: Array  # (n, limits)

    def of_inputs(self, v: Array) -> Array:
        """The limits of the new rows, from those of the old."""
        new = dot(self.weights, where(jnp.abs(v) < jnp.inf, v, 0))
        return spread(self._cleared(v), self.replaced, new)

    def of_multipliers(self, w: Array) -> Array:
        """The multipliers of the old rows, from those of the new."""
        moved = where(self.replaced >= 0, take(w, self.replaced), 0)
        return self._cleared(w) + dot(moved, self.weights)

    def _cleared(self, v: Array) -> Array:
        ones = jnp.ones_like(self.replaced)
        return where(spread(jnp.zeros(len(v), ones.dtype), self.replaced, ones) > 0, 0, v)


class _Basis(NamedTuple):
    Ct: Array
    vectors: Array  # (n, n): the first `length` are orthonormal, and the rest zero
    made_of: Recombination
    length: Array
    waiting: Array
    negligible: Array


def separated(
    matrices: Matrices, equalities: Array, noise: float, least: Any
) -> tuple[Matrices, Recombination, Array]:
    """Replace each equality that nearly depends on earlier ones by what it adds to them.

    `equalities` marks those rows, and the variables that are fixed. A row that adds less than
    `least` is kept as it is; the last result marks those among them that add more than `noise`.
    """
    n, limits, dtype = len(matrices.P), len(equalities), matrices.P.dtype
    moving = ~equalities[:n]

    def length(row: Array) -> Array:
        return jnp.sqrt(total(where(moving, row * row, 0)))

    def add_row(basis: _Basis) -> _Basis:
        limit = best(basis.waiting)[1]
        row, (replaced, weights) = pick(basis.Ct, limit - n, 1), basis.made_of

        def project(_: Array, rest: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = dot(basis.vectors, where(moving, rest[0], 0))
            return rest[0] - dot(shares, basis.vectors), rest[1] - dot(shares, weights)

        rest, mix = count_up(2, project, (row, (iota(limits) == limit).astype(dtype)))
        size = length(rest)
        sine = size / length(row)
        adds = sine > least
        replaces, scale = adds & (sine < _NEARLY_DEPENDENT), where(adds, 1 / size, 0)
        made_of = Recombination(
            put(replaced, basis.length, where(replaces, limit, -1)),
            put(weights, basis.length, mix * scale),
        )
        return _Basis(
            put(basis.Ct, limit - n, where(replaces, rest * scale, row), 1),
            put(basis.vectors, basis.length, rest * scale),
            made_of,
            basis.length + adds.astype(jnp.int32),
            put(basis.waiting, limit, 0),
            put(basis.negligible, limit, ~adds & (sine > noise)),
        )

    none = Recombination(jnp.full(n, -1, jnp.int32), jnp.zeros((n, limits), dtype))
    waiting = (equalities & (iota(limits) >= n)).astype(jnp.float32)
    basis = _Basis(
        matrices.Ct, jnp.zeros_like(matrices.P), none, jnp.int32(0), waiting, waiting < 0
    )
    if matrices.Ct.size:
        basis = repeat(lambda basis: some(basis.waiting > 0) & (basis.length < n), add_row, basis)
    return matrices._replace(Ct=basis.Ct), basis.made_of, basis.negligible


def triangular(fit: Fit, noise: float) -> Fit:
    """A fit with at most a row for each variable, whose cost differs from `fit`'s by a constant."""
    rows, n = fit.R.shape
    if rows <= n:
        return fit
    columns = rows_as_columns([fit.R])
    squares = total(columns * columns, 1)

    def eliminate(j: Array, state: tuple[Array, Array, Fit]) -> tuple[Array, Array, Fit]:
        columns, s, (U, t) = state
        column = pick(columns, j)
        square = total(column * column)
        direction = column * where(square > noise**2 * pick(squares, j), square**-0.5, 0)
        shares, share = where(iota(n) >= j, dot(columns, direction), 0), total(s * direction)
        rest = columns - shares[:, None] * direction, s - share * direction
        return *rest, Fit(put(U, j, shares), put(t, j, share))

    zeros = Fit(jnp.zeros((n, n), columns.dtype), jnp.zeros(n, columns.dtype))
    return count_up(n, eliminate, (columns, fit.s, zeros))[2]
