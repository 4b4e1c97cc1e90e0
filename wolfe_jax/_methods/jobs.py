"""The solver's jobs, each in the form in which `_batching` runs it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from .._layout import Arrays, Fields, Shapes, sizes
from .._ops import every, join, stage, where
from .._solution import Status
from .._tableau import answer, scaling
from .._tableau.answer import UNSETTLED, Checked
from .._tableau.program import AT_LOWER
from .._tableau.tolerances import Tolerances, tolerances
from . import first_stage, least_squares, levels, linear_solve, pairs, path, second_stage, two_phase

Results = Sequence[Array | None]
"""One problem's results; None leaves one as it is, which at first is zero."""


@dataclasses.dataclass(frozen=True)
class Job:
    """A hashable description of the work on one problem."""

    tol: float | None = None
    max_iter: int | None = None
    giving: int | None = None  # the most rows with a finite, positive quadratic penalty, if known

    slowness = 1
    has_second_stage = False
    """Whether `finish` is to be run where the first result, a status, is `UNSETTLED`."""
    few_need_it = True
    rare_results = 0
    """How many of the last results are zero whenever the first is."""

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        raise NotImplementedError

    def prepare_cost(self, arrays: Arrays, shared: bool, reused: bool) -> Any:
        """The work that needs only `P` or `R`, which may be `shared` by the batch, and
        `reused` with many sets of rows."""
        return scaling.curvature_matrix(arrays)

    def prepare(self, arrays: Arrays, cost: Any) -> Any:
        """The work that needs only the matrices."""
        return None

    def start(self, arrays: Arrays, prepared: Any) -> Results:
        raise NotImplementedError

    def finish(self, arrays: Arrays, results: Sequence[Array]) -> Results:
        raise NotImplementedError

    def tolerances(self, arrays: Arrays) -> Tolerances:
        return tolerances(arrays["q"].dtype, len(arrays["q"]), self.tol)

    def most_pivots(self, arrays: Arrays) -> int:
        n, m, k = sizes(arrays)
        return 1000 + 50 * (n + m) + 10 * k if self.max_iter is None else self.max_iter

    def microseconds(self, arrays: Any) -> float:
        """Roughly what one problem takes on one core."""
        n, m, k = sizes(arrays)
        rows = n + m + k + (arrays["R"].shape[-2] if "R" in arrays else 0)
        return self.slowness * (1 + 0.012 * rows * (n + m) * (1 + (n + m) / 30))

    def entries(self, shapes: Any, second: bool = False) -> tuple[int, int]:
        """The entries of a stage's tableau, and of the matrices beside it."""
        n, m, k = sizes(shapes)
        slots = first_stage.slots(shapes, n, m, k, self.giving)
        if second:
            slots = second_stage.slots(shapes, least_squares.row_count(shapes))
        fit = shapes["R"].shape[0] if "R" in shapes else 0
        return (n + m + slots) ** 2, (n + m + k + fit) * (n + 4)


class _Method(Job):
    rare_results = 4  # the certificate

    def results(self, shapes: Shapes) -> Fields:
        return Fields.shapes(*sizes(shapes), shapes["q"].dtype)

    def prepare_cost(self, arrays: Arrays, shared: bool, reused: bool) -> first_stage.Cost:
        return first_stage.prepare_cost(arrays, shared, reused, self.tolerances(arrays))

    def prepare(self, arrays: Arrays, cost: first_stage.Cost) -> first_stage.Prepared:
        return first_stage.prepare(arrays, cost, self.tolerances(arrays))


class Auto(_Method):
    """The dual rule for every problem, then the long form for those that it leaves."""

    has_second_stage = True

    def start(self, arrays: Arrays, prepared: first_stage.Prepared) -> Fields:
        slots = first_stage.slots(arrays, *sizes(arrays), self.giving)
        return first_stage.solve(
            arrays, prepared, slots, self.most_pivots(arrays), self.tolerances(arrays)
        )

    def finish(self, arrays: Arrays, results: Sequence[Array]) -> Fields:
        first, tol, (n, m, k) = Fields(*results), self.tolerances(arrays), sizes(arrays)
        fit_rows = least_squares.row_count(arrays)

        def begin() -> tuple[Any, Array]:
            wide = second_stage.widened(arrays)
            rows = least_squares.as_rows(wide)[0] if fit_rows else wide
            basis = join(first.basis, jnp.full(fit_rows, AT_LOWER, first.basis.dtype))
            return second_stage.unscaled(rows, tol), basis

        limits = second_stage.slots(arrays, fit_rows), self.most_pivots(arrays), tol
        program, basis = stage(begin)
        end = second_stage.solve(program, basis, first.iterations, *limits)

        def conclude() -> Fields:
            found, status = end.best, end.status
            if fit_rows:
                found, status = least_squares.confirmed(
                    second_stage.widened(arrays), found, status, tol
                )
            found, ray, farkas = jax.tree.map(
                lambda v: v.astype(tol.dtype) if v.dtype.kind == "f" else v,
                (found, end.ray, end.farkas[: n + m + k]),
            )
            w, residuals = join(first.z_box, first.y, first.z), first[8:10]
            earlier = Checked(first.x, w, first.objective, *residuals, first.basis)
            found = answer.less_violating(earlier, found, status < int(Status.MAX_ITER))
            return answer.fields(found, status, end.pivots, m, ray, farkas)

        return stage(conclude)


