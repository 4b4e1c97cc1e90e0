"""A fit in the second stage: its residuals become rows that give way, so that `R'R` is not used."""

import jax.numpy as jnp
from jax import Array

from .._layout import Arrays, sizes
from .._ops import join, rows_as_columns, where
from .._solution import Status
from .._tableau import answer, check, orthogonal, scaling
from .._tableau.answer import Checked
from .._tableau.check import Point
from .._tableau.program import Fit, from_arrays, reciprocal
from .._tableau.tolerances import Tolerances, round_off


def row_count(arrays: Arrays) -> int:
    """The rows that `as_rows` adds."""
    return min(arrays["R"].shape) if "R" in arrays else 0


def as_rows(arrays: Arrays) -> tuple[dict[str, Array], Array]:
    """The arrays with the fit as the last rows of `G`, of unit weight; and those rows' targets."""
    dtype, k = arrays["q"].dtype, sizes(arrays)[2]
    R, s = orthogonal.triangular(Fit(arrays["R"], arrays["s"]), round_off(dtype))

    def appended(name: str, absent: float, new: Array) -> Array:
        return join(arrays.get(name, jnp.full(k, absent, dtype)), new)

    rows = {name: X for name, X in arrays.items() if name not in ("R", "s")} | {
        "G": rows_as_columns([arrays.get("G", R[:0]), R]).T,
        "h": appended("h", jnp.inf, s),
        "h_lower": appended("h_lower", -jnp.inf, s),
        "quadratic_penalty": appended("quadratic_penalty", jnp.inf, jnp.ones_like(s)),
    }
    if "penalty" in arrays:
        rows["penalty"] = join(arrays["penalty"], jnp.full_like(s, jnp.inf))
    return rows, s


def confirmed(
    arrays: Arrays, found: Checked, status: Array, tol: Tolerances
) -> tuple[Checked, Array]:
    """What was `found` for the rows, checked on `R` and `s` themselves, and its status."""
    matrices, _ = scaling.by_diagonal(scaling.unscaled(arrays, scaling.curvature_matrix(arrays)))
    program, unit = from_arrays(arrays, matrices, tol), matrices.unit
    basis = found.basis[: len(unit)].astype(jnp.int32)
    point = Point(found.x * reciprocal(unit[: len(found.x)]), found.w[: len(unit)] * unit)
    lenient = tol._replace(cost_spill=tol.spill)
    report = check.verify(
        program._replace(matrices=program.matrices._replace(balanced=jnp.bool(True))),
        basis,
        point,
        lenient,
    )
    doubtful = (status == int(Status.OPTIMAL)) & ~report.optimal
    return answer.checked(program, report, basis), where(doubtful, Status.INACCURATE, status)
