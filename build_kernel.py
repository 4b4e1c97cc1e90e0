"""Compile the native kernel: one shared library for each instruction set.

Installing the package runs this through `hatch_build.py`. Run by hand, it rebuilds the kernel in
place and compiles only what has changed. `CXX` names a compiler and `CXXFLAGS` adds flags.
"""

import argparse
import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent
SOURCES = ROOT / "wolfe_jax" / "_native"
IN_PLACE = SOURCES / "lib"
OBJECTS = ROOT / "build" / "objects"
# An editable install leaves the oldest jaxlib's headers here, so that rebuilds suit every JAX too.
KEPT_HEADERS = ROOT / "build" / "include"
OLDEST_MACOS = "11.0"
OLDEST_GLIBC = "2.27"  # as in jaxlib's wheels

INSTRUCTION_SETS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"],
}
# Vectors of doubles are read as packs, which strict aliasing would forbid.
FLAGS = ["-std=c++20", "-O3", "-DNDEBUG", "-fno-math-errno", "-fno-strict-aliasing"]
# The loops that matter are in packs already, and the others are too short to gain by it.
FLAGS += ["-fno-tree-vectorize"]
FLAGS += ["-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]

# What the kernel needs of a compiler and of its standard library.
_TRIAL = """
#include <bit>
#include <string>
using Pack = double __attribute__((vector_size(16)));
int main() {
  const auto twice = []<class T>(T a) { return a + a; };
  return std::to_string(std::bit_cast<long long>(twice(Pack{1, 2})[0])).empty();
}
"""


class BuildError(Exception):
    pass


class Toolchain(NamedTuple):
    command: list[str]
    machine: str  # "x86_64", "aarch64" and so on
    system: str  # "macos", "windows" or "linux", which stands for all others

    @property
    def instruction_sets(self) -> list[str]:
        return list(INSTRUCTION_SETS) if self.machine == "x86_64" else ["portable"]

    def with_flags(self) -> list[str]:
        return [*self.command, *FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]

    def library(self, instruction_set: str) -> str:
        return instruction_set + {"macos": ".dylib", "windows": ".dll"}.get(self.system, ".so")


def host() -> tuple[str, str]:
    machine = platform.machine().lower()
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, "linux")
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine), system


def installed_compiler() -> Toolchain | None:
    """The first of the machine's compilers that is recent enough."""
    machine, system = host()
    # On Windows, MSVC has no vector extensions, and MinGW's libraries need DLLs of their own.
    usual = [] if system == "windows" else [["c++"], ["g++"], ["clang++"]]
    chosen = shlex.split(os.environ.get("CXX", ""), posix=system != "windows")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "trial.cc")
        source.write_text(_TRIAL)
        for command in filter(None, [chosen, *usual]):
            if system == "macos":
                command = [*command, f"-mmacosx-version-min={OLDEST_MACOS}"]
            try:
                _run([*command, "-std=c++20", source, "-o", Path(folder, "trial")])
            except BuildError:
                continue
            return Toolchain(command, machine, system)
    return None


def zig(target: str | None = None) -> Toolchain:
    """The compiler in the `ziglang` package, for this machine or a target like `aarch64-macos`."""
    if importlib.util.find_spec("ziglang") is None:
        raise BuildError("found no C++20 compiler; install GCC, Clang or the ziglang package")
    machine, system = target.split("-") if target else host()
    # Without a target, zig would compile for this very processor.
    version = {"linux": f"linux-gnu.{OLDEST_GLIBC}", "macos": f"macos.{OLDEST_MACOS}"}
    triple = f"{machine}-{version.get(system, 'windows-gnu')}"
    command = [sys.executable, "-m", "ziglang", "c++", "-target", triple, "-s"]
    return Toolchain(command, machine, system)


def jaxlib_headers() -> Path:
    """Where the installed jaxlib has XLA's FFI. A kernel runs on that release and on later ones."""
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or not spec.submodule_search_locations:
        raise BuildError("jaxlib, whose headers the kernel needs, is not installed")
    return Path(spec.submodule_search_locations[0], "include")


def checkout_headers() -> Path:
    return KEPT_HEADERS if KEPT_HEADERS.exists() else jaxlib_headers()


class Objects(NamedTuple):
    handlers: Path
    kernels: dict[str, Path]  # by instruction set


def compile_objects(
    toolchain: Toolchain, headers: Path, folder: Path, only: Sequence[str] = ()
) -> Objects:
    compiler, names = toolchain.with_flags(), only or toolchain.instruction_sets
    folder.mkdir(parents=True, exist_ok=True)

    def compile_kernel(name: str) -> Path:
        return _compile([*compiler, *INSTRUCTION_SETS[name]], "ffi/kernel.cc", folder / f"{name}.o")

    with ThreadPoolExecutor(4) as pool:
        handlers = pool.submit(
            _compile, compiler, "ffi/handlers.cc", folder / "handlers.o", headers
        )
        kernels = dict(zip(names, pool.map(compile_kernel, names), strict=True))
        return Objects(handlers.result(), kernels)


def link(toolchain: Toolchain, objects: Objects, into: Path) -> None:
    """Make `into` hold the libraries, and nothing that an earlier build left there."""
    into.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=into) as folder:
        for name, kernel in objects.kernels.items():
            library = Path(folder, toolchain.library(name))
            # Of inline functions that both objects hold, the linker keeps the first, and those of
            # the handlers run on any processor.
            inputs = objects.handlers, kernel
            _run([*toolchain.with_flags(), "-shared", "-pthread", *inputs, "-o", library])
            # Writing over a library would crash any process that has it loaded.
            library.replace(into / library.name)
    for stale in ["build.log", *map(toolchain.library, INSTRUCTION_SETS.keys() - objects.kernels)]:
        (into / stale).unlink(missing_ok=True)


def _compile(compiler: list[str], source: str, result: Path, headers: Path | None = None) -> Path:
    """Unless `result` was made by the same command from the same preprocessed source."""
    search = [] if headers is None else ["-isystem", headers]
    command = [*compiler, "-I", SOURCES, *search, SOURCES / source]
    digest = hashlib.sha256((repr(command) + _run([*command, "-E"])).encode()).hexdigest()
    stamp = result.with_suffix(".sha256")
    if not (result.exists() and stamp.exists() and stamp.read_text() == digest):
        stamp.unlink(missing_ok=True)
        _run([*command, "-c", "-o", result])
        stamp.write_text(digest)
    return result


def _run(command: Sequence[str | Path]) -> str:
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{shlex.join(words)}\n{error}") from error
    if done.returncode:
        raise BuildError(f"{shlex.join(words)}\n{done.stdout}{done.stderr}")
    if "-c" in words:
        sys.stderr.write(done.stderr)
    return done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=INSTRUCTION_SETS, default=())
    parser.add_argument("--into", type=Path, default=IN_PLACE, help="a folder for the libraries")
    parser.add_argument("--target", help="cross-compile with zig, as for aarch64-linux")
    parser.add_argument("--compile-only", action="store_true", help="do not link")
    args = parser.parse_args()
    try:
        toolchain = zig(args.target) if args.target else installed_compiler() or zig()
        objects = compile_objects(
            toolchain, checkout_headers(), OBJECTS / args.into.name, args.only
        )
        if not args.compile_only:
            link(toolchain, objects, args.into)
    except BuildError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
