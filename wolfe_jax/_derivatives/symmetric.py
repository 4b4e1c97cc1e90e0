"""Solves of symmetric systems that are safe to batch, and differentiable without factoring
again."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from .._solver.model.masks import singly_on_cpu


class Factors(NamedTuple):
    lu: Array
    order: Array

    def inverse(self, v: Array) -> Array:
        def substitute(lu: Array, v: Array) -> Array:
            v = lax.linalg.triangular_solve(lu, v, left_side=True, lower=True, unit_diagonal=True)
            return lax.linalg.triangular_solve(lu, v, left_side=True)

        return singly_on_cpu(substitute, self.lu, v[self.order])

    def solve(self, product: Callable[[Array], Array], right: Array) -> Array:
        """`product` multiplies by the matrix, and carries its derivatives."""

        def inverse(_: Any, v: Array) -> Array:
            return self.inverse(v)

        return lax.custom_linear_solve(product, right, inverse, symmetric=True)


def factored(matrix: Array) -> Factors:
    lu, _, order = singly_on_cpu(lax.linalg.lu, matrix)
    return Factors(lu=lu, order=order)
