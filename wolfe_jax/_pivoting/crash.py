"""Starting bases: the crash that frees the variables, and the installation of a given basis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import tableau as tb
from .arrays import (
    best,
    choose,
    diagonal,
    iota,
    join,
    largest,
    pad,
    pick,
    put,
    put_if,
    repeat,
    some,
    when,
    where,
)
from .program import AT_LOWER, FREE, Matrices, is_held
from .tableau import Tableau
from .tolerances import Tolerances
from .xla import for_long_passes, lanes, materialize, nest

# The order in which `install` takes limits, the highest first.
_SPARE, _VARIABLE, _ROW, _EQUALITY = 1, 2, 3, 4


class Crash(NamedTuple):
    T: Array  # nested, and padded with zeros
    held: Array  # (n + m,): the variables that were not freed, the equalities that are held

    def state(self, held_at: Array) -> Array:
        """The states of the variables and equalities, with held variables in `held_at`."""
        n = len(held_at)
        return join(where(self.held[:n], held_at, FREE), where(self.held[n:], AT_LOWER, FREE))

    def tableau(self, matrices: Matrices, held_at: Array, slots: int, backlog: bool) -> Tableau:
        """The tableau, with at least `slots` slots."""
        n, m, k = matrices.sizes
        size = _padded_size(n + m + slots, self.T)
        return tb.with_slots(self.T, materialize(self.state(held_at)), k, size, backlog)


def no_crash(matrices: Matrices) -> Crash:
    """Every variable held."""
    S = _optimality_matrix(matrices)
    return _signed(matrices, S, jnp.zeros(len(S), bool))


def crash(matrices: Matrices, tol: Tolerances) -> Crash:
    """Free each variable that has curvature left, then hold each independent equality.

    The pivots run down the diagonal of `[[P, A'], [A, 0]]` as symmetric sweeps, which need no rows.
    A small pivot would magnify round-off until it looked like curvature, so it is put off to a
    second sweep, and the equalities with it. By then a pivot need only stand clear of round-off.
    """
    n, m, _ = matrices.sizes
    nested = _optimality_matrix(matrices)
    S, zeros = for_long_passes(nested), jnp.zeros(len(nested), nested.dtype)

    def thresholds(for_variables: float) -> Array:
        return jnp.asarray(np.where(np.arange(len(S)) < n, for_variables, tol.flat), S.dtype)

    def one_sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        S, taken, least, doubtful, _ = state
        S, new, put_off = _sweep(S, n, m, least, doubtful)
        least = materialize(where(new > 0, jnp.inf, thresholds(4 * tol.noise)))
        return S, taken + new, least, jnp.full_like(doubtful, jnp.inf), put_off

    if tol.small > tol.flat:
        doubtful = jnp.asarray(tol.flat, S.dtype)
        first: tuple[Array, ...] = S, zeros, thresholds(tol.small), doubtful, jnp.bool(True)
        S, taken, *_ = lax.while_loop(lambda state: state[-1], one_sweep, first)
    else:
        S, taken, _ = _sweep(S, n, m, tol.flat + zeros, None)
    return _signed(matrices, S.reshape(nested.shape), taken > 0)


def _sweep(
    S: Array, n: int, m: int, least: Array, doubtful: Array | None
) -> tuple[Array, Array, Array]:
    """Take each pivot that exceeds its `least`.

    Returns the matrix, a vector that is positive where a pivot was taken, and whether one above
    `doubtful` was put off. After that happens, no equality is taken.
    """
    passes = math.ceil((n + m) / _pivots_per_pass(n + m))
    per_pass, identity = math.ceil((n + m) / passes), _identity(S)

    def one_pass(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        S, taken, put_off = state
        columns: list[Array] = []
        rows: list[Array] = []
        for offset in range(per_pass):
            p = number * per_pass + offset
            column = pick(S, p).reshape(-1)
            for earlier, row in zip(columns, rows, strict=True):
                column -= pick(row, p) * earlier
            pivot = pick(column := materialize(column), p)
            sound = (where(p < n, pivot, -pivot) if m else pivot) > pick(least, p)
            if doubtful is not None:
                put_off |= ~sound & (pivot > doubtful)
                if m:
                    sound &= (p < n) | ~put_off
            inverse = materialize(where(sound, 1 / pivot, 0))
            # Less one at the pivot, the subtraction writes the pivot's own row and column.
            columns.append(materialize(column - pick(identity, p)))
            rows.append(materialize(columns[-1] * inverse))
            taken = put(taken, p, jnp.abs(inverse))
        return tb.subtract_products(S, columns, rows), taken, put_off

    start = S, jnp.zeros_like(least), jnp.bool(False)
    return lax.fori_loop(jnp.int32(0), jnp.int32(passes), one_pass, start)


def _identity(S: Array) -> Array:
    return materialize(jnp.eye(len(S), dtype=S.dtype))


def _pivots_per_pass(size: int) -> int:
    """More to a pass saves memory traffic, but costs padding and compile time."""
    return 8 if size > 36 else 4


def _padded_size(size: int, like: Array) -> int:
    """`size` rounded up to whole passes, and to whole vectors unless one pass is all."""
    return size + -size % max(_pivots_per_pass(size), lanes(like) if size > 4 else 1)


def _optimality_matrix(matrices: Matrices) -> Array:
    n, m, _ = matrices.sizes
    size, At = _padded_size(n + m, matrices.P), nest(matrices.Ct[:, :m])
    S = pad(nest(matrices.P), size)
    if m:
        S = lax.dynamic_update_slice(
            lax.dynamic_update_slice(S, At, (0, n, 0)), At.swapaxes(0, 1), (n, 0, 0)
        )
    return materialize(S)


def _signed(matrices: Matrices, S: Array, swept: Array) -> Crash:
    """The tableau of a swept matrix, whose swept diagonal entries are 2 too large."""
    n, m, _ = matrices.sizes
    position, one = iota(len(S)), jnp.ones(len(S), S.dtype)
    variable = position < n
    inputs, outputs = materialize(
        (where(swept & variable, -1, one), where(swept | variable, one, -1))
    )
    excess = materialize(where(swept, 2 * one, 0))
    S -= nest(_identity(S)) * nest(excess)
    return Crash(
        materialize(S * nest(inputs)[:, None] * nest(outputs)), (swept != variable)[: n + m]
    )


def is_convex(matrices: Matrices, start: Crash, tol: Tolerances) -> Array:
    """Whether `P` is semidefinite up to round-off.

    The crash has proved it if it freed every variable. Otherwise `P` must be definite once
    round-off is added to its diagonal, which elimination in any order decides stably.
    """
    P = matrices.P
    n = len(P)

    def eliminate(p: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        S, definite = state
        row = materialize(pick(S, p)[:, 0])
        column = materialize(row * materialize(1 / pick(row, p)))
        return tb.subtract_products(S, [column], [row]), definite & (pick(row, p) > 0)

    def with_round_off(_: Array) -> Array:
        # A row that is nothing but round-off in the caller's units was scaled up to look real.
        unit = matrices.unit[:n]
        rows = materialize(largest(P / unit[:, None]) / unit)
        noise = tol.noise * largest(rows)
        shift = tol.indefinite * jnp.abs(diagonal(P)) + where(
            rows <= noise, n * noise * unit * unit, 0
        )
        shifted = P + _identity(P) * materialize(where(rows > 0, shift, 1))
        turns = jnp.int32(0), where(some(rows > 0), n, 0)
        S = pad(nest(shifted), _padded_size(n, P))
        return lax.fori_loop(*turns, eliminate, (S, jnp.bool(True)))[1]

    return when(some(start.held[:n]), with_round_off, jnp.bool(True))


def install(
    tableau: Tableau, matrices: Matrices, wanted: Array, equalities: Array, least: float
) -> Tableau:
    """Pivot to the basis `wanted`, or as near as pivots larger than `least` allow.

    Rows go first and then the variables, the most curved first. A limit with too little
    curvature of its own is exchanged together with the one it is coupled to most. Last, any of
    the `equalities` that the basis leaves out is held too, if it is independent of the rest.
    """
    n, m, _ = matrices.sizes
    limit = iota(len(wanted))
    differs = is_held(wanted) != is_held(tableau.basis)
    tableau = tableau._replace(basis=where(differs, tableau.basis, wanted))
    kind = where(limit < n, _VARIABLE, where(limit < n + m, _EQUALITY, _ROW))
    spare = where(equalities & ~is_held(wanted), _SPARE, 0)

    def most_curved(tableau: Tableau, urgency: Array) -> Array:
        # The backlog is left out: the order need not be exact.
        curvature = jnp.abs(diagonal(tableau.T.stored)[:n])
        return best(where(urgency[:n] == _VARIABLE, least + curvature, 0))[1]

    def step(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, urgency = state
        tableau = tableau._replace(T=tableau.T.with_room(2))
        rank, mine = best(urgency)
        mine = when(rank == _VARIABLE, lambda _: most_curved(tableau, urgency), mine)
        own = tb.entry_of(tableau, matrices, mine)
        releasing = is_held(pick(tableau.basis, mine))
        # Rows in slots were put there by this loop, so they are not waiting.
        eligible = (urgency[: n + m] > _SPARE) & (tableau.held[: n + m] != releasing)
        strength, position = best(where(eligible, jnp.abs(own.column[: n + m]), 0))
        possible = (own.position != tb.EMPTY) & ((rank > _SPARE) | ~releasing)
        paired = possible & (strength > least) & (own.diagonal < 0.1 * strength)
        single = possible & ~paired & (own.diagonal > least)
        own_state = where(rank > _SPARE, pick(wanted, mine), AT_LOWER)
        later = where(rank > _SPARE, pick(spare, mine), 0)
        partner = where(paired, position, tb.EMPTY)
        plain = single & ~releasing
        plain, intricate, own_state, later, partner = materialize(
            (plain, paired | (single & releasing), own_state, later, partner)
        )

        def exchange(tableau: Tableau) -> Tableau:
            other = tb.only_if(partner != tb.EMPTY, tb.entry_at(tableau, partner))
            coupling = where(partner != tb.EMPTY, pick(own.column, partner), 0)
            states = own_state, pick(wanted, partner)
            pivot = choose(
                releasing, (other, own, states[::-1], -coupling), (own, other, states, coupling)
            )
            return tb.exchange(tableau, *materialize(pivot), n + m)

        tableau = when(plain, lambda tableau: tb.hold_one(tableau, own, own_state, n + m), tableau)
        tableau = when(intricate, exchange, tableau)
        return tableau, put_if(put(urgency, mine, later), partner, 0)

    start = tableau, materialize(where(differs, kind, spare).astype(jnp.float32))
    return repeat(lambda state: some(state[1] > 0), step, start)[0]
