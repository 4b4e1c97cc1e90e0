"""Warm starts: from the crash's basis to the caller's."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._ops import largest, largest_index, pick, rarely, repeat, some, total, when, where
from .._tableau import tableau as tb
from .._tableau.install import install
from .._tableau.program import FREE, Program, is_held, possible_basis
from .._tableau.tableau import EMPTY, Tableau
from .._tableau.tolerances import Tolerances
from .values import Values, after_hold, of_basis, variables

Start = tuple[Tableau, Values]


def start(program: Program, cold: Callable[[], Start], basis: Array, tol: Tolerances) -> Start:
    """The start at what is possible of `basis`, or the cold one if that looks nearer."""

    def move(begun: Start) -> Start:
        wanted = possible_basis(program, basis)

        def in_general(begun: Start) -> Start:
            equalities = program.limits.equalities
            tableau = install(begun[0], program.matrices, wanted, equalities, tol.flat)
            return tableau, of_basis(program, tableau)

        begun = _hold_each(program, begun, wanted, tol)
        begun = rarely(some(wanted != begun[0].basis), in_general, begun)
        return when(_mostly_misplaced(program, *begun, tol), lambda _: cold(), begun)

    begun = cold()
    differs = some(basis.astype(jnp.int32) != begun[0].basis)
    # Without equalities, a basis that holds nothing knows no more than the crash.
    return rarely(differs if program.matrices.sizes[1] else differs & some(basis != 0), move, begun)


def _hold_each(program: Program, begun: Start, wanted: Array, tol: Tolerances) -> Start:
    """The usual case, at less cost than `install`: limits are held and none is released.

    It stops at the first limit that needs more than that.
    """
    matrices = program.matrices
    n, m, k = matrices.sizes

    def next_limit(tableau: Tableau) -> Array:
        return largest_index(wanted != tableau.basis)

    def hold(state: tuple[Start, Array]) -> tuple[Start, Array]:
        (tableau, values), limit = state
        tableau = tableau.end_of_step()
        entry = tb.entry_of(tableau, matrices, limit, where(limit < n + m, limit, EMPTY))
        value = pick(values.outputs, limit)
        if k:
            row = total(matrices.row(limit) * variables(program, tableau, values))
            value = where(limit < n + m, value, row)
        new = pick(wanted, limit)
        sound = (entry.diagonal > tol.flat) & (entry.position != EMPTY)
        gap, new, sound = (value - program.limits.at(limit).input(new), new, sound)

        def pivot(begun: Start) -> Start:
            values = after_hold(program, begun[1], entry, gap, jnp.int32(FREE), new)
            return tb.hold_one(begun[0], entry, new, n + m), values

        tableau, values = when(sound, pivot, (tableau, values))
        return (tableau, values), where(sound, next_limit(tableau), EMPTY)

    basis = begun[0].basis
    other = some((wanted != basis) & ((basis != FREE) | ~is_held(wanted)))
    first = where(other, EMPTY, next_limit(begun[0]))
    return repeat(lambda state: state[1] != EMPTY, hold, (begun, first))[0]


def _mostly_misplaced(program: Program, tableau: Tableau, values: Values, tol: Tolerances) -> Array:
    """Whether so many multipliers have the wrong sign that a cold start is quicker."""
    margin = tol.check * (largest(variables(program, tableau, values)) + largest(program.q))
    vote = where(values.excess > margin, 1, where(values.low == -values.high, 0, -1))
    return total(where(tableau.held, vote, 0)) > 0
