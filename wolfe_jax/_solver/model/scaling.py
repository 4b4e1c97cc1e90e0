"""Equilibration. Scales are powers of two, so the scaled problem is exactly the caller's."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .masks import diagonal, dot, largest
from .problem import Problem
from .program import Constraints, Count, Fit, Matrices, Program, reciprocal
from .tolerances import Tolerances


def unscaled_matrices(problem: Problem) -> Matrices:
    """In the caller's units, with the symmetric `P` of the cost however that was given."""
    (n, m, k), dtype = problem.sizes, problem.q.dtype
    if problem.R is not None:
        P = dot(problem.R.T, problem.R)
    elif problem.P is not None:
        P = problem.P / 2 + problem.P.T / 2
    else:
        P = jnp.zeros((n, n), dtype)
    Ct = jnp.concatenate([problem.A, problem.G]).T
    unit = jnp.ones(n + m + k, dtype)
    return Matrices(P=P, Ct=Ct, m=Count(m), unit=unit, balanced=jnp.bool(False))


def scaled_by_diagonal(problem: Problem, tol: Tolerances) -> Matrices:
    """With a diagonal of `P` near one, and the largest entry of each row from 1 to 2.

    This takes one pass, and for a definite `P` the result does not depend on the caller's units.
    Variables with no curvature get their units from the rows.
    """
    matrices = unscaled_matrices(problem)
    Ct, own = matrices.Ct, diagonal(matrices.P)
    curved = own > tol.negligible_diagonal * largest(own)
    columns = power_of_two(_rough_rsqrt(jnp.where(curved, own, 1)))
    if Ct.size:
        from_rows = reciprocal(power_of_two(column_sizes(Ct, columns, row_units(Ct, columns))))
        columns = jnp.where(curved, columns, from_rows)
    return _rescaled(matrices, columns, row_units(Ct, columns))._replace(balanced=curved.all())


def scaled_program(problem: Problem, matrices: Matrices) -> Program:
    """The problem's vectors in the units of its matrices."""
    first_row, unit, dtype = matrices.first_slot, matrices.unit, problem.q.dtype
    inverse, q = reciprocal(unit), problem.q
    constraints = Constraints(problem.lower * inverse, problem.upper * inverse, penalty=None)
    if problem.penalty is not None:
        penalty = jnp.concatenate([jnp.full(first_row, jnp.inf, dtype), problem.penalty])
        constraints = constraints._replace(penalty=penalty * unit)
    if problem.weight is not None:
        weight = jnp.concatenate([jnp.full(first_row, jnp.inf, dtype), problem.weight])
        compliance = 1 / (weight * unit * unit)
        weightless = jnp.isinf(compliance)
        constraints = constraints.without(weightless, weightless)
        matrices = matrices._replace(compliance=jnp.where(weightless, 1, compliance))
    fit = None
    if problem.R is not None and problem.s is not None:
        fit = Fit(R=problem.R, s=problem.s)
        q -= dot(fit.s, fit.R)
    return Program(matrices=matrices, q=q * unit[: len(q)], constraints=constraints, fit=fit)


def unscaled_program(problem: Problem) -> Program:
    return scaled_program(problem, unscaled_matrices(problem))


def in_units(program: Program, factors: Array, common: Array | float = 1) -> Program:
    """The same program with its units multiplied by `factors`, which `balancing` has found.

    A `common` factor is for a zero `P`. It changes no matrix, so a batch can go on sharing them.
    """
    n, (lower, upper, penalty) = len(program.q), program.constraints
    matrices = _rescaled(program.matrices, factors[:n], factors[n:])
    factors *= common
    inverse = reciprocal(factors)
    if matrices.compliance is not None:
        matrices = matrices._replace(compliance=matrices.compliance * inverse * inverse)
    return program._replace(
        matrices=matrices._replace(unit=matrices.unit * common, balanced=jnp.bool(True)),
        q=program.q * factors[:n],
        constraints=Constraints(
            lower=lower * inverse,
            upper=upper * inverse,
            penalty=None if penalty is None else penalty * factors,
        ),
    )


def row_units(Ct: Array, columns: Array) -> Array:
    """The size of each row, with the variables in the units `columns`."""
    return power_of_two(largest(Ct * columns[:, None]))


def column_sizes(Ct: Array, columns: Array, rows: Array) -> Array:
    """The largest entry of each column, in these units."""
    return largest(Ct * reciprocal(rows), 1) * columns


def _rescaled(matrices: Matrices, columns: Array, rows: Array) -> Matrices:
    return matrices._replace(
        P=matrices.P * columns[:, None] * columns,
        Ct=matrices.Ct * columns[:, None] * reciprocal(rows),
        unit=matrices.unit * jnp.concatenate([columns, rows]),
    )


def _rough_rsqrt(v: Array) -> Array:
    """One over the square root, by halving the exponent: the same bits on every device."""
    info = np.finfo(v.dtype)
    bits = lax.bitcast_convert_type(v, np.dtype(f"uint{info.bits}"))
    three_halves = bits.dtype.type(3 * (info.maxexp - 1) << info.nmant)
    return lax.bitcast_convert_type((three_halves - bits) >> 1, v.dtype)


def power_of_two(size: Array) -> Array:
    """The power of two at or below `size`, or one where that is zero or not finite."""
    info = np.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}"))
    rounded = lax.bitcast_convert_type(bits & -(1 << info.nmant), size.dtype)
    return jnp.where((rounded > 0) & (rounded < 1 / info.tiny), rounded, 1)
