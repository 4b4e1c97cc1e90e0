"""Solve every `.mps`, `.qps` and `.npz` file in some folders, and verify the answers in NumPy.

An optimum is verified by its KKT conditions, and an infeasible or unbounded problem by its
certificate, so no reference answers are needed. The exit code is 1 if a verification fails.
"""

import argparse
import collections
import sys
from pathlib import Path

import jax
import numpy as np

import wolfe_jax
from testbed.verify import is_proved
from wolfe_jax import Status

ENDINGS = ".mps", ".qps", ".npz"
CLAIMS = Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED
FAILED = "NOT VERIFIED"


def files(places):
    for place in places:
        for path in sorted(place.rglob("*")) if place.is_dir() else [place]:
            if path.name.lower().removesuffix(".gz").endswith(ENDINGS):
                yield path


def outcomes(path, dtype, implementation, most_variables):
    """A tally of the file's problems. Soft and ranked rows are solved as hard ones."""
    model = wolfe_jax.io.read(path)
    if model.q is None:
        return {"skipped: least squares": 1}
    if model.q.shape[-1] > most_variables:
        return {"skipped: too many variables": 1}
    arrays = model._asdict() | dict(h_lower=model.h_lower)
    problems = {name: np.asarray(X, dtype) for name, X in arrays.items() if X is not None}
    solution = jax.device_get(
        wolfe_jax.solve(**dict(P=None) | problems, implementation=implementation)
    )
    proved = is_proved(problems, solution, 1e-8 if dtype == np.float64 else 2e-4)
    return collections.Counter(
        Status(status).name + (f", {'verified' if holds else FAILED}" if status in CLAIMS else "")
        for status, holds in zip(np.ravel(solution.status), np.ravel(proved), strict=True)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--implementation", choices=("native", "jax"))
    parser.add_argument("--max-variables", type=int, default=500, help="skip larger problems")
    args = parser.parse_args()
    if not (paths := list(files(args.places))):
        parser.error("found no .mps, .qps or .npz file")
    jax.config.update("jax_enable_x64", True)
    dtype, total = np.float32 if args.float32 else np.float64, collections.Counter()
    for path in paths:
        try:
            tally, why = outcomes(path, dtype, args.implementation, args.max_variables), ""
        except (wolfe_jax.io.ReadError, ValueError) as error:
            tally, why = {"refused": 1}, f" ({error})"
        print(f"{path.name}: {'; '.join(f'{n} {what}' for what, n in tally.items())}{why}")
        total.update(tally)
    print(f"\nIn {len(paths)} files:")
    for what, count in total.most_common():
        print(f"{count:8,} {what}")
    return any(FAILED in what for what in total)


if __name__ == "__main__":
    sys.exit(main())
