"""The device on which a call outside `jit` runs.

As everywhere in JAX, that is the device to which an array is committed, or else the default one.
"""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import jax

_settings: Any = jax.config


def platform(arrays: Iterable[Any]) -> str | None:
    """Where a call on these arrays runs, or None if it is spread over several devices."""
    committed = [X for X in arrays if getattr(X, "committed", False)]
    devices = {device for X in committed for device in X.sharding.device_set}
    if len(devices) > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return _platform_of(devices.pop()) if devices else default_platform()


def is_cpu(arrays: Iterable[Any]) -> bool:
    """Quick on a machine that has nothing else."""
    return jax.default_backend() == "cpu" or platform(arrays) == "cpu"


def default_platform() -> str:
    return _platform_of(_settings.jax_default_device or jax.default_backend())


def _platform_of(device: Any) -> str:
    return device if isinstance(device, str) else device.platform


@functools.cache
def cpu() -> Any:
    """This process's first CPU device, or None if `JAX_PLATFORMS` leaves CPUs out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """A context in which calls run on a CPU, unless an array is committed to another device."""
    if default_platform() == "cpu" or cpu() is None:
        return contextlib.nullcontext()
    return jax.default_device(cpu())


def for_one_problem(implementation: Any) -> contextlib.AbstractContextManager[Any]:
    """`on_cpu`, unless the caller chose the JAX solver or a default device.

    The kernel solves one problem long before a GPU's solver is compiled.
    """
    if implementation == "jax" or _settings.jax_default_device is not None:
        return contextlib.nullcontext()
    return on_cpu()
