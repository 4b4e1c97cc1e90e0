"""Derivatives of a solution, by the implicit function theorem at its basis.

With the basis fixed, the optimality conditions are one symmetric linear system in `x` and the
multipliers. A tangent solves it for another right-hand side; `lax.custom_linear_solve` supplies
the transpose and the higher orders.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from . import _batching, _smoothing
from ._kernels import SPARE_EQUALITY, Fields, LinearSolve, sizes, split_multipliers
from ._pivoting.program import FREE, NO_LIMIT, PINNED, is_held
from ._schedules import MATRICES, Arrays, Kernel
from ._solution import Status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(kernel: Kernel, smoothing: float, arrays: Arrays) -> Fields:
    """Run a method on a batch, differentiably."""
    return Fields(*_batching.run(kernel, arrays))


def _jvp(
    kernel: Kernel, smoothing: float, primals: tuple[Arrays], tangents: tuple[Arrays]
) -> tuple[Fields, Fields]:
    (arrays,), (given,) = primals, tangents
    moving = {
        name: v
        for name, v in given.items()
        if not isinstance(v, SymbolicZero) and name != "warm_start"
    }
    fields = solve(kernel, smoothing, arrays)
    ok = fields.status == int(Status.OPTIMAL)
    # A failed problem's NaN would survive being multiplied by zero.
    x = jnp.where(ok[..., None], fields.x, 0)
    w = jnp.where(ok[..., None], jnp.concatenate([fields.z_box, fields.y, fields.z], -1), 0)
    with jax.numpy_rank_promotion("allow"):
        if smoothing:
            dx, dw, objective = _smoothing.tangents(arrays, moving, ok, x, w, smoothing)
        else:
            dx, dw, objective = _tangents(arrays, moving, ok, x, w, fields.basis)
    y, z, z_box = split_multipliers(dw, *sizes(arrays)[:2])
    zeros = zero_from_primal(fields, symbolic_zeros=True)
    return fields, zeros._replace(x=dx, objective=objective, y=y, z=z, z_box=z_box)


solve.defjvp(_jvp, symbolic_zeros=True)


def _tangents(
    arrays: Arrays, moving: Arrays, ok: Array, x: Array, w: Array, basis: Array
) -> tuple[Array, Array, Array]:
    """The tangents of `x`, the multipliers and the objective."""
    n, m, _ = sizes(arrays)
    finite = {
        name: jnp.where(jnp.isfinite(X), X, 0) for name, X in arrays.items() if name in MATRICES
    }
    spare = _equalities(arrays, x, w) & (basis == FREE)
    basis = jnp.where(ok[..., None], jnp.where(spare, SPARE_EQUALITY, basis), FREE)
    # Limits that coincide may be held under either name; the multiplier says which one binds.
    upper = jnp.where(w == 0, basis > 0, w > 0)
    at_limit = (basis != FREE) & (basis != PINNED)
    top, bottom = (
        _stack(moving, names, x, w) for names in (("ub", "b", "h"), ("lb", "b", "h_lower"))
    )
    gap = jnp.where(at_limit, jnp.where(upper, top, bottom) - _rows(moving, x, w), 0)

    bend = _curvature(moving, x)
    linear = moving.get("q", jnp.zeros_like(x))
    gradient = bend + linear + _forces(moving, x, w)
    objective = (x * (bend / 2 + linear)).sum(-1) - (w * gap).sum(-1)
    paid = jnp.zeros_like(w)
    if "penalty" in moving:
        side = jnp.where((basis == 2) | (basis == -2), jnp.sign(basis), 0).astype(x.dtype)
        paid = side * _stack(moving, ("", "", "penalty"), x, w)
        limits = {
            name: jnp.where(jnp.abs(X) < NO_LIMIT, X, 0)
            for name, X in arrays.items()
            if name in ("h", "h_lower")
        }
        top, bottom = (_stack(limits, ("", "", name), x, w) for name in ("h", "h_lower"))
        limit = jnp.where(side > 0, top, bottom)
        objective += (paid * (_rows(finite, x, w) - limit)).sum(-1)
        gradient += _forces(finite, x, paid)

    held = is_held(basis)
    dx, dw = _solve_at_basis(arrays, finite, ok, basis, (-gradient, jnp.where(held, gap, 0)))
    return dx, dw + paid, jnp.where(ok, objective, 0)


def _equalities(arrays: Arrays, x: Array, w: Array) -> Array:
    """The limits that bind whichever way the data move, even if their multiplier is zero."""

    def coincide(low: str, high: str) -> Array:
        return (arrays[low] == arrays[high]) & (jnp.abs(arrays[low]) < NO_LIMIT)

    flags = {"b": jnp.ones_like(arrays["b"], bool)} if "b" in arrays else {}
    if "lb" in arrays and "ub" in arrays:
        flags["lb"] = coincide("lb", "ub")
    if "h" in arrays and "h_lower" in arrays:
        flags["h"] = coincide("h_lower", "h") & (arrays.get("penalty", np.inf) == np.inf)
    return (
        _stack({name: v.astype(x.dtype) for name, v in flags.items()}, ("lb", "b", "h"), x, w) > 0
    )


def _solve_at_basis(
    arrays: Arrays, finite: Arrays, ok: Array, basis: Array, right: tuple[Array, Array]
) -> list[Array]:
    """`x` and the held limits' multipliers, for a right-hand side of forces and of gaps."""
    n, held = sizes(arrays)[0], is_held(basis)

    def product(point: Array) -> Array:
        x, w = jnp.split(point, [n], -1)
        forces = jnp.where(held, w, 0)
        values = _rows(finite, x, w) + _stack({"x": x}, ("x", "", ""), x, w)
        gradient = _curvature(finite, x) + forces[..., :n] + _forces(finite, x, forces)
        return jnp.concatenate([gradient, jnp.where(held, values, w)], -1)

    def inverse(_: Any, right: Array) -> Array:
        forces, gaps = jnp.split(right, [n], -1)
        matrices = {name: X for name, X in arrays.items() if name in MATRICES}
        vectors = {"q": -forces, "inputs": jnp.where(held, gaps, 0), "basis": basis}
        x, w = _batching.run(LinearSolve(), matrices | vectors)
        return jnp.where(ok[..., None], jnp.concatenate([x, jnp.where(held, w, gaps)], -1), 0)

    # One vector, since JAX cannot transpose a solve of which only a part depends on the tangents.
    point = lax.custom_linear_solve(product, jnp.concatenate(right, -1), inverse, symmetric=True)
    return jnp.split(point, [n], -1)


