"""Linear solves at a basis by iterative refinement: the tableau is the inverse, and the residuals
come from the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model.masks import dot, largest
from ..model.problem import is_active
from ..model.program import Matrices, Point
from .tableau import Tableau

_MOST_CORRECTIONS = 8


class Response(NamedTuple):
    point: Point
    outputs: Array  # for each constraint
    error: Array  # of the tableau's own answer: the size of the first correction to it


class _Progress(NamedTuple):
    point: Point
    error: Array
    correction: Array  # the size of the last
    number: Array
    converging: Array


def respond(matrices: Matrices, tableau: Tableau, q: Array, inputs: Array) -> Response:
    """The basic point for a linear cost `q` and the constraints' `inputs`."""
    active, n, eps = is_active(tableau.basis), len(q), float(jnp.finfo(q.dtype).eps)

    def corrected(point: Point, gradient: Array, values: Array) -> tuple[Point, Array]:
        change = tableau.respond(gradient, tableau.at_positions(inputs - values))
        x = jnp.where(active[:n], inputs[:n], point.x + change[:n])
        w = jnp.where(active, point.w + tableau.at_constraints(change), point.w)
        return Point(x=x, w=w), largest(change)

    def correct(last: _Progress) -> _Progress:
        gradient = dot(last.point.x, matrices.P) + q + matrices.forces(last.point.w)
        point, size = corrected(last.point, gradient, matrices.values(*last.point))
        # At a vertex x may not move at all, and then only the multipliers give a scale.
        scale = jnp.maximum(largest(point.x), eps**0.5 * largest(point.w))
        # Each correction shrinks the error by about as much as the one before did.
        gains = (size < last.correction / 2) & (size * size > eps / 16 * last.correction * scale)
        return _Progress(
            point=point,
            error=jnp.where(last.number == 1, size, last.error),
            correction=size,
            number=last.number + 1,
            converging=gains & (last.number + 1 < _MOST_CORRECTIONS),
        )

    # The tableau's own answer is the correction of x = 0.
    origin = Point(x=jnp.zeros_like(q), w=jnp.where(active, 0, inputs))
    point, size = corrected(origin, q + matrices.forces(origin.w), jnp.zeros_like(inputs))
    start = _Progress(
        point, 0 * size, correction=size, number=jnp.int32(1), converging=jnp.bool(True)
    )
    end = lax.while_loop(lambda last: last.converging, correct, start)
    outputs = jnp.where(active, end.point.w, matrices.values(*end.point))
    return Response(point=end.point, outputs=outputs, error=end.error)
