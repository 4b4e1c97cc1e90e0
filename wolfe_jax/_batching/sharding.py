"""Keeping a sharded batch sharded: each device solves the problems that it holds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import NamedSharding

from .._arrays import rank

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]  # the mesh axes that split each axis of the batch


BatchOf = Callable[[str, Any], tuple[int, ...]]
"""The leading axes of a named array."""


def _leading(name: str, X: Any) -> tuple[int, ...]:
    return X.shape[: -rank(name)]


def of_batch(arrays: Mapping[str, Any], batch_of: BatchOf = _leading) -> Layout | None:
    """How the batch is split over devices, if it is and that can be seen.

    It can for concrete arrays, and under `jit` for meshes with explicit axes.
    """
    for name, X in arrays.items():
        if isinstance(X, np.ndarray):
            continue
        is_traced = isinstance(X, jax.core.Tracer)
        sharding = jax.typeof(X).sharding if is_traced else getattr(X, "sharding", None)
        if isinstance(sharding, NamedSharding):
            own = len(batch_of(name, X))
            axes = (*sharding.spec, *[None] * own)[:own]
            if any(axes):
                depth = max(len(batch_of(*named)) for named in arrays.items())
                return Layout(sharding.mesh, (None,) * (depth - own) + axes)
    return None


def on_each_device(
    function: Callable[[dict[str, Any]], Tree],
    arrays: dict[str, Any],
    layout: Layout | None,
    batch_of: BatchOf = _leading,
) -> Tree:
    if layout is None:
        return function(arrays)

    def spec(name: str, X: jax.Array) -> jax.P:
        leading = batch_of(name, X)
        axes = layout.axes[len(layout.axes) - len(leading) :]
        return jax.P(
            *(axis if length > 1 else None for axis, length in zip(axes, leading, strict=True))
        )

    specs = {name: spec(name, X) for name, X in arrays.items()}
    if layout.mesh.explicit_axes:
        arrays = jax.tree.map(
            lambda X, spec: jax.reshard(X, NamedSharding(layout.mesh, spec)), arrays, specs
        )
    return jax.shard_map(
        function, mesh=layout.mesh, in_specs=(specs,), out_specs=jax.P(*layout.axes)
    )(arrays)
