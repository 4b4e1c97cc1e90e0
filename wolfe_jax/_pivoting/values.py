"""The basic point as the dual rule carries it: a few numbers for each position of the tableau."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import tableau as tb
from .arrays import Tree, dot, pad, put, where
from .check import Report
from .program import Program, is_held
from .tableau import Entry, Tableau
from .xla import materialize


class Values(NamedTuple):
    inputs: Array
    outputs: Array
    low: Array  # the interval of each output
    high: Array

    @property
    def excess(self) -> Array:
        """How far each output is out of its interval; negative inside."""
        return where(self.outputs < self.low, self.low - self.outputs, self.outputs - self.high)


def variables(program: Program, tableau: Tableau, values: Values) -> Array:
    n = len(program.q)
    return where(tableau.held[:n], values.inputs[:n], values.outputs[:n])


def of_basis(program: Program, tableau: Tableau) -> Values:
    matrices, q, limits = program
    if limits.price is not None:
        q += matrices.forces(where(is_held(tableau.basis), 0, limits.input(tableau.basis)))
    limits, state = _by_position(program, tableau, (limits, tableau.basis))
    inputs = materialize(limits.input(state))
    return materialize(Values(inputs, tb.respond(tableau, q, inputs), *limits.interval(state)))


def of_crash(program: Program, tableau: Tableau, T: Array) -> Values:
    """`of_basis` for a tableau with empty slots, whose other entries are `T`."""
    n, m, _ = program.matrices.sizes
    limits, state = jax.tree.map(lambda v: v[: n + m], (program.limits, tableau.basis))
    inputs, gradient, held = materialize(
        (limits.input(state), pad(program.q, n + m), is_held(state))
    )
    change = dot(materialize(pad(where(held, inputs, gradient), len(T))), T[..., 0])
    outputs = -change[: n + m] - where(held, gradient, 0)
    values = materialize(Values(inputs, outputs, *limits.interval(state)))
    return jax.tree.map(lambda v: pad(v, len(tableau.sign)), values)


def corrected(program: Program, tableau: Tableau, last: Report) -> Values:
    """A checked point, after a step of refinement by its residuals."""
    limits, state, w, r = _by_position(
        program, tableau, (program.limits, tableau.basis, last.point.w, last.values)
    )
    inputs = limits.input(state)
    inputs = materialize(where(jnp.isinf(inputs), r, inputs))  # a stand-in stays where it is
    outputs = where(tableau.held, w, r) + tb.respond(tableau, last.gradient, inputs - r)
    return materialize(Values(inputs, outputs, *limits.interval(state)))


def once_held(program: Program, limit: Array, press: Array, old: Array, new: Array) -> Values:
    """The values at the position of a limit that went from state `old` to being held in `new`."""
    own = program.limits.at(limit)
    return Values(own.input(new), own.input(old) + press, *own.multiplier_interval(new))


def after_hold(
    program: Program, values: Values, entry: Entry, gap: Array, old: Array, new: Array
) -> Values:
    """The values once a limit's multiplier was pressed far enough to close its `gap`."""
    press = gap / entry.diagonal
    press, held = materialize((press, once_held(program, entry.limit, press, old, new)))
    values = values._replace(outputs=materialize(values.outputs - press * entry.column))
    return jax.tree.map(lambda v, own: put(v, entry.position, own), values, held)


def _by_position(program: Program, tableau: Tableau, vectors: Tree) -> Tree:
    return materialize(
        jax.tree.map(lambda v: tb.at_positions(tableau, program.matrices, v), vectors)
    )
