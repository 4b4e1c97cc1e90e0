"""Sending checked arrays to the solver: at once, or as part of a JAX program."""

import functools
from typing import Any

import jax

from ._arrays import Arrays
from ._batching import primitive, sharding
from ._batching.implementation import is_native
from ._derivatives import implicit
from ._jobs import Job
from ._native import call


def run(job: Job, arrays: Arrays, smoothing: float = 0.0) -> Any:
    layout = sharding.of_batch(arrays)
    if layout is not None or any(
        issubclass(kind, jax.core.Tracer) for kind in set(map(type, arrays))
    ):
        return _traced(job, arrays, smoothing, layout)
    # Binding the primitive takes longer than a small problem does, so `jit` remembers it.
    if jax.default_backend() == "cpu" and is_native(job, "cpu") and call.is_short(arrays):
        return call.finished(_traced(job, arrays, 0.0, None))
    return primitive.bind(job, arrays)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _traced(job: Job, arrays: Arrays, smoothing: float, layout: sharding.Layout | None) -> Any:
    def on_one_device(arrays: Arrays) -> Any:
        return implicit.run(job, smoothing, primitive.vary_together(arrays))

    return sharding.on_each_device(on_one_device, arrays, layout)
