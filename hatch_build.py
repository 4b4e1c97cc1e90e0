"""The build hook that puts the native kernel into a wheel or an editable install.

If the kernel does not compile, the package is built without it and keeps the compiler's messages,
unless `WOLFE_JAX_REQUIRE_KERNEL` is set. With `WOLFE_JAX_MANYLINUX` set, a wheel that is built on
Linux runs wherever jaxlib's does: zig compiles it for that glibc, and links the C++ library in.
"""

import os
import platform
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

sys.path.insert(0, str(Path(__file__).parent))

import build_kernel  # noqa: E402

_MANYLINUX = sys.platform == "linux" and bool(os.environ.get("WOLFE_JAX_MANYLINUX"))


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if _installed_compiler() else self.config["compiler"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        editable = version == "editable"
        into = build_kernel.IN_PLACE if editable else Path(self.scratch.name, "lib")
        objects = (build_kernel.OBJECTS if editable else Path(self.scratch.name, "objects")) / "lib"
        try:
            headers = build_kernel.jaxlib_headers()
            if editable:
                ffi = Path("xla", "ffi", "api")
                shutil.copytree(headers / ffi, build_kernel.KEPT_HEADERS / ffi, dirs_exist_ok=True)
            toolchain = _installed_compiler() or build_kernel.zig()
            compiled = build_kernel.compile_objects(toolchain, headers, objects)
            build_kernel.link(toolchain, compiled, into)
        except (build_kernel.BuildError, OSError) as error:
            if os.environ.get("WOLFE_JAX_REQUIRE_KERNEL"):
                raise
            self.app.display_warning(f"Building wolfe-jax without its native kernel: {error}")
            shutil.rmtree(into, ignore_errors=True)
            into.mkdir(parents=True, exist_ok=True)
            (into / "build.log").write_text(f"{error}\n", "utf-8")
        else:
            # The kernel is loaded by ctypes, so it does not depend on the version of Python.
            build_data.update(pure_python=False, tag=f"py3-none-{_platform_tag()}")
        if not editable:
            build_data["force_include"][str(into)] = "wolfe_jax/_native/lib"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()


def _installed_compiler() -> build_kernel.Toolchain | None:
    return None if _MANYLINUX else build_kernel.installed_compiler()


def _platform_tag() -> str:
    name = sysconfig.get_platform()
    if sys.platform == "darwin":  # where Python may be a universal binary, and the kernel is not
        name = f"macosx-{build_kernel.OLDEST_MACOS}-{platform.machine()}"
    elif _MANYLINUX:
        name = f"manylinux-{build_kernel.OLDEST_GLIBC}-{platform.machine()}"
    return name.replace("-", "_").replace(".", "_")
