"""A fit with its residuals as compliant rows, so that `R'R` is never formed."""

import jax.numpy as jnp
from jax import Array, lax

from .masks import dot, indices, pick, put
from .problem import Problem
from .program import Fit
from .tolerances import tolerances


def row_count(problem: Problem) -> int:
    """The number of rows that `as_rows` adds."""
    return 0 if problem.R is None else min(problem.R.shape)


def as_rows(problem: Problem) -> Problem:
    """The problem with its fit, if it has one, as the last rows of `G`, of unit weight."""
    if problem.R is None or problem.s is None:
        return problem
    R, s = _triangular(Fit(R=problem.R, s=problem.s))
    weight = (
        jnp.full(len(problem.G), jnp.inf, s.dtype) if problem.weight is None else problem.weight
    )
    penalty = problem.penalty
    return problem._replace(
        R=None,
        s=None,
        G=jnp.concatenate([problem.G, R]),
        lower=jnp.concatenate([problem.lower, s]),
        upper=jnp.concatenate([problem.upper, s]),
        weight=jnp.concatenate([weight, jnp.ones_like(s)]),
        penalty=None if penalty is None else jnp.pad(penalty, (0, len(s)), constant_values=jnp.inf),
    )


def _triangular(fit: Fit) -> Fit:
    """A fit with at most a row for each variable, whose cost differs by a constant.

    This is modified Gram-Schmidt on `[R s]`, which is as stable for least squares as Householder's
    reflections are (Björck).
    """
    rows, n = fit.R.shape
    if rows <= n:
        return fit
    columns = jnp.concatenate([fit.R.T, fit.s[None]])
    negligible = tolerances(columns.dtype).noise ** 2 * (columns * columns).sum(1)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, U = state
        column = pick(columns, j)
        square = (column * column).sum()
        direction = column * jnp.where(square > pick(negligible, j), square**-0.5, 0)
        shares = jnp.where(indices(n + 1) >= j, dot(columns, direction), 0)
        return columns - shares[:, None] * direction, put(U, j, shares)

    _, U = lax.fori_loop(0, n, eliminate, (columns, jnp.zeros((n, n + 1), columns.dtype)))
    return Fit(R=U[:, :n], s=U[:, n])
