"""Linear solves at a basis: the tableau as the inverse, the data for the residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import count_up, dot, largest, where
from . import tableau as tb
from .check import Point
from .program import Matrices, is_held
from .tableau import Tableau


class Response(NamedTuple):
    point: Point
    outputs: Array  # for each limit
    error: Array  # the size of the last correction


def respond(
    matrices: Matrices, tableau: Tableau, q: Array, inputs: Array, corrections: int = 2
) -> Response:
    """The basic point for a linear cost `q` and the limits' `inputs`, by iterative refinement."""
    held, n = is_held(tableau.basis), len(q)

    def correct(_: Array, state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        (x, w), values, _ = state
        gradient = dot(matrices.P, x) + q + matrices.forces(w)
        change = tb.respond(tableau, gradient, tb.at_positions(tableau, matrices, inputs - values))
        x = where(held[:n], inputs[:n], x + change[:n])
        w = where(held, w + tb.at_limits(tableau, matrices, change), w)
        return Point(x, w), matrices.values(x, w), largest(change)

    zeros = jnp.zeros_like(inputs)
    first = Point(zeros[:n], where(held, 0, inputs)), zeros, zeros[0]
    point, values, error = count_up(corrections, correct, first)
    return Response(point, where(held, point.w, values), error)
