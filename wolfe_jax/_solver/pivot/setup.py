"""The work that depends on the matrices alone. A batch that shares them does it once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model import scaling
from ..model.problem import Problem
from ..model.program import Matrices
from ..model.tolerances import Tolerances
from ..verify.convexity import Concavity
from .crash import Crash, amplification, crash


class Setup(NamedTuple):
    matrices: Matrices
    inverse_norms: Array  # of the constraints' rows
    crash: Crash
    amplification: Array  # about the most that x can move for a unit error in the gradient
    finite: Array  # whether the matrices are
    concavity: Concavity


def set_up(problem: Problem, tol: Tolerances, is_convex: bool = False) -> Setup:
    """`is_convex` says that the cost is known to be so."""
    matrices = scaling.scaled_by_diagonal(problem, tol)
    start, concavity = crash(problem, matrices, is_convex, tol)
    squares = (matrices.Ct**2).sum(0)
    return Setup(
        matrices=matrices,
        inverse_norms=lax.rsqrt(jnp.maximum(jnp.pad(squares, (len(problem.q), 0)), 1)),
        crash=start,
        amplification=amplification(matrices, start, problem.R is not None, tol),
        finite=jnp.isfinite(jnp.concatenate([matrices.P.ravel(), squares])).all(),
        concavity=concavity,
    )
