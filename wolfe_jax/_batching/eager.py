"""Running a job outside `jit`, where the values are known.

The second stage is compiled only once a problem needs it. A batch is cut into pieces of a few
fixed lengths, so a new length compiles nothing. A small call runs unoptimised code, and a large
one is spread over the cores. Every choice but the first is made by the shapes alone.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._layout import Arrays, leading_shape, one_problem, rank
from .._methods.jobs import Job
from .._tableau.answer import UNSETTLED
from . import schedules
from .batch import Batch

# In microseconds of optimised code. Unoptimised code takes about seven times as long.
_SMALL_CALL, _PIECE = 1_200, 24_000
_LARGEST_BRIEF = 32 * 32  # entries of a tableau; on larger ones a brief program is twice as slow
_LONGEST_ON_HOST = 8192
_LENGTHS_IN_LOCKSTEP = 64, 512, 4096, 32_768
_MOST_ENTRIES = 2**26  # of a piece on a device, which is a copy
_ALIGNMENT = 64  # bytes; XLA uses host memory without a copy if it starts on such a boundary
_ALIGNED_STEP = 16  # problems, whose floats then end on such a boundary
_OF_NUMPY = np.ndarray, np.generic  # which are several times quicker to test for than `Array`
_settings: Any = jax.config

Solve = Callable[[Mapping[str, Any], Any], list[Array]]


class Place(NamedTuple):
    """Where a call runs."""

    device: Any  # that an argument is committed to, or None for the default
    platform: str
    schedule: schedules.Schedule

    @property
    def on_host(self) -> bool:
        return self.schedule.passes is schedules.in_turn

    @property
    def xp(self) -> Any:
        """The module for what little is done between jobs."""
        return np if self.on_host else jnp

    def deliver(self, results: Any) -> Any:
        """As JAX arrays."""
        if not any(issubclass(kind, _OF_NUMPY) for kind in set(map(type, results))):
            return results
        return jax.device_put(results, self.device, may_alias=True)


def place_of(arrays: Mapping[str, Any]) -> Place | None:
    """None if the call is being traced, or is for several devices."""
    devices = set()
    for X in arrays.values():
        if isinstance(X, _OF_NUMPY):
            continue
        if isinstance(X, jax.core.Tracer):
            return None
        if X.committed:
            devices |= X.sharding.device_set
    if len(devices) > 1 or not jax.sharding.get_abstract_mesh().empty or _probe.bind() is not _NOW:
        return None
    device = devices.pop() if devices else None
    default = device or _settings.jax_default_device or jax.default_backend()
    platform = default if isinstance(default, str) else default.platform
    return Place(device, platform, schedules.for_platform(platform))


def run(place: Place, job: Job, arrays: Mapping[str, Any]) -> list[Any]:
    """Apply `job` to a batch. The results may be NumPy arrays."""
    return _route(place, job, *[(name, X.shape) for name, X in arrays.items()])(arrays)


@functools.lru_cache(maxsize=1024)
def _route(place: Place, job: Job, *shapes: Any) -> Callable[[Mapping[str, Any]], list[Any]]:
    forms = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes}
    shape, each = leading_shape(forms), job.microseconds(forms)
    size = math.prod(shape)
    small = place.platform == "cpu" and size * each <= _SMALL_CALL
    solve = _both_stages(job, place.schedule, small)
    if not shape or not size:
        return lambda arrays: solve(arrays, None)
    if not place.on_host:
        return lambda arrays: _on_device(solve, arrays, shape)
    length = max(1, min(int((_SMALL_CALL if small else _PIECE) / each), _LONGEST_ON_HOST))
    if not small and length >= _ALIGNED_STEP:
        length -= length % _ALIGNED_STEP
    return lambda arrays: _on_host(solve, arrays, shape, length, small)


@functools.lru_cache(maxsize=256)
def _both_stages(job: Job, schedule: schedules.Schedule, small: bool) -> Solve:
    def traced(arrays: Arrays) -> Any:
        return schedule.traced(small and job.entries(one_problem(arrays))[0] <= _LARGEST_BRIEF)

    def first_stage(arrays: Arrays, count: Array | None) -> tuple[list[Array], Array | None]:
        with traced(arrays):
            batch = Batch(job, arrays, count, tuned=not small)
            results = schedule.passes.first_pass(batch) if batch.size else batch.zeros()
            if schedule.passes is schedules.in_turn:
                return batch.shaped(results), None
            return batch.shaped(results), schedules.lockstep.least_status(batch, results)

    def second_stage(arrays: Arrays, count: Array | None, results: list[Array]) -> list[Array]:
        with traced(arrays):
            batch = Batch(job, arrays, count)
            return batch.shaped(schedule.passes.second_pass(batch, batch.flattened(results)))

    options = {"xla_backend_optimization_level": 0} if small else None
    first, second = (jax.jit(f, compiler_options=options) for f in (first_stage, second_stage))

    def solve(piece: Mapping[str, Any], count: Any) -> list[Array]:
        if _settings.jax_enable_x64 != schedule.has_float64 or _settings.jax_disable_jit:
            with jax.enable_x64(schedule.has_float64), jax.disable_jit(False):
                return solve(piece, count)
        results, unsettled = first(piece, count)
        # Reading the status also waits until the caller's memory has been read.
        status = np.asarray(results[0] if unsettled is None else unsettled)
        if job.has_second_stage and UNSETTLED in status:
            return jax.block_until_ready(second(piece, count, results))
        return results

    return solve


def _varying(arrays: Mapping[str, Any], shape: tuple[int, ...]) -> set[str]:
    """The arrays with a batch axis. In a batch of one they count as they would in a longer one."""
    own = {name: X.shape[: -rank(name)] for name, X in arrays.items()}
    return {name for name in own if math.prod(own[name]) > 1 or (own[name] and max(shape) == 1)}


def _shared(arrays: Mapping[str, Any], varying: set[str]) -> dict[str, Any]:
    return {
        name: X.reshape(X.shape[-rank(name) :]) for name, X in arrays.items() if name not in varying
    }


def _on_host(
    solve: Solve, arrays: Mapping[str, Any], shape: tuple[int, ...], length: int, small: bool
) -> list[np.ndarray]:
    arrays = {name: np.asarray(X) for name, X in arrays.items()}
    size, varying = math.prod(shape), _varying(arrays, shape)
    shared, workers = _shared(arrays, varying), 1 if small else _cores()
    step = _even_step(size, length, workers)
    results: list[np.ndarray] = []

    def one_piece(start: int) -> None:
        count = min(step, size - start)
        piece = {
            name: _cut(arrays[name], rank(name), shape, start, count, length) for name in varying
        }
        parts = [np.asarray(X) for X in solve(shared | piece, np.int32(count))]
        for X, part in zip(allocated(parts), parts, strict=True):
            X[start : start + count] = part[:count]

    lock = threading.Lock()

    def allocated(like: list[np.ndarray]) -> list[np.ndarray]:
        with lock:
            if not results:
                results.extend(_aligned((size, *X.shape[1:]), X.dtype) for X in like)
        return results

    _for_each(one_piece, range(0, size, step), workers)
    return [X.reshape(shape + X.shape[1:]) for X in results]


def _even_step(size: int, length: int, workers: int) -> int:
    """The problems in a piece, at most `length`, with which the workers finish together."""
    step = math.ceil(size / (workers * math.ceil(size / (workers * length))))
    return min(step + -step % _ALIGNED_STEP, length) if step > 8 * _ALIGNED_STEP else step


def _cut(
    X: np.ndarray, axes: int, shape: tuple[int, ...], start: int, count: int, length: int
) -> np.ndarray:
    """`count` problems from `start` on, in an array of `length` whose rest is never read."""
    core = X.shape[-axes:]
    if len(shape) == 1 or (X.shape[:-axes] == shape and X.flags.c_contiguous):
        part = X.reshape(-1, *core)[start : start + length]
    else:
        index = np.unravel_index(np.arange(start, start + count), shape)
        part = np.broadcast_to(X, shape + core)[index]
    if len(part) == length:
        return part
    whole = _aligned((length, *core), X.dtype)
    whole[:count], whole[count:] = part[:count], 0
    return whole


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)  # to clear it would keep the other cores waiting
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _for_each(work: Callable[[int], None], items: range, workers: int) -> None:
    if min(workers, len(items)) == 1:
        for item in items:
            work(item)
        return
    # JAX's settings are per thread, and the others must not leave the CPU for a default GPU.
    on_cpu_already = jax.default_backend() == "cpu"
    device = _settings.jax_default_device if on_cpu_already else jax.devices("cpu")[0]

    def on_cpu(item: int) -> None:
        with jax.default_device(device):
            work(item)

    # If this fails or is interrupted, `map` cancels the items that have not begun.
    list(_pool(workers, (os.getpid(), threading.get_ident())).map(on_cpu, items))


@functools.lru_cache(maxsize=8)
def _pool(workers: int, caller: tuple[int, int]) -> ThreadPoolExecutor:
    """Each calling thread keeps its own, so that no call queues behind another's pieces."""
    return ThreadPoolExecutor(workers, "wolfe_jax")


