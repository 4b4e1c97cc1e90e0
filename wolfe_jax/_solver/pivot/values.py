"""The basic point as the dual method carries it: a few numbers for each position of the tableau."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.masks import indices
from ..model.problem import is_active
from ..model.program import Point, Program
from ..model.tolerances import Tolerances
from ..verify.check import Report, is_origin
from .tableau import Tableau


class Values(NamedTuple):
    inputs: Array
    outputs: Array
    low: Array  # the interval of each output
    high: Array

    @property
    def excess(self) -> Array:
        """How far each output is outside its interval. It is negative inside."""
        return jnp.maximum(self.low - self.outputs, self.outputs - self.high)


def variables(program: Program, tableau: Tableau, values: Values) -> Array:
    return jnp.where(tableau.active, values.inputs, values.outputs)[: len(program.q)]


def point_of(program: Program, tableau: Tableau, values: Values) -> Point:
    """Only the multipliers of active constraints are meaningful in it."""
    return Point(x=variables(program, tableau, values), w=tableau.at_constraints(values.outputs))


def basic_values(program: Program, tableau: Tableau) -> Values:
    q, constraints, basis = program.q, program.constraints, tableau.basis
    if constraints.penalty is not None:
        q += program.matrices.forces(jnp.where(is_active(basis), 0, constraints.input(basis)))
    constraints, states = jax.tree.map(tableau.at_positions, (constraints, basis))
    inputs, (low, high) = constraints.input(states), constraints.interval(states)
    return Values(inputs=inputs, outputs=tableau.respond(q, inputs), low=low, high=high)


def refined(
    program: Program, tableau: Tableau, values: Values, report: Report, tol: Tolerances
) -> Values:
    """A step of iterative refinement from a checked point, by the residuals that the check found.

    An `x` that is all round-off becomes exactly zero. Where that is the only feasible point, as for
    a contact that carries no force, the method would otherwise pivot on the round-off.
    """
    r = tableau.at_positions(report.values)
    outputs = jnp.where(tableau.active, jnp.clip(values.outputs, values.low, values.high), r)
    outputs += tableau.respond(report.gradient, values.inputs - r)
    x = variables(program, tableau, values._replace(outputs=outputs))
    is_value = ~tableau.active & (indices(tableau.size) < tableau.first_slot)
    at_origin = is_origin(program, tableau.basis, x, tol)
    return values._replace(outputs=jnp.where(at_origin & is_value, 0, outputs))
