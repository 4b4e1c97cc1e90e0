"""The crash, which finds a starting basis from the matrices alone.

The crash frees each variable that has curvature, and then adds each independent equality. These
are sweeps down the diagonal of the symmetric matrix `[[P, A'], [A, 0]]`. For a definite `P` one
Cholesky factorisation frees all variables at once, and the result is the unconstrained start of
Goldfarb and Idnani.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.masks import diagonal, dot, indices, largest, pick, rarely, singly_on_cpu
from ..model.problem import AT_LOWER, INACTIVE, Problem
from ..model.program import Matrices
from ..model.tolerances import Tolerances
from ..verify import convexity
from ..verify.convexity import Concavity
from .tableau import Tableau, with_slots


class Crash(NamedTuple):
    columns: Array  # of the tableau of the variables and equalities
    active: Array  # the variables that were not freed, and the equalities that were added

    def tableau(self, matrices: Matrices, bounds: Array, slots: int) -> Tableau:
        """With the variables that were not freed in the states `bounds`."""
        states = jnp.concatenate([bounds, jnp.full(matrices.m, AT_LOWER)])
        states = jnp.where(self.active, states, INACTIVE)
        return with_slots(self.columns, states, matrices.sizes[2], slots)


class _Swept(NamedTuple):
    """The symmetric matrix after some sweeps, whose own diagonal entries are left 2 too large."""

    S: Array
    swept: Array


def crash(
    problem: Problem, matrices: Matrices, is_convex: bool, tol: Tolerances
) -> tuple[Crash, Concavity]:
    """A crash that frees every variable proves `P` convex. Any other tests it, unless it is
    known that it `is_convex`."""
    start = _Swept(S=_kkt_matrix(matrices, sign=1), swept=jnp.zeros(matrices.first_slot, bool))
    swept, concavity = start, convexity.none(matrices)

    def if_singular() -> tuple[_Swept, Concavity]:
        freed = _with_curved_variables_freed(start, len(problem.q), tol)
        needs_test = problem.P is not None and not is_convex
        return freed, convexity.concavity(matrices, tol) if needs_test else concavity

    if problem.P is not None or problem.R is not None:
        swept, is_definite = _with_all_variables_freed(matrices, tol)
        swept, concavity = rarely(~is_definite, if_singular, (swept, concavity))
    return _with_equalities_added(swept, matrices.m, tol), concavity


def all_active(matrices: Matrices) -> Crash:
    """The start before any pivot, with every variable active."""
    n, m, _ = matrices.sizes
    return Crash(columns=_kkt_matrix(matrices, sign=-1), active=indices(n + m) < n)


def _with_all_variables_freed(matrices: Matrices, tol: Tolerances) -> tuple[_Swept, Array]:
    """The result of n sweeps, and whether `P` is clearly definite, so that it may be used."""
    n, m, _ = matrices.sizes

    def divided_by_factor(P: Array, right: Array) -> Array:
        factor = lax.linalg.cholesky(P, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)

    right = jnp.concatenate([-np.eye(n, dtype=matrices.P.dtype), matrices.Ct[:, :m]], 1)
    W = singly_on_cpu(divided_by_factor, matrices.P, right)
    inverse, swept = dot(W.T, W), indices(n + m) < n
    # These are one over the pivots that the variables would have if each were taken last.
    is_definite = (diagonal(inverse)[:n] < 0.1 / tol.least_curvature).all()
    return _Swept(S=_twos(swept, inverse.dtype) - inverse, swept=jnp.asarray(swept)), is_definite


def _with_curved_variables_freed(start: _Swept, n: int, tol: Tolerances) -> _Swept:
    """In float32 a small pivot would magnify round-off until it looked like curvature. So it is put
    off to a second pass, in which a pivot need only stand clear of round-off."""

    def one_pass(begun: _Swept, least: Any) -> tuple[_Swept, Array]:
        def step(p: Array, state: tuple[_Swept, Array]) -> tuple[_Swept, Array]:
            last, any_put_off = state
            value = jnp.where(pick(last.swept, p), 0, pick(pick(last.S, p), p))
            is_put_off = (value > tol.least_curvature) & (value <= least)
            return _sweep(last, p, value > least), any_put_off | is_put_off

        return lax.fori_loop(0, n, step, (begun, jnp.bool(False)))

    if not tol.small_pivot:
        return one_pass(start, tol.least_curvature)[0]
    return lax.while_loop(
        lambda state: state[1],
        lambda state: (*one_pass(state[0], state[2]), jnp.full_like(state[2], 4 * tol.noise)),
        (start, jnp.bool(True), jnp.asarray(tol.small_pivot, start.S.dtype)),
    )[0]


def _with_equalities_added(start: _Swept, m: int, tol: Tolerances) -> Crash:
    """It ends the crash, by giving the symmetric matrix the signs of a tableau."""
    size = len(start.swept)

    def step(p: Array, last: _Swept) -> _Swept:
        return _sweep(last, p, -pick(pick(last.S, p), p) > tol.least_curvature)

    S, swept = lax.fori_loop(size - m, size, step, start)
    S, is_variable = S - _twos(swept, S.dtype), indices(size) < size - m
    negated = (swept & is_variable)[:, None] != ~(swept | is_variable)
    return Crash(columns=jnp.where(negated, -S, S), active=swept != is_variable)


def _sweep(last: _Swept, p: Array, wanted: Array) -> _Swept:
    column, at_pivot = pick(last.S, p), indices(len(last.S)) == p
    factor = jnp.where(wanted, 1 / pick(column, p), 0)
    # With one taken from the pivot, the update also writes the pivot's own row and column.
    u = jnp.where(at_pivot, column - 1, column)
    return _Swept(S=last.S - (u * factor)[:, None] * u, swept=last.swept | (wanted & at_pivot))


def _twos(swept: Any, dtype: jnp.dtype) -> Array:
    return np.diag(np.full(len(swept), 2, dtype)) * swept


def _kkt_matrix(matrices: Matrices, sign: int) -> Array:
    """`[[P, A'], [sign * A, 0]]`, column by column."""
    At, m = matrices.Ct[:, : matrices.m], matrices.m
    return jnp.block([[matrices.P, sign * At], [At.T, jnp.zeros((m, m), At.dtype)]])


def amplification(matrices: Matrices, start: Crash, is_fit: bool, tol: Tolerances) -> Array:
    """Curvature too slight to free a variable sets no bound. In `R'R` round-off may hide some."""
    n = len(matrices.P)
    own = diagonal(start.columns)[:n]
    slight = (own > tol.residue) & (own <= tol.least_curvature)
    if is_fit:
        slight = diagonal(matrices.P) > 0
    return largest(jnp.where(start.active[:n], jnp.where(slight, jnp.inf, 0), own))
