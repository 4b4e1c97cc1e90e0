"""From a checked point to one in the caller's units, with its objective and its residuals."""

import jax.numpy as jnp
from jax import Array

from ..model.answer import Candidate
from ..model.masks import dot, largest
from ..model.problem import ABOVE, Problem
from ..model.program import Program, reciprocal
from ..model.tolerances import widest_float
from .check import Report


def candidate(program: Program, report: Report, basis: Array) -> Candidate:
    n, unit, inverse = len(program.q), program.matrices.unit, reciprocal(program.matrices.unit)
    violations = jnp.where(program.hard, program.constraints.excess(report.values), 0)
    return Candidate(
        x=report.point.x * unit[:n],
        w=report.point.w * inverse,
        basis=basis,
        objective=_cost(program, report) + _penalties_paid(program, report, basis),
        primal_residual=largest(violations * unit),
        dual_residual=largest(report.gradient * inverse[:n]),
    )


def _cost(program: Program, report: Report) -> Array:
    """The terms of a float32 cost may be far larger than their sum, so float64 adds them up."""
    if program.fit is not None or report.cost.dtype == widest_float():
        return report.cost
    x = report.point.x.astype(widest_float())
    terms = x[:, None] * (program.matrices.P * x / 2 + program.q[:, None].astype(x.dtype) / len(x))
    return terms.sum().astype(report.cost.dtype)


def _penalties_paid(program: Program, report: Report, basis: Array) -> Array | float:
    """At an optimum, round-off in a row's value is left out: a high penalty would magnify it."""
    penalty, compliance = program.constraints.penalty, program.matrices.compliance
    stretch = 0 if compliance is None else compliance * report.point.w
    excess = program.constraints.excess(report.values + stretch)
    paid: Array | float = 0.0
    if penalty is not None:
        pays = (penalty < jnp.inf) & ((jnp.abs(basis) == ABOVE) | ~report.optimal)
        paid += jnp.where(pays, penalty * excess, 0).sum()
    if compliance is not None:
        stretch = jnp.where(report.optimal, stretch, excess)
        paid += jnp.where(compliance > 0, stretch * (stretch / compliance), 0).sum() / 2
    return paid


def gradient_and_terms(problem: Problem, point: Candidate) -> tuple[Array, Array]:
    """The Lagrangian's gradient in the caller's units, and the sizes of its terms."""
    n, x, w = len(problem.q), point.x, point.w
    C = jnp.concatenate([problem.A, problem.G])
    gradient = problem.q + w[:n] + dot(w[n:], C)
    terms = jnp.abs(problem.q) + jnp.abs(w[:n]) + dot(jnp.abs(w[n:]), jnp.abs(C))
    if problem.R is not None and problem.s is not None:
        R, s = problem.R, problem.s
        gradient += dot(dot(R, x) - s, R)
        terms += dot(dot(jnp.abs(R), jnp.abs(x)) + jnp.abs(s), jnp.abs(R))
    elif problem.P is not None:
        P = problem.P / 2 + problem.P.T / 2
        gradient += dot(x, P)
        terms += dot(jnp.abs(x), jnp.abs(P))
    return gradient, terms
