"""The default method's first stage: scale, crash, and pivot by the dual rule."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._solution import Status
from . import crash, dual, scaling, warm
from .answer import UNSETTLED, Answer, answer, screen
from .arrays import some, when, where, whole_vectors
from .crash import Crash
from .program import (
    AT_LOWER,
    AT_UPPER,
    Matrices,
    Program,
    from_arrays,
    nearest_bound,
)
from .tableau import Tableau
from .tolerances import Tolerances
from .values import Values, crash_outputs, of_crash
from .xla import materialize


class Prepared(NamedTuple):
    """All that depends on the matrices alone; done once for a batch that shares them."""

    matrices: Matrices
    start: Crash
    rows: Array  # `Ct`, padded
    weights: Array  # one over the length of each row
    finite: Array
    convex: Array


def prepare(arrays: Mapping[str, Array], tol: Tolerances) -> Prepared:
    matrices, finite = scaling.by_diagonal(scaling.unscaled(arrays))
    start = crash.crash(matrices, tol)
    convex = crash.is_convex(matrices, start, tol)
    rows = whole_vectors(matrices.Ct)
    return Prepared(matrices, start, rows, scaling.row_weights(matrices), finite, convex)


def solve(
    arrays: Mapping[str, Array], prepared: Prepared, most_pivots: int, tol: Tolerances, alone: bool
) -> Answer:
    """Solve one problem, or leave it `UNSETTLED`. `alone` says that branches are cheap."""
    matrices, start = prepared.matrices, prepared.start
    n, m, k = matrices.sizes
    program = from_arrays(arrays, matrices)
    status = screen(program, prepared.finite, prepared.convex)

    slots = min(k, max(n - m, 1))  # enough, unless equalities are dependent
    boxed = "lb" in arrays and "ub" in arrays
    held_at = _cheaper_bound(program, start) if boxed else materialize(nearest_bound(program))

    def cold() -> tuple[Tableau, Values]:
        tableau = start.tableau(matrices, held_at, slots, alone)
        return tableau, of_crash(program, start, tableau)

    basis = arrays.get("warm_start")
    tableau, values = cold() if basis is None else warm.start(program, cold, basis, tol)

    # Past this many pivots the dual rule is more likely cycling than getting there.
    patience = 16 + 8 * (n + m) + (2 * k if "penalty" in arrays else 0)
    setting = dual.Setting(
        program,
        prepared.rows,
        prepared.weights,
        "h_lower" in arrays,
        min(most_pivots, patience),
        tol,
    )
    end = dual.solve(setting, tableau, values, status == UNSETTLED)
    status = where(end.report.optimal, Status.OPTIMAL, status)
    status = where(end.refutation.proved, Status.INFEASIBLE, status)
    result = answer(program, end.report, status, end.pivots, end.tableau.basis)
    return result._replace(farkas=end.refutation.certificate)


def _cheaper_bound(program: Program, start: Crash) -> Array:
    """For each variable that the crash left held, the bound that the cost pushes it to."""
    n, limits = len(program.q), program.limits

    def by_multiplier(_: Array) -> Array:
        nearest = nearest_bound(program)
        w = crash_outputs(program, start, start.state(nearest))[1][:n]
        state = where((w > 0) & (limits.upper[:n] < jnp.inf), AT_UPPER, nearest)
        return materialize(where((w < 0) & (limits.lower[:n] > -jnp.inf), AT_LOWER, state))

    return when(some(start.held[:n]), by_multiplier, jnp.zeros(n, jnp.int32))