def _times(M: Array, v: Array, transposed: bool = False) -> Array:
    return jnp.einsum(
        "...ji,...j->...i" if transposed else "...ij,...j->...i", M, v, precision="highest"
    )


def _curvature(matrices: Arrays, x: Array) -> Array:
    if "P" not in matrices:
        return jnp.zeros_like(x)
    return (_times(matrices["P"], x) + _times(matrices["P"], x, transposed=True)) / 2


def _rows(matrices: Arrays, x: Array, w: Array) -> Array:
    """`Ax` and `Gx` in their places among the limits."""
    products = {name: _times(matrices[name], x) for name in "AG" if name in matrices}
    return _stack(products, ("", "A", "G"), x, w)


def _forces(matrices: Arrays, x: Array, w: Array) -> Array:
    """`A'y + G'z`."""
    total = jnp.zeros_like(x)
    if "A" in matrices:
        total += _times(matrices["A"], w[..., x.shape[-1] :][..., : matrices["A"].shape[-2]], True)
    if "G" in matrices:
        total += _times(matrices["G"], w[..., -matrices["G"].shape[-2] :], True)
    return total


def _stack(vectors: Mapping[str, Array], names: tuple[str, str, str], x: Array, w: Array) -> Array:
    """A vector like `w` from those for the variables, `A` and `G`; absent ones are zero."""
    n, length = x.shape[-1], w.shape[-1]
    total = jnp.zeros_like(w)
    for place, name in enumerate(names):
        if name in vectors:
            v = vectors[name]
            before = (0, n, length - v.shape[-1])[place]
            total += jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(before, length - before - v.shape[-1])])
    return total
