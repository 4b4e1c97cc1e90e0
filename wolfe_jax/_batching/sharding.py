"""Keeping a sharded batch sharded: each device solves the problems that it holds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import NamedSharding

from .._arrays import Arrays, rank

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]  # the mesh axes that split each axis of the batch


def of_batch(arrays: Arrays) -> Layout | None:
    """How the batch is split over devices, if it is and that can be seen.

    It can for concrete arrays, and under `jit` for meshes with explicit axes.
    """
    for name, X in arrays.present().items():
        if isinstance(X, np.ndarray):
            continue
        is_traced = isinstance(X, jax.core.Tracer)
        sharding = jax.typeof(X).sharding if is_traced else getattr(X, "sharding", None)
        if isinstance(sharding, NamedSharding):
            own = X.ndim - rank(name)
            axes = (*sharding.spec, *[None] * own)[:own]
            if any(axes):
                return Layout(sharding.mesh, (None,) * (len(arrays.batch_shape) - own) + axes)
    return None


def on_each_device(
    function: Callable[[Arrays], Tree], arrays: Arrays, layout: Layout | None
) -> Tree:
    if layout is None:
        return function(arrays)

    def spec(name: str, X: jax.Array) -> jax.P:
        leading = X.shape[: -rank(name)]
        axes = layout.axes[len(layout.axes) - len(leading) :]
        return jax.P(
            *(axis if length > 1 else None for axis, length in zip(axes, leading, strict=True))
        )

    specs = Arrays(**{name: spec(name, X) for name, X in arrays.present().items()})
    if layout.mesh.explicit_axes:
        arrays = jax.tree.map(
            lambda X, spec: jax.reshard(X, NamedSharding(layout.mesh, spec)), arrays, specs
        )
    return jax.shard_map(
        function, mesh=layout.mesh, in_specs=(specs,), out_specs=jax.P(*layout.axes)
    )(arrays)
