"""Keeping a sharded batch sharded: each device solves the problems that it holds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import NamedSharding

from .._layout import Arrays, leading_shape, rank

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]  # the mesh axes that split each axis of the batch


def of_batch(arrays: Arrays) -> Layout | None:
    """How the batch is split over devices, if it is and that can be seen.

    It can for concrete arrays, and under `jit` for meshes with explicit axes.
    """
    depth = len(leading_shape(arrays))
    for name, X in arrays.items():
        concrete = isinstance(X, jax.Array) and not isinstance(X, jax.core.Tracer)
        sharding = X.sharding if concrete else jax.typeof(X).sharding
        if isinstance(sharding, NamedSharding):
            own = X.ndim - rank(name)
            axes = (*sharding.spec, *[None] * own)[:own]
            if any(axes):
                return Layout(sharding.mesh, (None,) * (depth - own) + axes)
    return None


def on_each_device(
    function: Callable[[Arrays], Tree], arrays: Arrays, layout: Layout | None
) -> Tree:
    if layout is None:
        return function(arrays)

    def spec(name: str) -> jax.P:
        leading = arrays[name].shape[: -rank(name)]
        axes = layout.axes[len(layout.axes) - len(leading) :]
        return jax.P(
            *(axis if length > 1 else None for axis, length in zip(axes, leading, strict=True))
        )

    specs = {name: spec(name) for name in arrays}
    if layout.mesh.explicit_axes:
        arrays = {
            name: jax.reshard(X, NamedSharding(layout.mesh, specs[name]))
            for name, X in arrays.items()
        }
    return jax.shard_map(
        function, mesh=layout.mesh, in_specs=(specs,), out_specs=jax.P(*layout.axes)
    )(arrays)
