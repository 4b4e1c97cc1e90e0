"""The command line's store of compiled code. The library itself changes no JAX setting."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def keeping_compiled_code(wanted: bool) -> Iterator[None]:
    """Use JAX's persistent cache for a while. One that cannot be used only costs time."""
    own = os.path.join(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "wolfe-jax")
    folder = jax.config.values["jax_compilation_cache_dir"] or os.path.expanduser(own)
    settings = {
        "jax_compilation_cache_dir": folder if wanted else None,
        "jax_persistent_cache_min_compile_time_secs": 0.1,
        "jax_raise_persistent_cache_errors": False,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    _apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
