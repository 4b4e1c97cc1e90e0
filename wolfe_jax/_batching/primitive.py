"""The JAX primitive that does a job on a batch, and its lowering for each platform.

A user's `vmap` only adds a leading axis to the primitive, so shared arrays stay shared. The solver
is traced once, when the primitive is lowered, however many transforms are around it, and only for
the platform at hand. On a CPU it is usually not traced at all: the lowering calls the kernel.

This is the only file that extends JAX's interpreters.
"""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from .._arrays import Arrays, rank
from .._jobs import Job
from .._native import call
from . import eager, interruptible, lockstep, memory, placement, sharding
from .implementation import is_native

Tree = TypeVar("Tree")

WITH_FLOAT64 = ("cpu", "cuda", "rocm", "gpu")
_settings: Any = jax.config


def run(job: Job, arrays: Arrays) -> Any:
    """The job's result for each problem, with the batch's leading axes."""
    return bind(job, vary_together(arrays))


def bind(job: Job, arrays: Arrays) -> Any:
    """The same, for arrays that are known to vary together."""
    present = arrays.present()
    results = _batched.bind(*present.values(), job=job, names=tuple(present))
    return _structure(job).unflatten(results)


def vary_together(tree: Tree) -> Tree:
    """Inside `shard_map`, mark all arrays as varying over every mesh axis that one does."""

    def varying(X: Array) -> frozenset[Any]:
        return jax.typeof(X).manual_axis_type.varying

    def marked(X: Array) -> Array:
        missing = tuple(every - varying(X))
        return lax.pcast(X, missing, to="varying") if missing else X

    every = frozenset().union(*map(varying, jax.tree.leaves(tree)))
    return jax.tree.map(marked, tree)


@functools.lru_cache(maxsize=256)
def _structure(job: Job) -> Any:
    return jax.tree.structure(job.results(Arrays(q=jax.ShapeDtypeStruct((1,), float))))


def _named(names: Sequence[str], operands: Sequence[Any]) -> Arrays:
    return Arrays(**dict(zip(names, operands, strict=True)))


def _abstract_eval(*avals: Any, job: Job, names: tuple[str, ...]) -> list[Any]:
    arrays = _named(names, avals)
    mesh = max((aval.sharding.mesh for aval in avals), key=lambda mesh: not mesh.empty)
    where = {
        "sharding": jax.NamedSharding(mesh, jax.P()),
        "manual_axis_type": avals[0].manual_axis_type,
    }
    return [
        jax.core.ShapedArray(arrays.batch_shape + result.shape, result.dtype, **where)
        for result in jax.tree.leaves(job.results(arrays))
    ]


def _vmap(
    _: Any, operands: Sequence[Array], axes: Sequence[int | None], job: Job, names: tuple[str, ...]
) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        results = _batched.bind(*operands, job=job, names=names)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    moved = [X[None] if axis is None else jnp.moveaxis(X, axis, 0) for X, axis in pairs]
    depths = [X.ndim - rank(name) for name, X in zip(names, moved, strict=True)]
    aligned = [
        lax.expand_dims(X, range(1, 1 + max(depths) - depth))
        for X, depth in zip(moved, depths, strict=True)
    ]
    # The new axis may be sharded, which could not be seen from inside the `vmap`.
    arrays = _named(names, aligned).present()
    layout = sharding.of_batch(arrays)
    result = sharding.on_each_device(lambda own: run(job, Arrays(**own)), arrays, layout)
    results = jax.tree.leaves(result)
    return results, [0] * len(results)


def _lower(ctx: Any, *operands: Any, platform: str | None, job: Job, names: tuple[str, ...]) -> Any:
    exporting = ctx.module_context.lowering_parameters.for_export
    native = is_native(job, platform, exporting)
    if platform == "cpu" and not exporting:
        memory.refuse_if_too_large(job, _named(names, ctx.avals_in))

    def function(*operands: Array) -> list[Array]:
        arrays = _named(names, operands)
        result = call.run(job, arrays) if native else lockstep.run(job, arrays, platform)
        return jax.tree.leaves(result)

    # Each device works alone in here, so the loops need not know which mesh axes vary.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in ctx.avals_in]
    has_float64 = platform in WITH_FLOAT64
    # The caller's settings are meant for the caller's code.
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.enable_x64(has_float64),
    ):
        # Symbolic lengths have the default integer type, which may be wider in here.
        scalar = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64 if has_float64 else 32))
        lengths = [stablehlo.convert(scalar, length) for length in ctx.dim_var_values]
        inner = ctx.replace(avals_in=plain, dim_var_values=lengths)
        return mlir.lower_fun(function)(inner, *operands)


_compiled = jax.jit(bind, static_argnums=0)


def _evaluate(*operands: Any, job: Job, names: tuple[str, ...]) -> list[Array]:
    """Outside `jit`, where the values are known."""
    arrays = _named(names, operands)
    if _settings.jax_disable_jit:
        with jax.disable_jit(False):
            return _evaluate(*operands, job=job, names=names)
    platform = placement.platform(operands)
    if platform is None:
        return jax.tree.leaves(_compiled(job, arrays))
    if platform == "cpu":
        memory.refuse_if_too_large(job, arrays)
    if is_native(job, platform):
        return jax.tree.leaves(interruptible.run(_compiled, job, arrays))
    return jax.tree.leaves(eager.run(job, arrays, platform))


_batched = Primitive("wolfe_batch")
_batched.multiple_results = True
_batched.def_impl(_evaluate)
_batched.def_abstract_eval(_abstract_eval)
batching.fancy_primitive_batchers[_batched] = _vmap
mlir.register_lowering(_batched, functools.partial(_lower, platform=None))
for _platform in ("cpu", "cuda", "rocm"):
    mlir.register_lowering(_batched, functools.partial(_lower, platform=_platform), _platform)
