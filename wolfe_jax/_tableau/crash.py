"""The starting basis, found by freeing the variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._ops import (
    Square,
    diagonal,
    dot,
    extend,
    iota,
    join,
    largest,
    one_hot,
    pick,
    put,
    repeat,
    some,
    square,
    total,
    unless,
    when,
    where,
)
from . import tableau as tb
from .program import AT_LOWER, AT_UPPER, FREE, Matrices, Program
from .tableau import Tableau
from .tolerances import Tolerances


class Crash(NamedTuple):
    T: Square
    held: Array  # (n + m,): the variables that were not freed, the equalities that are held

    def state(self, held_at: Array) -> Array:
        """The states of the variables and equalities, with held variables in `held_at`."""
        n = len(held_at)
        return join(where(self.held[:n], held_at, FREE), where(self.held[n:], AT_LOWER, FREE))

    def tableau(self, matrices: Matrices, held_at: Array, slots: int) -> Tableau:
        """The tableau, with at least `slots` slots."""
        T = self.T.grown(len(self.held) + slots)
        return tb.with_slots(T, self.state(held_at), matrices.sizes[2], matrices.P.dtype)


class Sweep(NamedTuple):
    taken: Array  # positive where a pivot has been
    put_off: Array  # whether a pivot was left for another sweep


def all_held(matrices: Matrices, held_at: Array, slots: int) -> Tableau:
    """The tableau before any pivot, with every variable held."""
    n, m, k = matrices.sizes
    T = _optimality_matrix(matrices, -1, n + m + slots)
    return tb.with_slots(T, join(held_at, jnp.full(m, FREE, jnp.int32)), k, matrices.P.dtype)


def crash(matrices: Matrices, tol: Tolerances) -> Crash:
    """Free each variable that has curvature left, then hold each independent equality.

    The pivots run down the diagonal of `[[P, A'], [A, 0]]` as symmetric sweeps, which need no rows.
    A small pivot would magnify round-off until it looked like curvature, so it is put off to a
    second sweep, and the equalities with it. By then a pivot need only stand clear of round-off.
    """
    n, m, _ = matrices.sizes
    S = _optimality_matrix(matrices, 1, n + m)
    none, one = jnp.zeros(S.size, tol.dtype), jnp.ones((), tol.dtype)
    if tol.small <= tol.flat:
        S, sweep = _sweep(S, n, m, None, tol.flat * one, tol)
        return _signed(matrices, S, sweep.taken > 0)

    def one_sweep(state: tuple[Square, Sweep, Array]) -> tuple[Square, Sweep, Array]:
        S, last, least = state
        S, sweep = _sweep(S, n, m, last.taken, least, tol)
        return S, sweep, 4 * tol.noise * one

    first = S, Sweep(none, jnp.bool(True)), tol.small * one
    S, sweep, _ = repeat(lambda state: state[1].put_off, one_sweep, first)
    return _signed(matrices, S, sweep.taken > 0)


def _sweep(
    S: Square, n: int, m: int, before: Array | None, least: Array, tol: Tolerances
) -> tuple[Square, Sweep]:
    """Take each pivot that was not taken `before`: a variable's if it exceeds `least`."""

    def pivot(p: Array, column: Array, value: Array, sweep: Sweep) -> tuple[Array, Array, Sweep]:
        put_off = sweep.put_off
        sound = where(p < n, value > least, (-value > tol.flat) & ~put_off) if m else value > least
        if before is not None:
            sound &= pick(before, p) == 0
            put_off |= ~sound & (value > tol.flat) & (least > tol.flat)
        inverse = where(sound, 1 / value, 0)
        # Less one at the pivot, the subtraction writes the pivot's own row and column.
        column -= where(one_hot(column, p), jnp.ones_like(column), 0)
        return column, inverse, Sweep(put(sweep.taken, p, jnp.abs(inverse)), put_off)

    S, sweep = S.eliminate(n + m, pivot, Sweep(jnp.zeros(S.size, tol.dtype), jnp.bool(False)))
    return S, sweep if before is None else sweep._replace(taken=sweep.taken + before)


def _optimality_matrix(matrices: Matrices, sign: int, size: int) -> Square:
    """`[[P, A'], [sign * A, 0]]`."""
    n, m, _ = matrices.sizes
    At = matrices.Ct[:, :m]
    return square([(0, 0, matrices.P), *([(0, n, sign * At), (n, 0, At.T)] if m else [])], size)


def _signed(matrices: Matrices, S: Square, swept: Array) -> Crash:
    """The tableau of a swept matrix, whose swept diagonal entries are 2 too large."""
    n, m, _ = matrices.sizes
    variable, one = iota(S.size) < n, jnp.ones(S.size, matrices.P.dtype)
    inputs, outputs = where(swept & variable, -1, one), where(swept | variable, one, -1)
    return Crash(
        S.rescaled(where(swept, 2 * one, 0), inputs, outputs), (swept != variable)[: n + m]
    )


def is_finite(matrices: Matrices, start: Crash) -> Array:
    """Whether `P` is. An infinity or a NaN would have kept the crash from freeing some variable."""
    P, all_freed = matrices.P, ~some(start.held[: len(matrices.P)])
    return unless(all_freed, all_freed, lambda: jnp.isfinite(total(dot(jnp.ones_like(P[0]), P))))


def uncoupled(P: Array) -> Array:
    """The variables whose cost depends on no other, such as slacks."""
    return (total((P != 0).astype(P.dtype)) == 1) & (diagonal(P) > 0)


def with_bounds_held(
    program: Program, start: Crash, held_at: Array, apart: Array
) -> tuple[Crash, Array]:
    """Hold at once all the variables that are `apart` and beyond a bound. There are no equalities.

    The column of each has only its diagonal entry, which the pivot would invert.
    """
    lower, upper, _ = program.limits.part(slice(len(apart)))
    curvature = diagonal(program.matrices.P)
    below, above = -program.q < lower * curvature, -program.q > upper * curvature
    holds = apart & ~start.held & (below | above)

    def invert(T: Square) -> Square:
        one = jnp.ones(T.size, curvature.dtype)
        factor = where(extend(holds, T.size), extend(curvature, T.size), one)
        return T.rescaled(0 * one, factor, factor)

    bound = where(below, AT_LOWER, AT_UPPER)
    return Crash(when(some(holds), invert, start.T), start.held | holds), where(
        holds, bound, held_at
    )


def amplification(matrices: Matrices, start: Crash, tol: Tolerances) -> Array:
    """About the most that a variable can move for a unit error in the gradient.

    Curvature that was too slight to free a variable, yet is more than round-off, has no bound.
    """
    n = len(matrices.P)
    slack = start.T.diagonal()[:n]
    slight = (slack > tol.residue) & (slack <= tol.flat)
    return largest(
        where(start.held[:n], where(slight, jnp.full_like(slack, tol.eps**-2), 0), slack)
    )
