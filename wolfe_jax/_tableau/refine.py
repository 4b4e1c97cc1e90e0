"""Linear solves at a basis: the tableau as the inverse, the data for the residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import dot, largest, repeat, where
from . import tableau as tb
from .check import Point
from .program import Matrices, is_held
from .tableau import Tableau

_MOST_CORRECTIONS = 8


class Response(NamedTuple):
    point: Point
    outputs: Array  # for each limit
    error: Array  # of the tableau's own answer: the size of the first correction to it
    doubt: Array  # the size of the last


class _Progress(NamedTuple):
    point: Point
    values: Array
    error: Array
    change: Array
    number: Array
    converging: Array


def respond(matrices: Matrices, tableau: Tableau, q: Array, inputs: Array) -> Response:
    """The basic point for a linear cost `q` and the limits' `inputs`, by iterative refinement."""
    held, n, eps = is_held(tableau.basis), len(q), float(jnp.finfo(q.dtype).eps)

    def correct(last: _Progress) -> _Progress:
        (x, w), number = last.point, last.number
        gradient = dot(matrices.P, x) + q + matrices.forces(w)
        (x, w), size = _corrected(matrices, tableau, last.point, gradient, inputs, last.values)
        # Each correction shrinks the error by about as much as the one before did.
        gains = (size < last.change / 2) & (size * size > eps / 16 * last.change * largest(x))
        converging = (number == 0) | (gains & (number + 1 < _MOST_CORRECTIONS))
        error = where(number == 1, size, last.error)
        return _Progress(Point(x, w), matrices.values(x, w), error, size, number + 1, converging)

    zeros = jnp.zeros_like(inputs)
    start = Point(zeros[:n], where(held, 0, inputs)), zeros, zeros[0], zeros[0]
    end = repeat(
        lambda last: last.converging, correct, _Progress(*start, jnp.int32(0), jnp.bool(True))
    )
    return Response(end.point, where(held, end.point.w, end.values), end.error, end.change)


def onto_limits(matrices: Matrices, tableau: Tableau, point: Point, inputs: Array) -> Point:
    """A last correction of the held limits alone, which the gradient's round-off would disturb."""
    values = matrices.values(*point)
    return _corrected(matrices, tableau, point, jnp.zeros_like(point.x), inputs, values)[0]


def _corrected(
    matrices: Matrices,
    tableau: Tableau,
    point: Point,
    gradient: Array,
    inputs: Array,
    values: Array,
) -> tuple[Point, Array]:
    """The point after one correction, and the size of that."""
    (x, w), held, n = point, is_held(tableau.basis), len(gradient)
    change = tb.respond(tableau, gradient, tb.at_positions(tableau, matrices, inputs - values))
    x = where(held[:n], inputs[:n], x + change[:n])
    return Point(x, where(held, w + tb.at_limits(tableau, matrices, change), w)), largest(change)
