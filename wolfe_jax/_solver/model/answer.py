"""An answer in the caller's units, and the `Solution` that shows it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._solution import Certificate, Solution, Status
from .masks import choose, largest
from .program import Program

UNSOLVED = np.int32(-1)
"""The status of a problem that has yet to get one."""
OPTIMAL_IF_FEASIBLE, UNBOUNDED_IF_FEASIBLE = np.int32(-2), np.int32(-3)
"""Claims of a retry, which hold once another has found any feasible point."""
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


def unsolved(program: Program, status: Array) -> Answer:
    """The answer before any pivot."""
    point = _no_candidate(program)
    return Answer(status=status, iterations=jnp.int32(0), point=point, certificate=point.w)


def _no_candidate(program: Program) -> Candidate:
    """What any checked point is better than."""
    (x, w), zero = program.origin(), jnp.zeros((), program.q.dtype)
    basis = jnp.zeros(len(w), jnp.int32)
    return Candidate(
        x, w, basis, objective=zero, primal_residual=zero + jnp.nan, dual_residual=zero
    )


def improves(old: Array, new: Array) -> Array:
    """Whether a point with the primal residual `new` is to replace one with `old`."""
    return (new <= old) | jnp.isnan(old)


def less_violating(old: Candidate, new: Candidate, decisive: Array) -> Candidate:
    """`new` if it is `decisive`, and otherwise whichever violates the constraints less."""
    return choose(decisive | improves(old.primal_residual, new.primal_residual), new, old)


def normalized(v: Array) -> Array:
    size = largest(v)
    return v / jnp.where(size > 0, size, 1)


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
