"""Equilibration. Scales are powers of two, so the scaled problem is exactly the caller's."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._layout import Arrays
from .._ops import (
    count_up,
    diagonal,
    dot,
    gram,
    join,
    largest,
    least,
    repeat,
    rescale,
    rows_as_columns,
    some,
    total,
    when,
    where,
)
from .program import Limits, Matrices, Program, reciprocal
from .tolerances import dust

_GEOMETRIC_ROUNDS = 24
_MAX_NORM_ROUNDS = 3
_LEAST_GIVE = 2.0**-20


def curvature_matrix(arrays: Arrays) -> Array:
    """The symmetric `P` of a problem, however its cost was given."""
    if "R" in arrays:
        return gram(arrays["R"])
    if "P" in arrays:
        return arrays["P"] / 2 + arrays["P"].T / 2
    return jnp.zeros(2 * arrays["q"].shape, arrays["q"].dtype)


def unscaled(arrays: Arrays, P: Array) -> Matrices:
    """The caller's matrices, with absent blocks filled in."""
    A, G = (arrays.get(name, P[:0]) for name in "AG")
    unit, sizes = jnp.ones(len(P) + len(A) + len(G), P.dtype), (largest(A, 1), largest(G, 1))
    return Matrices(P, rows_as_columns([A, G]), unit, sizes, jnp.bool(False))


def by_diagonal(matrices: Matrices) -> tuple[Matrices, Array]:
    """Give `P` a unit diagonal and the rows unit size. Also returns whether the rows are finite.

    This takes one pass, and for a definite `P` the result does not depend on the caller's units.
    """
    P, Ct = matrices.P, matrices.Ct
    curvature = diagonal(P)
    curved = curvature > dust(P.dtype) * largest(curvature)
    columns, any_flat = power_of_two(_rough_rsqrt(where(curved, curvature, 1))), some(~curved)

    def flat_ones_from_rows(columns: Array) -> Array:
        rows = power_of_two(_row_sizes(Ct, columns))
        return where(curved, columns, columns / power_of_two(_column_sizes(Ct, columns, rows)))

    if Ct.size:
        columns = when(any_flat, flat_ones_from_rows, columns)
    sizes, m = _row_sizes(Ct, columns), matrices.sizes[1]
    scaled = _apply(matrices, columns, power_of_two(sizes))._replace(
        row_sizes=(sizes[:m], sizes[m:]), balanced=~any_flat
    )
    return scaled, jnp.isfinite(largest(sizes))


def row_weights(matrices: Matrices) -> Array:
    """One over the length of each scaled row, to four digits. `rsqrt` would be scalar code."""
    squares = total(matrices.Ct * matrices.Ct)
    squares = where(squares > 1, squares, 1)
    weights = _rough_rsqrt(squares)
    for _ in range(2):
        weights *= 1.5 - 0.5 * squares * weights * weights
    return weights


def _rough_rsqrt(v: Array) -> Array:
    """One over the square root, by halving the exponent: exact at powers of 4, 9 % high at most."""
    info = np.finfo(v.dtype)
    bits = lax.bitcast_convert_type(v, np.dtype(f"uint{info.bits}"))
    three_halves = bits.dtype.type(3 * (info.maxexp - 1) << info.nmant)
    return lax.bitcast_convert_type((three_halves - bits) >> 1, v.dtype)


