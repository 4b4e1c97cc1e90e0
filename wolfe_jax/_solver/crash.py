"""The set-up, which depends on the matrices alone: scaling, and the crash to a starting basis.

The crash frees each variable that has curvature, and then adds each independent equality. These
are sweeps down the diagonal of the symmetric matrix `[[P, A'], [A, 0]]`. For a definite `P` the
result is the unconstrained start of Goldfarb and Idnani, with the equalities active.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import convexity, scaling
from .masks import anywhere, diagonal, indices, largest, pick, rarely
from .problem import AT_LOWER, INACTIVE, Problem
from .program import Matrices
from .tableau import Tableau, with_slots
from .tolerances import Tolerances


class Crash(NamedTuple):
    columns: Array  # of the tableau of the variables and equalities
    active: Array  # the variables that were not freed, and the equalities that were added

    def tableau(self, matrices: Matrices, bounds: Array, slots: int) -> Tableau:
        """With the variables that were not freed in the states `bounds`."""
        states = jnp.concatenate([bounds, jnp.full(matrices.m, AT_LOWER)])
        states = jnp.where(self.active, states, INACTIVE)
        return with_slots(self.columns, states, matrices.sizes[2], slots)


class Setup(NamedTuple):
    """It is made once for a batch that shares its matrices."""

    matrices: Matrices
    inverse_norms: Array  # of the rows
    crash: Crash
    amplification: Array  # about the most that x can move for a unit error in the gradient
    finite: Array  # whether the matrices are
    convex: Array


class _Sweep(NamedTuple):
    S: Array  # the diagonal entries that have been swept are 2 too large
    swept: Array
    put_off: Array  # whether a pivot was left for another pass


def set_up(problem: Problem, tol: Tolerances, is_convex: bool = False) -> Setup:
    """`is_convex` says that the cost is known to be so."""
    matrices = scaling.scaled_by_diagonal(problem, tol)
    n, start = len(problem.q), crash(matrices, tol)
    squares = (matrices.Ct * matrices.Ct).sum(0)
    convex = jnp.bool(True)
    if problem.P is not None and not is_convex:
        # A crash that has freed every variable has proved it already.
        convex = rarely(start.active[:n].any(), lambda: convexity.is_convex(matrices, tol), convex)
    return Setup(
        matrices=matrices,
        inverse_norms=lax.rsqrt(jnp.maximum(squares, 1)),
        crash=start,
        amplification=_amplification(matrices, start, problem.R is not None, tol),
        finite=jnp.isfinite(jnp.concatenate([matrices.P.sum(0), squares])).all(),
        convex=convex,
    )


def all_active(matrices: Matrices) -> Crash:
    """The start before any pivot, with every variable active."""
    n, m, _ = matrices.sizes
    return Crash(columns=_kkt_matrix(matrices, sign=-1), active=indices(n + m) < n)


def crash(matrices: Matrices, tol: Tolerances) -> Crash:
    """Sweep every pivot that is clear of round-off.

    In float32 a small pivot would magnify round-off until it looked like curvature. So it is put
    off to a second pass, and the equalities with it.
    """
    n, m, _ = matrices.sizes
    position, flat = indices(n + m), tol.least_curvature

    def one_pass(start: _Sweep, least: Array | float) -> _Sweep:
        def sweep(p: Array, last: _Sweep) -> _Sweep:
            column = pick(last.S, p)
            value, waiting = pick(column, p), ~pick(last.swept, p)
            sound = waiting & jnp.where(p < n, value > least, (-value > flat) & ~last.put_off)
            # With one taken from the pivot, the update also writes the pivot's row and column.
            u = jnp.where(position == p, column - 1, column)
            return _Sweep(
                S=last.S - (u * jnp.where(sound, 1 / value, 0))[:, None] * u,
                swept=last.swept | (sound & (position == p)),
                put_off=last.put_off | (waiting & ~sound & (value > flat) & (least > flat)),
            )

        return lax.fori_loop(0, n + m, sweep, start._replace(put_off=jnp.bool(False)))

    end = _Sweep(S=_kkt_matrix(matrices, sign=1), swept=position < 0, put_off=jnp.bool(False))
    end = one_pass(end, max(tol.small_pivot, flat))
    if tol.small_pivot > flat:
        least = jnp.where(end.put_off, 4 * tol.noise, jnp.inf)
        end = lax.cond(anywhere(end.put_off), lambda: one_pass(end, least), lambda: end)

    variable = position < n
    S = end.S - jnp.diag(jnp.where(end.swept, 2, 0).astype(end.S.dtype))
    negated = (end.swept & variable)[:, None] != ~(end.swept | variable)
    return Crash(columns=jnp.where(negated, -S, S), active=end.swept != variable)


def _kkt_matrix(matrices: Matrices, sign: int) -> Array:
    """`[[P, A'], [sign * A, 0]]`, column by column."""
    At, m = matrices.Ct[:, : matrices.m], matrices.m
    return jnp.block([[matrices.P, sign * At], [At.T, jnp.zeros((m, m), At.dtype)]])


def _amplification(matrices: Matrices, start: Crash, is_fit: bool, tol: Tolerances) -> Array:
    """Curvature too slight to free a variable sets no bound. In `R'R` round-off may hide some."""
    n = len(matrices.P)
    own = diagonal(start.columns)[:n]
    slight = (own > tol.residue) & (own <= tol.least_curvature)
    if is_fit:
        slight = diagonal(matrices.P) > 0
    return largest(jnp.where(start.active[:n], jnp.where(slight, jnp.inf, 0), own))
