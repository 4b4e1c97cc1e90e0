"""The statuses that need no pivot."""

import jax.numpy as jnp
from jax import Array

from ..model.answer import INFEASIBLE, INVALID_INPUT, NONCONVEX, UNSOLVED
from ..model.masks import indices
from ..model.problem import Problem
from ..model.tolerances import Tolerances
from .convexity import Concavity


def screen(
    problem: Problem, finite_matrices: Array, concavity: Concavity, tol: Tolerances
) -> Array:
    """The status of the problem as it was given, or `UNSOLVED`.

    An infinite side that no point meets is valid only for a hard inequality, which it makes
    infeasible.
    """
    (n, m, _), lower, upper = problem.sizes, problem.lower, problem.upper
    prices = [v for v in (problem.penalty, problem.weight) if v is not None]
    constraint, is_soft = indices(len(lower)), jnp.zeros(len(lower), bool)
    if prices:
        is_soft = jnp.pad((jnp.stack(prices) < jnp.inf).all(0), (n + m, 0))
    is_impossible = (lower == jnp.inf) | (upper == -jnp.inf)
    is_invalid = is_impossible & (is_soft | ((constraint >= n) & (constraint < n + m)))
    valid = [jnp.isfinite(problem.q if problem.s is None else problem.s)]
    valid += [~(is_invalid | jnp.isnan(lower) | jnp.isnan(upper)), *(v >= 0 for v in prices)]
    is_infeasible = ((is_impossible | (lower > upper)) & ~is_soft).any()
    status = jnp.where(is_infeasible, INFEASIBLE, UNSOLVED)
    status = jnp.where(concavity.matters(problem, tol), NONCONVEX, status)
    return jnp.where(finite_matrices & jnp.concatenate(valid).all(), status, INVALID_INPUT)
