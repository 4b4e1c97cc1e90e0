"""Your own sequences of problems, from `.npz` files: against DAQP, and warm against cold.

The warm start of each problem is the basis of the one before it.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import wolfe_jax

from . import peers, timing

COUNT = 1000  # each file is repeated to this many problems


def measure(path):
    model = wolfe_jax.io.read(path)._asdict()
    index = np.arange(COUNT) % len(model["q"])
    problems = {name: X[index] for name, X in model.items() if X is not None}
    cold = timing.ours(problems)
    first = jax.device_get(cold())
    previous = np.where(
        (index > 0)[:, None], np.roll(first.basis, 1, 0), wolfe_jax.cold_basis(**problems)
    ).astype(np.int8)
    warm = timing.ours(problems | dict(warm_start=previous))
    for solution in (first, warm()):
        timing.check(problems, solution)
    t = timing.take_turns(dict(cold=cold, warm=warm, daqp=peers.daqp_runner(problems)), 15)
    pivots = (int(s.iterations[: len(model["q"])].sum()) for s in (first, warm()))
    ratios = np.median(t["daqp"] / t["cold"]), np.median(t["cold"] / t["warm"])
    return path.stem, np.median(t["cold"]) / COUNT * 1e6, *ratios, *pivots


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    files = parser.parse_args().files
    timing.set_up()
    header = (
        "File",
        "Cold µs",
        "DAQP from Python over cold",
        "Cold over warm",
        "Cold pivots",
        "Warm pivots",
    )
    rows = timing.table(header, map(measure, files), (2, 3))
    saving = sum(row[4] for row in rows) / sum(row[5] for row in rows)
    gain = sum(row[1] for row in rows) / sum(row[1] / row[3] for row in rows)
    print(f"In all, cold starts take {saving:.1f} times the pivots and {gain:.2f} times the time")


if __name__ == "__main__":
    main()
