"""Time a GPU in both precisions, beside qpax on it and DAQP on the host, checking the answers.

Without one, `WOLFE_JAX_SCHEDULE=lockstep python -m benchmarks.gpu --batches 64` runs the same code.
"""

import argparse
import os
import subprocess
import sys

import jax
import numpy as np

import wolfe_jax

from .. import peers, timing
from ..workloads import RANK, WORKLOADS, make

BATCHES = 1_000, 30_000, 1_000_000
HEADER = (
    "Workload",
    "Precision",
    "Batch",
    "µs",
    "qpax over ours",
    "qpax converged, %",
    "DAQP over ours",
)
_DISTINCT = 4096  # a longer batch repeats these problems
_MOST_INPUT_BYTES = 2**32


def is_present():
    """Asked in another process, so that this one can still choose its cores."""
    command = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() == "gpu"


def repeated(problems, count, dtype):
    index = np.arange(count) % len(problems["q"])
    return {
        name: X.astype(dtype)[index] if X.ndim > RANK[name] else X.astype(dtype)
        for name, X in problems.items()
    }


def measure(name, seed, dtype, batch):
    distinct = make(name, seed, min(batch, _DISTINCT))
    each = sum(X[0].size for X in peers.spelled_out(distinct).values()) * np.dtype(dtype).itemsize
    batch = min(batch, _MOST_INPUT_BYTES // each)
    problems, count = repeated(distinct, batch, dtype), len(distinct["q"])
    with jax.enable_x64(dtype == np.float64):
        runners = dict(ours=timing.ours(problems), daqp=peers.daqp_runner(distinct))
        solution = jax.device_get(runners["ours"]())
        # The first and the last problems in full, and the status of all.
        for start in {0, (batch // count - 1) * count}:
            part = jax.tree.map(lambda X, start=start: X[start : start + count], solution)
            timing.check(distinct, part, 1e-8 if dtype == np.float64 else 2e-4)
        if not solution.ok.all():
            raise SystemExit(f"missing answers: {solution}")
        try:
            peer = peers.qpax_runner(problems)
            converged, runners["qpax"] = 100 * float(peer()[4].mean()), peer
        except jax.errors.JaxRuntimeError:  # it has no pieces, and may not fit
            converged = np.nan
        t = timing.take_turns(runners, 5)
    ours = t["ours"] / batch
    ratios = np.median(t.get("qpax", np.nan) / t["ours"]), np.median(t["daqp"] / count / ours)
    return (
        name,
        np.dtype(dtype).name,
        f"{batch:,}",
        np.median(ours) * 1e6,
        ratios[0],
        converged,
        ratios[1],
    )


def run(names, seed, batches=BATCHES):
    print(
        f"wolfe_jax {wolfe_jax.__version__}, JAX {jax.__version__}, {jax.devices()[0].device_kind}"
    )
    print("Times are per problem, with the data on the device. DAQP is on one core, in float64.\n")
    cases = [(n, seed, t, b) for n in names for t in (np.float32, np.float64) for b in batches]
    timing.table(HEADER, (measure(*case) for case in cases))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batches", type=int, nargs="+", default=BATCHES)
    args = parser.parse_args()
    if jax.default_backend() != "gpu" and os.environ.get("WOLFE_JAX_SCHEDULE") != "lockstep":
        raise SystemExit(f'JAX has no GPU, only {jax.devices()}. Install the "cuda" extra.')
    run(args.names, args.seed, args.batches)


if __name__ == "__main__":
    main()
