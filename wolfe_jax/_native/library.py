"""Loading the build of the kernel that suits this processor."""

import ctypes
import functools
import os
import re
import sys
from pathlib import Path

import jax

TARGET = "wolfe_jax_run_v2"
"""JAX's persistent cache knows the kernel only by this name. Change it with the interface."""

_FOLDER = Path(__file__).with_name("lib")
_SUFFIX = {"darwin": ".dylib", "win32": ".dll"}.get(sys.platform, ".so")
_LANES = {"portable": 2, "avx2": 4, "avx512": 8}
_OVERRIDE = "_WOLFE_JAX_KERNEL"  # a library's path, by which the tests run each build
_REINSTALL = (
    "install wolfe-jax again, with pip's options --force-reinstall --no-deps --no-cache-dir."
)


@functools.cache
def trouble() -> str | None:
    """Why the kernel cannot be used, and the remedy; or None once it is registered with JAX."""
    try:
        chosen = os.environ.get(_OVERRIDE)
        builds = [Path(chosen).absolute()] if chosen else runnable_builds()
        if not builds:
            return _why_missing()
        kernel = ctypes.CDLL(str(builds[-1]))
        # JAX only queues a registration, and one that XLA then refuses stops the whole back end.
        if mismatch := _ffi_mismatch(kernel.wolfe_ffi_major(), kernel.wolfe_ffi_minor()):
            return mismatch
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(kernel.WolfeRun), platform="cpu")
    except (OSError, AttributeError, KeyError, RuntimeError) as error:
        return f"the native kernel could not be loaded ({error}). To rebuild it, {_REINSTALL}"
    return None


def runnable_builds() -> list[Path]:
    """The installed libraries that this processor can run, from the narrowest to the widest."""
    paths = {_FOLDER / (name + _SUFFIX): lanes for name, lanes in _LANES.items()}
    present = [path for path in paths if path.exists()]
    if not present:
        return []
    widest = ctypes.CDLL(str(present[0])).wolfe_widest_lanes()
    return [path for path in present if paths[path] <= widest]


def _ffi_mismatch(major: int, minor: int) -> str | None:
    """XLA takes a kernel built on its own version of the FFI, or on an earlier minor one."""
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    own = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if major == int(own["MAJOR"]) and minor <= int(own["MINOR"]):
        return None
    return (
        f"the native kernel was built for version {major}.{minor} of XLA's FFI, and this jaxlib "
        f"has {own['MAJOR']}.{own['MINOR']}. Upgrade jaxlib and wolfe-jax, or build wolfe-jax from "
        "source on this jaxlib's headers, with hatchling and pip's option --no-build-isolation."
    )


def _why_missing() -> str:
    if (log := _FOLDER / "build.log").exists():
        return (
            "the native kernel did not compile when the package was installed. "
            f"Mend the error in {log}, and {_REINSTALL}"
        )
    return f"the native kernel is not installed. To build it, {_REINSTALL}"


# A program that was compiled by another process calls the kernel without asking for it first.
trouble()
