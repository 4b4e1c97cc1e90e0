"""Time against the size of the problem and of the batch."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from . import peers, timing, workloads

SIZES = 3, 5, 13, 21, 50, 100, 200, 300
BATCHES = 1, 10, 100, 1000, 10_000
HEADER = "µs", "DAQP from Python, µs", "Ratio"


def against_daqp(label, problems):
    runners = dict(ours=timing.ours(problems), daqp=peers.daqp_runner(problems))
    timing.check(problems, runners["ours"]())
    ours, daqp = (t / len(problems["q"]) * 1e6 for t in timing.take_turns(runners, 9).values())
    return label, np.median(ours), np.median(daqp), np.median(daqp / ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE.png")
    args = parser.parse_args()
    timing.set_up()
    rng = np.random.default_rng(0)
    sized = (
        against_daqp(n, workloads.dense(rng, 20_000 // n**2 + 1000 // n + 3, n, n // 4, 2 * n))
        for n in SIZES
    )
    by_size = timing.table(("Variables", *HEADER), sized, (3,))
    batches = (against_daqp(size, workloads.dense_small(rng, size)) for size in BATCHES)
    by_batch = timing.table(("Batch", *HEADER), batches)
    timing.table(
        ("Rows", *HEADER), (against_daqp(k, workloads.arm(rng, 256, k)) for k in (400, 4000))
    )
    if args.plot:
        _, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
        for axes, rows, label in zip(
            panels, (by_size, by_batch), ("variables", "problems in the batch"), strict=True
        ):
            axes.loglog(
                [r[0] for r in rows],
                [r[1:3] for r in rows],
                "o-",
                label=["wolfe_jax", "DAQP from Python"],
            )
            axes.set(xlabel=label, ylabel="µs per problem")
        panels[0].legend()
        plt.savefig(args.plot)


if __name__ == "__main__":
    main()
