"""Derivatives of a solution, by the implicit function theorem at its basis.

With the basis fixed, the optimality conditions are one symmetric linear system in `x`, the
multipliers and the residuals of a fit. A tangent solves it for another right-hand side;
`lax.custom_linear_solve` supplies the transpose and the higher orders.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._batching import primitive
from .._layout import (
    MATRICES,
    Arrays,
    Fields,
    copies,
    sizes,
    split_limits,
    with_infinities,
    written_out,
)
from .._methods.jobs import Job, LinearSolve, PairFinder
from .._methods.linear_solve import SPARE_EQUALITY
from .._methods.pairs import KEPT
from .._solution import Status
from .._tableau.program import FREE, PINNED, is_held
from . import smoothing as barrier
from .products import curvature, forces, over_limits, rows, times

_DIRECTIONS = "warm_start", "wanted"  # to the solver, and no part of the problem


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(job: Job, smoothing: float, arrays: Arrays) -> Fields:
    """Run a method on a batch, differentiably."""
    return Fields(*primitive.run(job, arrays))


def _jvp(
    job: Job, smoothing: float, primals: tuple[Arrays], tangents: tuple[Arrays]
) -> tuple[Fields, Fields]:
    (arrays,), (given,) = primals, tangents
    moving = {
        name: v
        for name, v in given.items()
        if not isinstance(v, SymbolicZero) and name not in _DIRECTIONS
    }
    fields = solve(job, smoothing, arrays)
    ok = fields.status == int(Status.OPTIMAL)
    if "wanted" in arrays:
        ok &= arrays["wanted"][..., 0]
    # A failed problem's NaN would survive being multiplied by zero.
    x = jnp.where(ok[..., None], fields.x, 0)
    w = jnp.where(ok[..., None], jnp.concatenate([fields.z_box, fields.y, fields.z], -1), 0)
    with jax.numpy_rank_promotion("allow"), jax.enable_x64(x.dtype == np.float64):
        arrays, moving = (written_out(some, copies(arrays)) for some in (arrays, moving))
        arrays = {name: X for name, X in arrays.items() if name not in _DIRECTIONS}
        arrays |= with_infinities(arrays, jnp)
        pairs = _pairs(job, arrays, ok, x, fields.basis, hard_only=smoothing > 0)
        if smoothing:
            dx, dw, objective = barrier.tangents(arrays, moving, ok, x, w, pairs, smoothing)
        else:
            dx, dw, objective = _tangents(arrays, moving, ok, x, w, fields.basis, pairs)
    y, z, z_box = split_limits(dw, *sizes(arrays)[:2])
    zeros = zero_from_primal(fields, symbolic_zeros=True)
    return fields, zeros._replace(x=dx, objective=objective, y=y, z=z, z_box=z_box)


solve.defjvp(_jvp, symbolic_zeros=True)


def _pairs(job: Job, arrays: Arrays, ok: Array, x: Array, basis: Array, hard_only: bool) -> Array:
    """The roles of the limits that make up an equality between them."""
    if "G" not in arrays:
        return jnp.zeros_like(basis)
    limits = {name: X for name, X in arrays.items() if name not in ("P", "R", "s")}
    for name in {"penalty", "quadratic_penalty"} & limits.keys() if hard_only else ():
        limits[name] = jnp.where(limits[name] < jnp.inf, 0, limits[name])
    limits = lax.stop_gradient(limits | {"x": x})
    return jnp.where(
        ok[..., None], primitive.run(PairFinder(job.tol), limits | {"basis": basis})[0], 0
    )


def _tangents(
    arrays: Arrays, moving: Arrays, ok: Array, x: Array, w: Array, basis: Array, pairs: Array
) -> tuple[Array, Array, Array]:
    """The tangents of `x`, the multipliers and the objective."""
    finite = {name: jnp.where(jnp.isfinite(X), X, 0) for name, X in arrays.items()}
    # Limits that coincide may be held under either name; the multiplier says which one binds.
    upper = jnp.where(w == 0, jnp.where(basis == FREE, pairs >= 0, basis > 0), w > 0)
    spare = (_equalities(arrays, x, w) | (jnp.abs(pairs) == KEPT)) & (basis == FREE)
    basis = jnp.where(ok[..., None], jnp.where(spare, SPARE_EQUALITY, basis), FREE)
    top, bottom = (
        over_limits(moving, names, x, w) for names in (("ub", "b", "h"), ("lb", "b", "h_lower"))
    )
    at_limit = (basis != FREE) & (basis != PINNED)
    gap = jnp.where(at_limit, jnp.where(upper, top, bottom) - rows(moving, x, w), 0)

    bend, linear = curvature(moving, x), moving.get("q", jnp.zeros_like(x))
    gradient = bend + linear + forces(moving, x, w)
    objective = (x * (bend / 2 + linear)).sum(-1) - (w * gap).sum(-1)
    paid, stretch, dearer = _of_prices(arrays, finite, moving, ok, x, w, basis)
    if moving.keys() & {"penalty", "quadratic_penalty"}:
        gradient += forces(finite, x, paid)
    right = [-gradient, jnp.where(is_held(basis), gap + stretch, 0)]
    if "R" in arrays:
        residual = jnp.where(ok[..., None], times(finite["R"], x) - finite["s"], 0)
        change = jnp.zeros_like(residual) - moving.get("s", 0)
        if "R" in moving:
            change += times(moving["R"], x)
            right[0] -= times(moving["R"], residual, transposed=True)
        objective += (residual * change).sum(-1)
        right.append(-change)
    dx, dw = _solve_at_basis(arrays, finite, ok, basis, right)
    return dx, dw + paid, jnp.where(ok, objective + dearer, 0)


def _of_prices(
    arrays: Arrays, finite: Arrays, moving: Arrays, ok: Array, x: Array, w: Array, basis: Array
) -> tuple[Array, Array, Array]:
    """What moving prices do directly to multipliers, to the values of rows, and to the cost."""
    paid, stretch, dearer = jnp.zeros_like(w), jnp.zeros_like(w), jnp.zeros_like(x[..., 0])

    def of_rows(source: Arrays, name: str) -> Array:
        return over_limits(source, ("", "", name), x, w)

    def beyond(side: Array) -> Array:
        return rows(finite, x, w) - jnp.where(
            side > 0, of_rows(finite, "h"), of_rows(finite, "h_lower")
        )

    if "penalty" in moving:
        side = jnp.where((basis == 2) | (basis == -2), jnp.sign(basis), 0).astype(x.dtype)
        paid = side * of_rows(moving, "penalty")
        dearer = (paid * beyond(side)).sum(-1)
    if "quadratic_penalty" in moving:
        change, give = of_rows(moving, "quadratic_penalty"), _give(arrays, x, w)
        # A row of no weight is in no basis, but pulls as soon as it has some.
        values, none = times(finite["G"], x), jnp.zeros_like(finite["quadratic_penalty"])
        excess = values - jnp.clip(values, arrays.get("h_lower"), arrays.get("h"))
        idle = ok[..., None] & (arrays["quadratic_penalty"] == none)
        excess = of_rows({"v": jnp.where(idle, excess, 0)}, "v")
        paid, stretch = paid + change * excess, -(w * give) * (give * change)
        dearer += (change * (excess + w * give) ** 2).sum(-1) / 2
    return paid, stretch, dearer


def _give(arrays: Arrays, x: Array, w: Array) -> Array:
    weight = arrays["quadratic_penalty"]
    springy = (weight > 0) & (weight < jnp.inf)
    give = jnp.where(springy, 1 / jnp.where(springy, weight, 1), 0)
    return over_limits({"give": give}, ("", "", "give"), x, w)


def _equalities(arrays: Arrays, x: Array, w: Array) -> Array:
    """The limits that bind whichever way the data move, even if their multiplier is zero."""
    flags = {"b": jnp.ones_like(arrays["b"], bool)} if "b" in arrays else {}
    if "lb" in arrays and "ub" in arrays:
        flags["lb"] = arrays["lb"] == arrays["ub"]
    if "h" in arrays and "h_lower" in arrays:
        counts = (arrays.get("penalty", 1) > 0) & (arrays.get("quadratic_penalty", 1) > 0)
        flags["h"] = (arrays["h_lower"] == arrays["h"]) & counts
    numbers = {name: v.astype(x.dtype) for name, v in flags.items()}
    return over_limits(numbers, ("lb", "b", "h"), x, w) > 0


def _solve_at_basis(
    arrays: Arrays, finite: Arrays, ok: Array, basis: Array, right: list[Array]
) -> list[Array]:
    """`x` and the held limits' multipliers, for forces, gaps and (of a fit) targets."""
    n, held = sizes(arrays)[0], is_held(basis)
    ends = [n, n + basis.shape[-1]]

    def product(point: Array) -> Array:
        x, w, residual = jnp.split(point, ends, -1)
        pressed = jnp.where(held, w, 0)
        values = rows(finite, x, w) + over_limits({"x": x}, ("x", "", ""), x, w)
        gradient = curvature(finite, x) + pressed[..., :n] + forces(finite, x, pressed)
        if "quadratic_penalty" in arrays:
            values -= _give(arrays, x, w) * w
        if "R" in arrays:
            gradient += times(finite["R"], residual, transposed=True)
            residual = times(finite["R"], x) - residual
        return jnp.concatenate([gradient, jnp.where(held, values, w), residual], -1)

    def inverse(_: Any, right: Array) -> Array:
        pull, gaps, targets = jnp.split(right, ends, -1)
        system = {name: X for name, X in arrays.items() if name in (*MATRICES, "quadratic_penalty")}
        system |= {"q": -pull, "inputs": jnp.where(held, gaps, 0), "basis": basis}
        system |= {"s": targets} if "R" in arrays else {}
        _, x, w = primitive.run(LinearSolve(), system | {"wanted": ok[..., None]})
        residual = times(finite["R"], x) - targets if "R" in arrays else targets
        point = jnp.concatenate([x, jnp.where(held, w, gaps), residual], -1)
        return jnp.where(ok[..., None], point, 0)

    # One vector, since JAX cannot transpose a solve of which only a part depends on the tangents.
    point = lax.custom_linear_solve(product, jnp.concatenate(right, -1), inverse, symmetric=True)
    return jnp.split(point, ends, -1)[:2]
