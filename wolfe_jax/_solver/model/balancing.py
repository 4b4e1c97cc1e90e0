"""The fallback's scaling, which leaves no trace of the caller's units whatever the rank of `P`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .masks import diagonal, largest
from .program import Program, reciprocal
from .scaling import column_sizes, power_of_two, row_units

_GEOMETRIC_ROUNDS = 24
_MAX_NORM_ROUNDS = 3
_COMPLIANCE_RANGE = 2.0**20  # how far the stiffest row may be scaled below one


class Logarithms(NamedTuple):
    """The binary logarithms of the non-zero entries of an array, rounded down."""

    present: Array  # the non-zero entries
    logs: Array  # zero for the others; float32 is ample for an exponent

    def mean(self, shifts: Array | float = 0) -> Array:
        total, count = jnp.stack([self.present * (self.logs + shifts), self.present]).sum(1)
        return total / jnp.maximum(count, 1)


def balanced_units(program: Program, geometric: Array) -> Array:
    """Factors for `scaling.in_units`.

    The geometric start has one answer for all units, but is misled by entries that are mere
    round-off. A few rounds in the maximum norm (Ruiz) follow either way.
    """
    n, Ct = len(program.q), program.matrices.Ct
    own = jnp.abs(diagonal(program.matrices.P))

    def max_norm_round(_: Array, units: Array) -> Array:
        columns, rows = units[:n], row_units(Ct, units[:n])
        sizes = jnp.maximum(column_sizes(Ct, columns, rows), jnp.sqrt(own) * columns)
        return jnp.concatenate([columns * reciprocal(power_of_two(sizes)), rows])

    units = jnp.where(geometric, _geometric_units(program), 1)
    units = lax.fori_loop(0, _MAX_NORM_ROUNDS, max_norm_round, units)
    return units * jnp.where((own > 0).any(), 1, _common_unit(program, units, geometric))


def _geometric_units(program: Program) -> Array:
    """The units that minimise the sum of the squared logarithms of the non-zero entries.

    This is Curtis and Reid's scaling. Costs and sides need only agree among themselves, and not be
    near one.
    """
    n = len(program.q)
    C, P = _logarithms(program.matrices.Ct), _logarithms(diagonal(program.matrices.P))
    cost, sides = _logarithms(program.q), _logarithms(program.constraints.side_sizes)
    (row_counts, row_logs), (column_counts, column_logs) = (jnp.stack(C).sum(a) for a in (1, 2))
    row_counts = jnp.maximum(row_counts + sides.present[n:], 1)
    column_counts = jnp.maximum(column_counts + 4 * P.present + cost.present + sides.present[:n], 1)

    def improve(_: Array, shifts: Array) -> Array:
        of_cost = cost.present * (cost.logs - cost.mean(shifts[:n]))
        of_sides = sides.present * (sides.logs - sides.mean(-shifts))
        of_columns = jnp.where(C.present, shifts[:n, None], 0).sum(0)
        rows = (row_logs + of_columns + of_sides[n:]) / row_counts
        of_rows = jnp.where(C.present, rows, 0).sum(1)
        columns = of_rows + of_sides[:n] - of_cost - column_logs - 2 * P.logs
        return jnp.concatenate([columns / column_counts, rows])

    shifts = lax.fori_loop(0, _GEOMETRIC_ROUNDS, improve, jnp.zeros_like(sides.logs))
    return _two_to(shifts.astype(program.q.dtype))


def _common_unit(program: Program, units: Array, geometric: Array) -> Array:
    """The common factor of all units that a zero `P` leaves open.

    It brings sides and costs to one size, or with no cost, compliances to one.
    """
    matrices, constraints, n = program.matrices, program.constraints, len(program.q)
    sides = _logarithms(constraints.side_sizes * reciprocal(units))
    gap = sides.mean() - _logarithms(program.q * units[:n]).mean()
    common = _two_to(gap.astype(units.dtype) / 2)
    if matrices.compliance is None:
        return common
    has_side = (constraints.lower > -jnp.inf) | (constraints.upper < jnp.inf)
    has_entries = jnp.pad(largest(matrices.Ct), (n, 0)) > 0
    compliance = jnp.where(has_side & has_entries, matrices.compliance / (units * units), 0)
    softest, stiffest = compliance.max(), jnp.where(compliance > 0, compliance, jnp.inf).min()
    typical = jnp.where(geometric, softest, jnp.minimum(softest, stiffest * _COMPLIANCE_RANGE))
    return jnp.where((program.q != 0).any(), common, power_of_two(jnp.sqrt(typical)))


def _logarithms(X: Array) -> Logarithms:
    info = np.finfo(X.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(X), np.dtype(f"int{info.bits}"))
    exponents = ((bits >> info.nmant) - (info.maxexp - 1)).astype(np.float32)
    return Logarithms(present=X != 0, logs=jnp.where(X != 0, exponents, 0))


def _two_to(exponent: Array) -> Array:
    """Two to the exponent rounded down, or one where that is out of range."""
    info = np.finfo(exponent.dtype)
    whole = jnp.floor(jnp.where(jnp.abs(exponent) < -info.minexp, exponent, 0))
    bits = (whole.astype(f"int{info.bits}") + (info.maxexp - 1)) << info.nmant
    return lax.bitcast_convert_type(bits, exponent.dtype)
