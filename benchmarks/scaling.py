"""Time against the size of the problem and of the batch, and the pivot update against the cache."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import lax

from wolfe_jax._pivoting.tableau import subtract_products
from wolfe_jax._pivoting.xla import as_one_kernel

from . import peers, timing, workloads

SIZES = 3, 5, 13, 21, 50, 100
BATCHES = 1, 10, 100, 1000, 10_000
HEADER = "µs", "DAQP from Python, µs", "Ratio"


def against_daqp(label, problems):
    runners = dict(ours=timing.ours(problems), daqp=peers.daqp_runner(problems))
    timing.check(problems, runners["ours"]())
    ours, daqp = (t / len(problems["q"]) * 1e6 for t in timing.take_turns(runners, 9).values())
    return label, np.median(ours), np.median(daqp), np.median(daqp / ours)


def update_rate(size=64, backlog=8, passes=2000):
    """Nanoseconds per entry of a pass that subtracts a full backlog, and of a plain copy."""
    T, vectors = np.ones((size, size)), np.full((2, backlog, size, 1), 1e-3)

    @jax.jit
    def update(T, vectors):
        def one_pass(_, T):
            return subtract_products(T, list(vectors[0]), list(vectors[1]))

        return as_one_kernel(lambda: lax.fori_loop(0, passes, one_pass, T))

    source, target = np.ones((2, 4 * size * size))
    runners = dict(
        update=lambda: update(T, vectors),
        copy=lambda: [np.copyto(target, source) for _ in range(passes // 4)],
    )
    ours, copy = (
        np.median(t) / passes / size**2 * 1e9 for t in timing.take_turns(runners).values()
    )
    print(f"A pass of {backlog} pivots takes {ours:.2f} ns an entry; a cached copy, {copy:.2f} ns")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE.png")
    args = parser.parse_args()
    timing.set_up()
    rng = np.random.default_rng(0)
    sized = (
        against_daqp(n, workloads.dense(rng, 20_000 // n**2 + 30, n, n // 4, 2 * n)) for n in SIZES
    )
    by_size = timing.table(("Variables", *HEADER), sized, (3,))
    batches = (against_daqp(size, workloads.dense_small(rng, size)) for size in BATCHES)
    by_batch = timing.table(("Batch", *HEADER), batches)
    timing.table(
        ("Rows", *HEADER), (against_daqp(k, workloads.arm(rng, 256, k)) for k in (400, 4000))
    )
    update_rate()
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
