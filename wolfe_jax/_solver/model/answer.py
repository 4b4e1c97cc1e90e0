"""From a checked point to an answer in the caller's units, and from that to a `Solution`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._solution import Certificate, Solution, Status
from ..verify.check import Report
from .masks import choose, dot, largest
from .problem import ABOVE, Problem, widest_float
from .program import Program, reciprocal

UNSOLVED = np.int32(-1)
"""The status of a problem that has yet to get one."""
OPTIMAL, INFEASIBLE, UNBOUNDED, NONCONVEX, INVALID_INPUT, MAX_ITER, INACCURATE, STALLED = (
    np.int32(status) for status in Status
)


class Candidate(NamedTuple):
    """A point that went through the final check, in the caller's units."""

    x: Array
    w: Array
    basis: Array
    objective: Array
    primal_residual: Array  # NaN until a point has been checked
    dual_residual: Array


class Answer(NamedTuple):
    status: Array
    iterations: Array
    point: Candidate
    certificate: Array  # Farkas multipliers if infeasible; if unbounded, it begins with the ray


def screen(problem: Problem, program: Program, finite_matrices: Array, convex: Array) -> Array:
    """The status of a problem that needs no pivot to get one."""
    sound = [jnp.isfinite(program.q), (problem.lower < jnp.inf) & (problem.upper > -jnp.inf)]
    sound += [v >= 0 for v in (problem.penalty, problem.weight) if v is not None]
    crossed = (program.constraints.lower > program.constraints.upper).any()
    status = jnp.where(convex, jnp.where(crossed, INFEASIBLE, UNSOLVED), NONCONVEX)
    return jnp.where(finite_matrices & jnp.concatenate(sound).all(), status, INVALID_INPUT)


def no_candidate(program: Program) -> Candidate:
    """What any checked point is better than."""
    (x, w), zero = program.origin(), jnp.zeros((), program.q.dtype)
    basis = jnp.zeros(len(w), jnp.int32)
    return Candidate(
        x, w, basis, objective=zero, primal_residual=zero + jnp.nan, dual_residual=zero
    )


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


def improves(old: Array, new: Array) -> Array:
    """Whether a point with the primal residual `new` is to replace one with `old`."""
    return (new <= old) | jnp.isnan(old)


def less_violating(old: Candidate, new: Candidate, decisive: Array) -> Candidate:
    """`new` if it is `decisive`, and otherwise whichever violates the constraints less."""
    return choose(decisive | improves(old.primal_residual, new.primal_residual), new, old)


def normalized(v: Array) -> Array:
    size = largest(v)
    return v / jnp.where(size > 0, size, 1)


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


def as_solution(answer: Answer, equalities: int) -> Solution:
    status, point, n = answer.status, answer.point, len(answer.point.x)
    infeasible, unbounded = status == INFEASIBLE, status == UNBOUNDED
    has_no_point = (status >= INFEASIBLE) & (status <= INVALID_INPUT)

    def shown(v: Array) -> Array:
        return jnp.where(has_no_point, jnp.nan, jnp.where(v == 0, 0, v))  # never -0

    z_box, y, z = jnp.split(shown(point.w), [n, n + equalities])
    farkas = jnp.split(jnp.where(infeasible, answer.certificate, 0), [n, n + equalities])
    objective = jnp.where(unbounded, -jnp.inf, shown(point.objective))
    return Solution(
        x=shown(point.x),
        objective=jnp.where(infeasible, jnp.inf, objective),
        y=y,
        z=z,
        z_box=z_box,
        status=status,
        iterations=answer.iterations,
        primal_residual=shown(point.primal_residual),
        dual_residual=shown(point.dual_residual),
        basis=point.basis.astype(jnp.int8),
        certificate=Certificate(
            x=jnp.where(unbounded, answer.certificate[:n], 0),
            z_box=farkas[0],
            y=farkas[1],
            z=farkas[2],
        ),
    )


def candidate_of(solution: Solution) -> Candidate:
    return Candidate(
        x=solution.x,
        w=jnp.concatenate([solution.z_box, solution.y, solution.z]),
        basis=solution.basis.astype(jnp.int32),
        objective=solution.objective,
        primal_residual=solution.primal_residual,
        dual_residual=solution.dual_residual,
    )
