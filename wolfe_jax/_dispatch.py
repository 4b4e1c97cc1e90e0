"""Sending checked arrays to the solver: at once, or as part of a JAX program."""

import functools
from typing import Any

import jax

from ._arrays import Arrays
from ._batching import interruptible, placement, primitive, sharding
from ._batching.implementation import is_native
from ._derivatives import implicit
from ._jobs import Job


def run(job: Job, arrays: Arrays, smoothing: float = 0.0) -> Any:
    layout = sharding.of_batch(arrays.present())
    if layout is not None:
        return _traced(job, arrays, smoothing, layout)
    needs_moving = job.implementation == "native" and placement.default_platform() != "cpu"
    if any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, arrays))):
        if needs_moving:
            # A backward pass runs outside any context of ours, and follows committed arrays.
            arrays = jax.device_put(arrays, placement.cpu())
        return _traced(job, arrays, smoothing, None)
    if needs_moving:
        with placement.on_cpu():
            return _plain(job, arrays)
    return _plain(job, arrays)


def _plain(job: Job, arrays: Arrays) -> Any:
    # Binding the primitive takes longer than a small problem does, so `jit` remembers it.
    if placement.is_cpu(arrays) and is_native(job, "cpu") and interruptible.is_short(arrays):
        return interruptible.finished(_traced(job, arrays, 0.0, None))
    return primitive.bind(job, arrays)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _traced(job: Job, arrays: Arrays, smoothing: float, layout: sharding.Layout | None) -> Any:
    def on_one_device(own: dict[str, Any]) -> Any:
        return implicit.run(job, smoothing, primitive.vary_together(Arrays(**own)))

    return sharding.on_each_device(on_one_device, arrays.present(), layout)
