"""JAX's control flow, with a quicker way of tracing what is inside it.

Every operator of `jax.numpy` is a jitted function, whose wrapper costs more to trace than the
operation. Turning `jit` off spares that, but JAX would then try to run loops in Python.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def directly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with `jit` off. It may branch and loop only through this module."""
    return jax.disable_jit()(function)


def _staged(control: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        with jax.disable_jit(False):
            return control(*(directly(X) if callable(X) else X for X in arguments))

    return call


cond, fori_loop, while_loop = _staged(lax.cond), _staged(lax.fori_loop), _staged(lax.while_loop)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `jit` that holds inside `directly` too."""
    return jax.disable_jit(False)(jax.jit(directly(function)))
