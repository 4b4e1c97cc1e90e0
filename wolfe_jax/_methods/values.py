"""The basic point as the dual rule carries it: a few numbers for each position of the tableau."""

from typing import NamedTuple

import jax
from jax import Array

from .._ops import clip, extend, head, larger, one_hot, put, where
from .._tableau import tableau as tb
from .._tableau.crash import Crash
from .._tableau.program import Program, is_held
from .._tableau.tableau import Entry, Tableau


class Values(NamedTuple):
    inputs: Array
    outputs: Array
    low: Array  # the interval of each output
    high: Array

    @property
    def excess(self) -> Array:
        """How far each output is out of its interval; negative inside."""
        return larger(self.low - self.outputs, self.outputs - self.high)


def variables(program: Program, tableau: Tableau, values: Values) -> Array:
    return head(where(tableau.held, values.inputs, values.outputs), len(program.q))


def of_basis(program: Program, tableau: Tableau) -> Values:
    matrices, q, limits, _ = program
    if limits.price is not None:
        q += matrices.forces(where(is_held(tableau.basis), 0, limits.input(tableau.basis)))
    limits, state = jax.tree.map(
        lambda v: tb.at_positions(tableau, matrices, v), (limits, tableau.basis)
    )
    inputs = limits.input(state)
    return Values(inputs, tb.respond(tableau, q, inputs), *limits.interval(state))


def crash_outputs(program: Program, start: Crash, state: Array) -> tuple[Array, Array]:
    """The inputs and outputs of the variables and equalities, in `state` after the crash."""
    size, held = len(state), is_held(state)
    inputs, gradient = program.limits.part(slice(size)).input(state), extend(program.q, size)
    change = start.T.times(extend(where(held, inputs, gradient), start.T.size))
    return inputs, -change[:size] - where(held, gradient, 0)


def of_crash(program: Program, start: Crash, tableau: Tableau) -> Values:
    """`of_basis` for a tableau of the crash, whose slots are all empty."""
    resident = slice(len(start.held))
    limits, state = program.limits.part(resident), tableau.basis[resident]
    values = Values(*crash_outputs(program, start, state), *limits.interval(state))
    return jax.tree.map(lambda v: extend(v, len(tableau.sign)), values)


def corrected(
    program: Program, tableau: Tableau, values: Values, true_values: Array, gradient: Array
) -> Values:
    """The point that was checked, after a step of refinement by what the check found."""
    r = tb.at_positions(tableau, program.matrices, true_values)
    checked = where(tableau.held, clip(values.outputs, values.low, values.high), r)
    return values._replace(outputs=checked + tb.respond(tableau, gradient, values.inputs - r))


def once_held(program: Program, limit: Array, press: Array, old: Array, new: Array) -> Values:
    """The values at the position of a limit that went from state `old` to being held in `new`."""
    own = program.limits.at(limit)
    return Values(own.input(new), own.input(old) + press, *own.multiplier_interval(new))


def after_hold(
    program: Program, values: Values, entry: Entry, gap: Array, old: Array, new: Array
) -> Values:
    """The values once a limit's multiplier was pressed far enough to close its `gap`."""
    press = gap / entry.diagonal
    held = once_held(program, entry.limit, press, old, new)
    at = one_hot(entry.column, entry.position)
    outputs = where(at, held.outputs, values.outputs - press * entry.column)
    values = jax.tree.map(lambda v, own: put(v, entry.position, own), values, held)
    return values._replace(outputs=outputs)
