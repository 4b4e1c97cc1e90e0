"""JAX's control flow and `jit`, in a form that holds where `jit` is off.

Every operator of `jax.numpy` is a jitted function, whose wrapper costs more to trace than the
operation. A CPU's `stage` turns `jit` off to spare that, and JAX would then run loops in Python.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def cond(*arguments: Any) -> Any:
    return _staged(lax.cond, arguments)


def fori_loop(*arguments: Any) -> Any:
    return _staged(lax.fori_loop, arguments)


def while_loop(*arguments: Any) -> Any:
    return _staged(lax.while_loop, arguments)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.disable_jit(False)(jax.jit(_as_now(function)))


def _staged(control: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    given = [_as_now(X) if callable(X) else X for X in arguments]
    with jax.disable_jit(False):
        return control(*given)


def _as_now(function: Callable[..., Any]) -> Callable[..., Any]:
    """To be run with `jit` on or off as it is now."""
    return jax.disable_jit(jax.config.jax_disable_jit)(function)  # type: ignore[attr-defined]
