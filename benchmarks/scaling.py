"""Time against the size of the problem and of the batch."""

import numpy as np

from . import peers, timing, workloads

SIZES = 3, 10, 30, 100, 300
BATCHES = 1, 10, 100, 1000
HEADER = "µs", "DAQP over ours", "Its C clock over ours"


def against_daqp(label, problems):
    ours, daqp = timing.ours(problems), peers.daqp_runner(problems)
    timing.check(problems, ours())
    rounds = []
    for _ in range(9):
        mine, (loop, results) = timing.clock(ours)[0], timing.clock(daqp)
        rounds.append(
            (mine / len(results) * 1e6, loop / mine, peers.daqp_own_clock(results) / mine)
        )
    return label, *np.median(rounds, 0)


def main():
    timing.set_up()
    rng = np.random.default_rng(0)
    sized = (
        against_daqp(n, workloads.dense(rng, 20_000 // n**2 + 1000 // n + 3, n, n // 4, 2 * n))
        for n in SIZES
    )
    timing.table(("Variables", *HEADER), sized)
    batches = (against_daqp(size, workloads.dense_small(rng, size)) for size in BATCHES)
    timing.table(("Batch", *HEADER), batches)


if __name__ == "__main__":
    main()
