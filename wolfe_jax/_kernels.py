"""The solver's jobs, each in the form in which `_batching` runs it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from ._pivoting import careful, crash, path, quick, refine, scaling, two_phase
from ._pivoting.answer import UNSETTLED, Answer
from ._pivoting.arrays import where
from ._pivoting.crash import Crash
from ._pivoting.program import FREE, PINNED, Matrices
from ._pivoting.tolerances import Tolerances, tolerances
from ._pivoting.xla import Fuse
from ._schedules import Arrays, Results, Shapes
from ._solution import Status

SPARE_EQUALITY = 5
"""To `LinearSolve`, an equality that the basis leaves out, to be held if it is independent."""


class Fields(NamedTuple):
    """The arrays of a `Solution`, in the order in which a method returns them."""

    status: Any
    iterations: Any
    basis: Any
    x: Any
    objective: Any
    y: Any
    z: Any
    z_box: Any
    primal_residual: Any
    dual_residual: Any
    ray: Any
    farkas_y: Any
    farkas_z: Any
    farkas_z_box: Any


def sizes(arrays: Arrays | Shapes) -> tuple[int, int, int]:
    """The numbers of variables, equalities and rows of `G`."""
    m, k = (arrays[name].shape[-2] if name in arrays else 0 for name in "AG")
    return arrays["q"].shape[-1], m, k


def split_multipliers(w: Array, n: int, m: int) -> tuple[Array, Array, Array]:
    """`y`, `z` and `z_box` from the multipliers of all limits."""
    return w[..., n : n + m], w[..., n + m :], w[..., :n]


@dataclasses.dataclass(frozen=True)
class _Job:
    tol: float | None = None
    max_iter: int | None = None

    def tolerances(self, arrays: Arrays) -> Tolerances:
        return tolerances(arrays["q"].dtype, len(arrays["q"]), self.tol)

    def most_pivots(self, arrays: Arrays) -> int:
        n, m, k = sizes(arrays)
        return 1000 + 50 * (n + m) + 10 * k if self.max_iter is None else self.max_iter

    def footprint(self, shapes: Shapes) -> int:
        n, m, k = sizes(shapes)
        return (n + m + min(n, k)) ** 2 + k * (n + 4)


class _Method(_Job):
    def results(self, shapes: Shapes) -> Fields:
        n, m, k = sizes(shapes)
        x, y, z, number = (ShapeDtypeStruct(s, shapes["q"].dtype) for s in ((n,), (m,), (k,), ()))
        count, basis = ShapeDtypeStruct((), jnp.int32), ShapeDtypeStruct((n + m + k,), jnp.int8)
        return Fields(count, count, basis, x, number, y, z, x, number, number, x, y, z, x)

    def prepare(self, arrays: Arrays) -> quick.Prepared:
        return quick.prepare(arrays, self.tolerances(arrays))

    @staticmethod
    def fields(arrays: Arrays, a: Answer) -> Fields:
        n, m, _ = sizes(arrays)
        farkas = (None, None, None) if a.farkas is None else split_multipliers(a.farkas, n, m)
        point = a.x, a.objective, *split_multipliers(a.w, n, m)
        return Fields(
            a.status,
            a.iterations,
            a.basis,
            *point,
            a.primal_residual,
            a.dual_residual,
            a.ray,
            *farkas,
        )


class Auto(_Method):
    """The dual rule for every problem, then the long form for those that it leaves."""

    def __call__(self, arrays: Arrays, prepared: quick.Prepared, alone: bool) -> Fields:
        limits = self.most_pivots(arrays), self.tolerances(arrays)
        return self.fields(arrays, quick.solve(arrays, prepared, *limits, alone))

    def finish(self, arrays: Arrays, results: Sequence[Array], fuse: Fuse) -> Fields:
        first, limits = Fields(*results), (self.most_pivots(arrays), self.tolerances(arrays))
        return self.fields(
            arrays, careful.solve(arrays, first.basis, first.iterations, *limits, fuse)
        )


class TwoPhase(_Method):
    finish = None

    def footprint(self, shapes: Shapes) -> int:
        n, m, k = sizes(shapes)
        k = k * (("h" in shapes) + ("h_lower" in shapes)) + n * ("ub" in shapes)
        return (m + k + n) * (3 * n + 2 * k + 2 * m)

    def __call__(self, arrays: Arrays, prepared: quick.Prepared, alone: bool) -> Fields:
        limits = self.most_pivots(arrays), self.tolerances(arrays)
        return self.fields(arrays, two_phase.solve(arrays, prepared, *limits, alone))


class LinearSolve(_Job):
    """The point of a `basis` for the cost `q` and the limits' `inputs`: what a derivative needs."""

    finish = None

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        return shapes["q"], shapes["inputs"]

    def prepare(self, arrays: Arrays) -> tuple[Matrices, Crash]:
        matrices, _ = scaling.by_diagonal(scaling.unscaled(arrays))
        return matrices, crash.crash(matrices, self.tolerances(arrays))

    def __call__(self, arrays: Arrays, prepared: tuple[Matrices, Crash], alone: bool) -> Results:
        matrices, start = prepared
        (n, _, k), unit = matrices.sizes, matrices.unit
        tableau = start.tableau(matrices, jnp.full(n, PINNED, jnp.int32), min(n, k), alone)
        wanted = arrays["basis"].astype(jnp.int32)
        spare = wanted == SPARE_EQUALITY
        least = self.tolerances(arrays).pivot
        tableau = crash.install(tableau, matrices, where(spare, FREE, wanted), spare, least)
        x, w = refine.respond(
            matrices, tableau, arrays["q"] * unit[:n], arrays["inputs"] / unit
        ).point
        return x * unit[:n], w / unit


@dataclasses.dataclass(frozen=True)
class PathTracer(_Job):
    """The path from a problem's `status` and `basis` at `t = 0`."""

    breakpoints: int = 2

    def results(self, shapes: Shapes) -> Sequence[ShapeDtypeStruct]:
        q, count = shapes["q"], ShapeDtypeStruct((), jnp.int32)
        t, x = (ShapeDtypeStruct((self.breakpoints, *s), q.dtype) for s in ((), q.shape))
        return count, count, t, x

    def prepare(self, arrays: Arrays) -> None:
        return None

    def __call__(self, arrays: Arrays, prepared: None, alone: bool) -> Results:
        status, t_max, dq = arrays["status"][0], arrays["t_max"][0], arrays["dq"]
        valid = (jnp.abs(dq) < jnp.inf).all() & (t_max >= 0) & (t_max < jnp.inf)
        status = where(
            valid, where(status == int(Status.OPTIMAL), UNSETTLED, status), Status.INVALID_INPUT
        )
        t = jnp.full(self.breakpoints, jnp.nan, dq.dtype)
        return status, None, t, jnp.broadcast_to(t[:, None], (len(t), len(dq)))

    def finish(self, arrays: Arrays, results: Sequence[Array], fuse: Fuse) -> Results:
        status, count, t, x = results
        limits = self.most_pivots(arrays) + 4 * self.breakpoints, self.tolerances(arrays)
        t, x, count, status = path.follow(arrays, path.Trace(t, x, count, status), *limits, fuse)
        return status, count, t, x
