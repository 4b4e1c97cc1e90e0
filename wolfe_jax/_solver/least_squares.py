"""A fit in the fallback: its residuals become compliant rows, so that `R'R` is never formed."""

import jax.numpy as jnp
from jax import Array, lax

from .model import answer
from .model.answer import INACCURATE, OPTIMAL, Answer
from .model.masks import dot, indices, pick, put
from .model.problem import Problem
from .model.program import Fit, Point, reciprocal
from .model.scaling import scaled_by_diagonal, scaled_program
from .model.tolerances import Tolerances, tolerances
from .verify import check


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


def confirmed(problem: Problem, found: Answer, tol: Tolerances) -> Answer:
    """The answer that was `found` for the rows, checked on `R` and `s` themselves."""
    matrices = scaled_by_diagonal(problem, tolerances(problem.q.dtype))
    program = scaled_program(problem, matrices._replace(balanced=jnp.bool(True)))
    unit, own = matrices.unit, slice(len(matrices.unit))
    x, basis = found.point.x, found.point.basis[own]
    point = Point(x=x * reciprocal(unit[: len(x)]), w=found.point.w[own] * unit)
    report = check.verify(program, basis, point, tol._replace(cost_floor=tol.entry_floor))
    return Answer(
        status=jnp.where((found.status == OPTIMAL) & ~report.optimal, INACCURATE, found.status),
        iterations=found.iterations,
        point=answer.candidate(program, report, basis),
        certificate=found.certificate[own],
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
