"""A differentiable solve of a symmetric system that is safe to batch."""

from typing import Any

from jax import Array, lax

from .._solver.model.masks import singly_on_cpu


def solve(matrix: Array, right: Array) -> Array:
    lu, _, order = singly_on_cpu(lax.linalg.lu, lax.stop_gradient(matrix))

    def substitute(lu: Array, v: Array) -> Array:
        v = lax.linalg.triangular_solve(lu, v, left_side=True, lower=True, unit_diagonal=True)
        return lax.linalg.triangular_solve(lu, v, left_side=True)

    def inverse(_: Any, v: Array) -> Array:
        return singly_on_cpu(substitute, lu, v[order])

    return lax.custom_linear_solve(lambda v: matrix @ v, right, inverse, symmetric=True)