class Dual(Auto):
    """The first stage alone."""

    has_second_stage = False

    def start(self, arrays: Arrays, prepared: first_stage.Prepared) -> Fields:
        fields = super().start(arrays, prepared)
        spent = fields.iterations >= self.most_pivots(arrays)
        gave_up = where(spent, Status.MAX_ITER, Status.INACCURATE)
        return fields._replace(status=where(fields.status == UNSETTLED, gave_up, fields.status))


class Ranked(_Method):
    """All the `levels` of the rows and then the cost, or `UNSETTLED` in case of any doubt."""

    slowness = 2

    def entries(self, shapes: Any, second: bool = False) -> tuple[int, int]:
        return sum(sizes(shapes)[:2]) ** 2, super().entries(shapes)[1]

    def start(self, arrays: Arrays, prepared: first_stage.Prepared) -> Fields:
        return levels.solve(arrays, prepared, self.most_pivots(arrays), self.tolerances(arrays))


class TwoPhase(_Method):
    slowness = 10

    def entries(self, shapes: Any, second: bool = False) -> tuple[int, int]:
        n, m, k = sizes(shapes)
        k = k * (("h" in shapes) + ("h_lower" in shapes)) + n * ("ub" in shapes)
        return (m + k + n) * (3 * n + 2 * k + 2 * m), super().entries(shapes)[1]

    def start(self, arrays: Arrays, prepared: first_stage.Prepared) -> Fields:
        return two_phase.solve(arrays, prepared, self.most_pivots(arrays), self.tolerances(arrays))


class LinearSolve(Job):
    has_second_stage = True

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        return ShapeDtypeStruct((), jnp.int32), shapes["q"], shapes["inputs"]

    def prepare(self, arrays: Arrays, cost: Array) -> Any:
        return linear_solve.prepare(arrays, cost, self.tolerances(arrays))

    def start(self, arrays: Arrays, prepared: Any) -> Results:
        return linear_solve.quickly(arrays, prepared, self.tolerances(arrays))

    def finish(self, arrays: Arrays, results: Sequence[Array]) -> Results:
        return linear_solve.carefully(arrays, self.tolerances(arrays))


class PairFinder(Job):
    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        return (shapes["basis"],)

    def start(self, arrays: Arrays, prepared: None) -> Results:
        return (pairs.find(arrays, self.tolerances(arrays)),)


@dataclasses.dataclass(frozen=True)
class PathTracer(Job):
    """The path from a problem's `status` and `basis` at `t = 0`."""

    breakpoints: int = 2
    few_need_it = False
    slowness = 10
    has_second_stage = True

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        q, count = shapes["q"], ShapeDtypeStruct((), jnp.int32)
        t, x = (ShapeDtypeStruct((self.breakpoints, *s), q.dtype) for s in ((), q.shape))
        return count, count, t, x

    def start(self, arrays: Arrays, prepared: None) -> Results:
        status, t_max, dq = arrays["status"][0], arrays["t_max"][0], arrays["dq"]
        valid = every(jnp.abs(dq) < jnp.inf) & (t_max >= 0) & (t_max < jnp.inf)
        status = where(status == int(Status.OPTIMAL), UNSETTLED, status)
        t = jnp.full(self.breakpoints, jnp.nan, dq.dtype)
        x = jnp.broadcast_to(t[:, None], (len(t), len(dq)))
        return where(valid, status, Status.INVALID_INPUT), None, t, x

    def finish(self, arrays: Arrays, results: Sequence[Array]) -> Results:
        status, count, t, x = results
        limits = self.most_pivots(arrays) + 4 * self.breakpoints, self.tolerances(arrays)
        t, x, count, status = path.follow(arrays, path.Trace(t, x, count, status), *limits)
        return status, count, t, x
