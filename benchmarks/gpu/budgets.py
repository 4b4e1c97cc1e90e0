"""Compile for an A100 and an H100 with no device, and fail if the counts pass their budget.

Needs the `gpu-check` extra. The counts are for 4,096 problems of `dense_small`; the turns of the
loops are those of its first 256, or with `--full` of all.
"""

import argparse
import os
import sys
from typing import NamedTuple
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", WOLFE_JAX_SCHEDULE="lockstep")
# The CPU only counts turns, so it may use the emitters that compile soonest.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"

import jax  # noqa: E402
import numpy as np  # noqa: E402

import wolfe_jax  # noqa: E402
from wolfe_jax._arrays import Arrays  # noqa: E402
from wolfe_jax._batching import tiles  # noqa: E402
from wolfe_jax._jobs import Solve  # noqa: E402

from ..workloads import RANK, make  # noqa: E402
from . import counting  # noqa: E402

BATCH, SAMPLE = 4096, 256
COUNTS = "launches", "syncs", "GB"


class Case(NamedTuple):
    name: str
    function: object
    budget: tuple[float, float, float]
    devices: tuple[str, ...] = ("a100",)
    dtype: type = np.float32


def solve(arrays):
    return wolfe_jax.solve(**arrays)


def gradient(**options):
    def loss(arrays):
        solution = wolfe_jax.solve(**arrays, **options)
        return (solution.x**2).sum(), solution

    return lambda arrays: jax.grad(loss, has_aux=True)(arrays)[::-1]


def by_qpax(arrays):
    import qpax

    return jax.vmap(qpax.solve_qp)(*(arrays[name] for name in "PqAbGh"))


CASES = (
    Case("solve", solve, (380, 22, 1.5), ("a100", "h100")),
    Case("solve", solve, (330, 16, 2.4), dtype=np.float64),
    Case("gradient", gradient(), (770, 44, 2.8)),
    Case("smoothing", gradient(smoothing=1e-2), (850, 35, 3.7)),
    Case("two_phase", lambda a: wolfe_jax.solve(**a, method="two_phase"), (2250, 185, 34)),
    Case("solve_path", lambda a: wolfe_jax.solve_path(**a, dq=a["q"][..., ::-1]), (3350, 225, 12)),
)


def holds(case, workload, sample, judged):
    arrays = {name: X.astype(case.dtype) for name, X in make(workload, 0, BATCH).items()}
    few = {name: X[:sample] if X.ndim > RANK[name] else X for name, X in arrays.items()}
    with jax.enable_x64(case.dtype == np.float64):
        # The retries have tiles of their own in the sample, and as many as in the batch.
        with mock.patch.multiple(tiles, LEAST_RETRY_TILE=1, WIDEST_WITH_RETRIES=0):
            ((turns, _),) = counting.turns_of(case.function, [few])
        compiled = [counting.compiled_for(d, case.function, arrays) for d in case.devices]
    within = True
    for device, code in zip(case.devices, compiled, strict=True):
        counts = [counting.tally(code, turns)[name] for name in COUNTS]
        scratch = code.memory_analysis().temp_size_in_bytes
        over = judged and any(np.greater(counts, case.budget))
        over |= case.function is solve and scratch > _expected_scratch(arrays)
        cells = workload, case.name, np.dtype(case.dtype).name, device
        figures = [f"{v:,.4g}" for v in (*counts, scratch / 1e6)]
        print("| " + " | ".join([*cells, *figures]) + " |" + " OVER BUDGET" * over, flush=True)
        within &= not over
    return within


def _expected_scratch(arrays):
    """What the schedule reckons with when it fits a batch to the device."""
    return BATCH * tiles.bytes_each(Solve(), Arrays(**arrays))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", nargs="+", metavar="WORKLOAD", help="count only `solve`, on these"
    )
    parser.add_argument("--qpax", action="store_true", help="count only qpax, on dense_small")
    parser.add_argument("--only", choices=[case.name for case in CASES])
    args = parser.parse_args()
    runs = [(case, "dense_small", SAMPLE, True) for case in CASES if args.only in (None, case.name)]
    if args.full:
        runs = [(CASES[0]._replace(devices=("a100",)), name, BATCH, False) for name in args.full]
    if args.qpax:
        runs = [(Case("qpax", by_qpax, (0, 0, 0)), "dense_small", BATCH, False)]
    print("| Workload | Call | Precision | Device | Launches | Syncs | GB | Scratch, MB |")
    print("|---|---|---|---|--:|--:|--:|--:|")
    return not all([holds(*run) for run in runs])


if __name__ == "__main__":
    sys.exit(main())
