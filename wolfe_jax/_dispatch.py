"""Sending checked arrays to the solver: at once, or as part of a JAX program."""

import functools
from typing import Any

import jax

from ._arrays import Arrays
from ._batching import primitive, sharding
from ._derivatives import implicit
from ._jobs import Job


def run(job: Job, arrays: Arrays, smoothing: float = 0.0) -> Any:
    layout = sharding.of_batch(arrays)
    if layout is None and not any(isinstance(X, jax.core.Tracer) for X in arrays):
        return primitive.bind(job, arrays)
    return _traced(job, arrays, smoothing, layout)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _traced(job: Job, arrays: Arrays, smoothing: float, layout: sharding.Layout | None) -> Any:
    def on_one_device(arrays: Arrays) -> Any:
        return implicit.run(job, smoothing, primitive.vary_together(arrays))

    return sharding.on_each_device(on_one_device, arrays, layout)
