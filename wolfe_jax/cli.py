"""The `wolfe-jax` command."""

import argparse
import dataclasses
import json
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import __version__, _arguments
from ._api import METHODS
from ._arrays import Arrays, rank
from ._batching import memory, pieces
from ._cache import keeping_compiled_code
from ._jobs import Solve
from ._solution import Solution, Status
from .io import Model, read
from .io._model import ARRAYS

FORMAT_VERSION = 1
_ENTRIES_PER_PIECE = 2**22


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if every problem is optimal, 1 if some are not, and 2 for bad input."""
    args = _parser().parse_args(arguments)
    try:
        if args.output:
            _check_output(args.output, args.file)
        model = _read(args.file)
        with jax.enable_x64(not args.float32), keeping_compiled_code(not args.no_cache):
            dtype = np.float32 if args.float32 else np.float64
            solution = _solve_in_pieces(
                model, dtype, method=args.method, implementation=args.implementation
            )
        solution = dataclasses.replace(solution, objective=model.objective(solution.objective))
        if args.output:
            _write(solution, args.output)
        print(_as_json(solution) if args.json else _summary(solution), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:
        print(f"wolfe-jax: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        print(f"wolfe-jax: {args.file}: the batch does not fit in memory: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("wolfe-jax: interrupted", file=sys.stderr)
        return 130
    return 0 if solution.ok.all() else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="wolfe-jax", description="Solve convex quadratic programs."
    )
    parser.add_argument("--version", action="version", version=f"wolfe-jax {__version__}")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        help="solve the problem, or the batch of problems, in a file",
        epilog="Exit code 0: all optimal. 1: some are not. 2: bad input.",
    )
    command.add_argument(
        "file", type=Path, metavar="FILE", help=".npz, .mps or .qps, gzipped or not"
    )
    command.add_argument(
        "-o", "--output", type=Path, metavar="OUT.npz", help="write every field of the solution"
    )
    command.add_argument(
        "--json", action="store_true", help="print status, objective and x as JSON"
    )
    command.add_argument("--float32", action="store_true", help="solve in float32, not float64")
    command.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    command.add_argument(
        "--implementation", choices=("native", "jax"), help="default: native where it can serve"
    )
    command.add_argument(
        "--no-cache", action="store_true", help="neither read nor keep compiled code on disk"
    )
    return parser


def _read(path: Path) -> Model:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = read(path)
    for warning in caught:
        print(f"wolfe-jax: warning: {path}: {warning.message}", file=sys.stderr)
    return model


def _solve_in_pieces(model: Model, dtype: type, **options: Any) -> Solution:
    given = {name: X for name in ARRAYS if (X := getattr(model, name)) is not None}
    arrays = _arguments.as_arrays(given, any_precision=True)
    memory.refuse_if_too_large(Solve(), arrays)
    present = arrays.present().items()
    entries = sum(math.prod(X.shape[-rank(name) :]) for name, X in present)
    size = math.prod(arrays.batch_shape)
    length = max(1, min(size, _ENTRIES_PER_PIECE // entries))

    def solve(piece: Arrays) -> Solution:
        with np.errstate(over="ignore"):
            cast = {name: X.astype(dtype) for name, X in piece.present().items()}
        return jax.device_get(model._replace(**cast).solve(**options))

    return pieces.run(solve, arrays, _with_progress([length] * math.ceil(size / length)))


def _with_progress(lengths: list[int]) -> Iterable[int]:
    if len(lengths) < 2 or not sys.stderr.isatty():
        return lengths
    try:
        from tqdm import tqdm
    except ImportError:
        print(
            f"solving {len(lengths)} pieces (pip install tqdm for a progress bar)", file=sys.stderr
        )
        return lengths
    return tqdm(lengths, unit="piece", leave=False)


def _check_output(path: Path, source: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path}: cannot write there; expected a file in a folder that exists")
    if path.exists() and source.exists() and path.samefile(source):
        raise ValueError(f"{path}: the output would replace the input")


def _write(solution: Solution, path: Path) -> None:
    fields: dict[str, Any] = vars(solution) | {"ok": solution.ok, "format_version": FORMAT_VERSION}
    fields |= {f"certificate_{name}": X for name, X in vars(fields.pop("certificate")).items()}
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **fields)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _as_json(solution: Solution) -> str:
    def numbers(X: Any, known: Any) -> Any:
        return np.where(known, np.asarray(X, float).astype(object), np.array(None)).tolist()

    names = np.array([status.name.lower() for status in Status])
    objective, x = (
        numbers(solution.objective, solution.ok),
        numbers(solution.x, np.isfinite(solution.x)),
    )
    return json.dumps({"status": names[solution.status].tolist(), "objective": objective, "x": x})


def _summary(solution: Solution) -> str:
    lines = []
    for code, count in sorted(Counter(np.ravel(solution.status).tolist()).items()):
        status = Status(code)
        lines.append(f"{count} {status.name.lower()}" + (f": {status.message}" if code else ""))
    if solution.ok.any():
        values = (
            solution.objective[solution.ok] if solution.ok.ndim else np.ravel(solution.objective)
        )
        ends = (values.min(), values.max()) if len(values) > 1 else values
        lines.append("objective " + " to ".join(f"{value:.10g}" for value in ends))
    return "\n".join(lines) or "0 problems"
