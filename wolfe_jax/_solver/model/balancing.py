"""The scaling of a retry, which leaves no trace of the caller's units whatever the rank of `P`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .masks import diagonal, largest, padded
from .program import Matrices, Program, reciprocal
from .scaling import column_sizes, in_units, power_of_two, row_units

_GEOMETRIC_SWEEPS = 24
_RUIZ_SWEEPS = 3
_COMPLIANCE_RANGE = 2.0**20  # how far the stiffest row may be scaled below one


class Logarithms(NamedTuple):
    """The binary logarithms of the non-zero entries of an array, rounded down."""

    present: Array  # the non-zero entries
    logs: Array  # zero for the others; float32 is ample for an exponent

    @property
    def mean(self) -> Array:
        total, count = jnp.stack([self.logs, self.present]).sum(-1)
        return total / jnp.maximum(count, 1)


def balanced(program: Program, geometric: Array) -> Program:
    """The same program in balanced units."""
    units = balanced_units(program.matrices, geometric)
    is_linear = (diagonal(program.matrices.P) == 0).all()
    return in_units(
        program, units, jnp.where(is_linear, _common_unit(program, units, geometric), 1)
    )


def balanced_units(matrices: Matrices, geometric: Array) -> Array:
    """Factors for `scaling.in_units`.

    The geometric start has one answer for all units, but is misled by entries that are mere
    round-off. The other start is the caller's units. Ruiz's sweeps follow either way.
    """
    Ct, roots = matrices.Ct, jnp.sqrt(jnp.abs(diagonal(matrices.P)))

    def sweep(_: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = units[0], row_units(Ct, units[0])
        sizes = jnp.maximum(column_sizes(Ct, columns, rows), roots * columns)
        return columns * reciprocal(power_of_two(sizes)), rows

    callers = reciprocal(matrices.unit[: len(Ct)])
    start = (
        jnp.where(geometric, _geometric_units(matrices), callers),
        jnp.ones(Ct.shape[1], Ct.dtype),
    )
    return jnp.concatenate(lax.fori_loop(0, _RUIZ_SWEEPS, sweep, start))


def _geometric_units(matrices: Matrices) -> Array:
    """The variables' units that minimise the sum of the squared logarithms of the non-zero entries
    of the rows and of the diagonal of `P` (Curtis and Reid)."""
    C, P = _logarithms(matrices.Ct), _logarithms(diagonal(matrices.P))
    row_counts = jnp.maximum(C.present.sum(0, dtype=np.float32), 1)
    column_counts = jnp.maximum(C.present.sum(1, dtype=np.float32) + 4 * P.present, 1)

    def sweep(_: Array, shifts: Array) -> Array:
        rows = jnp.where(C.present, C.logs + shifts[:, None], 0).sum(0) / row_counts
        return (jnp.where(C.present, rows - C.logs, 0).sum(1) - 2 * P.logs) / column_counts

    shifts = lax.fori_loop(0, _GEOMETRIC_SWEEPS, sweep, jnp.zeros_like(P.logs))
    return _two_to(shifts.astype(matrices.P.dtype))


def _common_unit(program: Program, units: Array, geometric: Array) -> Array:
    """The common factor of all units that a zero `P` leaves open.

    It brings the costs and the sides that are not far to one size, or with no cost, compliances to
    one.
    """
    matrices, constraints, n = program.matrices, program.constraints, len(program.q)
    near = constraints.without(
        constraints.lower <= -matrices.far_sides, constraints.upper >= matrices.far_sides
    )
    both = near.side_sizes * reciprocal(units), padded(program.q * units[:n], len(units))
    sides, costs = _logarithms(jnp.stack(both)).mean
    common = _two_to((sides - costs).astype(units.dtype) / 2)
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
