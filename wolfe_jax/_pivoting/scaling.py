"""Equilibration. Scales are powers of two, so the scaled problem is exactly the caller's."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import diagonal, dot, join, largest, some, total, when, where
from .program import Limits, Matrices, Program, reciprocal
from .xla import materialize, nest

_GEOMETRIC_ROUNDS = 24
_MAX_NORM_ROUNDS = 3


def unscaled(arrays: Mapping[str, Array]) -> Matrices:
    """The caller's matrices, with `P` made symmetric and absent blocks filled in."""
    n, dtype = len(arrays["q"]), arrays["q"].dtype
    P = arrays.get("P", jnp.zeros((n, n), dtype))
    A, G = (arrays.get(name, jnp.zeros((0, n), dtype)) for name in "AG")
    unit = jnp.ones(n + len(A) + len(G), dtype)
    blocks = materialize([M.T for M in (A, G) if len(M)])
    Ct = materialize(jnp.concatenate(blocks, axis=1)) if blocks else A.T
    return Matrices(
        P / 2 + P.T / 2, Ct, unit, (largest(A, 1) == 0, largest(G, 1) == 0), jnp.bool(False)
    )


def by_diagonal(matrices: Matrices) -> tuple[Matrices, Array]:
    """Give `P` a unit diagonal and the rows unit size. Also returns whether all is finite.

    This takes one pass, and for a definite `P` the result does not depend on the caller's units.
    """
    P, Ct = matrices.P, matrices.Ct
    curvature = diagonal(P)
    curved = curvature > 0
    columns = materialize(power_of_two(lax.rsqrt(where(curved, curvature, 1))))

    def flat_ones_from_rows(columns: Array) -> Array:
        rows = power_of_two(_row_sizes(Ct, columns))
        return where(curved, columns, columns / power_of_two(_column_sizes(Ct, columns, rows)))

    if Ct.size:
        columns = when(some(~curved), flat_ones_from_rows, columns)
    sizes = materialize(_row_sizes(Ct, columns))
    m = matrices.sizes[1]
    scaled = _apply(matrices, columns, power_of_two(sizes))._replace(
        empty=(sizes[:m] == 0, sizes[m:] == 0), balanced=~some(~curved)
    )
    return scaled, jnp.isfinite(total(dot(jnp.ones_like(columns), scaled.P)) + largest(sizes))


def row_weights(matrices: Matrices) -> Array:
    """One over the length of each scaled row, in single precision, which is quicker."""
    squares = jnp.maximum(total(matrices.Ct * matrices.Ct), 1)
    return materialize(lax.rsqrt(squares.astype(jnp.float32)).astype(squares.dtype))


def thorough(program: Program) -> Program:
    """Scale so that the caller's units leave no trace, whatever the rank of `P`.

    The scales first minimise the sum of squared logarithms of the non-zero entries (Curtis and
    Reid), which has one answer for all units. A few rounds in the maximum norm then undo the pull
    of entries that are mere round-off. Last, limits and costs are brought to one size if `P`
    leaves that open.
    """
    matrices, q, (lower, upper, price) = program
    n, Ct, curvature = len(q), matrices.Ct, jnp.abs(diagonal(matrices.P))
    limits = jnp.maximum(finite_size(lower), finite_size(upper))

    def max_norm_round(_: int, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = scales[0]
        rows = power_of_two(_row_sizes(Ct, columns))
        sizes = jnp.maximum(_column_sizes(Ct, columns, rows), jnp.sqrt(curvature) * columns)
        return columns / power_of_two(sizes), rows

    scales = _geometric(Ct, curvature, q, limits)
    unit = join(*lax.fori_loop(0, _MAX_NORM_ROUNDS, max_norm_round, scales))
    gap = _mean(*_logs(limits / unit)) - _mean(*_logs(q * unit[:n]))
    unit = materialize(unit * where(some(curvature > 0), 1, _two_to(gap / 2)))
    scaled = Limits(lower / unit, upper / unit, None if price is None else price * unit)
    return Program(
        _apply(matrices, unit[:n], unit[n:])._replace(balanced=jnp.bool(True)), q * unit[:n], scaled
    )


def finite_size(v: Array) -> Array:
    return where(jnp.isfinite(v), jnp.abs(v), 0)


def _geometric(Ct: Array, curvature: Array, cost: Array, limits: Array) -> tuple[Array, Array]:
    n = len(cost)
    (in_C, log_C), (in_P, log_P) = _logs(Ct), _logs(curvature)
    (in_cost, log_cost), (in_limit, log_limit) = _logs(cost), _logs(limits)
    row_count = jnp.maximum(total(in_C) + in_limit[n:], 1)
    column_count = jnp.maximum(total(in_C, 1) + 4 * in_P + in_cost + in_limit[:n], 1)
    row_logs, column_logs = total(log_C), total(log_C, 1) + 2 * log_P

    def improve(_: int, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = logs
        # Costs and limits need only agree among themselves, not be near one.
        cost = in_cost * (log_cost - _mean(in_cost, log_cost + columns))
        limit = in_limit * (log_limit - _mean(in_limit, log_limit - join(columns, rows)))
        rows = (row_logs + dot(columns, in_C) + limit[n:]) / row_count
        return (dot(in_C, rows) + limit[:n] - cost - column_logs) / column_count, rows

    start = jnp.zeros_like(cost), jnp.zeros_like(limits[n:])
    columns, rows = lax.fori_loop(0, _GEOMETRIC_ROUNDS, improve, start)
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
    P, Ct, unit = matrices[:3]
    columns, shrink, unit = materialize((columns, reciprocal(rows), unit * join(columns, rows)))
    down = nest(columns)[:, None]
    P, Ct = materialize((nest(P) * nest(columns) * down, nest(Ct) * down * nest(shrink)))
    return matrices._replace(P=P[..., 0], Ct=Ct[..., 0], unit=unit)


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