def thorough(program: Program, geometric: Array) -> Array:
    """Units for `in_units` that leave no trace of the caller's, whatever the rank of `P`.

    If `geometric`, they first minimise the sum of squared logarithms of the non-zero entries
    (Curtis and Reid), which has one answer for all units but is misled by entries that are mere
    round-off. A few rounds in the maximum norm follow. Last, limits and costs are brought to one
    size if `P` leaves that open.
    """
    matrices, q, (lower, upper, _), _ = program
    n, Ct, curvature = len(q), matrices.Ct, jnp.abs(diagonal(matrices.P))
    limits = jnp.maximum(finite_size(lower), finite_size(upper))

    def max_norm_round(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = scales[0]
        rows = power_of_two(_row_sizes(Ct, columns))
        sizes = jnp.maximum(_column_sizes(Ct, columns, rows), jnp.sqrt(curvature) * columns)
        return columns / power_of_two(sizes), rows

    scales = _geometric(Ct, curvature, q, limits, where(geometric, _GEOMETRIC_ROUNDS, 0))
    unit = join(*count_up(_MAX_NORM_ROUNDS, max_norm_round, scales))
    gap = _mean(*_logs(limits / unit)) - _mean(*_logs(q * unit[:n]))
    balance = _two_to(gap / 2)
    if matrices.give is not None:
        # Stiff rows are pivoted on together with a variable, which does not square their angles.
        counts = join(jnp.zeros(n, bool), largest(Ct) > 0) & (
            (lower > -jnp.inf) | (upper < jnp.inf)
        )
        give = where(counts, matrices.give / (unit * unit), 0)
        stiffest = least(where(give > 0, give, jnp.inf))
        typical = where(
            geometric, largest(give), jnp.minimum(largest(give), stiffest / _LEAST_GIVE)
        )
        balance = where(some(q != 0), balance, power_of_two(jnp.sqrt(typical)))
    return unit * where(some(curvature > 0), 1, balance)


def in_units(program: Program, unit: Array) -> Program:
    matrices, q, (lower, upper, price), fit = program
    n, inverse = len(q), reciprocal(unit)
    scaled = _apply(matrices, unit[:n], unit[n:])._replace(balanced=jnp.bool(True))
    if matrices.give is not None:
        scaled = scaled._replace(give=matrices.give * inverse * inverse)
    limits = Limits(lower * inverse, upper * inverse, None if price is None else price * unit)
    return Program(scaled, q * unit[:n], limits, fit)


def finite_size(v: Array) -> Array:
    size = jnp.abs(v)
    return where(size < jnp.inf, size, 0)


def _geometric(
    Ct: Array, curvature: Array, cost: Array, limits: Array, rounds: Array
) -> tuple[Array, Array]:
    n = len(cost)
    (in_C, log_C), (in_P, log_P) = _logs(Ct), _logs(curvature)
    (in_cost, log_cost), (in_limit, log_limit) = _logs(cost), _logs(limits)
    row_count = jnp.maximum(total(in_C) + in_limit[n:], 1)
    column_count = jnp.maximum(total(in_C, 1) + 4 * in_P + in_cost + in_limit[:n], 1)
    row_logs, column_logs = total(log_C), total(log_C, 1) + 2 * log_P

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, rows, done = state
        # Costs and limits need only agree among themselves, not be near one.
        cost = in_cost * (log_cost - _mean(in_cost, log_cost + columns))
        limit = in_limit * (log_limit - _mean(in_limit, log_limit - join(columns, rows)))
        rows = (row_logs + dot(columns, in_C) + limit[n:]) / row_count
        return (dot(in_C, rows) + limit[:n] - cost - column_logs) / column_count, rows, done + 1

    start = jnp.zeros_like(cost), jnp.zeros_like(limits[n:]), jnp.int32(0)
    columns, rows, _ = repeat(lambda state: state[2] < rounds, improve, start)
    return _two_to(columns), rows


def _logs(X: Array) -> tuple[Array, Array]:
    """Ones at the non-zero entries, and the binary logarithms of their sizes, rounded down."""
    info = np.finfo(X.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(X), np.dtype(f"int{info.bits}"))
    exponent = ((bits >> info.nmant) - (info.maxexp - 1)).astype(X.dtype)
    return (X != 0).astype(X.dtype), where(X != 0, exponent, 0)


def _mean(present: Array, v: Array) -> Array:
    return total(present * v) / jnp.maximum(total(present), 1)


def _row_sizes(Ct: Array, columns: Array) -> Array:
    return largest(Ct * columns[:, None])


def _column_sizes(Ct: Array, columns: Array, rows: Array) -> Array:
    return largest(Ct * reciprocal(rows), 1) * columns


def _apply(matrices: Matrices, columns: Array, rows: Array) -> Matrices:
    return matrices._replace(
        P=rescale(matrices.P, columns, columns),
        Ct=rescale(matrices.Ct, columns, reciprocal(rows)),
        unit=matrices.unit * join(columns, rows),
    )


def _two_to(exponent: Array) -> Array:
    """Two to the exponent rounded down; one where that is out of range."""
    info = np.finfo(exponent.dtype)
    whole = jnp.floor(where(jnp.abs(exponent) < -info.minexp, exponent, 0))
    bits = (whole.astype(f"int{info.bits}") + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, exponent.dtype)


def power_of_two(size: Array) -> Array:
    """The power of two at or below `size`; one where that is zero or not finite."""
    info = np.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}"))
    rounded = lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)
    return where((rounded > 0) & (rounded < 1 / info.tiny), rounded, 1)
