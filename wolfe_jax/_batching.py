"""Running a one-problem `Kernel` over a batch with any leading axes.

The batch goes through a JAX primitive, for three reasons. A user's `vmap` only adds a leading
axis to the primitive, so it reaches the same code and shared arrays stay shared. The kernel is
traced once, when it is lowered, however many transforms are around it. And it is traced only for
the platform at hand. The lowering, in `_schedules`, is ordinary JAX code.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from . import _schedules, _sharding
from ._schedules import Arrays, Kernel, rank


def run(kernel: Kernel, arrays: Arrays) -> list[Array]:
    """Apply `kernel` to a batch whose leading axes broadcast."""
    depth = max(X.ndim - rank(name) for name, X in arrays.items())
    operands = [X[(None,) * (depth + rank(name) - X.ndim)] for name, X in arrays.items()]
    return _batched.bind(*vary_together(operands), kernel=kernel, names=tuple(arrays))


def vary_together(arrays: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, mark all arrays as varying over every mesh axis that one does."""
    own = [jax.typeof(X).manual_axis_type.varying for X in arrays]
    every = frozenset().union(*own)
    return [
        lax.pcast(X, tuple(every - axes), to="varying") if every - axes else X
        for X, axes in zip(arrays, own, strict=True)
    ]


def _abstract_eval(*avals: Any, kernel: Kernel, names: tuple[str, ...]) -> list[Any]:
    batch, shapes = _schedules.split_shapes(dict(zip(names, avals, strict=True)))
    mesh = max((aval.sharding.mesh for aval in avals), key=lambda mesh: not mesh.empty)
    sharding = jax.NamedSharding(mesh, jax.P())
    placement = {"sharding": sharding, "manual_axis_type": avals[0].manual_axis_type}
    return [
        jax.core.ShapedArray(batch + r.shape, r.dtype, **placement) for r in kernel.results(shapes)
    ]


def _vmap(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    pairs = zip(operands, axes, strict=True)
    leading = [X[None] if axis is None else jnp.moveaxis(X, axis, 0) for X, axis in pairs]
    arrays = dict(zip(params["names"], leading, strict=True))

    def bind(arrays: Arrays) -> list[Array]:
        return _batched.bind(*vary_together([arrays[name] for name in params["names"]]), **params)

    # The new axis may be sharded, which could not be seen from inside the `vmap`.
    results = _sharding.on_each_device(bind, arrays, _sharding.of_batch(arrays))
    return results, [0] * len(results)


def _lower(ctx: Any, *operands: Any, on_cpu: bool, kernel: Kernel, names: tuple[str, ...]) -> Any:
    schedule = _schedules.in_turn if on_cpu else _schedules.in_lockstep

    def function(*arrays: Array) -> list[Array]:
        # The caller's promotion rules are meant for the caller's code.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return _schedules.run(schedule, kernel, dict(zip(names, arrays, strict=True)))

    # Each device works alone in here, so the loops need not know which mesh axes vary.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in ctx.avals_in]
    return mlir.lower_fun(function)(ctx.replace(avals_in=plain), *operands)


@functools.partial(jax.jit, static_argnames=("kernel", "names"))
def _compiled(*operands: Array, kernel: Kernel, names: tuple[str, ...]) -> list[Array]:
    return _batched.bind(*operands, kernel=kernel, names=names)


def _evaluate(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, **params)


_batched = Primitive("wolfe_batch")
_batched.multiple_results = True
_batched.def_impl(_evaluate)
_batched.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[_batched] = _vmap
mlir.register_lowering(_batched, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_batched, functools.partial(_lower, on_cpu=True), platform="cpu")
