"""Running a job over a batch with any leading axes, under any of JAX's transforms.

The batch goes through a JAX primitive, for three reasons. A user's `vmap` only adds a leading
axis to the primitive, so it reaches the same code and shared arrays stay shared. The job is
traced once, when it is lowered, however many transforms are around it. And it is traced only for
the platform at hand. The lowering, in `schedules`, is ordinary JAX code.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from .._layout import Arrays, leading_shape, one_problem, rank
from .._methods.jobs import Job
from . import schedules, sharding


def run(job: Job, arrays: Arrays) -> list[Array]:
    """Apply `job` to a batch whose leading axes broadcast."""
    depth = max(X.ndim - rank(name) for name, X in arrays.items())
    operands = [X[(None,) * (depth + rank(name) - X.ndim)] for name, X in arrays.items()]
    return _batched.bind(*vary_together(operands), job=job, names=tuple(arrays))


def vary_together(arrays: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, mark all arrays as varying over every mesh axis that one does."""
    own = [jax.typeof(X).manual_axis_type.varying for X in arrays]
    every = frozenset().union(*own)
    return [
        lax.pcast(X, tuple(every - axes), to="varying") if every - axes else X
        for X, axes in zip(arrays, own, strict=True)
    ]


def _abstract_eval(*avals: Any, job: Job, names: tuple[str, ...]) -> list[Any]:
    arrays = dict(zip(names, avals, strict=True))
    batch = leading_shape(arrays)
    mesh = max((aval.sharding.mesh for aval in avals), key=lambda mesh: not mesh.empty)
    everywhere = jax.NamedSharding(mesh, jax.P())
    placement = {"sharding": everywhere, "manual_axis_type": avals[0].manual_axis_type}
    results = job.results(one_problem(arrays))
    return [jax.core.ShapedArray(batch + r.shape, r.dtype, **placement) for r in results]


def _vmap(
    _: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        results = _batched.bind(*operands, **params)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    leading = [X[None] if axis is None else jnp.moveaxis(X, axis, 0) for X, axis in pairs]
    arrays = dict(zip(params["names"], leading, strict=True))

    def bind(arrays: Arrays) -> list[Array]:
        return _batched.bind(*vary_together([arrays[name] for name in params["names"]]), **params)

    # The new axis may be sharded, which could not be seen from inside the `vmap`.
    results = sharding.on_each_device(bind, arrays, sharding.of_batch(arrays))
    return results, [0] * len(results)


def _lower(ctx: Any, *operands: Any, platform: str | None, job: Job, names: tuple[str, ...]) -> Any:
    schedule = schedules.for_platform(platform)

    def function(*arrays: Array) -> list[Array]:
        return schedule.run(job, dict(zip(names, arrays, strict=True)))

    # Each device works alone in here, so the loops need not know which mesh axes vary.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in ctx.avals_in]
    with schedule.traced():
        # Symbolic lengths have the default integer type, which may be wider in here.
        integer = ir.IntegerType.get_signless(64 if schedule.has_float64 else 32)
        scalar = ir.RankedTensorType.get([], integer)
        lengths = [stablehlo.convert(scalar, length) for length in ctx.dim_var_values]
        inner = ctx.replace(avals_in=plain, dim_var_values=lengths)
        return mlir.lower_fun(function)(inner, *operands)


@functools.partial(jax.jit, static_argnames=("job", "names"))
def _compiled(*operands: Array, job: Job, names: tuple[str, ...]) -> list[Array]:
    return _batched.bind(*operands, job=job, names=names)


def _evaluate(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*operands, **params)


_batched = Primitive("wolfe_batch")
_batched.multiple_results = True
_batched.def_impl(_evaluate)
_batched.def_abstract_eval(_abstract_eval)
batching.fancy_primitive_batchers[_batched] = _vmap
mlir.register_lowering(_batched, functools.partial(_lower, platform=None))
for _platform in ("cpu", "cuda", "rocm"):
    mlir.register_lowering(_batched, functools.partial(_lower, platform=_platform), _platform)
