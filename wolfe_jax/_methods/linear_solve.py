"""The point of a given basis for a cost `q` and the limits' `inputs`: what a derivative needs.

Like a problem, it is tried the quick way and checked, and solved with more care if need be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays, sizes
from .._ops import choose, join, largest, repeat, some, stage, where
from .._solution import Status
from .._tableau import check, crash, orthogonal, refine, scaling
from .._tableau.answer import UNSETTLED
from .._tableau.check import Point
from .._tableau.crash import Crash
from .._tableau.install import install
from .._tableau.program import (
    AT_LOWER,
    FREE,
    PINNED,
    Limits,
    Matrices,
    Program,
    from_arrays,
    is_held,
)
from .._tableau.tolerances import Tolerances, tolerances
from . import first_stage, least_squares, second_stage

SPARE_EQUALITY = 5
"""The state of an equality that the basis leaves out, to be held if it is independent."""

_ATTEMPTS = 3


class Outcome(NamedTuple):
    status: Array  # OPTIMAL if it passed with all limits held, INACCURATE if with fewer
    x: Array  # in the caller's units
    w: Array


def prepare(arrays: Arrays, P: Array, tol: Tolerances) -> tuple[Matrices, Crash]:
    matrices, _ = scaling.by_diagonal(scaling.unscaled(arrays, P))
    return matrices, crash.crash(matrices, tol)


def quickly(arrays: Arrays, prepared: tuple[Matrices, Crash], tol: Tolerances) -> Outcome:
    program = from_arrays(arrays, prepared[0], tol)
    matrices, (wanted, spare) = program.matrices, _wanted(arrays["basis"])
    n, _, k = matrices.sizes
    slots = first_stage.slots(arrays, n, 0, k)
    tableau = prepared[1].tableau(matrices, jnp.full(n, PINNED, jnp.int32), slots)
    tableau = install(tableau, matrices, wanted, spare, tol.flat)
    inputs = arrays["inputs"] / matrices.unit
    response = refine.respond(matrices, tableau, program.q, inputs)
    # A large correction shows that the tableau is too coarse to refine with.
    steady = response.error <= tol.accuracy / 10 * (largest(response.outputs) + largest(program.q))
    if program.fit is not None:
        steady &= crash.amplification(matrices, prepared[1], tol) * tol.eps <= tol.accuracy / 30
    outcome = _checked(program, wanted, tableau.basis, inputs, response.point, tol)
    passed = steady & (outcome.status == int(Status.OPTIMAL))
    return outcome._replace(status=where(passed, Status.OPTIMAL, UNSETTLED))


def carefully(arrays: Arrays, tol: Tolerances) -> Outcome:
    """In float64 and in other units. What no attempt solves is NaN."""
    length, fit_rows = sum(sizes(arrays)), least_squares.row_count(arrays)

    def begin() -> tuple[Program, Array, Array]:
        wide = second_stage.widened(arrays)
        basis, inputs = wide["basis"].astype(jnp.int32), wide["inputs"]
        if fit_rows:
            wide, targets = least_squares.as_rows(wide)
            basis, inputs = (
                join(basis, jnp.full(fit_rows, AT_LOWER, jnp.int32)),
                join(inputs, targets),
            )
        return second_stage.unscaled(wide, tol), basis, inputs

    program, basis, inputs = stage(begin)
    slots = second_stage.slots(arrays, fit_rows)

    def attempt(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        old, number = state
        new = _attempt(program, basis, inputs, slots, number, tol)
        better = (new.status == int(Status.OPTIMAL)) | (old.status == UNSETTLED) & (
            new.status != UNSETTLED
        )
        return choose(better, new, old), number + 1

    def unfinished(state: tuple[Outcome, Array]) -> Array:
        return (state[0].status != int(Status.OPTIMAL)) & (state[1] < _ATTEMPTS)

    def solve() -> Outcome:
        none = Outcome(jnp.int32(UNSETTLED), *(v + jnp.nan for v in check.origin(program)))
        _, x, w = repeat(unfinished, attempt, (none, jnp.int32(0)))[0]
        return Outcome(jnp.int32(Status.OPTIMAL), x.astype(tol.dtype), w[:length].astype(tol.dtype))

    return stage(solve)


def _attempt(
    program: Program, basis: Array, inputs: Array, slots: int, number: Array, tol: Tolerances
) -> Outcome:
    n, dtype, (wanted, spare) = len(program.q), program.q.dtype, _wanted(basis)
    # The units must not depend on the right-hand side.
    level = where(is_held(wanted), jnp.zeros_like(inputs), jnp.inf)
    bare = Program(program.matrices, jnp.zeros_like(program.q), Limits(-level, level, None))
    program = scaling.in_units(program, scaling.thorough(bare, number != 1))
    inputs /= program.matrices.unit

    hard = is_held(wanted) if program.hard is None else is_held(wanted) & program.hard
    matrices, mixed, _ = orthogonal.separated(program.matrices, hard, tol.residue, tol.residue)
    own = tolerances(dtype, n, None)
    least = where(number < 2, jnp.asarray(own.pivot, dtype), own.residue)
    tableau = crash.all_held(matrices, jnp.full(n, PINNED, jnp.int32), slots)
    tableau = install(tableau, matrices, wanted, spare, least, own.noise)
    x, w = refine.respond(matrices, tableau, program.q, mixed.of_inputs(inputs)).point
    point = Point(x, mixed.of_multipliers(w))
    return _checked(program, wanted, tableau.basis, inputs, point, tol)


def _wanted(basis: Array) -> tuple[Array, Array]:
    spare = basis == SPARE_EQUALITY
    return where(spare, FREE, basis.astype(jnp.int32)), spare


def _checked(
    program: Program, wanted: Array, basis: Array, inputs: Array, point: Point, tol: Tolerances
) -> Outcome:
    """Any entry of the answer may be zero, so a residual is measured against the largest terms."""
    matrices, held, (x, w) = program.matrices, is_held(basis), point
    n, magnitudes = len(x), matrices.magnitudes()
    gradient = program._replace(fit=None).cost_and_gradient(x)[1] + matrices.forces(w)
    gaps = where(held, matrices.values(x, w) - inputs, 0)
    force = largest(jnp.abs(program.q) + magnitudes.forces(jnp.abs(w))) + largest(x)
    reach = largest(x) + largest(where(held, inputs, 0)) + tol.eps * force
    solved = (largest(gradient) <= tol.check * force) & (largest(gaps) <= tol.check * n * reach)
    lacking = some((is_held(wanted) & ~held) | ((basis == PINNED) & ~is_held(wanted)))
    status = where(solved, where(lacking, Status.INACCURATE, Status.OPTIMAL), UNSETTLED)
    return Outcome(status, x * matrices.unit[:n], w / matrices.unit)