def _on_device(solve: Solve, arrays: Mapping[str, Any], shape: tuple[int, ...]) -> list[Array]:
    size, varying = math.prod(shape), _varying(arrays, shape)
    length = next((n for n in _LENGTHS_IN_LOCKSTEP if n >= size), _LENGTHS_IN_LOCKSTEP[-1])
    entries = sum(math.prod(arrays[name].shape[-rank(name) :]) for name in varying)
    length = max(1, min(length, _MOST_ENTRIES // entries))
    shared, own = _shared(arrays, varying), {name: jnp.asarray(arrays[name]) for name in varying}
    pieces = [
        solve(
            shared | _gather(own, np.int32(start), shape, length),
            np.int32(min(length, size - start)),
        )
        for start in range(0, size, length)
    ]
    return _assemble(pieces, shape)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _gather(arrays: Arrays, start: Array, shape: tuple[int, ...], length: int) -> Arrays:
    """A piece of the batch. Past its end, the last problem is repeated."""
    index = jnp.unravel_index(start + jnp.arange(length, dtype=start.dtype), shape)
    return {
        name: jnp.broadcast_to(X, shape + X.shape[-rank(name) :])[index]
        for name, X in arrays.items()
    }


@functools.partial(jax.jit, static_argnums=1)
def _assemble(pieces: list[list[Array]], shape: tuple[int, ...]) -> list[Array]:
    whole = map(jnp.concatenate, zip(*pieces, strict=True))
    return [X[: math.prod(shape)].reshape(shape + X.shape[1:]) for X in whole]


# Binding a primitive reaches its implementation only if nothing is being staged.
_NOW = np.zeros((), np.int8)
_probe = Primitive("wolfe_probe")
_probe.def_impl(lambda: _NOW)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.int8))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: jnp.int8(0), multiple_results=False))
